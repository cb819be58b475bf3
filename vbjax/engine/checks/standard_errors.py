"""The covariance of a point block, with the Gaussian blocks integrated out.

The loop gives a point -L_λλ⁻¹ (Friston et al. 2007, A4.26), as if the other blocks were known. That
serves the Occam term, but is too small for a standard error. Here the Gaussians follow the point:
the precision is minus the total derivative of the gradient that the point climbs. Where L is
quadratic in the Gaussians, that is exactly the curvature of the marginal likelihood.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.core.layout import split
from vbjax.core.small_linalg import add_to_diagonal, diagonal, inverse_and_log_det, invert, outer
from vbjax.engine.derivatives import Energy, block_quadratic, quadratic
from vbjax.engine.problem import Args, Problem
from vbjax.results.outcome import Solution


def has_both_kinds(problem: Problem) -> bool:
    """Whether there is a point block beside a Gaussian one."""
    return any(problem.points) and not all(problem.points)


def with_point_covariance(problem: Problem, solution: Solution, covariance: Array) -> Solution:
    """`solution` with this covariance for its point block. The free energies stay."""
    covariances = list(solution.posterior.covariances)
    covariances[problem.points.index(True)] = covariance
    return solution._replace(posterior=solution.posterior._replace(covariances=tuple(covariances)))


def point_covariance(problem: Problem, args: Args) -> Array:
    """The point block's covariance, or NaN if there is none. The item holds the mean too."""
    (item, mean), shared = args
    args = Args(item, shared)
    expansion = problem.expand(split(mean, problem.sizes), args)
    objective = partial(_objective, problem, lambda parts: problem.energy(parts, args, expansion))

    # The largest Gaussian is eliminated first, so that the costly derivatives of its log
    # determinant are taken only along the few entries of the other blocks.
    entries = split(np.arange(len(mean)), problem.sizes)
    gaussians = [i for i, is_point in enumerate(problem.points) if not is_point]
    largest = max(gaussians, key=lambda i: problem.sizes[i])
    others = [i for i in range(len(entries)) if i != largest]
    inner = entries[largest]
    rest = np.concatenate([entries[i] for i in others])

    joint = quadratic(partial(objective, largest), mean).precision
    response = -inverse_and_log_det(joint[np.ix_(inner, inner)])[0] @ joint[np.ix_(inner, rest)]
    directions = jnp.eye(len(mean), dtype=mean.dtype)[rest].at[:, inner].set(response.T)

    def gradients(at: Array) -> Array:
        return jnp.concatenate([jax.grad(partial(objective, i))(at)[entries[i]] for i in others])

    change = jax.vmap(lambda direction: jax.jvp(gradients, (mean,), (direction,))[1])(directions)
    precision = _set_aside_flat(-(change + change.T) / 2, diagonal(joint)[rest])
    inverse = invert(precision)
    own = np.flatnonzero(np.isin(rest, entries[problem.points.index(True)]))
    return jnp.where(inverse.definite, inverse.matrix[np.ix_(own, own)], jnp.nan)


def _objective(problem: Problem, energy: Energy, i: int, mean: Array) -> Array:
    """L + ½ Σ_{j≠i} ln|Σʲ|. In block i it has the gradient of I, but here each Σʲ moves too."""
    parts = split(mean, problem.sizes)
    total = energy(parts)
    for j, is_point in enumerate(problem.points):
        if j != i and not is_point:
            total -= inverse_and_log_det(block_quadratic(energy, parts, j).precision)[1] / 2
    return total


def _set_aside_flat(precision: Array, conditional: Array) -> Array:
    """Give an entry whose curvature is lost in rounding a vast variance, and no correlations.

    A variance on its way to zero is such an entry. The others still have standard errors.
    """
    floor = jnp.finfo(precision.dtype).eps ** 0.75 * jnp.abs(conditional)
    curved = jnp.abs(diagonal(precision)) > floor
    kept = jnp.where(outer(curved, curved), precision, 0)
    unknown = jnp.isnan(diagonal(precision))
    return add_to_diagonal(kept, jnp.where(unknown, jnp.nan, jnp.where(curved, 0, floor)))
