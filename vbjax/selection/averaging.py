"""Average over the reduced models that switch parameters off (Friston et al. 2016)."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from vbjax.priors.normal import Normal
from vbjax.selection.reduction import Reduction, prune_model, reduce_model

MOST_DOUBTFUL = 8
"""The most parameters that are averaged over. All their 256 combinations are reduced."""


class AveragedReduction(NamedTuple):
    """The average over several reduced models.

    Attributes:
        posterior: The normal distribution with the mean and covariance of their mixture.
        inclusion: The probability that each parameter is switched on.
        delta_free_energy: The log evidence of the best of them less the full model's.
    """

    posterior: Normal
    inclusion: Float[np.ndarray, " entries"]
    delta_free_energy: float


def average_reductions(posterior: Normal, prior: Normal) -> AveragedReduction:
    """Prune a vector of parameters, then average over the choices that were closest.

    Every parameter must have some variance under `prior`.
    """
    from scipy.special import expit, softmax

    def reduce_to(keep: Bool[np.ndarray, " entries"]) -> Reduction:
        return reduce_model(posterior, prior, _switch_off(prior, ~keep))

    # A parameter's margin is the log evidence that is lost by reversing the choice for it alone.
    pruned = prune_model(posterior, prior)
    one_reversed = pruned.keep ^ np.eye(len(pruned.keep), dtype=bool)
    reversed_gains = np.array([reduce_to(keep).delta_free_energy for keep in one_reversed])
    margins = pruned.delta_free_energy - reversed_gains
    doubtful = np.argsort(margins)[:MOST_DOUBTFUL]

    # Each row is a model. They differ from the pruned one only in the doubtful parameters.
    combinations = list(itertools.product((False, True), repeat=len(doubtful)))
    kept = np.tile(pruned.keep, (len(combinations), 1))
    kept[:, doubtful] = combinations
    models = [reduce_to(keep) for keep in kept]
    gains = [model.delta_free_energy for model in models]
    weights = softmax(gains)

    # The other parameters are the same in all these models, so their margins give their odds.
    inclusion = expit(np.where(pruned.keep, margins, -margins))
    for entry in doubtful:
        inclusion[entry] = weights[kept[:, entry]].sum()
    mixture = _match_moments(weights, [model.posterior for model in models])
    return AveragedReduction(mixture, inclusion, delta_free_energy=max(gains))


def _match_moments(weights: Float[np.ndarray, " models"], parts: Sequence[Normal]) -> Normal:
    """Return the normal distribution with the mean and covariance of a mixture of `parts`."""
    means = np.array([part.mean for part in parts])
    mean = weights @ means
    deviations = means - mean
    within = sum(weight * part.cov for weight, part in zip(weights, parts, strict=True))
    between = (deviations.T * weights) @ deviations
    return Normal(mean, cov=within + between)


def _switch_off(prior: Normal, is_off: Bool[np.ndarray, " entries"]) -> Normal:
    """Return the prior conditional on some entries' being zero."""
    mean = prior.mean
    cov = prior.cov
    # The correlations are inverted, so that the pseudo-inverse's cut-off does not depend on units.
    sd = prior.sd[is_off]
    correlation = cov[np.ix_(is_off, is_off)] / np.outer(sd, sd)
    slopes = (cov[:, is_off] / sd) @ np.linalg.pinv(correlation) / sd
    new_mean = mean - slopes @ mean[is_off]
    new_cov = cov - slopes @ cov[is_off]
    # Only an exact zero marks a parameter as fixed, so no rounding error may stay.
    new_mean[is_off] = 0
    new_cov[is_off, :] = 0
    new_cov[:, is_off] = 0
    return Normal(new_mean, cov=new_cov)
