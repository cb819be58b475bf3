"""The terms of Friston et al. (2007), A4.6 to A4.13, derived from the energy by autodiff."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.small_linalg import Inverse, mirrored
from vbjax.engine.problem import Parts
from vbjax.results.outcome import Laplace

Value = TypeVar("Value")


Covariances = dict[int, Array]
"""The covariance of each Gaussian block, by its number."""

Energy = Callable[[Parts], Array]


class Quadratic(NamedTuple):
    """A function to second order. `precision` is minus its curvature."""

    value: Array
    gradient: Array
    precision: Array


def quadratic(f: Callable[[Array], Array], x: Array) -> Quadratic:
    """Value, gradient and precision of `f` at `x`, from one pass."""
    if x.size == 1:
        one = jnp.ones_like(x)
        (value, slope), (_, curve) = jax.jvp(lambda x: jax.jvp(f, (x,), (one,)), (x,), (one,))
        return Quadratic(value, slope.reshape(1), -curve.reshape(1, 1))

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(f)(x)
        return slope, (value, slope)

    curvature, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return Quadratic(value, slope, -mirrored(curvature))


def replace(parts: Parts, i: int, part: Array) -> Parts:
    """`parts` with block i set to `part`."""
    return (*parts[:i], part, *parts[i + 1 :])


def block_quadratic(energy: Energy, parts: Parts, i: int) -> Quadratic:
    """L to second order in block i."""
    return quadratic(lambda part: energy(replace(parts, i, part)), parts[i])


def block_quadratics(energy: Energy, parts: Parts) -> list[Quadratic]:
    """L to second order in each block."""
    return [block_quadratic(energy, parts, i) for i in range(len(parts))]


def laplace(energy: Array, inverses: list[Inverse], points: tuple[bool, ...]) -> Laplace:
    """Σⁱ = -L_ii⁻¹ for each block (A4.7), and F = L + ½ Σᵢ ln|2πΣⁱ| over the Gaussians (A4.8)."""
    occam = [
        jnp.where(s.definite, (len(s.matrix) * jnp.log(2 * jnp.pi) - s.log_det) / 2, jnp.nan)
        for s in inverses
    ]
    return Laplace(
        tuple(jnp.where(s.definite, s.matrix, jnp.nan) for s in inverses),
        energy + sum(term for term, point in zip(occam, points, strict=True) if not point),
        energy + sum(occam),
    )


def variational_energy(
    energy: Callable[[Parts], Value], parts: Parts, covariances: Covariances, i: int
) -> Value:
    """I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj), with the Gaussian blocks' `covariances` fixed.

    If `energy` gives a list of arrays, each of their entries is treated so.
    """
    found = [_trace(energy, parts, j, c) for j, c in covariances.items() if j != i]
    if not found:
        return energy(parts)
    values, traces = zip(*found, strict=True)
    return jax.tree.map(lambda value, *each: value + sum(each) / 2, values[0], *traces)


def _trace(
    energy: Callable[[Parts], Value], parts: Parts, j: int, covariance: Array
) -> tuple[Value, Value]:
    """L, and tr(Σʲ L_jj) as the sum of second derivatives along each axis and its row of Σʲ."""

    def along(axis: Array, row: Array) -> tuple[Value, Value]:
        def slope(part: Array) -> tuple[Value, Value]:
            return jax.jvp(lambda at: energy(replace(parts, j, at)), (part,), (axis,))

        (value, _), (_, curve) = jax.jvp(slope, (parts[j],), (row,))
        return value, curve

    axes = jnp.eye(len(covariance), dtype=covariance.dtype)
    value, curves = jax.vmap(along, out_axes=(None, 0))(axes, covariance)
    return value, jax.tree.map(lambda each: jnp.sum(each, axis=0), curves)


def variational_quadratic(
    energy: Energy, parts: Parts, covariances: Covariances, i: int
) -> Quadratic:
    """I(ϑⁱ) to second order, with the third- and fourth-order terms of A4.13.

    They come from differentiating the scalar trace, so no tensor of that order is formed.
    """
    return block_quadratic(lambda at: variational_energy(energy, at, covariances, i), parts, i)
