"""The covariance of a point block, with the Gaussian blocks integrated out.

For a point block λ, the loop reports the covariance -L_λλ⁻¹, as if the other blocks were known.
That serves the term ½ ln|2πΣ| of the adjusted F (Friston et al. 2007, A4.26), but is too small for
a standard error. Here the Gaussians follow the point.

Its precision is minus the total derivative of the gradient that the point climbs. Where L is
quadratic in the Gaussians, that is exactly the curvature of the marginal likelihood.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.arrays import namespace
from vbjax.core.layout import split
from vbjax.core.small_linalg import add_to_diagonal, diagonal, inverse_and_log_det, invert
from vbjax.core.types import AnyArray, Scalar
from vbjax.engine.derivatives import Energy, block_quadratic, quadratic
from vbjax.engine.problem import Args, Problem
from vbjax.results.outcome import Solution


def has_both_kinds(problem: Problem) -> bool:
    """Whether there is a point block beside a Gaussian one."""
    return any(problem.points) and not all(problem.points)


def point_block(problem: Problem) -> int:
    """The number of the block that is a point."""
    return problem.points.index(True)


def with_point_covariance(
    problem: Problem, solution: Solution, covariance: Float[AnyArray, "*batch n n"]
) -> Solution:
    """`solution`, with this covariance for its point block. The free energies stay."""
    covariances = list(solution.posterior.covariances)
    covariances[point_block(problem)] = namespace(covariance).asarray(covariance)
    return solution._replace(posterior=solution.posterior._replace(covariances=tuple(covariances)))


def point_covariance(
    problem: Problem, args: Args, mean: Float[Array, " parameters"]
) -> Float[Array, "n n"]:
    """The covariance of the point block at `mean`, or NaN if there is none."""
    expansion = problem.expand(split(mean, problem.sizes), args)
    objective = partial(_objective, problem, lambda parts: problem.energy(parts, args, expansion))

    # The largest Gaussian is eliminated first, so that the costly derivatives of its log
    # determinant are taken only along the few entries of the other blocks.
    entries = split(np.arange(len(mean)), problem.sizes)
    gaussians = [i for i, is_point in enumerate(problem.points) if not is_point]
    largest = max(gaussians, key=lambda i: problem.sizes[i])
    others = [i for i in range(len(entries)) if i != largest]
    eliminated = entries[largest]
    kept = np.concatenate([entries[i] for i in others])

    # Each direction moves one kept entry, and the largest block to where its optimum then is.
    joint = quadratic(partial(objective, largest), mean).precision
    conditional_covariance, _ = inverse_and_log_det(joint[np.ix_(eliminated, eliminated)])
    response = -conditional_covariance @ joint[np.ix_(eliminated, kept)]
    directions = jnp.eye(len(mean), dtype=mean.dtype)[kept].at[:, eliminated].set(response.T)

    def gradients(at: Float[Array, " parameters"]) -> Float[Array, " kept"]:
        return jnp.concatenate([jax.grad(partial(objective, i))(at)[entries[i]] for i in others])

    def change_along(direction: Float[Array, " parameters"]) -> Float[Array, " kept"]:
        _, change = jax.jvp(gradients, (mean,), (direction,))
        return change

    changes = jax.vmap(change_along)(directions)
    precision = _set_aside_flat(-(changes + changes.T) / 2, diagonal(joint)[kept])
    inverse = invert(precision)
    of_point = np.flatnonzero(np.isin(kept, entries[point_block(problem)]))
    return jnp.where(inverse.definite, inverse.matrix[np.ix_(of_point, of_point)], jnp.nan)


def _objective(
    problem: Problem, energy: Energy, i: int, mean: Float[Array, " parameters"]
) -> Scalar:
    """L + ½ Σ_{j≠i} ln|Σʲ|. In block i it has the gradient of I, but here each Σʲ moves too."""
    parts = split(mean, problem.sizes)
    total = energy(parts)
    for j, is_point in enumerate(problem.points):
        if j != i and not is_point:
            _, log_det = inverse_and_log_det(block_quadratic(energy, parts, j).precision)
            total -= log_det / 2
    return total


def _set_aside_flat(
    precision: Float[Array, "n n"], conditional_precision: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """Give an entry whose curvature is lost in rounding a vast variance, and no correlations.

    A variance on its way to zero is such an entry. The others still have standard errors.
    """
    floor = jnp.finfo(precision.dtype).eps ** 0.75 * jnp.abs(conditional_precision)
    is_curved = jnp.abs(diagonal(precision)) > floor
    curved_part = jnp.where(is_curved[:, None] & is_curved[None], precision, 0)
    added = jnp.where(is_curved, 0, floor)
    # A NaN fails the test for curvature, but must not pass as a flat entry.
    added = jnp.where(jnp.isnan(diagonal(precision)), jnp.nan, added)
    return add_to_diagonal(curved_part, added)
