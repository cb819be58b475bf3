"""Around each sweep: how far its steps may go, and whether to go on or go back."""

import operator
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.layout import split
from vbjax.core.small_linalg import Inverse, diagonal, inner, norm, times
from vbjax.core.status import Status
from vbjax.engine.anderson import extrapolate
from vbjax.engine.derivatives import Quadratic
from vbjax.engine.problem import Problem
from vbjax.engine.state import State
from vbjax.engine.steps import Move, TrustRegion
from vbjax.engine.stopping import RUNNING, Progress, check_stop, is_settled

RELEASE_DECREMENT = 2.0
"""Held blocks are released when the last block is within so many SDs of its optimum."""
RELEASE_RADIUS = 16.0
"""The trust radius with which they then set out."""
SHORT_STEP = 0.1
"""The length, in SDs, of a step that a quadratic foresees well."""
NO_PROGRESS = 1e-3
"""A sweep that foresees a smaller gain than this has made no progress."""
MOST_BLOCKED = 5
"""After so many minute steps have failed without progress in between, the fit has stalled."""


class Survey(NamedTuple):
    """What a sweep has found of L before its steps.

    Attributes:
        curvatures, inverses: The diagonal and the inverse of each block's -L_ii.
        resolution: The spacing of floating-point numbers around the mean, in posterior SDs.
        held: Whether the other blocks are still held, since the last is far from its mode.
    """

    curvatures: Sequence[Array]
    inverses: Sequence[Inverse]
    resolution: Array
    held: Array


def survey(state: State, energies: Sequence[Quadratic], inverses: Sequence[Inverse]) -> Survey:
    """The survey at the state's mean."""
    curvatures = [diagonal(block.precision) for block in energies]
    slope = energies[-1].gradient
    is_near = inner(slope, times(inverses[-1].matrix, slope)) < RELEASE_DECREMENT**2
    held = state.held & ~(is_near & inverses[-1].definite)
    in_sds = jnp.sqrt(jnp.sum(jnp.abs(jnp.concatenate(curvatures)) * state.mean * state.mean))
    return Survey(curvatures, inverses, 4 * jnp.finfo(state.mean.dtype).eps * in_sds, held)


def trust(problem: Problem, state: State, found: Survey, i: int) -> TrustRegion:
    """What the step of block i goes by."""
    radius = state.radius[i]
    if i < len(problem.sizes) - 1:
        radius = jnp.where(state.held & ~found.held, RELEASE_RADIUS, radius)
    # While steady sweeps close in fast, the next one is check enough on a short step.
    sure_below = jnp.minimum(state.progress.decrement / 4, SHORT_STEP)
    return TrustRegion(
        scale=split(state.scale, problem.sizes)[i],
        radius=radius,
        first_radius=state.first_radius,
        curvature=found.curvatures[i],
        concave=found.inverses[i].definite,
        resolution=found.resolution,
        sure_below=jnp.where(state.trail.length > 0, sure_below, 0),
        waits=_waits(problem, state, found, i),
    )


def _waits(problem: Problem, state: State, found: Survey, i: int) -> Array:
    """Whether block i stays where it is, to let the larger blocks after it find their way.

    A Gaussian block that is indefinite adds no trace term. Without that term the variance of a
    hierarchy would run to zero, and never come back.
    """
    inverses = found.inverses
    if i == len(inverses) - 1:
        return jnp.array(False)
    wanted = found.held
    for j in range(i + 1, len(inverses)):
        if not problem.points[j]:
            wanted |= ~inverses[j].definite
    return wanted & (state.patience > 0)


def conclude(
    problem: Problem, state: State, moves: Sequence[Move], found: Survey, tolerance: Array
) -> tuple[State, Array]:
    """The state from which the next sweep starts, and the status so far."""
    state = state._replace(iterations=state.iterations + 1)
    is_finite = _all(move.finite for move in moves)
    onward = _watch_progress(*_go_on(problem, state, moves, found, tolerance), moves)
    state, status = jax.tree.map(partial(jnp.where, is_finite), onward, _go_back(state, moves))
    is_late = (status == RUNNING) & (state.iterations >= state.budget)
    return state, jnp.where(is_late, Status.MAX_ITERATIONS.value, status)


def _go_on(
    problem: Problem, state: State, moves: Sequence[Move], found: Survey, tolerance: Array
) -> tuple[State, Array]:
    progress = _progress(problem, moves, found)
    end = jnp.concatenate([move.mean for move in moves])
    scale = jnp.concatenate([move.scale for move in moves])
    is_steady = _all(move.is_newton for move in moves) & jnp.all(
        is_settled(state.progress, progress)
    )
    is_closer = progress.decrement < state.progress.decrement
    mean, ahead, trail = extrapolate(state.trail, state.mean, end, scale, is_steady, is_closer)
    status, stop_count = check_stop(
        state.progress,
        progress,
        state.stop_count,
        ahead=ahead,
        exhausted=_all(move.exhausted for move in moves),
        resolution=found.resolution,
        points=problem.points,
        tolerance=tolerance,
    )
    onward = state._replace(
        mean=mean,
        fallback=state.mean,
        scale=scale,
        radius=jnp.stack([move.radius for move in moves]),
        trail=trail,
        progress=progress,
        stop_count=stop_count,
        held=found.held,
    )
    return onward, status


def _progress(problem: Problem, moves: Sequence[Move], found: Survey) -> Progress:
    log_dets = [jnp.where(s.definite, s.log_det, jnp.nan) for s in found.inverses]
    # Only a point is ever asked for its diagonal.
    log_diagonals = [
        jnp.sum(jnp.log(curvature)) if is_point else jnp.zeros((), curvature.dtype)
        for curvature, is_point in zip(found.curvatures, problem.points, strict=True)
    ]
    decrement = reduce(jnp.maximum, (move.decrement for move in moves))
    return Progress(jnp.stack(log_dets), jnp.stack(log_diagonals), decrement)


def _watch_progress(state: State, status: Array, moves: Sequence[Move]) -> tuple[State, Array]:
    """Release the blocks that wait, and stop a fit that only creeps along a kink."""
    has_progress = sum(move.foreseen for move in moves) > NO_PROGRESS
    blocked = jnp.where(_any(move.blocked for move in moves), state.blocked + 1, state.blocked)
    blocked = jnp.where(has_progress, 0, blocked)
    held = state.held & has_progress

    # If the others cannot move either, waiting is of no use.
    is_in_vain = ~state.held & _all(move.exhausted | move.waited for move in moves)
    patience = jnp.where(is_in_vain, 0, state.patience - 1)
    patience = jnp.where(_any(move.waited for move in moves), patience, state.patience)

    is_proper = jnp.isfinite(state.progress.decrement + jnp.sum(state.progress.log_det))
    has_stalled = (status == RUNNING) & is_proper & (blocked >= MOST_BLOCKED)
    state = state._replace(held=held, patience=patience, blocked=blocked)
    return state, jnp.where(has_stalled, Status.STALLED.value, status)


def _go_back(state: State, moves: Sequence[Move]) -> tuple[State, Array]:
    """A derivative was not finite. Return to the last good point, and take shorter steps."""
    went = norm((state.mean - state.fallback) * state.scale)
    radius = jnp.fmin(state.radius, jnp.stack([move.radius for move in moves]))
    radius = jnp.fmin(radius, jnp.where(went > 0, went, jnp.nan))
    trail = state.trail._replace(length=jnp.zeros_like(state.trail.length))
    back = state._replace(mean=state.fallback, radius=radius / 4, trail=trail)
    is_hopeless = (~moves[0].finite & (state.iterations == 1)) | ~jnp.any(radius > 1e-12)
    return back, jnp.where(is_hopeless, jnp.int32(Status.NON_FINITE.value), RUNNING)


def _all(flags: Iterable[Array]) -> Array:
    return reduce(operator.and_, flags)


def _any(flags: Iterable[Array]) -> Array:
    return reduce(operator.or_, flags)
