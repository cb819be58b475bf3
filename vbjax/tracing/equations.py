"""Look into traced programs and the programs nested in them, and replace their equations."""

import operator
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core.primitives import closed_call_p

Rule = Callable[[core.JaxprEqn], Callable[..., Any] | None]

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, also those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        yield from nested_equations(equation)


def nested_equations(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """The equations inside a loop, a branch or a call."""
    for inner in core.jaxprs_in_params(equation.params):
        yield from equations(inner)


def has_primitive(jaxpr: core.Jaxpr, names: Container[str]) -> bool:
    """Whether any equation applies a primitive with one of these names."""
    return any(equation.primitive.name in names for equation in equations(jaxpr))


def flat_program(jaxpr: core.Jaxpr) -> core.ClosedJaxpr:
    """The same program, which takes its constants as its first arguments."""
    flat = jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *jaxpr.invars],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return core.ClosedJaxpr(flat, [])


def apply(equation: core.JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def inner_program(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The program that an equation merely calls, if any. A custom derivative is left behind."""
    if equation.primitive.name not in _CALLS:
        return None
    program = equation.params[_CALLS[equation.primitive.name]]
    return program if isinstance(program, core.ClosedJaxpr) else core.ClosedJaxpr(program, [])


def pruned(program: core.ClosedJaxpr, index: int | slice) -> core.ClosedJaxpr:
    """The part of a program that some of its results need."""
    jaxpr = program.jaxpr
    results = jaxpr.outvars[index] if isinstance(index, slice) else [jaxpr.outvars[index]]
    needed = {atom for atom in results if isinstance(atom, core.Var)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, core.Var))
            kept.append(equation)
    names = jaxpr.debug_info.with_unknown_names()
    part = jaxpr.replace(outvars=results, eqns=kept[::-1], debug_info=names)
    return core.ClosedJaxpr(part, program.consts)


def rewritten(program: core.ClosedJaxpr, rule: Rule) -> core.ClosedJaxpr:
    """The program, with each equation at any depth replaced by the function that `rule` gives.

    The rule gives None for an equation that should stay. Only the replacements are traced.
    """

    def replaced(equation: core.JaxprEqn) -> core.JaxprEqn:
        if (function := rule(equation)) is None:
            return map_programs(equation, lambda inner: rewritten(inner, rule))
        call = jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars))
        return equation.replace(primitive=closed_call_p, params={"call_jaxpr": call})

    new = [replaced(equation) for equation in program.jaxpr.eqns]
    if all(map(operator.is_, new, program.jaxpr.eqns)):
        return program
    return core.ClosedJaxpr(program.jaxpr.replace(eqns=new), program.consts)


def map_programs(
    equation: core.JaxprEqn, change: Callable[[core.ClosedJaxpr], core.ClosedJaxpr]
) -> core.JaxprEqn:
    """The equation, with `change` applied to the programs of its loop, branches or call."""

    def within(value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr):
            return change(value)
        if isinstance(value, core.Jaxpr) and not value.constvars:
            changed = change(core.ClosedJaxpr(value, []))
            return value if changed.consts else changed.jaxpr
        if isinstance(value, tuple):
            parts = tuple(map(within, value))
            if not all(map(operator.is_, parts, value)):
                return parts if type(value) is tuple else type(value)(*parts)
        return value

    params = {name: within(value) for name, value in equation.params.items()}
    is_same = all(map(operator.is_, params.values(), equation.params.values()))
    return equation if is_same else equation.replace(params=params)


def inlined(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The program, with its calls written out, and only those equations that differ and count."""
    constants: dict[core.Var, Any] = {}
    flat: dict[Hashable, core.JaxprEqn] = {}

    def once(equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        key = _identity(equation, inputs)
        if key not in flat:
            outputs = [core.Var(variable.aval) for variable in equation.outvars]
            flat[key] = equation.replace(invars=inputs, outvars=outputs)
        return flat[key].outvars

    def write_out(part: core.ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = part.jaxpr
        renamed = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, part.consts, strict=True):
            renamed[variable] = core.Var(variable.aval)
            constants[renamed[variable]] = value

        def look_up(atoms: Sequence[Any]) -> list[Any]:
            return [renamed[atom] if isinstance(atom, core.Var) else atom for atom in atoms]

        for equation in jaxpr.eqns:
            if (inner := inner_program(equation)) is not None:
                outputs = write_out(inner, look_up(equation.invars))
            else:
                outputs = once(equation, look_up(equation.invars))
            renamed.update(zip(equation.outvars, outputs, strict=True))
        return look_up(jaxpr.outvars)

    results = write_out(program, program.jaxpr.invars)
    jaxpr = program.jaxpr.replace(constvars=list(constants), outvars=results, eqns=[*flat.values()])
    return pruned(core.ClosedJaxpr(jaxpr, list(constants.values())), slice(None))


def _identity(equation: core.JaxprEqn, inputs: Sequence[Any]) -> Hashable:
    """What two equations have in common only if they give the same results."""
    operands = [
        (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, core.Literal) else atom
        for atom in inputs
    ]
    key = equation.primitive, *equation.params.items(), *operands
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if equation.effects else key
