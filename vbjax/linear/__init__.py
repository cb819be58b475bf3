"""Linear models: the mass-univariate GLM, covariance components and hierarchies."""
