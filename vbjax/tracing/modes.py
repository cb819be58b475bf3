"""Give derivatives in both modes to a function that allows only one, such as an ODE solver.

The loop mixes forward and reverse mode. Here each order's whole Jacobian is taken in a mode that
works. Multiplying by it is linear, and JAX can do that either way.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.typing import ArrayLike
from jaxtyping import Float

from vbjax.core.types import ArrayTree
from vbjax.tracing.equations import equations, flat_program, has_primitive, run_program
from vbjax.tracing.messages import no_derivative
from vbjax.tracing.trace import Traced

# A while loop has no reverse mode, and a custom_vjp has no forward mode.
_ONE_WAY_PRIMITIVES = {"while", "custom_vjp_call"}
# What JAX, and the libraries on top of it, raise for a mode that they lack.
_REFUSALS = (TypeError, ValueError, NotImplementedError, RuntimeError, AssertionError)

Mode: TypeAlias = Callable[..., Callable[..., ArrayTree]]
"""`jax.jacfwd` or `jax.jacrev`."""

Varied: TypeAlias = tuple[int, ...]
"""The positions of the arguments by which to differentiate."""


class TwoWay:
    """A program with one result, which JAX can differentiate forward and in reverse.

    Attributes:
        program: The program, which takes its constants as arguments.
        order: How often the user's function was differentiated to give this program.
        call: The function to call and to differentiate.
    """

    def __init__(self, program: core.ClosedJaxpr, order: int = 0) -> None:
        self.program = program
        self.order = order
        self._derivatives: dict[Varied, TwoWay] = {}
        self.call = jax.custom_jvp(self._value)
        # Symbolic zeros tell which arguments vary, and so spare the Jacobian by all the data.
        self.call.defjvp(self._value_and_tangent, symbolic_zeros=True)

    def _value(self, *arguments: ArrayLike) -> Array:
        (value,) = run_program(self.program, arguments)
        return value

    def _value_and_tangent(
        self, arguments: Sequence[ArrayLike], tangents: Sequence[Array]
    ) -> tuple[Array, Array]:
        varied = tuple(position for position, tangent in enumerate(tangents) if _is_varied(tangent))
        if not varied:
            value = self.call(*arguments)
            return value, jnp.zeros_like(value)
        if varied not in self._derivatives:
            self._derivatives[varied] = self._differentiate(varied)
        # The derivative is a `TwoWay` too, so the next order is again free to take either mode.
        packed = self._derivatives[varied].call(*arguments)
        direction = jnp.concatenate([jnp.ravel(tangents[position]) for position in varied])
        value = packed[..., 0]
        jacobian = packed[..., 1:]
        return value, jnp.sum(jacobian * direction, axis=-1)

    def _differentiate(self, varied: Varied) -> "TwoWay":
        """The program that gives the value and then the Jacobian, along a last axis."""
        (result,) = self.program.out_avals
        modes: list[Mode] = [jax.jacfwd, jax.jacrev]
        if self.order == 0 and result.size == 1:
            # The gradient of a scalar takes only one pass in reverse.
            modes.reverse()
        refusals = []
        for mode in modes:
            try:
                return TwoWay(_with_jacobian(self.program, varied, mode), self.order + 1)
            except _REFUSALS as error:
                refusals.append(error)
        raise no_derivative(refusals, self.order + 1, _uses_diffrax(self.program)) from refusals[0]


@lru_cache(maxsize=32)
def two_way(function: Traced) -> TwoWay | None:
    """The program of `function` in both modes, or None if JAX has them already."""
    if not has_primitive(function.jaxpr, _ONE_WAY_PRIMITIVES):
        return None
    if allows_mode(function, jax.jacfwd) and allows_mode(function, jax.jacrev):
        return None
    return TwoWay(flat_program(function.jaxpr))


def allows_mode(function: Traced, mode: Mode) -> bool:
    """Whether this mode can differentiate `function` by its parameters."""
    # The flat program takes the constants, then the parameters, and then the data.
    first = len(function.jaxpr.constvars)
    parameters = tuple(range(first, first + len(function.like.params)))
    try:
        _with_jacobian(flat_program(function.jaxpr), parameters, mode)
    except _REFUSALS:
        return False
    return True


def _with_jacobian(program: core.ClosedJaxpr, varied: Varied, mode: Mode) -> core.ClosedJaxpr:
    """Trace the value and then its derivative by each varied entry, packed along a last axis."""

    def value_twice(*arguments: ArrayLike) -> tuple[Array, Array]:
        (value,) = run_program(program, arguments)
        return value, value

    def packed(*arguments: ArrayLike) -> Float[Array, "*result columns"]:
        jacobians, value = mode(value_twice, varied, has_aux=True)(*arguments)
        columns = [part.reshape(*value.shape, -1) for part in (value, *jacobians) if part.size]
        return jnp.concatenate(columns, axis=-1).astype(value.dtype)

    result = jax.make_jaxpr(packed)(*program.in_avals)
    # JAX can trace this primitive, and refuses it only when it comes to compile.
    if has_primitive(result.jaxpr, {"custom_lin"}):
        raise TypeError("can't apply forward-mode autodiff (jvp) to a custom_vjp function.")
    return result


def _is_varied(tangent: Array | SymbolicZero) -> bool:
    """Whether a tangent may be other than zero. That of an integer has the type `float0`."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _uses_diffrax(program: core.ClosedJaxpr) -> bool:
    """Whether an equation that allows one mode only was made within Diffrax's solver."""
    return any(
        "diffeqsolve" in str(equation.source_info.traceback)
        for equation in equations(program.jaxpr)
        if equation.primitive.name in _ONE_WAY_PRIMITIVES
    )
