"""Checks of the Gaussian, each for one fit. `engine.stages` runs them once the loop has ended.

`gaussianity.py` is the cheap check of the Laplace approximation, and the place to start reading.
`importance.py` is the costly check, which also corrects the evidence and the moments.
"""
