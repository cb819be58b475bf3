"""Benchmarks and calibration runs. `python -m bench` runs them all; see docs/benchmarks.md."""
