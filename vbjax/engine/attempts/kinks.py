"""Finish a fit that has stalled on a kink, such as `max`, `abs` or `clip` make.

Steps from a quadratic model cross a kink and fail, though the energy may still rise along it.
BFGS with a weak Wolfe search learns the kink as a sharp curvature, and follows it (Lewis and
Overton 2013).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.layout import split
from vbjax.core.small_linalg import inner, invert, outer, times
from vbjax.engine import derivatives
from vbjax.engine.attempts.proposals import Proposal, Record, begin_at
from vbjax.engine.derivatives import replace
from vbjax.engine.problem import Args, Parts, Problem

Slope = Callable[[Array], tuple[Array, Array]]
"""From a block's mean to the value and the gradient of its variational energy."""

NO_MOVE = 0.01
"""A block that the search moves by fewer posterior SDs than this was at its optimum."""
PROBE = 1e-3
"""How far, in posterior SDs, the other side of a kink may be."""
MOST_HALVINGS = 30


class _Search(NamedTuple):
    """A point of BFGS, and the bracket of the line search that sets out from it."""

    mean: Array
    value: Array
    gradient: Array
    covariance: Array
    length: Array
    low: Array
    high: Array
    trials: Array
    evaluations: Array


def polish(problem: Problem, args: Args, record: Record) -> Proposal:
    """Climb each block from the best solution. If none moves, that solution is the optimum."""
    solution = record.best.solution
    covariances = solution.posterior.covariances
    gaussians = {j: cov for j, cov in enumerate(covariances) if not problem.points[j]}

    def slope(parts: Parts, i: int, part: Array) -> tuple[Array, Array]:
        parts = replace(parts, i, part)
        energy = partial(problem.energy, args=args, expansion=problem.expand(parts, args))
        return jax.value_and_grad(
            lambda at: derivatives.variational_energy(energy, replace(parts, i, at), gaussians, i)
        )(part)

    start = split(solution.mean, problem.sizes)
    parts = start
    moved = jnp.array(False)
    is_peak = jnp.array(True)
    for i, covariance in enumerate(covariances):
        end, is_enclosed = _climb(partial(slope, parts, i), start[i], covariance)
        step = end - start[i]
        moved |= inner(step, times(invert(covariance).matrix, step)) > NO_MOVE**2
        is_peak &= is_enclosed
        parts = replace(parts, i, end)
    return begin_at(jnp.concatenate(parts), wanted=moved, is_boundary=is_peak & ~moved)


def _climb(slope: Slope, start: Array, covariance: Array) -> tuple[Array, Array]:
    """Where BFGS ends, and whether the energy turns down just beyond it.

    At a wall, a jump or under a wrong derivative the search ends too, but the slope does not turn.
    """
    zero = jnp.zeros((), start.dtype)
    count = jnp.int32(0)

    def evaluate(search: _Search) -> _Search:
        direction = times(search.covariance, search.gradient)
        step = search.length * direction
        value, gradient = slope(search.mean + step)
        promise = inner(search.gradient, step)
        gains = (value > search.value + 1e-4 * promise) & jnp.isfinite(value + gradient.sum())
        flattens = inner(gradient, step) < 0.5 * promise

        low = jnp.where(gains, search.length, search.low)
        high = jnp.where(gains, search.high, search.length)
        length = jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2)
        again = search._replace(length=length, low=low, high=high, trials=search.trials + 1)
        learnt = _bfgs_update(search.covariance, step, search.gradient - gradient)
        onward = _Search(
            search.mean + step,
            value,
            gradient,
            learnt,
            zero + 1,
            zero,
            zero + jnp.inf,
            count,
            count,
        )
        chosen = jax.tree.map(partial(jnp.where, gains & flattens), onward, again)
        return chosen._replace(evaluations=search.evaluations + 1)

    def goes_on(search: _Search) -> Array:
        promise = inner(search.gradient, times(search.covariance, search.gradient))
        in_time = search.evaluations < 100 * (len(start) + 2)
        return (promise > 1e-9) & (search.trials < MOST_HALVINGS) & in_time

    first = _Search(start, *slope(start), covariance, zero + 1, zero, zero + jnp.inf, count, count)
    last = jax.lax.while_loop(goes_on, evaluate, first)

    direction = times(covariance, last.gradient)
    decrement = jnp.sqrt(inner(last.gradient, direction))
    value, gradient = slope(last.mean + PROBE * direction / decrement)
    turns = jnp.isfinite(value) & (inner(gradient, direction) < 0.9 * decrement**2)
    return last.mean, (decrement < NO_MOVE) | turns


def _bfgs_update(covariance: Array, step: Array, change: Array) -> Array:
    """The inverse curvature, once it is known that `step` lowers the gradient by `change`."""
    curvature = inner(step, change)
    image = times(covariance, change)
    weight = (1 + inner(change, image) / curvature) / curvature
    crossed = (outer(step, image) + outer(image, step)) / curvature
    return covariance + weight * outer(step, step) - crossed
