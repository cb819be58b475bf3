"""Tell whether two traces are the same program, so that they can share a compilation.

JAX compares jaxprs by identity. Here a jaxpr is described by nested tuples, which compare by value.
"""

import hashlib
import types
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from vbjax.tracing.equations import Atom, aval_of, isolate, recorded_config, run_program
from vbjax.tracing.opaque import Opaque
from vbjax.tracing.retracing import afresh

HIGHEST_ORDER = 4
"""How often the scheme differentiates, and so how deep rules within rules can matter."""

# The parameters that hold a custom derivative as Python functions, which are new in every trace.
_RULE_PARAMETERS = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}
_COMPARED_BY_VALUE = (str, bytes, int, np.dtype, type, types.NoneType)


class ProgramKey:
    """All that a trace computes, apart from the values of its outermost constants.

    Literals, nested traces with their constants, and custom derivatives count. Names do not.
    """

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        # Custom derivatives are first traced here, and must not come from JAX's memory either.
        with afresh():
            self._description = _Describer().describe_jaxpr(jaxpr)
        # A tuple does not remember its hash, and this one is needed at each look-up.
        self._hash = hash(self._description)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProgramKey) and self._description == other._description


class _Describer:
    """Turns a trace into nested tuples."""

    def __init__(self) -> None:
        self._described: dict[core.Jaxpr, Hashable] = {}
        self._open_rules: list[Hashable] = []

    def describe(self, value: object) -> Hashable:
        """The description of a parameter of an equation."""
        if isinstance(value, _COMPARED_BY_VALUE):
            # The type tells True from 1.
            return type(value), value
        if isinstance(value, core.ClosedJaxpr):
            return self.describe_jaxpr(value.jaxpr), self.describe(value.consts)
        if isinstance(value, core.Jaxpr):
            return self.describe_jaxpr(value)
        if isinstance(value, tuple | list):
            return tuple(self.describe(part) for part in value)
        # A tracer counts as a `jax.Array`, but has no contents to read.
        if isinstance(value, jax.core.Tracer):
            return Opaque(value)
        if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
            return _describe_contents(value)
        return Opaque(value)

    def describe_jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        """The description of a jaxpr, without the values of its own constants."""
        if jaxpr not in self._described:
            self._described[jaxpr] = self._describe_lines(jaxpr)
        return self._described[jaxpr]

    def _describe_lines(self, jaxpr: core.Jaxpr) -> Hashable:
        """A line for the constants, the inputs, each equation and the results."""
        # Variables are numbered in the order of their declaration, so that names do not count.
        numbers: dict[core.Var, int] = {}

        def declare(variables: Sequence[core.Var]) -> Hashable:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def refer_to(atom: Atom) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, _describe_contents(atom.val)
            return numbers[atom]

        lines: list[Hashable] = [declare(jaxpr.constvars), declare(jaxpr.invars)]
        for equation in jaxpr.eqns:
            operation = self._describe_operation(jaxpr, equation)
            inputs = tuple(map(refer_to, equation.invars))
            lines.append((operation, inputs, declare(equation.outvars)))
        lines.append(tuple(map(refer_to, jaxpr.outvars)))
        return tuple(lines)

    def _describe_operation(self, jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> Hashable:
        """The primitive of an equation, its parameters, and its custom derivative if it has one."""
        rules = _RULE_PARAMETERS.get(equation.primitive.name, set())
        names = sorted(set(equation.params) - rules)
        params = tuple((name, self.describe(equation.params[name])) for name in names)
        operation = (equation.primitive, recorded_config(equation), params)
        if not rules:
            return operation
        # A rule usually calls its own function again, which must not be followed for ever.
        if operation in self._open_rules or len(self._open_rules) == HIGHEST_ORDER:
            return operation
        self._open_rules.append(operation)
        derivative = self.describe(_trace_rule(jaxpr, equation))
        self._open_rules.pop()
        return operation, derivative


def _trace_rule(jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> core.ClosedJaxpr | str:
    """The trace of an equation's custom derivative, or the name of the error that it raises.

    JAX keeps the rule as a Python function, which may read anything. So its trace is compared.
    """
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    alone = isolate(jaxpr, equation.replace(invars=[*inputs]))
    varied = [
        position
        for position in range(equation.params["num_consts"], len(inputs))
        if jnp.issubdtype(aval_of(inputs[position]).dtype, jnp.inexact)
    ]

    def differentiate(*arguments: Array) -> object:
        def of_varied(*values: Array) -> list[Array]:
            operands = list(arguments)
            for position, value in zip(varied, values, strict=True):
                operands[position] = value
            return [output for output in run_program(alone, operands) if _is_inexact(output)]

        # Only the program counts, so values can serve as their own tangents and cotangents.
        point = tuple(arguments[position] for position in varied)
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(of_varied, point, point)
        outputs, pull_back = jax.vjp(of_varied, *point)
        return outputs, pull_back(outputs)

    try:
        return jax.make_jaxpr(differentiate)(*alone.in_avals)
    except Exception as error:
        # A rule may refuse. If the fit needs this derivative, it meets the error and explains it.
        return type(error).__name__


def _is_inexact(value: ArrayLike) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def _describe_contents(value: ArrayLike | np.generic) -> Hashable:
    """A number or an array by its bits, by which NaN equals itself and -0.0 is not 0.0."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _describe_contents(jax.random.key_data(value))
    array = np.asarray(value)
    digest = hashlib.blake2b(array.tobytes(), digest_size=16).digest()
    return array.dtype, array.shape, digest
