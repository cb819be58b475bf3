"""Integrate dx/dt = flow(x, u) from rest, for inputs that are constant within each bin of time.

The "full" integrator takes Runge-Kutta steps on the equations as they stand. The "bilinear" one
expands them about rest (Friston 2002). They are then linear while the inputs stay the same, so a
matrix exponential jumps over several bins at once.

The way through a run depends on the inputs alone. So `make_schedule` plans it once, in NumPy, and
`integrate` follows it in JAX for each value of the parameters.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from vbjax.core.types import AnyArray, Count, Scalar
from vbjax.core.validation import one_of

INTEGRATORS = ("bilinear", "full")

LONGEST_STEP = 0.11
"""The longest Runge-Kutta step, in seconds."""

MOST_LEVELS = 32
"""With more distinct input vectors than this, steps cost less than an exponential for each."""

JUMP_LENGTHS = 5
"""The number of lengths that a jump can have. They are 1, 2, 4, 8 and 16 bins."""

_JUMPS_MULTIPLE = 64
_TAYLOR_DEGREE = 6
_HALVINGS = 6

Flow: TypeAlias = Callable[[Array, Array], Array]
"""`flow(x, u)` gives the rate of change of the states x under the inputs u. Both are vectors."""


# A checkpoint knows the arrays of a DCM by their paths, which hold the names of these fields.
class Schedule(NamedTuple):
    """The moves by which the states pass through a run. A move is one bin, or one jump.

    Attributes:
        inputs: With jumps, the distinct input vectors. Without, the input vector of each bin.
        jumps: For each jump, `row * JUMP_LENGTHS + power`: it spans 2**power bins under that row
            of `inputs`. None if each move is one bin.
        samples: The number of moves before each sample.
    """

    inputs: Float[AnyArray, "*batch rows inputs"]
    jumps: Int[AnyArray, "*batch jumps"] | None
    samples: Int[AnyArray, "..."]


class Method(NamedTuple):
    """How to integrate.

    Attributes:
        integrator: One of `INTEGRATORS`.
        bin: The length of a bin, in seconds.
        steps: The number of Runge-Kutta steps in a bin.
    """

    integrator: str
    bin: float
    steps: int


def make_method(integrator: str, bin_seconds: float) -> Method:
    """Check the integrator's name, and return its method for bins of this length."""
    return Method(
        integrator=one_of(integrator, INTEGRATORS, "integrator"),
        bin=float(bin_seconds),
        steps=math.ceil(bin_seconds / LONGEST_STEP),
    )


def make_schedule(
    method: Method, u: Float[np.ndarray, "bins inputs"], sample_bins: Int[np.ndarray, "..."]
) -> Schedule:
    """Plan the moves for the inputs `u`. `sample_bins` counts the bins before each sample."""
    levels, level_of_bin = np.unique(u, axis=0, return_inverse=True)
    if method.integrator == "full" or len(levels) > MOST_LEVELS:
        return Schedule(inputs=u, jumps=None, samples=sample_bins)

    # A jump must end wherever the inputs change, and wherever a sample is taken.
    changes = np.flatnonzero(np.diff(level_of_bin)) + 1
    jumps = []
    position = 0
    positions = [position]
    for stop in np.union1d(changes, sample_bins).tolist():
        while position < stop:
            largest_power = (stop - position).bit_length() - 1
            power = min(largest_power, JUMP_LENGTHS - 1)
            jumps.append(level_of_bin[position] * JUMP_LENGTHS + power)
            position += 2**power
            positions.append(position)

    # Spare jumps after the last sample let runs with different events share one compilation.
    spare = -len(jumps) % _JUMPS_MULTIPLE
    return Schedule(
        inputs=levels,
        jumps=np.pad(np.array(jumps, int), (0, spare)),
        samples=np.searchsorted(positions, sample_bins),
    )


def integrate(
    flow: Flow, size: int, method: Method, schedule: Schedule
) -> Float[Array, "positions states"]:
    """Return the `size` states at rest, where they are zero, and after each move.

    `schedule.samples` indexes the first axis of the result.
    """
    rest = jnp.zeros(size)
    if method.integrator == "full":
        return _runge_kutta(flow, rest, schedule.inputs, method)

    # A last state that is always 1 carries the constant term, which makes the system linear.
    system = _bilinear_expansion(flow, size, input_count=schedule.inputs.shape[1])
    start = jnp.append(rest, 1)
    if schedule.jumps is None:
        path = _runge_kutta(lambda x, u: system(u) @ x, start, schedule.inputs, method)
        return path[:, :-1]

    by_level = jax.vmap(lambda u: _exponentials(system(u) * method.bin))(schedule.inputs)
    transitions = by_level.reshape(-1, size + 1, size + 1)

    def jump(x: Float[Array, " n"], number: Count) -> Float[Array, " n"]:
        return jnp.sum(transitions[number] * x[None], axis=1)

    return _trajectory(jump, start, schedule.jumps)[:, :-1]


def _bilinear_expansion(flow: Flow, size: int, input_count: int) -> Callable[[Array], Array]:
    """Return the function M(u) for which d[x, 1]/dt = M(u) [x, 1] expands `flow` about rest."""

    def linear_in_states(u: Float[Array, " inputs"]) -> Float[Array, "n n"]:
        value, slope = _value_and_jacobian(lambda x: flow(x, u), jnp.zeros(size))
        # The row of zeros keeps the last state at 1.
        return jnp.pad(jnp.column_stack([slope, value]), ((0, 1), (0, 0)))

    at_rest, slopes = _value_and_jacobian(linear_in_states, jnp.zeros(input_count))
    return lambda u: at_rest + slopes @ u


def _value_and_jacobian(
    function: Callable[[Array], Array], at: Float[Array, " n"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape n"]]:
    """Return the value and the Jacobian of `function`, from one forward pass."""

    def with_value(x: Array) -> tuple[Array, Array]:
        value = function(x)
        return value, value

    jacobian, value = jax.jacfwd(with_value, has_aux=True)(at)
    return value, jacobian


def _exponentials(matrix: Float[Array, "n n"]) -> Float[Array, "lengths n n"]:
    """Return exp(M), exp(2M), exp(4M) and so on, one for each length of a jump.

    A Taylor series gives the exponential of a small fraction of M, and squaring gives the rest.
    `jax.scipy.linalg.expm` calls LAPACK, which would keep a batch on one thread.
    """
    identity = jnp.eye(len(matrix))
    divisor = 2**_HALVINGS

    def horner_step(total: Float[Array, "n n"], k: Scalar) -> tuple[Float[Array, "n n"], None]:
        return identity + matrix @ total / (k * divisor), None

    def square(power: Array, _: None) -> tuple[Array, Array]:
        squared = power @ power
        return squared, squared

    innermost = identity + matrix / (_TAYLOR_DEGREE * divisor)
    degrees = jnp.arange(_TAYLOR_DEGREE - 1.0, 0, -1)
    of_fraction, _ = jax.lax.scan(horner_step, innermost, degrees)
    # The first squarings undo the halvings, and each further one doubles the jump.
    _, squares = jax.lax.scan(square, of_fraction, length=_HALVINGS + JUMP_LENGTHS - 1)
    return squares[-JUMP_LENGTHS:]


def _runge_kutta(
    flow: Flow, start: Float[Array, " n"], inputs: Float[AnyArray, "bins inputs"], method: Method
) -> Float[Array, "bins+1 n"]:
    """Return the states at the start and after each bin, by the classical fourth-order rule."""
    h = method.bin / method.steps

    def step(x: Float[Array, " n"], u: Float[Array, " inputs"]) -> Float[Array, " n"]:
        k1 = flow(x, u)
        k2 = flow(x + h / 2 * k1, u)
        k3 = flow(x + h / 2 * k2, u)
        # A checkpoint knows its model by the order of these operations, so k4 stays in place.
        return x + h / 6 * (k1 + 2 * (k2 + k3) + flow(x + h * k3, u))

    inputs_by_step = jnp.repeat(inputs, method.steps, axis=0)
    return _trajectory(step, start, inputs_by_step)[:: method.steps]


def _trajectory(
    advance: Callable[[Array, Array], Array],
    start: Float[Array, " n"],
    moves: Shaped[AnyArray, "moves ..."],
) -> Float[Array, "moves+1 n"]:
    """Return `start`, and the states after `advance(x, move)` for each of the `moves` in turn."""

    def advance_and_record(x: Array, move: Array) -> tuple[Array, Array]:
        moved = advance(x, move)
        return moved, moved

    _, path = jax.lax.scan(advance_and_record, start, jnp.asarray(moves))
    return jnp.vstack([start, path])
