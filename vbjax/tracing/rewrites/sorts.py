"""Sort a few integers by counting, for each, how many come before it.

One function cannot call XLA's sort. The derivative of `jnp.linalg.solve` holds one, which inverts
the permutation of the pivots, and would keep the whole fit from being one function.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jaxtyping import Integer

from vbjax.tracing.equations import aval_of
from vbjax.tracing.rewrites.editing import Replacement
from vbjax.tracing.rewrites.factorisations import MOST_ROWS


def rule(equation: core.JaxprEqn) -> Replacement | None:
    """What replaces a short sort of integers by one key, or None for any other equation."""
    if equation.primitive.name != "sort" or equation.params["num_keys"] != 1:
        return None
    operands = [aval_of(atom) for atom in equation.invars]
    axis = equation.params["dimension"]
    are_integers = all(jnp.issubdtype(operand.dtype, jnp.integer) for operand in operands)
    if not are_integers or not 0 < operands[0].shape[axis] <= MOST_ROWS:
        return None
    return partial(_sorted_by_first, axis)


def _sorted_by_first(axis: int, *operands: Integer[Array, "..."]) -> list[Integer[Array, "..."]]:
    """Each operand in the order of the first. Equal keys keep their order."""
    rows = [jnp.moveaxis(operand, axis, -1) for operand in operands]
    keys = rows[0][..., :, None]
    others = rows[0][..., None, :]
    length = keys.shape[-2]
    batch_axes = range(keys.ndim - 2)
    is_earlier = np.expand_dims(np.tri(length, k=-1, dtype=bool), tuple(batch_axes))
    comes_before = (others < keys) | ((others == keys) & is_earlier)
    ranks = jnp.sum(comes_before, axis=-1, keepdims=True, dtype=np.int32)
    places = np.arange(length, dtype=np.int32).reshape(1, length)
    goes_there = ranks == np.expand_dims(places, tuple(batch_axes))

    def in_order(row: Integer[Array, "..."]) -> Integer[Array, "..."]:
        placed = jnp.sum(jnp.where(goes_there, row[..., :, None], 0), axis=-2, dtype=row.dtype)
        return jnp.moveaxis(placed, -1, axis)

    return [in_order(row) for row in rows]
