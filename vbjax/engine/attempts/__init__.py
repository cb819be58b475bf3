"""A fit as a series of attempts."""
