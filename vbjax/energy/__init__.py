"""Fits of a user's own energy."""
