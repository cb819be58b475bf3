"""Integrate dx/dt = flow(x, u) from rest, for inputs that are constant within each bin."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.errors import unknown_name

INTEGRATORS = ("bilinear", "full")
LONGEST_STEP = 0.11
"""The longest Runge-Kutta step, in seconds."""
MOST_LEVELS = 32
"""Beyond so many distinct input vectors, steps cost less than an exponential for each."""
POWERS = 5
"""A jump spans 1, 2, 4, 8 or 16 bins."""

Flow = Callable[[Array, Array], Array]


class Schedule(NamedTuple):
    """The way through a run. `samples` counts the moves before each sample.

    Each of the `jumps` picks a row of `inputs` and a power. Without jumps, each row is one bin.
    """

    inputs: Any
    jumps: Any
    samples: Any


class Method(NamedTuple):
    """The integrator, the length of a bin in seconds, and the Runge-Kutta steps in one."""

    integrator: str
    bin: float
    steps: int


def make_method(integrator: str, seconds: float) -> Method:
    """The method for bins of this length."""
    if integrator not in INTEGRATORS:
        raise unknown_name("integrator", integrator, INTEGRATORS)
    return Method(integrator, float(seconds), math.ceil(seconds / LONGEST_STEP))


def make_schedule(method: Method, u: np.ndarray, samples: np.ndarray) -> Schedule:
    """The schedule for the inputs `u`, bins by inputs, with `samples` after so many bins."""
    levels, level = np.unique(u, axis=0, return_inverse=True)
    if method.integrator == "full" or len(levels) > MOST_LEVELS:
        return Schedule(u, None, samples)
    stops = np.union1d(np.flatnonzero(np.diff(level)) + 1, samples)
    jumps, ends = [], [0]
    for stop in stops.tolist():
        while left := stop - ends[-1]:
            power = min(left.bit_length(), POWERS) - 1
            jumps.append(level[ends[-1]] * POWERS + power)
            ends.append(ends[-1] + 2**power)
    # Idle jumps at the end let runs with different events share one compilation.
    return Schedule(levels, np.pad(jumps, (0, -len(jumps) % 64)), np.searchsorted(ends, samples))


def integrate(flow: Flow, size: int, method: Method, schedule: Schedule) -> Array:
    """The `size` states at rest and after each move."""
    inputs, rest = schedule.inputs, jnp.zeros(size)
    if method.integrator == "full":
        return _step(flow, rest, inputs, method)
    system, start = bilinear(flow, size, inputs.shape[1]), jnp.append(rest, 1)
    if schedule.jumps is None:
        return _step(lambda x, u: system(u) @ x, start, inputs, method)[:, :-1]
    table = jax.vmap(lambda u: _exponentials(system(u) * method.bin))(inputs)
    table = table.reshape(-1, size + 1, size + 1)
    return _trajectory(lambda x, i: jnp.sum(table[i] * x[None], 1), start, schedule.jumps)[:, :-1]


def bilinear(flow: Flow, size: int, inputs: int) -> Callable[[Array], Array]:
    """M(u), with d[x, 1]/dt = M(u) [x, 1] the expansion of `flow` about rest (Friston 2002)."""

    def linear(u: Array) -> Array:
        slope, value = jax.jacfwd(lambda x: (flow(x, u),) * 2, has_aux=True)(jnp.zeros(size))
        return jnp.pad(jnp.column_stack([slope, value]), ((0, 1), (0, 0)))

    slopes, at_rest = jax.jacfwd(lambda u: (linear(u),) * 2, has_aux=True)(jnp.zeros(inputs))
    return lambda u: at_rest + slopes @ u


def _exponentials(matrix: Array) -> Array:
    """exp(M), exp(2M), exp(4M) and so on, by a Taylor series and squaring.

    `jax.scipy.linalg.expm` calls LAPACK, which would keep a batch on one thread.
    """
    identity, halvings = jnp.eye(len(matrix)), 6
    small, _ = jax.lax.scan(
        lambda total, k: (identity + matrix @ total / (k * 2**halvings), None),
        identity + matrix / (6 * 2**halvings),
        jnp.arange(5.0, 0, -1),
    )
    return jax.lax.scan(lambda a, _: (a @ a,) * 2, small, length=halvings + POWERS - 1)[1][-POWERS:]


def _step(flow: Flow, start: Array, inputs: Array, method: Method) -> Array:
    h = method.bin / method.steps

    def runge_kutta(x: Array, u: Array) -> Array:
        first = flow(x, u)
        second = flow(x + h / 2 * first, u)
        third = flow(x + h / 2 * second, u)
        return x + h / 6 * (first + 2 * (second + third) + flow(x + h * third, u))

    return _trajectory(runge_kutta, start, jnp.repeat(inputs, method.steps, 0))[:: method.steps]


def _trajectory(move: Callable[[Array, Array], Array], start: Array, moves: Array) -> Array:
    return jnp.vstack([start, jax.lax.scan(lambda x, m: (move(x, m),) * 2, start, moves)[1]])
