"""What goes into the loop, what it carries from sweep to sweep, and what it reports."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from vbjax.core.arrays import namespace
from vbjax.engine.anderson import AndersonHistory, empty_trail
from vbjax.engine.problem import Problem
from vbjax.engine.stopping import RUNNING, Progress
from vbjax.results.outcome import Laplace, Solution

MOST_WAITS = 40


class Start(NamedTuple):
    """How one attempt at a fit begins.

    Attributes:
        mean: The blocks end to end.
        held: Whether the other blocks wait until the last one is near its optimum.
        reach: The first trust radius, as a share of the start's size. 0 leaves it to the slope.
        budget: The most sweeps that the attempt may take.
    """

    mean: Any
    held: Any
    first_radius: Any
    budget: Any


class State(NamedTuple):
    """What the next sweep needs.

    Attributes:
        mean: The blocks end to end.
        fallback: Where the last finite sweep started.
        scale, radius: Each parameter's unit, and each block's trust radius in those units.
        trail, signs, doubts: What `extrapolation` and `stopping` remember.
        held, reach, budget: As in `Start`. `held` turns false when the blocks are released.
        patience: For how many more sweeps a block may wait for another.
        blocked: How many minute steps have failed since the last step of some length.
        iterations: The count of sweeps.
    """

    mean: Array
    fallback: Array
    scale: Array
    radius: Array
    trail: AndersonHistory
    progress: Progress
    stop_count: Array
    held: Array
    first_radius: Array
    budget: Array
    patience: Array
    blocked: Array
    iterations: Array


class Attempt(NamedTuple):
    """A solution, and the energy L there, which is known even where F is not."""

    solution: Solution
    energy: Any


def first_state(problem: Problem, start: Start) -> State:
    """The state before the first sweep, of NumPy or JAX arrays as `start` is."""
    xp = namespace(start)
    mean = start.mean
    unknown = xp.full(len(problem.sizes), np.nan, mean.dtype)
    zero = xp.zeros((), np.int32)
    return State(
        mean=mean,
        fallback=mean,
        scale=xp.zeros_like(mean),
        radius=unknown,
        trail=empty_trail(problem.sizes, mean),
        progress=Progress(unknown, unknown, xp.full((), np.nan, mean.dtype)),
        stop_count=zero,
        held=start.held,
        first_radius=start.first_radius,
        budget=start.budget,
        patience=xp.full((), MOST_WAITS, np.int32),
        blocked=zero,
        iterations=zero,
    )


def blank_start(problem: Problem, dtype: Any) -> Start:
    """A start of the right shapes and types."""
    mean = np.zeros(sum(problem.sizes), dtype)
    return Start(mean, np.zeros((), bool), np.zeros((), dtype), np.zeros((), np.int32))


def blank_attempt(problem: Problem, dtype: Any) -> Attempt:
    """The report before the first sweep."""
    number: Any = np.zeros((), dtype)
    covariances: Any = tuple(np.zeros((size, size), dtype) for size in problem.sizes)
    solution = Solution(
        mean=np.zeros(sum(problem.sizes), dtype),
        posterior=Laplace(covariances, number, number),
        status=np.array(RUNNING, np.int32),
        iterations=np.zeros((), np.int32),
    )
    return Attempt(solution, number)
