"""Derivatives in both modes for a function that allows only one, such as an ODE solver.

The loop mixes forward and reverse mode. Here each order's whole Jacobian is taken in a mode that
works. Multiplying by it is linear, and JAX can do that either way.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from vbjax.tracing.equations import equations, flat_program, has_primitive
from vbjax.tracing.messages import no_derivative
from vbjax.tracing.trace import Traced

_ONE_WAY = {"while", "custom_vjp_call"}
_REFUSALS = (TypeError, ValueError, NotImplementedError, RuntimeError, AssertionError)

Varied = tuple[int, ...]
"""The positions of the arguments by which to differentiate."""


class TwoWay:
    """A program with one result, which JAX can differentiate forward and in reverse."""

    def __init__(self, program: core.ClosedJaxpr, order: int = 0) -> None:
        self.program = program
        self.order = order
        self._derivatives: dict[Varied, TwoWay] = {}
        self.call = jax.custom_jvp(self._value)
        self.call.defjvp(self._value_and_tangent, symbolic_zeros=True)

    def _value(self, *arguments: Any) -> jax.Array:
        return core.jaxpr_as_fun(self.program)(*arguments)[0]

    def _value_and_tangent(self, arguments: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        varied = tuple(i for i, tangent in enumerate(tangents) if _is_varied(tangent))
        if not varied:
            value = self.call(*arguments)
            return value, jnp.zeros_like(value)
        if varied not in self._derivatives:
            self._derivatives[varied] = self._differentiate(varied)
        both = self._derivatives[varied].call(*arguments)
        direction = jnp.concatenate([jnp.ravel(tangents[i]) for i in varied])
        return both[..., 0], jnp.sum(both[..., 1:] * direction, axis=-1)

    def _differentiate(self, varied: Varied) -> "TwoWay":
        """The program that gives the value and then the Jacobian, along a last axis."""
        modes = [jax.jacfwd, jax.jacrev]
        if self.order == 0 and self.program.out_avals[0].size == 1:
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
    if not has_primitive(function.jaxpr, _ONE_WAY):
        return None
    if allows(function, jax.jacfwd) and allows(function, jax.jacrev):
        return None
    return TwoWay(flat_program(function.jaxpr))


def allows(function: Traced, mode: Callable[..., Any]) -> bool:
    """Whether `jax.jacfwd` or `jax.jacrev` can differentiate `function` by its parameters."""
    first = len(function.jaxpr.constvars)
    parameters = tuple(range(first, first + len(function.like[0])))
    try:
        _with_jacobian(flat_program(function.jaxpr), parameters, mode)
    except _REFUSALS:
        return False
    return True


def _with_jacobian(
    program: core.ClosedJaxpr, varied: Varied, mode: Callable[..., Any]
) -> core.ClosedJaxpr:
    def twice(*arguments: Any) -> tuple[jax.Array, jax.Array]:
        value = core.jaxpr_as_fun(program)(*arguments)[0]
        return value, value

    def both(*arguments: Any) -> jax.Array:
        jacobians, value = mode(twice, varied, has_aux=True)(*arguments)
        columns = [part.reshape(*value.shape, -1) for part in (value, *jacobians) if part.size]
        return jnp.concatenate(columns, axis=-1).astype(value.dtype)

    result = jax.make_jaxpr(both)(*program.in_avals)
    # JAX can trace this primitive, and refuses it only when it comes to compile.
    if has_primitive(result.jaxpr, {"custom_lin"}):
        raise TypeError("can't apply forward-mode autodiff (jvp) to a custom_vjp function.")
    return result


def _is_varied(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _uses_diffrax(program: core.ClosedJaxpr) -> bool:
    return any("diffeqsolve" in str(found.source_info.traceback) for found in _loops(program))


def _loops(program: core.ClosedJaxpr) -> Sequence[core.JaxprEqn]:
    return [found for found in equations(program.jaxpr) if found.primitive.name in _ONE_WAY]
