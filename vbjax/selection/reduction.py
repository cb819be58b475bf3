"""Bayesian model reduction: a narrower prior without refitting (Friston and Penny 2011)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vbjax.core.matrices import dense, diagonal_of, factor, whitener
from vbjax.errors import InputError
from vbjax.priors.normal import Normal, moments


@dataclass(frozen=True, eq=False)
class Reduction:
    """The reduced model's log evidence less the full model's, its posterior, and its prior.

    `keep` is false for the parameters that its prior fixes.
    """

    delta_free_energy: Any
    posterior: Normal
    prior: Normal
    keep: np.ndarray


def reduce_model(posterior: Normal, prior: Normal, reduced_prior: Normal) -> Reduction:
    """The evidence and posterior under `reduced_prior`, given the `posterior` under `prior`.

    It is exact for a linear model with known noise. A variance of zero fixes a parameter.

    Examples:
        >>> result = reduce_model(Normal(0.0, 0.5), Normal(0.0, 1.0), Normal(0.0, 0.0))
        >>> print(np.exp(result.delta_free_energy).round(8))
        2.0
    """
    mean, cov = moments(posterior, "posterior")
    (centre, width), (target, narrow) = (
        moments(p, name, mean.shape)
        for name, p in (("prior", prior), ("reduced_prior", reduced_prior))
    )
    # In the coordinates z the full prior is standard normal, and the reduced one is z = a + Bv.
    root, sd = factor(width), np.sqrt(diagonal_of(width))
    unit = np.where(sd > 0, sd, 1)[:, None]
    to_z, reduced_root = np.linalg.pinv(root / unit) / unit.T, factor(narrow)
    moved = np.column_stack([(target - centre).ravel(), reduced_root])
    if (
        outside := np.abs(moved - root @ to_z @ moved) > 1e-7 * (sd[:, None] + np.abs(moved))
    ).any():
        raise InputError(
            f"reduced_prior frees or moves the entries {np.flatnonzero(outside.any(1)).tolist()}, "
            "which prior fixes, so the fit says nothing of them. Fit the larger model first."
        )
    a, B, m = to_z @ moved[:, 0], to_z @ reduced_root, to_z @ (mean - centre).ravel()
    white, log_det = whitener(to_z @ dense(cov) @ to_z.T, "The posterior's covariance")

    away, seen = white @ (m - a), white @ B
    values, vectors = np.linalg.eigh(np.eye(B.shape[1]) + seen.T @ seen - B.T @ B)
    if (values <= 1e-12).any():
        raise InputError(
            "reduced_prior is so much wider than prior that the posterior would be improper. "
            "Give a narrower one, or fit again under it."
        )
    spread = vectors / np.sqrt(values)
    pull = spread.T @ (seen.T @ away + B.T @ a)
    change = (a @ a - away @ away + pull @ pull - log_det - np.log(values).sum()) / 2
    final = reduced_root @ spread
    found = Normal(target + (final @ pull).reshape(mean.shape), cov=final @ final.T)
    return Reduction(change, found, reduced_prior, (diagonal_of(narrow) > 0).reshape(mean.shape))


def prune_model(posterior: Normal, prior: Normal, *, candidates: Any = None) -> Reduction:
    """Switch off parameters one at a time, the best first, for as long as the evidence rises.

    To switch one off is to condition the prior on its being zero. The gain is the ratio of the
    posterior to the prior density at zero.

    Args:
        candidates: The parameters that may go, as a mask or as flat indices. The default is all.

    Examples:
        >>> prune_model(Normal([3.0, 0.1], 0.3), Normal(0.0, 2.0)).keep
        array([ True, False])
    """
    shape = moments(posterior, "posterior")[0].shape
    both = [moments(p, name, shape) for name, p in (("posterior", posterior), ("prior", prior))]
    means, covs = (
        np.array([mean.ravel() for mean, _ in both]),
        np.array([dense(cov) for _, cov in both]),
    )
    free = np.zeros(means.shape[1], bool)
    try:
        free[
            slice(None)
            if candidates is None
            else np.ravel(candidates)
            if np.size(candidates)
            else []
        ] = True
    except IndexError:
        raise InputError(
            f"candidates must be a mask of shape {shape}, or indices below {free.size}."
        ) from None

    floor = 1e-12 * np.diagonal(covs, axis1=1, axis2=2)
    while (free := free & (np.diagonal(covs, axis1=1, axis2=2) > floor).all(0)).any():
        variances = np.diagonal(covs, axis1=1, axis2=2)[:, free]
        at_zero = -np.log(variances) - means[:, free] ** 2 / variances
        if np.max(gains := at_zero[0] - at_zero[1]) <= 0:
            break
        i = np.flatnonzero(free)[np.argmax(gains)]
        slopes = covs[:, i] / covs[:, i, i, None]
        means, covs = (
            means - slopes * means[:, i, None],
            covs - slopes[:, :, None] * covs[:, None, i],
        )
        covs[:, i] = covs[:, :, i] = 0
    return reduce_model(posterior, prior, Normal(means[1].reshape(shape), cov=covs[1]))
