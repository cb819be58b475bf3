"""The variational energy that block i climbs: I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj).

Its gradient and curvature are the two long lines of Friston et al. (2007), A4.13. Both come from
autodiff of this one scalar, so no printed derivative is used.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.small_axes import with_small_axes
from vbjax.core.types import Scalar
from vbjax.engine.derivatives import (
    BlockFunction,
    Energy,
    Quadratic,
    block_quadratic,
    block_quadratics,
    with_block,
)
from vbjax.engine.problem import Args, Parts, Problem

Value = TypeVar("Value")

Covariances: TypeAlias = dict[int, Float[Array, "_ _"]]
"""The covariance of each Gaussian block, by its number. Points are left out, as their Σ is zero."""


def variational_energy(
    energy: Callable[[Parts], Value], parts: Parts, covariances: Covariances, i: int
) -> Value:
    """I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj), with the `covariances` held fixed.

    If `energy` gives a list of arrays, each of their entries is treated as an L.
    """
    others = [j for j in covariances if j != i]
    if not others:
        return energy(parts)
    # Each trace brings L with it, which then needs no pass of its own.
    pairs = [_value_and_trace(energy, parts, j, covariances[j]) for j in others]
    values, traces = zip(*pairs, strict=True)
    return jax.tree.map(lambda value, *each: value + sum(each) / 2, values[0], *traces)


def variational_quadratic(
    energy: Energy, parts: Parts, covariances: Covariances, i: int
) -> Quadratic:
    """I(ϑⁱ) to second order: the first two lines of A4.13.

        gradient[k]      = L_k  + ½ Σ_{j≠i} tr(Σʲ L_jjk)
        -precision[k, l] = L_kl + ½ Σ_{j≠i} tr(Σʲ L_jjkl)

    The third and fourth derivatives of L come from differentiating the scalar trace, so no tensor
    of that order is formed.
    """
    return block_quadratic(lambda at: variational_energy(energy, at, covariances, i), parts, i)


def _value_and_trace(
    energy: Callable[[Parts], Value], parts: Parts, j: int, covariance: Float[Array, "n n"]
) -> tuple[Value, Value]:
    """L, and tr(Σʲ L_jj) as the sum of second derivatives along each axis and its row of Σʲ."""

    def along(axis: Float[Array, " n"], row: Float[Array, " n"]) -> tuple[Value, Value]:
        def value_and_slope(part: Float[Array, " n"]) -> tuple[Value, Value]:
            return jax.jvp(lambda at: energy(with_block(parts, j, at)), (part,), (axis,))

        (value, _), (_, curvature) = jax.jvp(value_and_slope, (parts[j],), (row,))
        return value, curvature

    axes = jnp.eye(len(covariance), dtype=covariance.dtype)
    value, curvatures = jax.vmap(along, out_axes=(None, 0))(axes, covariance)
    return value, jax.tree.map(lambda each: jnp.sum(each, axis=0), curvatures)


class Objective(NamedTuple):
    """What one block climbs.

    Attributes:
        local: I(ϑⁱ) to second order at the block's mean, from which a step is proposed.
        function: I(ϑⁱ) at any value of the block, by which that step is judged.
    """

    local: Quadratic
    function: BlockFunction


class Energies(Protocol):
    """L and each I during one sweep. The last block must be where it was when this was made."""

    def quadratics(self, parts: Parts) -> list[Quadratic]:
        """L to second order in each block."""

    def objective(self, parts: Parts, covariances: Covariances, i: int) -> Objective:
        """I(ϑⁱ), with the other blocks at `parts`."""


class GeneralEnergies:
    """The `Energies` of any problem. `speedups.separable_energy` has a cheaper way for some."""

    def __init__(self, problem: Problem, parts: Parts, args: Args) -> None:
        self._largest_size = max(problem.sizes)
        expansion = problem.expand(parts, args)
        self._expanded: Energy = lambda at: problem.energy(at, args, expansion)
        self._exact: Energy = lambda at: problem.energy(at, args, None)

    def quadratics(self, parts: Parts) -> list[Quadratic]:
        """L to second order in each block."""
        return self._on_scalars(partial(block_quadratics, self._expanded))(parts)

    def objective(self, parts: Parts, covariances: Covariances, i: int) -> Objective:
        """I(ϑⁱ), with the other blocks at `parts`."""
        # The expansion holds only while the last block stays, so that block's step is judged by L.
        is_last = i == len(parts) - 1
        judging_energy = self._exact if is_last else self._expanded

        def to_second_order(part: Float[Array, " n"]) -> Quadratic:
            return variational_quadratic(self._expanded, with_block(parts, i, part), covariances, i)

        def function(part: Float[Array, " n"]) -> Scalar:
            return variational_energy(judging_energy, with_block(parts, i, part), covariances, i)

        local = self._on_scalars(to_second_order)(parts[i])
        return Objective(local, self._on_scalars(function))

    def _on_scalars(self, function: Callable[..., Value]) -> Callable[..., Value]:
        """`function`, marked so that a CPU unrolls its short axes into scalars."""
        return with_small_axes(function, self._largest_size)
