"""Contrasts."""
