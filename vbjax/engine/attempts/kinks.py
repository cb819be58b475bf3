"""Finish a fit that has stalled on a kink, such as `max`, `abs` or `clip` make.

Steps from a quadratic model cross a kink and fail, though the energy may still rise along it.
BFGS with a weak Wolfe search learns the kink as a sharp curvature, and follows it (Lewis and
Overton 2013).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.layout import split
from vbjax.core.small_linalg import inner, invert, outer, times
from vbjax.core.types import Count, Flag, Scalar
from vbjax.engine.attempts.record import Proposal, Record, begin_at
from vbjax.engine.derivatives import with_block
from vbjax.engine.problem import Args, Parts, Problem
from vbjax.engine.variational_energy import variational_energy

ValueAndGradient: TypeAlias = Callable[[Float[Array, " n"]], tuple[Scalar, Float[Array, " n"]]]
"""From a block's mean to the value and the gradient of its variational energy."""

NO_MOVE = 0.01
"""A block that the search moves by fewer posterior SDs than this was at its optimum."""
PROBE = 1e-3
"""How far, in posterior SDs, the other side of a kink may be."""
MOST_TRIALS = 30
"""The most lengths that one line search tries."""


class _Search(NamedTuple):
    """A point of BFGS, and the line search that sets out from it.

    Attributes:
        mean: The point.
        value: The variational energy there.
        gradient: Its gradient.
        covariance: The estimate of its inverse curvature.
        length: The multiple of the BFGS step to try next.
        low: A multiple that is too short.
        high: A multiple that is too long, or infinity.
        trials: How many multiples were tried from this point.
        evaluations: How many were tried from all points.
    """

    mean: Float[Array, " n"]
    value: Scalar
    gradient: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    length: Scalar
    low: Scalar
    high: Scalar
    trials: Count
    evaluations: Count


def follow_kink(problem: Problem, args: Args, record: Record) -> Proposal:
    """Climb each block from the best solution. If none moves, that solution is the optimum."""
    solution = record.best.solution
    covariances = solution.posterior.covariances
    of_gaussians = {j: matrix for j, matrix in enumerate(covariances) if not problem.points[j]}

    def value_and_gradient(
        parts: Parts, i: int, part: Float[Array, " n"]
    ) -> tuple[Scalar, Float[Array, " n"]]:
        parts = with_block(parts, i, part)
        energy = partial(problem.energy, args=args, expansion=problem.expand(parts, args))
        return jax.value_and_grad(
            lambda at: variational_energy(energy, with_block(parts, i, at), of_gaussians, i)
        )(part)

    parts = split(solution.mean, problem.sizes)
    has_moved = jnp.array(False)
    is_peak = jnp.array(True)
    for i, covariance in enumerate(covariances):
        evaluate = partial(value_and_gradient, parts, i)
        end = _climb_by_bfgs(evaluate, parts[i], covariance)
        step = end.mean - parts[i]
        has_moved |= inner(step, times(invert(covariance).matrix, step)) > NO_MOVE**2
        is_peak &= _is_peak(evaluate, end, covariance)
        parts = with_block(parts, i, end.mean)
    return begin_at(jnp.concatenate(parts), wanted=has_moved, is_boundary=is_peak & ~has_moved)


def _climb_by_bfgs(
    evaluate: ValueAndGradient, start: Float[Array, " n"], covariance: Float[Array, "n n"]
) -> _Search:
    """Climb from `start` until nothing is left to gain, or a line search fails."""
    most_evaluations = 100 * (len(start) + 2)

    def goes_on(search: _Search) -> Flag:
        predicted_gain = inner(search.gradient, times(search.covariance, search.gradient))
        is_in_time = search.evaluations < most_evaluations
        return (predicted_gain > 1e-9) & (search.trials < MOST_TRIALS) & is_in_time

    value, gradient = evaluate(start)
    first = _new_search(start, value, gradient, covariance)
    return jax.lax.while_loop(goes_on, partial(_try_length, evaluate), first)


def _new_search(
    mean: Float[Array, " n"],
    value: Scalar,
    gradient: Float[Array, " n"],
    covariance: Float[Array, "n n"],
) -> _Search:
    """The search at a new point, which first tries the whole BFGS step."""
    return _Search(
        mean=mean,
        value=value,
        gradient=gradient,
        covariance=covariance,
        length=jnp.ones((), mean.dtype),
        low=jnp.zeros((), mean.dtype),
        high=jnp.full((), jnp.inf, mean.dtype),
        trials=jnp.int32(0),
        evaluations=jnp.int32(0),
    )


def _try_length(evaluate: ValueAndGradient, search: _Search) -> _Search:
    """Try one length of step. Take it if it meets the weak Wolfe conditions, or choose another."""
    step = search.length * times(search.covariance, search.gradient)
    trial = search.mean + step
    value, gradient = evaluate(trial)
    # The two conditions: the energy rises enough, and its slope along the step has fallen enough.
    predicted_gain = inner(search.gradient, step)
    gains = (value > search.value + 1e-4 * predicted_gain) & jnp.isfinite(value + gradient.sum())
    flattens = inner(gradient, step) < 0.5 * predicted_gain

    # The length doubles until it is too long, and is then bisected.
    low = jnp.where(gains, search.length, search.low)
    high = jnp.where(gains, search.high, search.length)
    length = jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2)
    again = search._replace(length=length, low=low, high=high, trials=search.trials + 1)

    covariance = _bfgs_update(search.covariance, step, search.gradient - gradient)
    onward = _new_search(trial, value, gradient, covariance)
    chosen = jax.tree.map(partial(jnp.where, gains & flattens), onward, again)
    return chosen._replace(evaluations=search.evaluations + 1)


def _is_peak(evaluate: ValueAndGradient, end: _Search, covariance: Float[Array, "n n"]) -> Flag:
    """Whether the energy is level at the `end` of the search, or turns down just beyond it.

    At a wall, a jump or under a wrong derivative the search ends too, but the slope does not turn.
    """
    direction = times(covariance, end.gradient)
    decrement = jnp.sqrt(inner(end.gradient, direction))
    value, gradient = evaluate(end.mean + PROBE * direction / decrement)
    turns = jnp.isfinite(value) & (inner(gradient, direction) < 0.9 * decrement**2)
    return (decrement < NO_MOVE) | turns


def _bfgs_update(
    covariance: Float[Array, "n n"], step: Float[Array, " n"], change: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """The inverse curvature, once it is known that `step` lowers the gradient by `change`."""
    curvature = inner(step, change)
    expected_step = times(covariance, change)
    weight = (1 + inner(change, expected_step) / curvature) / curvature
    crossed = (outer(step, expected_step) + outer(expected_step, step)) / curvature
    return covariance + weight * outer(step, step) - crossed
