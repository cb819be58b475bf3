"""Tell whether two traces are the same program, so that they can share a compilation."""

import dataclasses
import hashlib
import types
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from vbjax.tracing.retracing import afresh
from vbjax.tracing.rewrites.waves import isolate

ORDERS = 4
"""How often the scheme differentiates, and so how deep rules within rules can matter."""
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}
_PLAIN = (str, bytes, int, np.dtype, type, types.NoneType)
_CALLBACK_DEPTH = 16


class Program:
    """All that a trace computes, apart from the values of its outermost constants.

    Literals, nested traces with their constants, and custom derivatives count. Names do not.
    """

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        with afresh():  # custom derivatives are traced only now
            self._description = _Reader().describe(jaxpr)
        self._hash = hash(self._description)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._description == other._description


class _Reader:
    """Turns a trace into nested tuples."""

    def __init__(self) -> None:
        self._read: dict[core.Jaxpr, Hashable] = {}
        self._open_rules: list[Hashable] = []

    def describe(self, value: Any) -> Hashable:
        if isinstance(value, _PLAIN):
            return type(value), value
        if isinstance(value, core.Jaxpr):
            if value not in self._read:
                self._read[value] = self._jaxpr(value)
            return self._read[value]
        if isinstance(value, core.ClosedJaxpr):
            return self.describe(value.jaxpr), self.describe(value.consts)
        if isinstance(value, tuple | list):
            return tuple(self.describe(part) for part in value)
        if isinstance(value, jax.core.Tracer):
            return _Opaque(value)
        if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
            return _contents(value)
        return _Opaque(value)

    def _jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        numbers: dict[core.Var, int] = {}

        def declare(variables: Any) -> Hashable:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def use(atoms: Any) -> Hashable:
            return tuple(
                (atom.aval, _contents(atom.val))
                if isinstance(atom, core.Literal)
                else numbers[atom]
                for atom in atoms
            )

        lines: list[Hashable] = [declare(jaxpr.constvars), declare(jaxpr.invars)]
        for equation in jaxpr.eqns:
            operation = self._operation(jaxpr, equation)
            lines.append((operation, use(equation.invars), declare(equation.outvars)))
        return *lines, use(jaxpr.outvars)

    def _operation(self, jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> Hashable:
        rules = _RULES.get(equation.primitive.name, set())
        names = sorted(set(equation.params) - rules)
        settings = tuple((name, self.describe(equation.params[name])) for name in names)
        operation = equation.primitive, equation.ctx.threefry_partitionable, settings
        # A rule usually calls its own function again, which must not be followed for ever.
        if not rules or operation in self._open_rules or len(self._open_rules) == ORDERS:
            return operation
        self._open_rules.append(operation)
        derivative = self.describe(_derivative(jaxpr, equation))
        self._open_rules.pop()
        return operation, derivative


def _derivative(jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> core.ClosedJaxpr | str:
    """The trace of a custom rule. JAX keeps the rule as Python, which may read anything."""
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    alone = isolate(jaxpr, equation.replace(invars=[*inputs]))
    function = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))
    free = [
        i
        for i in range(equation.params["num_consts"], len(inputs))
        if jnp.issubdtype(inputs[i].aval.dtype, jnp.inexact)  # type: ignore[attr-defined]
    ]

    def differentiate(*args: Any) -> Any:
        def of_free(*values: Any) -> list[Any]:
            given = dict(zip(free, values, strict=True))
            outputs = function(*(given.get(i, arg) for i, arg in enumerate(args)))
            return [out for out in outputs if jnp.issubdtype(jnp.result_type(out), jnp.inexact)]

        at = tuple(args[i] for i in free)
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(of_free, at, at)
        outputs, pull_back = jax.vjp(of_free, *at)
        return outputs, pull_back(outputs)

    try:
        return jax.make_jaxpr(differentiate)(*(variable.aval for variable in inputs))
    except Exception as error:
        # A rule may refuse. If the fit needs this derivative, it meets the error and explains it.
        return type(error).__name__


def _contents(value: Any) -> Hashable:
    """A number or an array by its bits, by which NaN equals itself and -0.0 is not 0.0."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _contents(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


class _Opaque:
    """A setting of an operation that is no array and no trace, such as a callback."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and _interchangeable(self.value, other.value)


def _interchangeable(one: Any, other: Any, depth: int = _CALLBACK_DEPTH) -> bool:
    """Whether a compilation that holds `one` may stand in for one that holds `other`.

    Compiled code calls its callbacks afresh, so what counts is what they refer to at this moment.
    """
    if one is other:
        return True
    if type(one) is not type(other) or not depth or hasattr(one, "__array__"):
        return False
    if isinstance(one, types.FunctionType):
        if one.__code__ != other.__code__ or one.__globals__ is not other.__globals__:
            return False
        return _interchangeable(_captured(one), _captured(other), depth - 1)
    if isinstance(one, list | dict | set):  # a callback may write to it
        return False
    if isinstance(one, tuple):
        return len(one) == len(other) and all(
            _interchangeable(a, b, depth - 1) for a, b in zip(one, other, strict=True)
        )
    if dataclasses.is_dataclass(one) and type(one).__module__.startswith("jax."):
        names = [field.name for field in dataclasses.fields(one)]  # JAX's wrapper of a callback
        return all(_interchangeable(getattr(one, n), getattr(other, n), depth - 1) for n in names)
    try:
        return bool(one == other)
    except (TypeError, ValueError):  # it holds arrays
        return False


def _captured(function: types.FunctionType) -> tuple[Any, ...]:
    """A function's defaults, and the values of the variables that it closes over."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            variables[name] = cell.cell_contents
    if function.__module__ == "equinox._errors" and "msgs" in variables:
        # Diffrax raises its errors through this. Its `stack` is new in every trace, and only
        # decorates the message.
        variables.pop("stack", None)
        variables["msgs"] = tuple(variables["msgs"])
    keywords = function.__kwdefaults__ or {}
    return function.__defaults__, *keywords.items(), *variables.items()
