"""Noise models of the GLM."""
