"""Look into traced programs, and the programs nested in them."""

from collections.abc import Container, Iterator, Sequence
from typing import Any

from jax.extend import core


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
