"""Small factorisations as plain loops.

One function cannot call LAPACK, and on a small matrix the call costs more than the arithmetic.
The program has been differentiated already, so only the values matter here. Batch axes lead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

LARGEST = 64
"""LAPACK is faster on a matrix with more rows than this."""


def rule(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """What replaces the factorisation of a small real matrix, or None for any other equation."""
    name = equation.primitive.name
    if name not in ("cholesky", "lu", "triangular_solve"):
        return None
    matrix: Any = equation.invars[0].aval
    rows, columns = matrix.shape[-2:]
    if rows != columns or not 0 < rows <= LARGEST or matrix.dtype not in (np.float32, np.float64):
        return None
    if name == "triangular_solve":
        return partial(triangular_solve, **equation.params)
    return cholesky if name == "cholesky" else lu


def cholesky(a: Array) -> Array:
    """The lower factor, from the lower triangle. All of it is NaN if there is none."""
    size = a.shape[-1]
    index = np.arange(size, dtype=np.int32)

    # The rows of `upper` are the factor's columns, which then lie together in memory.
    def with_row(k: Array, upper: Array) -> Array:
        above = jnp.where(index < k, _column(upper, k), 0)
        row = _row(upper, k) - _combined(above, upper)
        row = jnp.where(index >= k, row * lax.rsqrt(_entry(row, k)), 0)
        return _with_row(upper, k, row)

    upper = _repeat(size, with_row, jnp.triu(a.mT))
    exists = jnp.all(jnp.sum(upper * np.eye(size, dtype=a.dtype), axis=-1) > 0, axis=-1)
    return jnp.where(exists[..., None, None], upper.mT, np.nan)


def triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """`lax.linalg.triangular_solve`, as a product with the inverse.

    The derivatives of an energy solve with one factor many times, and it is then inverted once.
    """
    inverse = _invert_lower(a, unit_diagonal) if lower else _invert_lower(a.mT, unit_diagonal).mT
    if transpose_a:
        inverse = inverse.mT
    return inverse @ b if left_side else b @ inverse


@partial(jax.jit, static_argnums=1)
def _invert_lower(a: Array, unit_diagonal: bool) -> Array:
    size = a.shape[-1]
    index = np.arange(size, dtype=np.int32)

    def with_row(k: Array, inverse: Array) -> Array:
        given = _row(a, k)
        before = jnp.where(index < k, given, 0)
        row = (index == k).astype(a.dtype) - _combined(before, inverse)
        return _with_row(inverse, k, row if unit_diagonal else row / _entry(given, k))

    return _repeat(size, with_row, jnp.zeros_like(a))


def lu(a: Array) -> tuple[Array, Array, Array]:
    """Both factors in one matrix, the pivots and the permutation, as `lax.linalg.lu` gives them."""
    size = a.shape[-1]
    index = np.arange(size, dtype=np.int32)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, order = carry
        sizes = jnp.where(index >= k, jnp.abs(_column(a, k)), -1)
        is_largest = sizes == jnp.max(sizes, axis=-1, keepdims=True)
        chosen = jnp.min(jnp.where(is_largest, index, size - 1), axis=-1, keepdims=True)

        def swapped(rows: Array) -> Array:
            is_chosen = (index == chosen)[..., None]
            pivot_row = jnp.sum(jnp.where(is_chosen, rows, 0), axis=-2, dtype=rows.dtype)
            rows = jnp.where(is_chosen, _row(rows, k)[..., None, :], rows)
            return _with_row(rows, k, pivot_row)

        a = swapped(a)
        row = _row(a, k)
        pivot = _entry(row, k)
        factors = (_column(a, k) / jnp.where(pivot == 0, 1, pivot))[..., None]
        below = jnp.where(index > k, a - factors * row[..., None, :], a)
        below = jnp.where(index == k, factors, below)
        a = jnp.where(index[:, None] > k, below, a)
        return a, jnp.where(index == k, chosen, pivots), swapped(order[..., None])[..., 0]

    order = jnp.broadcast_to(index, a.shape[:-1])
    return _repeat(size, eliminate, (a, order, order))


def _combined(weights: Array, rows: Array) -> Array:
    """The weighted sum of the rows. XLA has a fast product for one matrix, but not for a batch."""
    return weights @ rows if rows.ndim == 2 else jnp.sum(weights[..., None] * rows, axis=-2)


def _repeat(count: int, step: Callable[[Array, Any], Any], first: Any) -> Any:
    return jax.lax.fori_loop(np.int32(0), np.int32(count), step, first)


def _row(a: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(a, k, a.ndim - 2, keepdims=False, allow_negative_indices=False)


def _column(a: Array, k: Array) -> Array:
    return _entry(a, k)[..., 0]


def _entry(row: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(row, k, row.ndim - 1, allow_negative_indices=False)


def _with_row(a: Array, k: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(a, row, k, a.ndim - 2, allow_negative_indices=False)
