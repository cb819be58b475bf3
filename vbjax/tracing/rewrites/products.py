"""Cut matrix products into tiles.

One function cannot call a matrix library. XLA writes out a fast product itself if the matrices are
small and lie in the usual order, and otherwise one that takes ten times as long.
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jaxtyping import Float

from vbjax.tracing.equations import aval_of, dot_axes
from vbjax.tracing.rewrites.editing import Replacement

# A fast product has a result of up to NARROW by WIDE entries, each a sum of up to WIDE terms.
NARROW = 32
WIDE = 128

Left: TypeAlias = Float[Array, "rows terms"]
Right: TypeAlias = Float[Array, "terms columns"]
Product: TypeAlias = Float[Array, "rows columns"]


def rule(equation: core.JaxprEqn) -> Replacement | None:
    """What replaces a product of real matrices, or None for any other equation."""
    if equation.primitive.name != "dot_general":
        return None
    left_aval, right_aval = map(aval_of, equation.invars)
    (result_aval,) = map(aval_of, equation.outvars)
    has_one_type = left_aval.dtype == right_aval.dtype == result_aval.dtype
    if not has_one_type or result_aval.dtype not in (np.float32, np.float64):
        return None

    left_axes, right_axes = dot_axes(equation)
    count = math.prod(left_aval.shape[axis] for axis in left_axes.paired)
    rows = math.prod(left_aval.shape[axis] for axis in left_axes.free)
    terms = math.prod(left_aval.shape[axis] for axis in left_axes.summed)
    columns = math.prod(right_aval.shape[axis] for axis in right_axes.free)
    # Products with a vector, outer products and empty ones stay as they are.
    if min(rows, terms, columns) <= 1 or count == 0:
        return None

    def in_tiles(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        # Each operand becomes a stack of matrices in the usual order.
        lefts = left.transpose(left_axes.paired + left_axes.free + left_axes.summed)
        lefts = lefts.reshape(count, rows, terms)
        rights = right.transpose(right_axes.paired + right_axes.summed + right_axes.free)
        rights = rights.reshape(count, terms, columns)
        if count == 1:
            products = tiled_product(lefts[0], rights[0])
        else:
            products = jax.lax.map(lambda pair: tiled_product(*pair), (lefts, rights))
        return products.reshape(result_aval.shape)

    return in_tiles


def tiled_product(left: Left, right: Right) -> Product:
    """`left @ right`, from products that XLA makes fast.

    It cuts one axis that is too long, and calls itself on the tiles for the other axes.
    """
    rows, terms = left.shape
    _, columns = right.shape
    if terms > WIDE:
        return _sum_over_tiles(left, right)

    # The longer side of the result gets the wide limit.
    most_rows = NARROW if rows <= columns else WIDE
    most_columns = WIDE if rows <= columns else NARROW
    if columns > most_columns:
        tiles = _tiles(right, axis=1, longest=most_columns)
        parts = jax.lax.map(lambda tile: tiled_product(left, tile), tiles)
        return parts.swapaxes(0, 1).reshape(rows, -1)[:, :columns]
    if rows > most_rows:
        tiles = _tiles(left, axis=0, longest=most_rows)
        parts = jax.lax.map(lambda tile: tiled_product(tile, right), tiles)
        return parts.reshape(-1, columns)[:rows]
    return left @ right


def _sum_over_tiles(left: Left, right: Right) -> Product:
    """`left @ right`, as a sum of products that each have at most `WIDE` terms."""
    rows, _ = left.shape
    _, columns = right.shape

    def add_product(total: Product, tiles: tuple[Left, Right]) -> tuple[Product, None]:
        left_tile, right_tile = tiles
        return total + tiled_product(left_tile, right_tile), None

    # The zeros that fill up the last tiles add nothing to the sum.
    left_tiles = _tiles(left, axis=1, longest=WIDE)
    right_tiles = _tiles(right, axis=0, longest=WIDE)
    zeros = jnp.zeros((rows, columns), left.dtype)
    total, _ = jax.lax.scan(add_product, zeros, (left_tiles, right_tiles))
    return total


def _tiles(
    matrix: Float[Array, "rows columns"], axis: int, longest: int
) -> Float[Array, "tiles tile_rows tile_columns"]:
    """The matrix cut along an axis into a stack of equal tiles. Zeros fill up the last."""
    length = matrix.shape[axis]
    count = math.ceil(length / longest)
    # Tiles that are no longer than they must be need the fewest zeros.
    tile_length = math.ceil(length / count)
    margins = [(0, 0), (0, 0)]
    margins[axis] = (0, count * tile_length - length)
    padded = jnp.pad(matrix, margins)
    cut = padded.reshape(*matrix.shape[:axis], count, tile_length, *matrix.shape[axis + 1 :])
    return jnp.moveaxis(cut, axis, 0)
