"""Differential equations, apart from any model that uses them.

Start with `integrate.integrate`, which follows a system that starts at rest and is driven by known
inputs. The balloon model and DCM for fMRI, in `vbjax.models`, are built on it.
"""
