"""Rewrite a trace so that XLA computes each sine and cosine only once.

XLA takes sin and cos for cheap, and computes them again inside every derivative that uses them,
which can make a fit 50 times slower. It does keep the result of a division, here by exactly 1.

Every user's function passes through here. So the operations below, their order and the names of
their functions are part of `Traced.digest` and `Traced.text`, whose hashes are stored.
"""

from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from vbjax.tracing.equations import interpret, isolate, keep_constant, run_program


def run_with_kept_waves(
    program: core.ClosedJaxpr, arguments: Sequence[ArrayLike]
) -> list[ArrayLike]:
    """Run a program, with sines and cosines whose results XLA keeps.

    Jitted calls are written out. Loops and branches run as they are.
    """

    def on_equation(equation: core.JaxprEqn, inputs: list[ArrayLike]) -> Sequence[ArrayLike]:
        name = equation.primitive.name
        if name in _KEPT_WAVES:
            (angle,) = inputs
            return [_KEPT_WAVES[name](angle)]
        if name == "jit":
            return run_with_kept_waves(equation.params["jaxpr"], inputs)
        # Run by JAX as a program, the equation keeps its traceback, which `index_sites` reads.
        pairs = zip(equation.invars, inputs, strict=True)
        by_variable = {atom: value for atom, value in pairs if isinstance(atom, core.Var)}
        return run_program(isolate(program.jaxpr, equation), list(by_variable.values()))

    return interpret(program, arguments, keep_constant, on_equation)


@jax.custom_jvp
def _sin(x: ArrayLike) -> Array:
    return jax.lax.sin(x) / (1 + 0 * x)


@jax.custom_jvp
def _cos(x: ArrayLike) -> Array:
    return jax.lax.cos(x) / (1 + 0 * x)


def _tan(x: ArrayLike) -> Array:
    return _sin(x) / _cos(x)


def _sin_and_tangent(x: ArrayLike, dx: ArrayLike) -> tuple[Array, Array]:
    return _sin(x), _cos(x) * dx


def _cos_and_tangent(x: ArrayLike, dx: ArrayLike) -> tuple[Array, Array]:
    return _cos(x), -_sin(x) * dx


# The rules give the derivatives kept waves too, and spare them the derivative of the division.
# They must stay lambdas, since `Traced.text` prints the name of a rule.
_sin.defjvp(lambda primals, tangents: _sin_and_tangent(*primals, *tangents))
_cos.defjvp(lambda primals, tangents: _cos_and_tangent(*primals, *tangents))

_KEPT_WAVES: dict[str, Callable[[ArrayLike], Array]] = {"sin": _sin, "cos": _cos, "tan": _tan}
