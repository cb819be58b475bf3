"""The value, gradient and curvature of a function, by autodiff."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.small_linalg import mirrored
from vbjax.core.types import Scalar
from vbjax.engine.problem import Parts

Energy: TypeAlias = Callable[[Parts], Scalar]
"""A function of all blocks."""

BlockFunction: TypeAlias = Callable[[Float[Array, " n"]], Scalar]
"""A function of one block."""


class Quadratic(NamedTuple):
    """A function to second order, or a stack of such functions.

    The `precision` is minus the matrix of second derivatives.
    """

    value: Float[Array, "*stack"]
    gradient: Float[Array, "*stack n"]
    precision: Float[Array, "*stack n n"]


def quadratic(function: BlockFunction, x: Float[Array, " n"]) -> Quadratic:
    """The value, gradient and precision of `function` at `x`, from one pass."""
    if x.size == 1:
        return _quadratic_of_one_number(function, x)

    def gradient_with_value(
        x: Float[Array, " n"],
    ) -> tuple[Float[Array, " n"], tuple[Scalar, Float[Array, " n"]]]:
        value, gradient = jax.value_and_grad(function)(x)
        # The second copy is not differentiated, and so is returned as it is.
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_with_value, has_aux=True)(x)
    return Quadratic(value, gradient, -mirrored(hessian))


def _quadratic_of_one_number(function: BlockFunction, x: Float[Array, " 1"]) -> Quadratic:
    """The same by forward mode alone, which needs only one direction here."""
    one = jnp.ones_like(x)

    def value_and_slope(x: Float[Array, " 1"]) -> tuple[Scalar, Scalar]:
        return jax.jvp(function, (x,), (one,))

    (value, slope), (_, curvature) = jax.jvp(value_and_slope, (x,), (one,))
    return Quadratic(value, slope.reshape(1), -curvature.reshape(1, 1))


def with_block(parts: Parts, i: int, part: Float[Array, " n"]) -> Parts:
    """`parts`, with block i set to `part`."""
    return (*parts[:i], part, *parts[i + 1 :])


def block_quadratic(energy: Energy, parts: Parts, i: int) -> Quadratic:
    """`energy` to second order in block i, with the other blocks held."""
    return quadratic(lambda part: energy(with_block(parts, i, part)), parts[i])


def block_quadratics(energy: Energy, parts: Parts) -> list[Quadratic]:
    """`energy` to second order in each block."""
    return [block_quadratic(energy, parts, i) for i in range(len(parts))]
