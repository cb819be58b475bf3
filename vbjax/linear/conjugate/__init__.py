"""The conjugate GLM."""
