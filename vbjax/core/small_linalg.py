"""Algebra on small symmetric matrices, as plain arithmetic that XLA fuses and vectorises.

A vector's or matrix's own axes come first. Any further axes are *lanes*, independent problems
that lie side by side in memory. A batched LAPACK call on a 4 x 4 matrix costs more than most
models, and is not safe to make from two threads at once, so only large matrices go to LAPACK.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.core.small_axes import with_small_axes

SCALARS_UP_TO = 6
"""On a CPU, matrices up to this size are inverted entry by entry."""
LAPACK_ABOVE = 96


class Inverse(NamedTuple):
    """The inverse of a symmetric matrix. The log determinant holds where it is `definite`."""

    matrix: Array
    log_det: Array
    definite: Array


def invert(a: Array) -> Inverse:
    """Invert a symmetric matrix, and tell whether it is positive definite beyond rounding."""
    if 1 < len(a) <= SCALARS_UP_TO:
        return with_small_axes(_invert, len(a))(a)
    return _invert(a)


def _invert(a: Array) -> Inverse:
    inverse, pivots = _eliminate(a) if len(a) <= LAPACK_ABOVE else _factorise(a)
    definite = jnp.all(pivots > 64 * jnp.finfo(a.dtype).eps * jnp.abs(diagonal(a)), axis=0)
    return Inverse(inverse, jnp.sum(jnp.log(pivots), axis=0), definite)


def _eliminate(a: Array) -> tuple[Array, Array]:
    """Symmetric Gauss-Jordan elimination: one rank-one update for each pivot.

    Each update is unrolled over the entries and lanes. The pivots stay a loop, because XLA would
    otherwise fuse the whole chain into each of its users, and compute it again for each.
    """
    size = len(a)
    if size == 1:
        return 1 / a, a[0]

    axes = np.eye(size, dtype=a.dtype).reshape(size, size, *[1] * (a.ndim - 2))

    def pivot_on(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, pivots = carry
        pick = partial(jax.lax.dynamic_index_in_dim, index=k, allow_negative_indices=False)
        row = pick(a)[0]
        pivot = pick(row)
        # Factors of 0 and 1 serve as masks, since choices would compile to branches.
        here = pick(axes)[0]
        others = 1 - here
        row = row * others - here
        update = outer(row, row * (1 / pivot))
        if size <= SCALARS_UP_TO:
            update = mirrored(update)
        return a * others[:, None] * others[None] - update, pivots * others + pivot * here

    a, pivots = jax.lax.fori_loop(0, size, pivot_on, (a, jnp.zeros_like(a[0])))
    return -a, pivots


def _factorise(a: Array) -> tuple[Array, Array]:
    stacked = jnp.moveaxis(a, (0, 1), (-2, -1))
    inverse, factor = (
        jnp.moveaxis(result, (-2, -1), (0, 1))
        for result in (jnp.linalg.inv(stacked), jnp.linalg.cholesky(stacked))
    )
    return inverse, diagonal(factor) ** 2


def position(a: Array, axis: int = 0) -> Array:
    """Each entry's index along one axis."""
    return jax.lax.broadcasted_iota(jnp.int32, a.shape, axis)


def diagonal(a: Array) -> Array:
    """The diagonal, by a strided slice: `jnp.diagonal` compiles to a slower gather."""
    return jax.lax.slice_in_dim(a.reshape(-1, *a.shape[2:]), 0, None, len(a) + 1)


def add_to_diagonal(a: Array, v: Array) -> Array:
    """A + diag(v). `v` has one entry, or one for each row."""
    return a + jnp.where(position(a, 0) == position(a, 1), v[None], 0)


def mirrored(a: Array) -> Array:
    """The symmetric matrix with the lower triangle of `a`. The upper one need never be computed."""
    return jnp.where(position(a, 0) >= position(a, 1), a, a.swapaxes(0, 1))


def outer(u: Array, v: Array) -> Array:
    """u vᵀ."""
    return u[:, None] * v[None]


def times(a: Array, v: Array) -> Array:
    """A v."""
    return jnp.sum(a * v[None], axis=1)


def inner(u: Array, v: Array) -> Array:
    """uᵀ v."""
    return jnp.sum(u * v, axis=0)


def norm(v: Array) -> Array:
    """The Euclidean length."""
    return jnp.sqrt(inner(v, v))


@jax.custom_jvp
def inverse_and_log_det(a: Array) -> tuple[Array, Array]:
    """For a positive definite matrix inside an energy: cheap under `vmap`, and to differentiate."""
    return _invert_in_lanes(a)


@inverse_and_log_det.defjvp
def _differentiate(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (inverse, log_det), change = inverse_and_log_det(*primals), tangents[0]
    return (inverse, log_det), (-inverse @ change @ inverse, jnp.sum(inverse * change))


@jax.custom_batching.custom_vmap
def _invert_in_lanes(a: Array) -> tuple[Array, Array]:
    return invert(a)[:2]


@_invert_in_lanes.def_vmap
def _batch_as_lanes(size: int, batched: list[bool], a: Array) -> tuple[Any, Any]:
    results = _invert_in_lanes(jnp.moveaxis(a, 0, -1))
    return tuple(jnp.moveaxis(result, -1, 0) for result in results), (True, True)


def occam(information: Array, reach: Array) -> Array:
    """-½ ln|I + S H S|: A4.31 under a prior as wide as the weights' `reach`, so free of units."""
    scaled = information * outer(reach, reach)
    return -inverse_and_log_det(jnp.eye(len(reach), dtype=scaled.dtype) + scaled)[1] / 2
