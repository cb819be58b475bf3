"""Rewrite a trace so that XLA computes each sine and cosine only once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core


def evaluate(closed: core.ClosedJaxpr, args: Sequence[Any]) -> list[Any]:
    """Run a trace again, with sines and cosines that XLA computes only once."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, read(equation.invars)
        if primitive.name in _WAVES:
            outputs = [_WAVES[primitive.name](*inputs)]
        elif primitive.name == "jit":
            outputs = evaluate(equation.params["jaxpr"], inputs)
        else:
            alone = isolate(jaxpr, equation)
            outputs = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*read(alone.invars))
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def isolate(jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> core.Jaxpr:
    """One equation of a trace, as a trace whose inputs are the variables that it reads."""
    return jaxpr.replace(
        constvars=[],
        invars=list(dict.fromkeys(a for a in equation.invars if isinstance(a, core.Var))),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


# XLA takes sin and cos for cheap, and computes them again inside every derivative that uses them,
# which can make a fit 50 times slower. It does keep the result of a division, here by exactly 1.
@jax.custom_jvp
def _sin(x: jax.Array) -> jax.Array:
    return jax.lax.sin(x) / (1 + 0 * x)


@jax.custom_jvp
def _cos(x: jax.Array) -> jax.Array:
    return jax.lax.cos(x) / (1 + 0 * x)


_sin.defjvp(lambda x, dx: (_sin(x[0]), _cos(x[0]) * dx[0]))
_cos.defjvp(lambda x, dx: (_cos(x[0]), -_sin(x[0]) * dx[0]))
_WAVES: dict[str, Callable[..., Any]] = {
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _sin(x) / _cos(x),
}
