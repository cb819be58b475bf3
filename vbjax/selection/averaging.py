"""Average over the models that switch parameters off (Friston et al. 2016)."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from vbjax.priors.normal import Normal
from vbjax.selection.reduction import Reduction, prune_model, reduce_model

DOUBTFUL = 8
"""So many parameters are averaged over, in all their 256 combinations."""


class Averaged(NamedTuple):
    """The posterior over the models, each parameter's chance of being on, and the best's gain."""

    posterior: Normal
    inclusion: np.ndarray
    delta_free_energy: float


def average_reductions(posterior: Normal, prior: Normal) -> Averaged:
    """Prune a vector of parameters, then average over the choices that were closest."""
    from scipy.special import expit, softmax

    def reduced(keep: np.ndarray) -> Reduction:
        return reduce_model(posterior, prior, _given_zero(prior, ~keep))

    best = prune_model(posterior, prior)
    flips = np.eye(len(best.keep), dtype=bool)
    margins = best.delta_free_energy - [reduced(best.keep ^ f).delta_free_energy for f in flips]
    doubtful = np.argsort(margins)[:DOUBTFUL]
    kept = np.tile(best.keep, (2 ** len(doubtful), 1))
    kept[:, doubtful] = list(itertools.product((False, True), repeat=len(doubtful)))
    models = [reduced(keep) for keep in kept]

    gains = [model.delta_free_energy for model in models]
    weights, means = softmax(gains), np.array([model.posterior.mean for model in models])
    mean = weights @ means
    cov: Any = sum(w * model.posterior.cov for w, model in zip(weights, models, strict=True))
    inclusion = expit(np.where(best.keep, margins, -margins))
    inclusion[doubtful] = weights @ kept[:, doubtful]
    cov = cov + (means - mean).T * weights @ (means - mean)
    return Averaged(Normal(mean, cov=cov), inclusion, max(gains))


def _given_zero(prior: Normal, off: np.ndarray) -> Normal:
    """The prior, given that the entries `off` are zero."""
    mean, cov, sd = prior.mean, prior.cov, prior.sd[off]
    slopes = cov[:, off] / sd @ np.linalg.pinv(cov[np.ix_(off, off)] / np.outer(sd, sd)) / sd
    return Normal(
        (mean - slopes @ mean[off]) * ~off, cov=(cov - slopes @ cov[off]) * np.outer(~off, ~off)
    )
