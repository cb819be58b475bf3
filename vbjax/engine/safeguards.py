"""Before the steps of a sweep: how far each block may go, and which blocks must wait.

None of these guards is active at a proper optimum, so they leave the fixed point as it is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.layout import split
from vbjax.core.small_linalg import Inverse, diagonal, inner, times
from vbjax.core.types import Flag, Scalar
from vbjax.engine.derivatives import Quadratic
from vbjax.engine.problem import Problem
from vbjax.engine.state import State
from vbjax.engine.steps.climb import TrustRegion

RELEASE_DECREMENT = 2.0
"""Held blocks are released when the last block is within so many SDs of its optimum."""
RELEASE_RADIUS = 16.0
"""The trust radius with which they then set out."""
SHORT_STEP = 0.1
"""The length, in SDs, of a step that a quadratic predicts well."""


class Survey(NamedTuple):
    """What a sweep has found of L before its steps.

    Attributes:
        curvatures: The diagonal of each block's -L_ii.
        inverses: The inverse of each block's -L_ii.
        resolution: The spacing of floating-point numbers around the mean, in posterior SDs.
        held: Whether the other blocks are still held, since the last is far from its mode.
    """

    curvatures: Sequence[Float[Array, " _"]]
    inverses: Sequence[Inverse]
    resolution: Scalar
    held: Flag


def survey(state: State, quadratics: Sequence[Quadratic], inverses: Sequence[Inverse]) -> Survey:
    """The survey at the state's mean, from L to second order in each block."""
    curvatures = [diagonal(block.precision) for block in quadratics]

    last_gradient = quadratics[-1].gradient
    last_inverse = inverses[-1]
    squared_decrement = inner(last_gradient, times(last_inverse.matrix, last_gradient))
    is_released = (squared_decrement < RELEASE_DECREMENT**2) & last_inverse.definite

    mean = state.mean
    mean_in_sds = jnp.sqrt(jnp.sum(jnp.abs(jnp.concatenate(curvatures)) * mean * mean))
    resolution = 4 * jnp.finfo(mean.dtype).eps * mean_in_sds
    return Survey(curvatures, inverses, resolution, held=state.held & ~is_released)


def step_limits(problem: Problem, state: State, survey: Survey, i: int) -> TrustRegion:
    """The limits on the step of block i in this sweep."""
    radius = state.radius[i]
    is_last = i == len(problem.sizes) - 1
    if is_last:
        waits = jnp.array(False)
    else:
        was_just_released = state.held & ~survey.held
        radius = jnp.where(was_just_released, RELEASE_RADIUS, radius)
        waits = _must_wait(problem, survey, i) & (state.waits_left > 0)

    # After a sweep of Newton steps with settled covariances, a short step is taken without
    # evaluating I. The next sweep would show a failure.
    was_steady = state.anderson.length > 0
    short_step = jnp.minimum(state.progress.decrement / 4, SHORT_STEP)
    return TrustRegion(
        scale=split(state.scale, problem.sizes)[i],
        radius=radius,
        first_radius=state.first_radius,
        curvature=survey.curvatures[i],
        concave=survey.inverses[i].definite,
        resolution=survey.resolution,
        unchecked_below=jnp.where(was_steady, short_step, 0),
        waits=waits,
    )


def _must_wait(problem: Problem, survey: Survey, i: int) -> Flag:
    """Whether block i should stay where it is, until the larger blocks after it are near a mode.

    A Gaussian block that is indefinite adds no trace term. Without that term the variance of a
    hierarchy would run to zero, and never come back.
    """
    must_wait = survey.held
    for j in range(i + 1, len(problem.sizes)):
        if not problem.points[j]:
            must_wait |= ~survey.inverses[j].definite
    return must_wait
