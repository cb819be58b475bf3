"""The eigenvectors of a symmetric matrix, without LAPACK where it is small."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.small_linalg import diagonal, outer

ROTATIONS_UP_TO = 24
MOST_ROUNDS = 20


def eigen(a: Array) -> tuple[Array, Array]:
    """The eigenvalues, in any order, and the eigenvectors as columns.

    Jacobi's method turns one pair of axes after another, until nothing is off the diagonal.
    """
    size = len(a)
    identity = jnp.eye(size, dtype=a.dtype)
    if size == 1:
        return a[0], identity
    if size > ROTATIONS_UP_TO:
        values, vectors = jnp.linalg.eigh(a)
        return values, vectors
    pairs = jnp.array(list(itertools.combinations(range(size), 2)), jnp.int32)

    def rotate(carry: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        a, rows = carry
        i, j = pair
        gap = a[j, j] - a[i, i]
        between = 2 * a[i, j]
        tangent = between / (gap + jnp.copysign(jnp.sqrt(gap**2 + between**2), gap))
        tangent = jnp.where(jnp.isfinite(tangent), tangent, 0)
        cosine = jax.lax.rsqrt(1 + tangent**2)
        sine = tangent * cosine

        def turned(matrix: Array) -> Array:
            first = cosine * matrix[i] - sine * matrix[j]
            second = sine * matrix[i] + cosine * matrix[j]
            others = matrix * (1 - identity[i] - identity[j])[:, None]
            return others + outer(identity[i], first) + outer(identity[j], second)

        return (turned(turned(a).T), turned(rows)), None

    def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, rows, rounds = carry
        return *jax.lax.scan(rotate, (a, rows), pairs)[0], rounds + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        a, _, rounds = carry
        off_diagonal = jnp.max(jnp.abs(a * (1 - identity)))
        rounding = 4 * jnp.finfo(a.dtype).eps * jnp.max(jnp.abs(a))
        return (off_diagonal > rounding) & (rounds < MOST_ROUNDS)

    a, rows, _ = jax.lax.while_loop(goes_on, one_round, (a, identity, jnp.int32(0)))
    return diagonal(a), rows.T
