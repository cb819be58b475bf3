"""Forwards to `speedups.separable_energy`."""

from vbjax.engine.speedups.separable_energy import Separation, on_scalars, single_summary

__all__ = ["Separation", "on_scalars", "single_summary"]
