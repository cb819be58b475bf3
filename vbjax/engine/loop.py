"""The one loop: Friston et al. (2007), A4.13.

    until convergence
        Σⁱ = -L_ii⁻¹ for every block
        for each block i: step μⁱ up I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj)

A point block has Σ = 0, which turns VB into EM, ReML or ML. The last axis of every array here
holds lanes, one for each fit (see `linalg`). A single fit has one lane.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.engine import derivatives
from vbjax.engine.derivatives import Laplace, Parts, Problem, replace
from vbjax.engine.extrapolation import Trail, empty_trail, extrapolate
from vbjax.engine.linalg import diagonal, invert, norm
from vbjax.engine.status import Status
from vbjax.engine.steps import Move, StepRule, climb
from vbjax.engine.stopping import RUNNING, Signs, is_settled, judge

REACHES = (0, 1, 0.25)
"""Each attempt's first trust radius, as a share of the start's size. 0 leaves it to the slope."""
SWEEPS_AN_ATTEMPT = 400


class Args(NamedTuple):
    """A problem's arrays: those of one `item` (in a sweep: one for each lane), and the `shared`."""

    item: Any
    shared: Any


class Limits(NamedTuple):
    """When to stop: the Newton decrement in posterior SDs, and the number of sweeps."""

    tolerance: Any
    max_iterations: Any


class State(NamedTuple):
    """What the next sweep needs. `fallback` is where the last finite sweep started.

    `origin` is the start, and `attempt` counts the returns to it.
    """

    mean: Array
    fallback: Array
    origin: Array
    scale: Array
    radius: Array
    trail: Trail
    signs: Signs
    doubts: Array
    iterations: Array
    attempt: Array


class Solution(NamedTuple):
    """What a sweep reports. The mean holds the blocks end to end."""

    mean: Array
    posterior: Laplace
    status: Array
    iterations: Array


def start(problem: Problem, mean: Array) -> State:
    """The state before the first sweep."""
    unknown = jnp.full((len(problem.sizes), mean.shape[-1]), jnp.nan, mean.dtype)
    zero = jnp.zeros(mean.shape[-1], jnp.int32)
    trail, signs = empty_trail(problem.sizes, mean), Signs(unknown, unknown, unknown[0])
    return State(mean, mean, mean, jnp.zeros_like(mean), unknown, trail, signs, zero, zero, zero)


def blank_solution(problem: Problem, dtype: Any) -> Solution:
    """The solution of one lane before the first sweep."""
    number, count = jnp.zeros(1, dtype), jnp.zeros(1, jnp.int32)
    covariances = tuple(jnp.zeros((size, size, 1), dtype) for size in problem.sizes)
    mean = jnp.zeros((sum(problem.sizes), 1), dtype)
    return Solution(mean, Laplace(covariances, number, number), count + RUNNING, count)


def sweep(
    problem: Problem, rule: StepRule, state: State, args: Args, limits: Limits
) -> tuple[State, Solution]:
    """Update every covariance, then step each block in turn."""
    parts, scales = split(problem, state.mean), split(problem, state.scale)
    expansion = jax.vmap(problem.expand, (-1, Args(0, None)))(parts, args)
    exact, near = (partial(_in_each_lane, problem, args, e) for e in (None, expansion))

    energies = near(derivatives.block_quadratics, parts)
    inverses = [invert(block.precision) for block in energies]
    # Far from the mode a block may have no covariance. Until it has one, it acts as a point.
    covariances = {
        j: jnp.where(inverse.definite[None, None], inverse.matrix, 0)
        for j, inverse in enumerate(inverses)
        if not problem.points[j]
    }

    curvatures = jnp.concatenate([diagonal(block.precision) for block in energies])
    eps = jnp.finfo(state.mean.dtype).eps
    resolution = 4 * eps * norm(jnp.sqrt(jnp.abs(curvatures)) * state.mean)
    reach, moves = jnp.asarray(REACHES, state.mean.dtype)[state.attempt], []
    for i in range(len(parts)):

        def objective(trial: Array, i: int = i, parts: Parts = parts) -> Array:
            energy = partial(derivatives.variational_energy, i=i)
            last = i == len(parts) - 1
            return (exact if last else near)(energy, replace(parts, i, trial), covariances)

        local = energies[0]
        if i or set(covariances) - {0}:
            local = near(partial(derivatives.variational_quadratic, i=i), parts, covariances)
        rounding = 16 * eps * (jnp.abs(local.value) + 1) + resolution
        block = parts[i], scales[i], state.radius[i]
        moves.append(climb(rule, objective, local, *block, rounding, inverses[i].definite, reach))
        parts = replace(parts, i, moves[-1].mean)
    move = jax.tree.map(lambda *blocks: jnp.vstack(blocks), *moves)

    signs = Signs(
        jnp.stack([jnp.where(s.definite, s.log_det, jnp.nan) for s in inverses]),
        jnp.stack([jnp.sum(part, axis=0) for part in split(problem, jnp.log(curvatures))]),
        jnp.max(move.decrement, axis=0),
    )
    state, status = _conclude(problem, state, move, signs, resolution, limits)
    late = state.iterations >= limits.max_iterations
    if rule.judged and max(problem.sizes) > 1:
        state, status = _try_again(problem, state, status, ~late)
    status = jnp.where(late & (status == RUNNING), Status.MAX_ITERATIONS.value, status)
    posterior = derivatives.laplace(energies[0].value, inverses, problem.points)
    return state, Solution(move.mean, posterior, status, state.iterations)


def split(problem: Problem, flat: Array) -> Parts:
    """One vector for each block."""
    stops = [sum(problem.sizes[: i + 1]) for i in range(len(problem.sizes))]
    return tuple(flat[stop - size : stop] for stop, size in zip(stops, problem.sizes, strict=True))


def _in_each_lane(
    problem: Problem, args: Args, expansion: Any, f: Callable[..., Any], *arrays: Any
) -> Any:
    """`f(energy, *arrays)`, with the energy and the arrays of each lane."""

    def in_one(args: Args, expansion: Any, arrays: Any) -> Any:
        return f(lambda parts: problem.energy(parts, args, expansion), *arrays)

    return jax.vmap(in_one, (Args(0, None), 0, -1), -1)(args, expansion, arrays)


def _conclude(
    problem: Problem, state: State, move: Move, signs: Signs, resolution: Array, limits: Limits
) -> tuple[State, Array]:
    """The state from which the next sweep starts, and the status so far."""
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
        tolerance=limits.tolerance,
    )
    count = state.iterations + 1
    onward = State(
        mean,
        state.mean,
        state.origin,
        move.scale,
        move.radius,
        trail,
        signs,
        doubts,
        count,
        state.attempt,
    )

    # Where a derivative was not finite, go back and take shorter steps.
    went = norm((state.mean - state.fallback) * state.scale)
    radius = jnp.fmin(jnp.fmin(state.radius, move.radius), jnp.where(went > 0, went, jnp.nan)[None])
    back = state._replace(
        mean=state.fallback,
        radius=radius / 4,
        trail=trail._replace(length=jnp.zeros_like(count)),
        iterations=count,
    )
    finite = jnp.all(move.finite, axis=0)
    hopeless = (~move.finite[0] & (count == 1)) | ~jnp.any(radius > 1e-12, axis=0)
    status = jnp.where(finite, status, jnp.where(hopeless, Status.NON_FINITE.value, RUNNING))
    return _where(finite, onward, back), status


def _try_again(
    problem: Problem, state: State, status: Array, in_time: Array
) -> tuple[State, Array]:
    """Which valley a hard fit ends in hangs on its first steps. So one that is lost starts over."""
    lost = (status == Status.STALLED.value) | (status == Status.INDEFINITE.value)
    lost |= (status == RUNNING) & (state.iterations >= SWEEPS_AN_ATTEMPT * (state.attempt + 1))
    again = lost & in_time & (state.attempt < len(REACHES) - 1)
    fresh = start(problem, state.origin)._replace(
        iterations=state.iterations, attempt=state.attempt + 1
    )
    return _where(again, fresh, state), jnp.where(again, RUNNING, status)


def _where(lanes: Array, these: State, others: State) -> State:
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(lanes, a.shape), a, b), these, others
    )
