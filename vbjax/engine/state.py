"""What goes into the loop, what it carries from sweep to sweep, and what it reports.

The last axis of every array holds lanes, one for each fit (see `linalg`). A single fit has one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vbjax.engine.derivatives import Laplace, Problem
from vbjax.engine.extrapolation import Trail, empty_trail
from vbjax.engine.stopping import RUNNING, Signs

MOST_WAITS = 40


class Args(NamedTuple):
    """A problem's arrays: those of one `item` (in a sweep: one for each lane), and the `shared`."""

    item: Any
    shared: Any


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
    reach: Any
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
    trail: Trail
    signs: Signs
    doubts: Array
    held: Array
    reach: Array
    budget: Array
    patience: Array
    blocked: Array
    iterations: Array


class Solution(NamedTuple):
    """What a sweep reports. The mean holds the blocks end to end."""

    mean: Array
    posterior: Laplace
    status: Array
    iterations: Array


class Attempt(NamedTuple):
    """A solution, and the energy L there, which is known even where F is not."""

    solution: Solution
    energy: Array


def first_state(problem: Problem, start: Start) -> State:
    """The state before the first sweep."""
    mean = start.mean
    unknown = jnp.full((len(problem.sizes), mean.shape[-1]), jnp.nan, mean.dtype)
    zero = jnp.zeros(mean.shape[-1], jnp.int32)
    return State(
        mean=mean,
        fallback=mean,
        scale=jnp.zeros_like(mean),
        radius=unknown,
        trail=empty_trail(problem.sizes, mean),
        signs=Signs(unknown, unknown, unknown[0]),
        doubts=zero,
        held=start.held,
        reach=start.reach,
        budget=start.budget,
        patience=zero + MOST_WAITS,
        blocked=zero,
        iterations=zero,
    )


def blank_attempt(problem: Problem, dtype: Any) -> Attempt:
    """The report of one lane before the first sweep."""
    number = jnp.zeros(1, dtype)
    count = jnp.zeros(1, jnp.int32)
    covariances = tuple(jnp.zeros((size, size, 1), dtype) for size in problem.sizes)
    mean = jnp.zeros((sum(problem.sizes), 1), dtype)
    posterior = Laplace(covariances, number, number)
    return Attempt(Solution(mean, posterior, count + RUNNING, count), number)
