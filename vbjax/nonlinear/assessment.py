"""What follows from a solution: its complexity, the noise's Occam term, and flat directions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.layout import split
from vbjax.core.small_linalg import diagonal, inverse_and_log_det
from vbjax.core.types import AnyArray, Scalar
from vbjax.engine.derivatives import block_quadratic
from vbjax.engine.problem import Args, Parts
from vbjax.nonlinear.problem import Item, ModelProblem

RIDGE_IN_ROUNDINGS = 1e4
"""A direction is flat if its scaled precision is below about so many rounding errors."""
LEAST_FLAT_SHARE = 1e-3
"""An entry is not determined if more than this share of its axis lies in flat directions."""


class Assessment(NamedTuple):
    """What follows from a solution. Checkpoints store these fields.

    Attributes:
        complexity: The divergence of the posterior from the prior.
        occam, weight_cov: The `WeightUncertainty` of Gaussian noise that was held as a point.
        unidentified: If any prior is flat, marks the free entries of θ in a flat direction.
    """

    complexity: Float[AnyArray, "*batch"]
    occam: Float[AnyArray, "*batch"] | None
    weight_cov: Float[AnyArray, "*batch k k"] | None
    unidentified: Bool[AnyArray, "*batch p"] | None


class SolvedItem(NamedTuple):
    """An item, with the posterior mean of all its blocks end to end, and each one's covariance."""

    item: Item
    mean: Float[AnyArray, "*batch entries"]
    covariances: tuple[Float[AnyArray, "*batch _ _"], ...]


def assess(problem: ModelProblem, solved: Args) -> Assessment:
    """Return the assessment of one fit. The item of `solved` is a `SolvedItem`."""
    item, mean, covariances = solved.item
    args = Args(item, solved.shared)
    parts = split(mean, problem.sizes)
    complexity = _complexity(problem, parts, covariances, args)

    occam = None
    weight_cov = None
    if problem.noise_is_point:
        uncertainty = problem.weight_uncertainty(parts, args, covariances[-1])
        if uncertainty is not None:
            occam, weight_cov = uncertainty

    unidentified = None
    if any(prior.is_flat for prior in args.shared.priors.values()):
        precision = problem.data_precision(parts, args)
        precision += problem.prior_quadratic(parts[-1], args).precision
        unidentified = _in_flat_direction(precision)
    return Assessment(complexity, occam, weight_cov, unidentified)


def _complexity(
    problem: ModelProblem, parts: Parts, covariances: tuple[Float[Array, "_ _"], ...], args: Args
) -> Scalar:
    """The divergence of the posterior from the prior (Stephan et al. 2005, equation 23)."""
    log_prior = partial(problem.log_prior, args=args)
    complexity = -log_prior(parts)
    for block, cov in enumerate(covariances):
        if problem.points[block]:
            continue
        prior_precision = block_quadratic(log_prior, parts, block).precision
        _, log_det = inverse_and_log_det(cov)
        twice_entropy = log_det + len(cov) * (1 + jnp.log(2 * jnp.pi))
        complexity += (jnp.sum(prior_precision * cov) - twice_entropy) / 2
    return complexity


def _in_flat_direction(precision: Float[Array, "p p"]) -> Bool[Array, " p"]:
    """Which entries take part in a direction along which the precision vanishes."""
    ridge = RIDGE_IN_ROUNDINGS * jnp.finfo(precision.dtype).eps
    own_precision = diagonal(precision)
    unit = jnp.where(own_precision > 0, jax.lax.rsqrt(own_precision), 1)
    scaled = precision * jnp.outer(unit, unit) + ridge * jnp.eye(len(unit))
    # As the ridge shrinks, ridge × inverse tends to the projection onto the null space.
    inverse, _ = inverse_and_log_det(scaled)
    return ridge * diagonal(inverse) > LEAST_FLAT_SHARE
