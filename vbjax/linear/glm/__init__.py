"""The GLM."""
