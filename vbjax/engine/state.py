"""What goes into the loop, what it carries from sweep to sweep, and what it reports."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import DTypeLike

from vbjax.core.arrays import namespace
from vbjax.core.types import AnyArray, Count, Flag, Scalar
from vbjax.engine.problem import Problem
from vbjax.engine.speedups.anderson import AndersonHistory, empty_history
from vbjax.engine.stopping import RUNNING, Progress
from vbjax.results.outcome import Laplace, Solution

MOST_WAITS = 40
"""For how many sweeps of an attempt a block may wait for another."""


class Start(NamedTuple):
    """How one attempt at a fit begins.

    Attributes:
        mean: The blocks end to end.
        held: Whether the other blocks wait until the last one is near its optimum.
        first_radius: The first trust radius, as a share of the start's size. With 0, the slope
            sets it.
        budget: The most sweeps that the attempt may take.
    """

    mean: Float[AnyArray, "*batch parameters"]
    held: Bool[AnyArray, "*batch"]
    first_radius: Float[AnyArray, "*batch"]
    budget: Int[AnyArray, "*batch"]


class State(NamedTuple):
    """What the next sweep needs.

    Attributes:
        mean: The blocks end to end.
        last_finite_mean: Where the last finite sweep started.
        scale: By what each parameter is multiplied in the scaled coordinates of the steps.
        radius: Each block's trust radius in those coordinates. It is NaN before the first step.
        anderson: The last sweeps, from which the next start is extrapolated.
        progress: What the last sweep showed, for `stopping`.
        stop_count: How many sweeps in a row have arrived or were stuck.
        held: As in `Start`. It turns false when the blocks are released.
        first_radius: As in `Start`.
        budget: As in `Start`.
        waits_left: For how many more sweeps a block may wait for another.
        blocked_count: How many tiny steps have failed since the last sweep that made progress.
        iterations: The count of sweeps.
    """

    mean: Float[Array, " parameters"]
    last_finite_mean: Float[Array, " parameters"]
    scale: Float[Array, " parameters"]
    radius: Float[Array, " blocks"]
    anderson: AndersonHistory
    progress: Progress
    stop_count: Count
    held: Flag
    first_radius: Scalar
    budget: Count
    waits_left: Count
    blocked_count: Count
    iterations: Count


class Attempt(NamedTuple):
    """A solution, and L at the start of its last sweep, which is known even where F is not."""

    solution: Solution
    energy: Float[AnyArray, "*batch"]


def first_state(problem: Problem, start: Start) -> State:
    """The state before the first sweep, in NumPy or in JAX arrays as `start` is."""
    xp = namespace(start)
    dtype = start.mean.dtype
    mean = xp.asarray(start.mean)
    unknown = xp.full(len(problem.sizes), np.nan, dtype)
    zero = xp.zeros((), np.int32)
    return State(
        mean=mean,
        last_finite_mean=mean,
        scale=xp.zeros_like(mean),
        radius=unknown,
        anderson=empty_history(problem.sizes, mean),
        progress=Progress(
            log_det=unknown, log_diagonal=unknown, decrement=xp.full((), np.nan, dtype)
        ),
        stop_count=zero,
        held=xp.asarray(start.held),
        first_radius=xp.asarray(start.first_radius),
        budget=xp.asarray(start.budget),
        waits_left=xp.full((), MOST_WAITS, np.int32),
        blocked_count=zero,
        iterations=zero,
    )


def blank_start(problem: Problem, dtype: DTypeLike) -> Start:
    """A start of zeros, which has the right shapes and types for one fit."""
    return Start(
        mean=np.zeros(sum(problem.sizes), dtype),
        held=np.zeros((), bool),
        first_radius=np.zeros((), dtype),
        budget=np.zeros((), np.int32),
    )


def blank_attempt(problem: Problem, dtype: DTypeLike) -> Attempt:
    """The attempt before its first sweep: zeros, with the status RUNNING."""
    xp = namespace()  # NumPy, so that nothing is put on a device
    zero = xp.zeros((), dtype)
    covariances = tuple(xp.zeros((size, size), dtype) for size in problem.sizes)
    solution = Solution(
        mean=xp.zeros(sum(problem.sizes), dtype),
        posterior=Laplace(covariances, free_energy=zero, adjusted_free_energy=zero),
        status=xp.array(RUNNING, np.int32),
        iterations=xp.zeros((), np.int32),
    )
    return Attempt(solution, energy=zero)
