"""Forwards to `remedies`."""

from vbjax.engine.attempts.remedies import FIRST, Remedy, Strategy, has_status, is_new

__all__ = ["FIRST", "Remedy", "Strategy", "has_status", "is_new"]
