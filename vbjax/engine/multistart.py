"""Forwards to `several_starts` and `single_fit`."""

from vbjax.engine.several_starts import SAME_OPTIMUM
from vbjax.engine.single_fit import refuse_bad_start, search

__all__ = ["SAME_OPTIMUM", "refuse_bad_start", "search"]
