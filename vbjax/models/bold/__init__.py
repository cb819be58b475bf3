"""The BOLD response."""
