"""Parametric empirical Bayes: a linear model of subjects' posteriors (Friston et al. 2016).

Each posterior divided by its prior is a Gaussian likelihood. In coordinates z where that prior is
standard normal, subject i has zᵢ = Bᵀxᵢ + sεᵢ. Both zᵢ and B integrate out in closed form, which
leaves the loop only the log precisions γ of the between-subject SDs s.

Start with `fit`. `first_level` turns the subjects' fits into likelihoods of z, `second_level` holds
the integrals, and `result` holds `PebFit`.
"""

from vbjax.models.peb.fit import fit_peb
from vbjax.models.peb.result import PebFit

__all__ = ["PebFit", "fit_peb"]
