"""Around each sweep: how far its steps may go, and whether to go on or go back."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.engine.blocks import split
from vbjax.engine.derivatives import Problem
from vbjax.engine.extrapolation import extrapolate
from vbjax.engine.linalg import Inverse, norm
from vbjax.engine.state import State
from vbjax.engine.status import Status
from vbjax.engine.steps import Move, Trust
from vbjax.engine.stopping import RUNNING, Signs, is_settled, judge

RELEASE_DECREMENT = 2.0
"""Held blocks are released when the last block is within so many SDs of its optimum."""
NO_PROGRESS = 1e-3
"""A sweep that foresees a smaller gain than this has made no progress."""
MOST_BLOCKED = 5
"""After so many minute steps have failed without progress in between, the fit has stalled."""


def trusts(
    problem: Problem, state: State, curvatures: Sequence[Array], inverses: Sequence[Inverse]
) -> list[Trust]:
    """What each block's step goes by. `curvatures` are the diagonals of -L_ii."""
    scales = split(state.scale, problem.sizes, axis=0)
    resolution = _resolution(state, curvatures)
    return [
        Trust(
            scale=scale,
            radius=state.radius[i],
            reach=state.reach,
            curvature=curvatures[i],
            concave=inverses[i].definite,
            resolution=resolution,
            waits=_waits(problem, state, inverses, i),
        )
        for i, scale in enumerate(scales)
    ]


def _waits(problem: Problem, state: State, inverses: Sequence[Inverse], i: int) -> Array:
    """Whether block i stays where it is, to let the larger blocks after it find their way.

    A Gaussian block that is indefinite adds no trace term. Without that term the variance of a
    hierarchy would run to zero, and never come back.
    """
    if i == len(inverses) - 1:
        return jnp.zeros_like(state.held)
    wanted = state.held
    for j in range(i + 1, len(inverses)):
        if not problem.points[j]:
            wanted |= ~inverses[j].definite
    return wanted & (state.patience > 0)


def conclude(
    problem: Problem,
    state: State,
    move: Move,
    curvatures: Sequence[Array],
    inverses: Sequence[Inverse],
    tolerance: Array,
) -> tuple[State, Array]:
    """The state from which the next sweep starts, and the status so far."""
    signs = Signs(
        jnp.stack([jnp.where(s.definite, s.log_det, jnp.nan) for s in inverses]),
        jnp.stack([jnp.sum(jnp.log(curvature), axis=0) for curvature in curvatures]),
        jnp.max(move.decrement, axis=0),
    )
    resolution = _resolution(state, curvatures)
    onward, status = _go_on(problem, state, move, signs, resolution, tolerance)
    onward, status = _watch_progress(onward, move, status)
    state, status = _go_back(state, move, onward, status)
    late = state.iterations >= state.budget
    return state, jnp.where(late & (status == RUNNING), Status.MAX_ITERATIONS.value, status)


def _watch_progress(state: State, move: Move, status: Array) -> tuple[State, Array]:
    """Release the blocks that wait, and stop a fit that only creeps along a kink."""
    waiting = jnp.any(move.waited, axis=0)
    progress = jnp.sum(move.foreseen, axis=0) > NO_PROGRESS
    blocked = jnp.where(progress, 0, state.blocked + jnp.any(move.blocked, axis=0))
    held = state.held & (move.decrement[-1] > RELEASE_DECREMENT) & progress
    # If the others cannot move either, waiting is of no use.
    in_vain = waiting & ~state.held & jnp.all(move.exhausted | move.waited, axis=0)
    patience = jnp.where(in_vain, 0, state.patience - waiting)
    proper = jnp.isfinite(state.signs.decrement + jnp.sum(state.signs.log_det, axis=0))
    stalled = (status == RUNNING) & proper & (blocked >= MOST_BLOCKED)
    state = state._replace(held=held, patience=patience, blocked=blocked)
    return state, jnp.where(stalled, Status.STALLED.value, status)


def _resolution(state: State, curvatures: Sequence[Array]) -> Array:
    """The spacing of floating-point numbers around the mean, in posterior SDs."""
    eps = jnp.finfo(state.mean.dtype).eps
    return 4 * eps * norm(jnp.sqrt(jnp.abs(jnp.concatenate(curvatures))) * state.mean)


def _go_on(
    problem: Problem, state: State, move: Move, signs: Signs, resolution: Array, tolerance: Array
) -> tuple[State, Array]:
    steady = jnp.all(move.is_newton & is_settled(state.signs, signs), axis=0)
    closer = signs.decrement < state.signs.decrement
    mean, ahead, trail = extrapolate(state.trail, state.mean, move.mean, move.scale, steady, closer)
    status, doubts = judge(
        state.signs,
        signs,
        state.doubts,
        ahead=ahead,
        exhausted=jnp.all(move.exhausted, axis=0),
        resolution=resolution,
        points=problem.points,
        tolerance=tolerance,
    )
    state = state._replace(mean=mean, fallback=state.mean, scale=move.scale, radius=move.radius)
    count = state.iterations + 1
    return state._replace(trail=trail, signs=signs, doubts=doubts, iterations=count), status


def _go_back(state: State, move: Move, onward: State, status: Array) -> tuple[State, Array]:
    """Where a derivative was not finite, return to the last good point and take shorter steps."""
    went, count = norm((state.mean - state.fallback) * state.scale), onward.iterations
    radius = jnp.fmin(jnp.fmin(state.radius, move.radius), jnp.where(went > 0, went, jnp.nan)[None])
    trail = onward.trail._replace(length=jnp.zeros_like(count))
    back = state._replace(mean=state.fallback, radius=radius / 4, trail=trail, iterations=count)
    finite = jnp.all(move.finite, axis=0)
    hopeless = (~move.finite[0] & (count == 1)) | ~jnp.any(radius > 1e-12, axis=0)
    status = jnp.where(finite, status, jnp.where(hopeless, Status.NON_FINITE.value, RUNNING))
    return _rarely(~finite, back, onward), status


def _rarely(lanes: Array, these: State, others: State) -> State:
    """`these` in some `lanes`. Without the branch, XLA works out `lanes` anew for every field."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(jnp.broadcast_to(lanes, a.shape), a, b)

    return jax.lax.cond(jnp.any(lanes), lambda: jax.tree.map(pick, these, others), lambda: others)
