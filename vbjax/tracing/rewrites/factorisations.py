"""Write the factorisations of small matrices as plain loops.

One function cannot call LAPACK, and on a small matrix the call costs more than the arithmetic.
The program has been differentiated already, so only the values matter here.

The shapes within a loop cannot depend on its counter. So each step works on whole rows, and masks
the entries that are not its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jaxtyping import Float, Int, Shaped

from vbjax.core.types import AnyArray, Count
from vbjax.tracing.equations import aval_of
from vbjax.tracing.rewrites.editing import Replacement

MOST_ROWS = 64
"""LAPACK is faster on a matrix with more rows than this."""

Square: TypeAlias = Float[Array, "*batch n n"]
Carry = TypeVar("Carry")


def rule(equation: core.JaxprEqn) -> Replacement | None:
    """What replaces the factorisation of a small real matrix, or None for any other equation."""
    name = equation.primitive.name
    if name not in ("cholesky", "lu", "triangular_solve"):
        return None
    matrix = aval_of(equation.invars[0])
    *_, rows, columns = matrix.shape
    is_small_square = rows == columns and 0 < rows <= MOST_ROWS
    if not is_small_square or matrix.dtype not in (np.float32, np.float64):
        return None
    if name == "cholesky":
        return cholesky
    if name == "lu":
        return lu
    return partial(triangular_solve, **equation.params)


def cholesky(a: Square) -> Square:
    """The lower Cholesky factor, from the lower triangle. All of it is NaN if there is none."""
    size = a.shape[-1]
    index = np.arange(size, dtype=np.int32)

    # The rows of `upper` are the factor's columns, which then lie together in memory.
    def finish_row(k: Count, upper: Square) -> Square:
        above = jnp.where(index < k, _column(upper, k), 0)
        row = _row(upper, k) - _weighted_sum_of_rows(above, upper)
        row = jnp.where(index >= k, row * lax.rsqrt(_entry(row, k)), 0)
        return _with_row(upper, k, row)

    upper = _repeat(size, finish_row, jnp.triu(a.mT))
    diagonal = jnp.sum(upper * np.eye(size, dtype=a.dtype), axis=-1)
    # A pivot that is not positive leaves a NaN, which fails this comparison.
    exists = jnp.all(diagonal > 0, axis=-1)
    return jnp.where(exists[..., None, None], upper.mT, np.nan)


def triangular_solve(
    a: Float[AnyArray, "*batch n n"],
    b: Float[AnyArray, "*batch rows columns"],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Float[Array, "*batch rows columns"]:
    """`lax.linalg.triangular_solve`, as a product with the inverse.

    The derivatives of an energy solve with one factor many times, and it is then inverted once.
    `conjugate_a` has no effect, since the matrices are real.
    """
    inverse = _invert_lower(a, unit_diagonal) if lower else _invert_lower(a.mT, unit_diagonal).mT
    if transpose_a:
        inverse = inverse.mT
    return inverse @ b if left_side else b @ inverse


@partial(jax.jit, static_argnums=1)
def _invert_lower(a: Square, unit_diagonal: bool) -> Square:
    """The inverse of the lower triangle, by forward substitution."""
    size = a.shape[-1]
    index = np.arange(size, dtype=np.int32)

    def finish_row(k: Count, inverse: Square) -> Square:
        given = _row(a, k)
        left_of_diagonal = jnp.where(index < k, given, 0)
        identity_row = (index == k).astype(a.dtype)
        row = identity_row - _weighted_sum_of_rows(left_of_diagonal, inverse)
        if not unit_diagonal:
            row = row / _entry(given, k)
        return _with_row(inverse, k, row)

    return _repeat(size, finish_row, jnp.zeros_like(a))


class LuFactors(NamedTuple):
    """An LU factorisation, as `lax.linalg.lu` gives it.

    Attributes:
        packed: U on and above the diagonal, and below it L, whose diagonal is 1.
        pivots: The row that each step swapped with its own.
        permutation: The original row that each row came from.
    """

    packed: Square
    pivots: Int[Array, "*batch n"]
    permutation: Int[Array, "*batch n"]


def lu(a: Square) -> LuFactors:
    """The LU factorisation, with partial pivoting."""
    size = a.shape[-1]
    index = np.arange(size, dtype=np.int32)
    unpermuted = jnp.broadcast_to(index, a.shape[:-1])
    return _repeat(size, partial(_eliminate_column, index), LuFactors(a, unpermuted, unpermuted))


def _eliminate_column(index: Int[np.ndarray, " n"], k: Count, factors: LuFactors) -> LuFactors:
    """Step k of Gaussian elimination. The `index` counts the rows."""
    size = len(index)

    # The pivot is the first of the largest entries on or below the diagonal.
    magnitudes = jnp.where(index >= k, jnp.abs(_column(factors.packed, k)), -1)
    is_largest = magnitudes == jnp.max(magnitudes, axis=-1, keepdims=True)
    chosen = jnp.min(jnp.where(is_largest, index, size - 1), axis=-1, keepdims=True)
    swapped = _swap_rows(factors.packed, index, k, chosen)

    pivot_row = _row(swapped, k)
    pivot = _entry(pivot_row, k)
    # Below a pivot of zero the column is zero, and must not become NaN.
    multipliers = (_column(swapped, k) / jnp.where(pivot == 0, 1, pivot))[..., None]
    eliminated = jnp.where(index > k, swapped - multipliers * pivot_row[..., None, :], swapped)
    eliminated = jnp.where(index == k, multipliers, eliminated)

    packed = jnp.where(index[:, None] > k, eliminated, swapped)
    pivots = jnp.where(index == k, chosen, factors.pivots)
    permutation = _swap_rows(factors.permutation[..., None], index, k, chosen)[..., 0]
    return LuFactors(packed, pivots, permutation)


def _swap_rows(
    rows: Shaped[Array, "*batch n m"],
    index: Int[np.ndarray, " n"],
    k: Count,
    chosen: Int[Array, "*batch 1"],
) -> Shaped[Array, "*batch n m"]:
    """Swap row k with the `chosen` row. The `index` counts the rows."""
    # Each matrix of a batch has its own choice, so a mask picks the row.
    is_chosen = (index == chosen)[..., None]
    chosen_row = jnp.sum(jnp.where(is_chosen, rows, 0), axis=-2, dtype=rows.dtype)
    rows = jnp.where(is_chosen, _row(rows, k)[..., None, :], rows)
    return _with_row(rows, k, chosen_row)


def _weighted_sum_of_rows(
    weights: Float[Array, "*batch n"], rows: Square
) -> Float[Array, "*batch n"]:
    # XLA has a fast product for one matrix, but not for a batch.
    if rows.ndim == 2:
        return weights @ rows
    return jnp.sum(weights[..., None] * rows, axis=-2)


def _repeat(count: int, step: Callable[[Count, Carry], Carry], first: Carry) -> Carry:
    """`fori_loop` with a counter of 32 bits, like the indices with which it is compared."""
    return lax.fori_loop(np.int32(0), np.int32(count), step, first)


def _row(a: Shaped[Array, "*batch n m"], k: Count) -> Shaped[Array, "*batch m"]:
    return lax.dynamic_index_in_dim(a, k, a.ndim - 2, keepdims=False, allow_negative_indices=False)


def _column(a: Shaped[Array, "*batch n m"], k: Count) -> Shaped[Array, "*batch n"]:
    return _entry(a, k)[..., 0]


def _entry(row: Shaped[Array, "*batch m"], k: Count) -> Shaped[Array, "*batch 1"]:
    """Entry k of a row. It keeps its axis, so that it broadcasts against the row."""
    return lax.dynamic_index_in_dim(row, k, row.ndim - 1, allow_negative_indices=False)


def _with_row(
    a: Shaped[Array, "*batch n m"], k: Count, row: Shaped[Array, "*batch m"]
) -> Shaped[Array, "*batch n m"]:
    return lax.dynamic_update_index_in_dim(a, row, k, a.ndim - 2, allow_negative_indices=False)
