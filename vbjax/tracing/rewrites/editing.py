"""Make a program from another: replace its equations, write out its calls, or drop a part."""

import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core.primitives import closed_call_p
from jax.typing import ArrayLike

from vbjax.tracing.equations import Atom, as_program, inner_program, interpret, variables_among

Replacement: TypeAlias = Callable[..., Array | Sequence[Array]]
"""A function from the inputs of an equation to its outputs."""

Rule: TypeAlias = Callable[[core.JaxprEqn], Replacement | None]
"""Gives what replaces an equation, or None if the equation should stay."""

Pass: TypeAlias = Callable[[core.ClosedJaxpr], core.ClosedJaxpr]


def rewritten(program: core.ClosedJaxpr, rule: Rule) -> core.ClosedJaxpr:
    """The program, with each equation at any depth replaced by the function that `rule` gives.

    Only the replacements are traced. A program in which nothing is replaced is returned itself.
    """

    def rewrite(equation: core.JaxprEqn) -> core.JaxprEqn:
        replacement = rule(equation)
        if replacement is None:
            return map_programs(equation, lambda inner: rewritten(inner, rule))
        avals = [atom.aval for atom in equation.invars]
        # A replacement broadcasts over any batch axes, also where the user has forbidden that.
        with jax.numpy_rank_promotion("allow"):
            return as_call(equation, jax.make_jaxpr(replacement)(*avals))

    equations = [rewrite(equation) for equation in program.jaxpr.eqns]
    if _are_identical(equations, program.jaxpr.eqns):
        return program
    return with_equations(program, equations)


def with_equations(program: core.ClosedJaxpr, equations: list[core.JaxprEqn]) -> core.ClosedJaxpr:
    """A program with the same constants, inputs and results, and these equations."""
    return core.ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts)


def as_call(equation: core.JaxprEqn, program: core.ClosedJaxpr) -> core.JaxprEqn:
    """An equation with the same inputs and outputs, which calls `program`."""
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": program})


def map_programs(equation: core.JaxprEqn, change: Pass) -> core.JaxprEqn:
    """The equation, with `change` applied to the programs of its loop, branches or call.

    It is the same object if they all are.
    """
    if equation.primitive.name == "remat2":
        # `jax.checkpoint` allows no constants, which in JAX 0.12 its jaxpr's class does not show.
        change = partial(_unless_it_has_constants, change)
    params = {name: _map_parameter(value, change) for name, value in equation.params.items()}
    if _are_identical(params.values(), equation.params.values()):
        return equation
    return equation.replace(params=params)


def _map_parameter(value: object, change: Pass) -> object:
    """A parameter of an equation, with `change` applied to the programs that it holds."""
    if isinstance(value, core.ClosedJaxpr):
        return change(value)
    if isinstance(value, core.Jaxpr) and not value.constvars:
        # A bare jaxpr has no place for constants.
        return _unless_it_has_constants(change, as_program(value)).jaxpr
    if isinstance(value, tuple):
        parts = tuple(_map_parameter(part, change) for part in value)
        if _are_identical(parts, value):
            return value
        # A named tuple keeps its class.
        return value._make(parts) if hasattr(value, "_make") else parts
    return value


def _unless_it_has_constants(change: Pass, program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The changed program, or the program as it was if the changed one has constants."""
    changed = change(program)
    return program if changed.consts else changed


def _are_identical(these: Iterable[object], those: Iterable[object]) -> bool:
    return all(map(operator.is_, these, those))


def pruned(program: core.ClosedJaxpr, results: Sequence[Atom]) -> core.ClosedJaxpr:
    """The part of a program that computes these `results`, and its equations that have effects.

    It takes the same inputs, whether or not it reads them.
    """
    jaxpr = program.jaxpr
    needed = set(variables_among(results))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(variables_among(equation.invars))
            kept.append(equation)
    kept.reverse()
    debug_info = jaxpr.debug_info.with_unknown_names()
    part = jaxpr.replace(outvars=list(results), eqns=kept, debug_info=debug_info)
    return core.ClosedJaxpr(part, program.consts)


def inlined(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The program with its calls written out, equal equations merged, and unused ones dropped."""
    constants: dict[core.Var, ArrayLike] = {}
    distinct: dict[Hashable, core.JaxprEqn] = {}

    def on_constant(array: ArrayLike, atom: Atom) -> Atom:
        if isinstance(atom, core.Literal):
            return atom
        variable = core.Var(atom.aval)
        constants[variable] = array
        return variable

    def on_equation(equation: core.JaxprEqn, inputs: list[Atom]) -> Sequence[Atom]:
        inner = inner_program(equation)
        if inner is not None:
            return interpret(inner, inputs, on_constant, on_equation)
        key = _merging_key(equation, inputs)
        if key not in distinct:
            # A program may be called twice, so each copy of an equation needs its own variables.
            outputs = [core.Var(variable.aval) for variable in equation.outvars]
            distinct[key] = equation.replace(invars=inputs, outvars=outputs)
        return distinct[key].outvars

    inputs: list[Atom] = list(program.jaxpr.invars)
    results = interpret(program, inputs, on_constant, on_equation)
    jaxpr = program.jaxpr.replace(
        constvars=list(constants), outvars=results, eqns=list(distinct.values())
    )
    return pruned(core.ClosedJaxpr(jaxpr, list(constants.values())), results)


def _merging_key(equation: core.JaxprEqn, inputs: Sequence[Atom]) -> Hashable:
    """A key that two equations share only if they give the same results.

    An equation that has effects, or parameters that cannot be hashed, gets a key of its own.
    """
    if equation.effects:
        return object()
    key = (equation.primitive, *equation.params.items(), *map(_operand_key, inputs))
    try:
        hash(key)
    except TypeError:
        return object()
    return key


def _operand_key(atom: Atom) -> Hashable:
    """A variable itself, or a literal by its bits, so that -0.0 is not 0.0."""
    if isinstance(atom, core.Literal):
        return atom.aval, np.asarray(atom.val).tobytes()
    return atom
