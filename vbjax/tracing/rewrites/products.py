"""Cut matrix products into tiles.

One function cannot call a matrix library. XLA writes out a fast product itself if the matrices are
small and lie in the usual order, and otherwise one that takes ten times as long.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

NARROW = 32
WIDE = 128
"""A fast product has a result of up to NARROW by WIDE entries, each a sum of up to WIDE terms."""


def rule(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """What replaces a product of real matrices, or None for any other equation."""
    if equation.primitive.name != "dot_general":
        return None
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if {aval.dtype for aval in avals} not in ({np.dtype("float32")}, {np.dtype("float64")}):
        return None
    summed, paired = equation.params["dimension_numbers"]
    free = [
        [axis for axis in range(avals[side].ndim) if axis not in (*summed[side], *paired[side])]
        for side in (0, 1)
    ]
    orders = (paired[0], free[0], summed[0]), (paired[1], summed[1], free[1])
    shapes = [
        [math.prod(avals[side].shape[axis] for axis in axes) for axes in orders[side]]
        for side in (0, 1)
    ]
    if min(shapes[0][1:] + shapes[1][1:]) <= 1 or not shapes[0][0]:
        return None

    def in_tiles(*arrays: Array) -> Array:
        left, right = (
            array.transpose([axis for axes in order for axis in axes]).reshape(shape)
            for array, order, shape in zip(arrays, orders, shapes, strict=True)
        )
        if len(left) == 1:
            return product(left[0], right[0]).reshape(avals[2].shape)
        return jax.lax.map(lambda pair: product(*pair), (left, right)).reshape(avals[2].shape)

    return in_tiles


def product(left: Array, right: Array) -> Array:
    """`left @ right`, from products that XLA makes fast."""
    rows, terms = left.shape
    columns = right.shape[1]
    most_rows, most_columns = (NARROW, WIDE) if rows <= columns else (WIDE, NARROW)
    if terms > WIDE:
        pairs = _tiles(left, 1, WIDE), _tiles(right, 0, WIDE)
        zeros = jnp.zeros((rows, columns), left.dtype)
        return jax.lax.scan(lambda total, pair: (total + product(*pair), None), zeros, pairs)[0]
    if columns > most_columns:
        parts = jax.lax.map(lambda tile: product(left, tile), _tiles(right, 1, most_columns))
        return parts.swapaxes(0, 1).reshape(rows, -1)[:, :columns]
    if rows > most_rows:
        parts = jax.lax.map(lambda tile: product(tile, right), _tiles(left, 0, most_rows))
        return parts.reshape(-1, columns)[:rows]
    return left @ right


def _tiles(matrix: Array, axis: int, longest: int) -> Array:
    """The matrix cut along an axis into a stack of equal tiles. Zeros fill up the last."""
    count = math.ceil(matrix.shape[axis] / longest)
    length = math.ceil(matrix.shape[axis] / count)
    margins = [(0, 0), (0, 0)]
    margins[axis] = (0, count * length - matrix.shape[axis])
    return jnp.moveaxis(
        jnp.pad(matrix, margins).reshape(
            *matrix.shape[:axis], count, length, *matrix.shape[axis + 1 :]
        ),
        axis,
        0,
    )
