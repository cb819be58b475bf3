"""The kinds of noise of the GLM, each a subclass of `GlmNoise` in a file of its own.

Start with `base`, which says what a kind must supply, and then read `ar1` as an example. To add a
kind, write its file and give it a row in `kinds`.

    white, ar1, arma11       the kinds that a user asks for by name
    spectral_components      a user's components, if they have common eigenvectors
    two_components           a faster form of that, for two full matrices under a flat prior
    dense_components         any other components

`serial` and `components` hold what each family shares, and `setup` chooses the class for a fit.
This file imports nothing, so that the command can read `kinds` without loading NumPy or JAX.
"""
