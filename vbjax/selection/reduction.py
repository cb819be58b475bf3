"""Bayesian model reduction: a narrower prior without a new fit (Friston and Penny 2011).

Two models that differ only in their priors have the same likelihood. That likelihood is the full
model's posterior divided by its prior, so it need not be evaluated again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from vbjax.core.matrices import dense, diagonal_of, low_rank_root, whitener
from vbjax.core.types import Shape
from vbjax.errors import InputError
from vbjax.priors.normal import Normal, moments

SUPPORT_TOLERANCE = 1e-7
"""The relative distance by which a reduced prior may leave the space that the full one spans."""
LEAST_PRECISION = 1e-12
"""A reduced posterior is improper if some direction has at most this of its prior precision."""
LEAST_VARIANCE_LEFT = 1e-12
"""A parameter counts as fixed once pruning others leaves no more than this of its variance."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reduced model: the result of `vbjax.reduce_model` and of `vbjax.prune_model`.

    Attributes:
        delta_free_energy: Its log evidence less the full model's. Above zero, it is the better.
        posterior: Its posterior.
        prior: Its prior.
        keep: False for the parameters that its prior fixes.

    Examples:
        >>> import vbjax as vb
        >>> reduced = vb.prune_model(vb.Normal([3.0, 0.1], 0.3), vb.Normal(0.0, 2.0))
        >>> print(reduced.keep, reduced.prior.sd, reduced.delta_free_energy.round(2))
        [ True False] [2. 0.] 1.84
    """

    delta_free_energy: np.float64
    posterior: Normal
    prior: Normal
    keep: Bool[np.ndarray, "*shape"]


def reduce_model(posterior: Normal, prior: Normal, reduced_prior: Normal) -> Reduction:
    """Return the evidence and the posterior that a model would have under another prior.

    The result is exact for a linear model with known noise.

    Args:
        posterior: The posterior of the full model.
        prior: The prior under which that was fitted.
        reduced_prior: The other prior. A variance of zero fixes a parameter.

    Returns:
        The reduced model, with the change in log evidence.

    Raises:
        InputError: If one of the three is not a sound `Normal` of the posterior's shape, if the
            posterior is singular where `prior` is not, if `reduced_prior` frees or moves what
            `prior` fixes, or if it is so wide that its posterior would be improper.

    References:
        Friston and Penny (2011).

    Examples:
        At zero this posterior is twice as dense as its prior, so fixing the parameter there
        doubles the evidence.

        >>> import numpy as np
        >>> import vbjax as vb
        >>> reduced = vb.reduce_model(vb.Normal(0.0, 0.5), vb.Normal(0.0, 1.0), vb.Normal(0.0, 0.0))
        >>> print(np.exp(reduced.delta_free_energy).round(8))
        2.0
    """
    mean, cov = moments(posterior, "posterior")
    shape = mean.shape
    prior_mean, prior_cov = moments(prior, "prior", shape)
    reduced_mean, reduced_cov = moments(reduced_prior, "reduced_prior", shape)
    reduced_root = low_rank_root(reduced_cov)
    shift = (reduced_mean - prior_mean).ravel()

    # Either prior may be singular, so neither is inverted. Instead, the full prior is standard
    # normal in the coordinates z, and the reduced prior is z = a + Bv for a standard normal v.
    to_z = _standardiser(prior_cov, directions=np.column_stack([shift, reduced_root]))
    in_v = _reduce_standardised(
        mean=to_z @ (mean - prior_mean).ravel(),
        cov=to_z @ dense(cov) @ to_z.T,
        a=to_z @ shift,
        B=to_z @ reduced_root,
    )
    posterior_root = reduced_root @ in_v.root
    posterior_mean = reduced_mean + (posterior_root @ in_v.white_mean).reshape(shape)
    return Reduction(
        delta_free_energy=in_v.delta_free_energy,
        posterior=Normal(posterior_mean, cov=posterior_root @ posterior_root.T),
        prior=reduced_prior,
        keep=(diagonal_of(reduced_cov) > 0).reshape(shape),
    )


def _standardiser(
    prior_cov: Float[np.ndarray, "entries ..."], directions: Float[np.ndarray, "entries columns"]
) -> Float[np.ndarray, "rank entries"]:
    """Return the matrix that turns deviations from the prior mean into standard normal ones.

    It would lose any part of the `directions` in which the prior has no variance, so that raises.
    """
    root = low_rank_root(prior_cov)
    sd = np.sqrt(diagonal_of(prior_cov))[:, None]
    # Without this scaling, the pseudo-inverse would cut off parameters that have small units.
    scale = np.where(sd > 0, sd, 1)
    to_z = np.linalg.pinv(root / scale) / scale.T

    lost = np.abs(directions - root @ to_z @ directions)
    is_outside = lost > SUPPORT_TOLERANCE * (sd + np.abs(directions))
    if is_outside.any():
        entries = np.flatnonzero(is_outside.any(axis=1)).tolist()
        raise InputError(
            f"reduced_prior frees or moves the entries {entries}, which prior fixes, so the fit "
            "says nothing of them. Fit the larger model first."
        )
    return to_z


class _StandardisedReduction(NamedTuple):
    """The change in log evidence, and the posterior v = root (white_mean + ε) with ε ~ N(0, I)."""

    delta_free_energy: np.float64
    root: Float[np.ndarray, "free free"]
    white_mean: Float[np.ndarray, " free"]


def _reduce_standardised(
    mean: Float[np.ndarray, " rank"],
    cov: Float[np.ndarray, "rank rank"],
    a: Float[np.ndarray, " rank"],
    B: Float[np.ndarray, "rank free"],
) -> _StandardisedReduction:
    """Reduce a model with the prior N(0, I) and the posterior N(mean, cov) to z = a + Bv.

    The change in log evidence is ln ∫ N(z; mean, cov) / N(z; 0, I) N(v; 0, I) dv. The log of the
    integrand is a quadratic in v, and the integrand is proportional to the posterior of v.
    """
    W, log_det_cov = whitener(cov, "The posterior's covariance")
    residual = W @ (mean - a)
    WB = W @ B
    # The three terms are from the reduced prior, the full posterior and the full prior.
    precision = np.eye(B.shape[1]) + WB.T @ WB - B.T @ B
    gradient = WB.T @ residual + B.T @ a

    eigenvalues, eigenvectors = np.linalg.eigh(precision)
    if (eigenvalues <= LEAST_PRECISION).any():
        raise InputError(
            "reduced_prior is so much wider than prior that the posterior would be improper. "
            "Give a narrower one, or fit again under it."
        )
    root = eigenvectors / np.sqrt(eigenvalues)
    white_mean = root.T @ gradient
    # Completing the square gives the quadratic's peak, and the determinants give its volume.
    squares = a @ a - residual @ residual + white_mean @ white_mean
    delta_free_energy = (squares - log_det_cov - np.log(eigenvalues).sum()) / 2
    return _StandardisedReduction(delta_free_energy, root, white_mean)


def prune_model(
    posterior: Normal, prior: Normal, *, candidates: ArrayLike | None = None
) -> Reduction:
    """Switch off parameters one at a time, the best first, for as long as the evidence rises.

    To switch one off is to condition the prior on its being zero. That multiplies the evidence by
    the ratio of the posterior to the prior density at zero.

    Args:
        posterior: The posterior of the full model.
        prior: The prior under which that was fitted.
        candidates: The parameters that may go, as a mask or as flat indices. The default is all.

    Returns:
        The model at which the search ended. Its `keep` marks the parameters that remain.

    Raises:
        InputError: If `candidates` does not index the parameters, or if `vbjax.reduce_model`
            refuses `posterior` or `prior`.

    References:
        Friston and Penny (2011).

    Examples:
        >>> import vbjax as vb
        >>> posterior = vb.Normal([3.0, 0.1, -0.1], 0.3)
        >>> vb.prune_model(posterior, vb.Normal(0.0, 2.0)).keep
        array([ True, False, False])
        >>> vb.prune_model(posterior, vb.Normal(0.0, 2.0), candidates=[0, 1]).keep
        array([ True, False,  True])
    """
    mean, cov = moments(posterior, "posterior")
    shape = mean.shape
    prior_mean, prior_cov = moments(prior, "prior", shape)
    pruned_posterior = _FlatNormal(mean.flatten(), dense(cov))
    pruned_prior = _FlatNormal(prior_mean.flatten(), dense(prior_cov))
    may_go = _as_candidates(candidates, shape)

    # Fixing one parameter can fix another, whose variance is then only rounding error.
    posterior_floor = LEAST_VARIANCE_LEFT * pruned_posterior.variance
    prior_floor = LEAST_VARIANCE_LEFT * pruned_prior.variance
    while True:
        may_go &= pruned_posterior.variance > posterior_floor
        may_go &= pruned_prior.variance > prior_floor
        if not may_go.any():
            break
        gains = pruned_posterior.log_density_at_zero(may_go)
        gains -= pruned_prior.log_density_at_zero(may_go)
        if gains.max() <= 0:
            break
        best = np.flatnonzero(may_go)[gains.argmax()]
        pruned_posterior = pruned_posterior.given_zero(best)
        pruned_prior = pruned_prior.given_zero(best)

    reduced_prior = Normal(pruned_prior.mean.reshape(shape), cov=pruned_prior.cov)
    return reduce_model(posterior, prior, reduced_prior)


def _as_candidates(given: ArrayLike | None, shape: Shape) -> Bool[np.ndarray, " entries"]:
    """Return a new flat mask of the parameters that may be switched off."""
    if given is None:
        return np.ones(shape, bool).ravel()
    mask = np.zeros(shape, bool).ravel()
    index = np.ravel(given)
    # NumPy makes floats of an empty list, and refuses those as an index.
    if index.size == 0:
        return mask
    try:
        mask[index] = True
    except IndexError:
        raise InputError(
            f"candidates must be a mask of shape {shape}, or indices below {mask.size}."
        ) from None
    return mask


class _FlatNormal(NamedTuple):
    """A normal distribution of a vector. Unlike `Normal`, it is not checked at each use."""

    mean: Float[np.ndarray, " entries"]
    cov: Float[np.ndarray, "entries entries"]

    @property
    def variance(self) -> Float[np.ndarray, " entries"]:
        return self.cov.diagonal()

    def log_density_at_zero(
        self, chosen: Bool[np.ndarray, " entries"]
    ) -> Float[np.ndarray, " chosen"]:
        """Return the log marginal density at zero of each `chosen` entry, up to a constant."""
        variance = self.variance[chosen]
        return (-np.log(variance) - self.mean[chosen] ** 2 / variance) / 2

    def given_zero(self, entry: int) -> "_FlatNormal":
        """Return the distribution conditional on one entry's being zero."""
        slopes = self.cov[entry] / self.cov[entry, entry]
        cov = self.cov - np.outer(slopes, self.cov[entry])
        # Only an exact zero marks a parameter as fixed, so no rounding error may stay.
        cov[entry, :] = 0
        cov[:, entry] = 0
        return _FlatNormal(self.mean - slopes * self.mean[entry], cov)
