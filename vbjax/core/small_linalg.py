"""Algebra on small symmetric matrices, as plain arithmetic that XLA fuses and vectorises.

A vector's or matrix's own axes come first. Any further axes are *lanes*, independent problems
that lie side by side in memory. A batched LAPACK call on a 4 x 4 matrix costs more than most
models, and is not safe to make from two threads at once, so only large matrices go to LAPACK.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from vbjax.core.small_axes import with_small_axes
from vbjax.core.types import AnyArray, ArrayT, Count, Scalar

SCALARS_UP_TO = 6
"""On a CPU, matrices up to this size are inverted entry by entry."""
LAPACK_ABOVE = 96
"""Larger matrices are inverted by LAPACK."""

_MatrixAndPivots: TypeAlias = tuple[Float[Array, "n n *lanes"], Float[Array, " n *lanes"]]
_InverseAndLogDet: TypeAlias = tuple[Float[Array, "n n *lanes"], Float[Array, "*lanes"]]


class Inverse(NamedTuple):
    """The inverse of a symmetric matrix. The log determinant holds where it is `definite`."""

    matrix: Float[Array, "n n *lanes"]
    log_det: Float[Array, "*lanes"]
    definite: Bool[Array, "*lanes"]


def invert(a: Float[Array, "n n *lanes"]) -> Inverse:
    """Invert a symmetric matrix, and tell whether it is positive definite beyond rounding."""
    if 1 < len(a) <= SCALARS_UP_TO:
        return with_small_axes(_invert, len(a))(a)
    return _invert(a)


def _invert(a: Float[Array, "n n *lanes"]) -> Inverse:
    if len(a) <= LAPACK_ABOVE:
        inverse, pivots = _invert_by_elimination(a)
    else:
        inverse, pivots = _invert_by_lapack(a)
    # A pivot is what is left of its diagonal entry, so its rounding error scales with that entry.
    rounding = 64 * jnp.finfo(a.dtype).eps * jnp.abs(diagonal(a))
    definite = jnp.all(pivots > rounding, axis=0)
    log_det = jnp.sum(jnp.log(pivots), axis=0)
    return Inverse(inverse, log_det, definite)


def _invert_by_elimination(a: Float[Array, "n n *lanes"]) -> _MatrixAndPivots:
    """The inverse and the pivots of symmetric Gauss-Jordan elimination.

    Each pivot takes one rank-one update, which is unrolled over the entries and lanes. The pivots
    stay a loop, because XLA would otherwise fuse the whole chain into each of its users, and
    compute it again for each.
    """
    size = len(a)
    if size == 1:
        return 1 / a, a[0]

    lane_axes = (1,) * (a.ndim - 2)
    identity = np.eye(size, dtype=a.dtype).reshape(size, size, *lane_axes)

    def eliminate(k: Count | int, carry: _MatrixAndPivots) -> _MatrixAndPivots:
        matrix, pivots = carry
        # The slice keeps its first axis, of length one.
        slice_k = partial(jax.lax.dynamic_index_in_dim, index=k, allow_negative_indices=False)
        row = slice_k(matrix)[0]
        pivot = slice_k(row)
        # Factors of 0 and 1 serve as masks, since choices would compile to branches.
        at_pivot = slice_k(identity)[0]
        elsewhere = 1 - at_pivot
        # With -1 in the pivot's place, the same update also writes the new row and column k.
        row = row * elsewhere - at_pivot
        update = outer(row, row * (1 / pivot))
        if size <= SCALARS_UP_TO:
            update = mirrored(update)
        matrix = matrix * elsewhere[:, None] * elsewhere[None] - update
        pivots = pivots * elsewhere + pivot * at_pivot
        return matrix, pivots

    no_pivots = jnp.zeros_like(a[0])
    negative_inverse, pivots = jax.lax.fori_loop(0, size, eliminate, (a, no_pivots))
    return -negative_inverse, pivots


def _invert_by_lapack(a: Float[Array, "n n *lanes"]) -> _MatrixAndPivots:
    """The inverse and the pivots, which are NaN if the matrix is not positive definite."""
    # LAPACK takes the lanes first.
    lanes_first = jnp.moveaxis(a, (0, 1), (-2, -1))
    inverse = jnp.linalg.inv(lanes_first)
    cholesky = jnp.linalg.cholesky(lanes_first)
    inverse = jnp.moveaxis(inverse, (-2, -1), (0, 1))
    cholesky = jnp.moveaxis(cholesky, (-2, -1), (0, 1))
    return inverse, diagonal(cholesky) ** 2


def _index_along(a: Shaped[AnyArray, "*shape"], axis: int) -> Int[Array, "*shape"]:
    """Each entry's index along one axis."""
    return jax.lax.broadcasted_iota(jnp.int32, a.shape, axis)


def diagonal(a: Shaped[AnyArray, "n n *lanes"]) -> Shaped[Array, " n *lanes"]:
    """Return the diagonal, by a strided slice: `jnp.diagonal` compiles to a slower gather."""
    entries = a.reshape(-1, *a.shape[2:])
    return jax.lax.slice_in_dim(entries, 0, None, stride=len(a) + 1)


def add_to_diagonal(
    a: Float[Array, "n n *#lanes"], v: Float[Array, "#n *#lanes"]
) -> Float[Array, "n n *lanes"]:
    """Return A + diag(v). `v` has one entry, or one for each row."""
    on_diagonal = _index_along(a, 0) == _index_along(a, 1)
    return a + jnp.where(on_diagonal, v[None], 0)


def mirrored(a: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """Return the symmetric matrix with the lower triangle of `a`.

    XLA then need never compute the upper triangle.
    """
    in_lower_triangle = _index_along(a, 0) >= _index_along(a, 1)
    return jnp.where(in_lower_triangle, a, a.swapaxes(0, 1))


def outer(
    u: Shaped[ArrayT, "m *#lanes"], v: Shaped[ArrayT, "n *#lanes"]
) -> Shaped[ArrayT, "m n *lanes"]:
    """Return the outer product u vᵀ."""
    return u[:, None] * v[None]


def times(
    a: Float[AnyArray, "m n *#lanes"], v: Float[AnyArray, "n *#lanes"]
) -> Float[Array, " m *lanes"]:
    """Return the product A v of a matrix and a vector."""
    return jnp.sum(a * v[None], axis=1)


def inner(
    u: Float[AnyArray, "#n *#lanes"], v: Float[AnyArray, "#n *#lanes"]
) -> Float[Array, "*lanes"]:
    """Return the inner product uᵀ v."""
    return jnp.sum(u * v, axis=0)


def norm(v: Float[AnyArray, " n *lanes"]) -> Float[Array, "*lanes"]:
    """Return the Euclidean length."""
    return jnp.sqrt(inner(v, v))


@jax.custom_jvp
def inverse_and_log_det(a: Float[AnyArray, "n n"]) -> tuple[Float[Array, "n n"], Scalar]:
    """Return the inverse and the log determinant of a positive definite matrix.

    This is the form for use inside an energy. Under `vmap` the batch becomes lanes, and its
    derivatives are in closed form, so that JAX does not differentiate the elimination.
    """
    return _invert_in_lanes(a)


@inverse_and_log_det.defjvp
def _differentiate(
    primals: tuple[Float[AnyArray, "n n"]], tangents: tuple[Float[AnyArray, "n n"]]
) -> tuple[_InverseAndLogDet, _InverseAndLogDet]:
    """d A⁻¹ = -A⁻¹ dA A⁻¹, and d ln|A| = tr(A⁻¹ dA)."""
    (a,) = primals
    (change,) = tangents
    inverse, log_det = inverse_and_log_det(a)
    inverse_change = -inverse @ change @ inverse
    log_det_change = jnp.sum(inverse * change)
    return (inverse, log_det), (inverse_change, log_det_change)


@jax.custom_batching.custom_vmap
def _invert_in_lanes(a: Float[Array, "n n *lanes"]) -> _InverseAndLogDet:
    inverse = invert(a)
    return inverse.matrix, inverse.log_det


@_invert_in_lanes.def_vmap
def _batch_as_lanes(
    batch_size: int, is_batched: list[bool], a: Float[Array, "batch n n *lanes"]
) -> tuple[
    tuple[Float[Array, "batch n n *lanes"], Float[Array, " batch *lanes"]], tuple[bool, bool]
]:
    """The rule for `vmap`: make the batch one more lane, and say that both results have it."""
    inverse, log_det = _invert_in_lanes(jnp.moveaxis(a, 0, -1))
    inverse = jnp.moveaxis(inverse, -1, 0)
    log_det = jnp.moveaxis(log_det, -1, 0)
    return (inverse, log_det), (True, True)


def occam_penalty(
    information: Float[AnyArray, "k k"], weight_scale: Float[AnyArray, " k"]
) -> Scalar:
    """Return the log evidence lost by estimating k noise weights: -½ ln|I + S H S|.

    H is their expected `information`. S = diag(weight_scale) holds the weight at which each
    component alone would explain the residuals. This is A4.31 of Friston et al. (2007) under a
    prior as wide as S, which makes the result free of units.
    """
    scaled = information * outer(weight_scale, weight_scale)
    identity = jnp.eye(len(weight_scale), dtype=scaled.dtype)
    _, log_det = inverse_and_log_det(identity + scaled)
    return -log_det / 2
