"""The eigenvectors of a symmetric matrix, without LAPACK where the matrix is small."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbjax.core.small_linalg import diagonal, outer
from vbjax.core.types import Count, Flag

ROTATIONS_UP_TO = 24
"""Larger matrices go to LAPACK."""
MOST_ROUNDS = 20
"""How often, at most, each pair of axes is rotated."""


class _Rotated(NamedTuple):
    """A matrix in rotated axes, and these axes as rows."""

    matrix: Float[Array, "n n"]
    axes: Float[Array, "n n"]


def eigen(a: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Return the eigenvalues, in any order, and the eigenvectors as columns.

    Jacobi's method rotates one pair of axes after another, until nothing is off the diagonal.
    """
    size = len(a)
    identity = jnp.eye(size, dtype=a.dtype)
    if size == 1:
        return a[0], identity
    if size > ROTATIONS_UP_TO:
        values, vectors = jnp.linalg.eigh(a)
        return values, vectors
    pairs = jnp.array(list(itertools.combinations(range(size), 2)), jnp.int32)

    def rotate(rotated: _Rotated, pair: Int[Array, "2"]) -> tuple[_Rotated, None]:
        return _rotate_pair(rotated, pair, identity), None

    def one_round(carry: tuple[_Rotated, Count]) -> tuple[_Rotated, Count]:
        rotated, rounds = carry
        rotated, _ = jax.lax.scan(rotate, rotated, pairs)
        return rotated, rounds + 1

    def needs_another_round(carry: tuple[_Rotated, Count]) -> Flag:
        rotated, rounds = carry
        off_diagonal = jnp.max(jnp.abs(rotated.matrix * (1 - identity)))
        rounding = 4 * jnp.finfo(a.dtype).eps * jnp.max(jnp.abs(rotated.matrix))
        return (off_diagonal > rounding) & (rounds < MOST_ROUNDS)

    start = _Rotated(a, identity)
    rotated, _ = jax.lax.while_loop(needs_another_round, one_round, (start, jnp.int32(0)))
    return diagonal(rotated.matrix), rotated.axes.T


def _rotate_pair(
    rotated: _Rotated, pair: Int[Array, "2"], identity: Float[Array, "n n"]
) -> _Rotated:
    """Rotate two axes by the angle at which the entry between them is zero."""
    a = rotated.matrix
    i, j = pair
    gap = a[j, j] - a[i, i]
    between = 2 * a[i, j]
    # Of the two angles this is the smaller. Both terms of the divisor have one sign, so they
    # cannot cancel.
    tangent = between / (gap + jnp.copysign(jnp.sqrt(gap**2 + between**2), gap))
    # At 0 / 0 the entry is zero already.
    tangent = jnp.where(jnp.isfinite(tangent), tangent, 0)
    cosine = jax.lax.rsqrt(1 + tangent**2)
    sine = tangent * cosine

    def rotate_rows(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
        row_i = cosine * matrix[i] - sine * matrix[j]
        row_j = sine * matrix[i] + cosine * matrix[j]
        other_rows = matrix * (1 - identity[i] - identity[j])[:, None]
        return other_rows + outer(identity[i], row_i) + outer(identity[j], row_j)

    # For a symmetric A, R A Rᵀ is R (R A)ᵀ.
    return _Rotated(matrix=rotate_rows(rotate_rows(a).T), axes=rotate_rows(rotated.axes))
