"""Small arrays as scalars."""
