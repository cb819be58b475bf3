"""Choose between models by their evidence. All of it runs in NumPy, after the fits.

Start with `comparison`, which applies Bayes' rule to the evidences that `model_space` reads.
`random_effects` selects over a group of subjects, with the arithmetic in `dirichlet`. `reduction`
gives the evidence under another prior without a new fit, and `averaging` averages over such priors.
"""
