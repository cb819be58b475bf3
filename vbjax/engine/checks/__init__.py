"""What is computed once the loop has ended. `engine.stages` runs these, each for one fit.

`gaussianity.py` is the cheap check of the Laplace approximation, and the place to start reading.
`importance.py` is the costly check, which also corrects the evidence and the moments.
`standard_errors.py` gives a point block its covariance.
"""
