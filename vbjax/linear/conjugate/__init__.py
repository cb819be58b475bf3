"""The GLM whose noise covariance is known up to scale, so that all has a closed form.

Start at `fit.py`, which updates the normal-gamma prior of `prior.py` to the posterior of
`result.py`. `cv_evidence.py` cross-validates the evidence over the folds of `folds.py`, and needs
no prior. Nothing here iterates. The equations are those of Soch and Allefeld (2018).
"""
