"""The queue in which the items of `vmap_driver.py` wait on the device between their sweeps.

All that an item carries is packed into one column of a matrix, so that one copy moves it. The last
row holds the item's index in its chunk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from vbjax.batch.sizing import MOST_HOST_LANES
from vbjax.core.types import AnyArray, ArrayTree, Count, ShapeTree


class Queue(NamedTuple):
    """The items of a chunk that are still running, and a log of those that have finished.

    A pass reads the waiting items a tile at a time, and writes those that still run back to the
    front. It never keeps more than it has read, so it overwrites no item that it has yet to read.

    Attributes:
        waiting: The packed states.
        finished: The packed attempts, in the order in which the items ended.
        length: How many columns of `waiting` held an item when this pass began.
        read: How many of those this pass has read.
        kept: How many it has written back.
        logged: How many columns of `finished` hold an item.
    """

    waiting: Float[Array, "state_rows capacity"]
    finished: Float[AnyArray, "attempt_rows log_columns"]
    length: Int[AnyArray, ""]
    read: Int[AnyArray, ""]
    kept: Int[AnyArray, ""]
    logged: Int[AnyArray, ""]


def new_queue(
    waiting: ShapeTree, empty_log: Float[np.ndarray, "attempt_rows log_columns"], count: int
) -> Queue:
    """Make the queue before the first pass over the first `count` columns of `waiting`."""
    zero = np.zeros((), np.int32)
    length = np.array(count, np.int32)
    return Queue(waiting, empty_log, length, read=zero, kept=zero, logged=zero)


def read_tile(queue: Queue, lane: Int[Array, " lanes"]) -> Float[Array, "state_rows lanes"]:
    """Return the next tile of the waiting items. `lane` numbers the lanes from 0."""
    # Idle lanes repeat the last item, so that they never hold up a loop inside the sweep.
    columns = jnp.clip(queue.read + lane, 0, jnp.maximum(queue.length - 1, 0))
    return queue.waiting.at[:, columns].get(mode="promise_in_bounds")


def past_tile(queue: Queue, lanes: int) -> Queue:
    """Move on by one tile. After the last, begin a new pass over the items that were kept."""
    pass_is_over = queue.read + lanes >= queue.length
    for_new_pass = jnp.stack([queue.kept, 0, 0])
    for_same_pass = jnp.stack([queue.length, queue.read + lanes, queue.kept])
    length, read, kept = jnp.where(pass_is_over, for_new_pass, for_same_pass)
    return queue._replace(length=length, read=read, kept=kept)


def append(
    matrix: Float[AnyArray, "rows columns"],
    used: Int[AnyArray, ""],
    tile: ArrayTree,
    chosen: Bool[Array, " lanes"],
) -> tuple[Float[Array, "rows columns"], Count]:
    """Write the `chosen` lanes of a tile after the `used` columns of a matrix.

    Shapes are fixed under `jit`, so a whole tile is written, with the chosen lanes first. The
    columns after them do not count as used.

    Returns:
        The matrix, and how many of its columns are then used.
    """
    order, chosen_count = _chosen_first(chosen)
    columns = pack(tile, matrix.dtype).at[:, order].get(mode="promise_in_bounds")
    matrix = jax.lax.dynamic_update_slice_in_dim(matrix, columns, used, axis=1)
    return matrix, jnp.add(used, chosen_count)


def pack(tile: ArrayTree, dtype: DTypeLike) -> Float[Array, "rows lanes"]:
    """Stack the arrays of a tree, which have the lanes last, as the rows of one matrix."""
    rows = [array.reshape(-1, array.shape[-1]).astype(dtype) for array in jax.tree.leaves(tile)]
    return jnp.vstack(rows)


def unpack(matrix: Float[AnyArray, "rows lanes"], one_lane: ShapeTree) -> ArrayTree:
    """Undo `pack`, given the shapes and types of a tile of one lane. Further rows are ignored."""
    leaves, structure = jax.tree.flatten(one_lane)
    arrays = []
    start = 0
    for leaf in leaves:
        rows = matrix[start : start + leaf.size]
        arrays.append(rows.reshape(*leaf.shape[:-1], -1).astype(leaf.dtype))
        start += leaf.size
    return jax.tree.unflatten(structure, arrays)


def read_log(queue: Queue, count: int, one_lane: ShapeTree) -> ArrayTree:
    """Return the `count` finished items as NumPy arrays, items first and in the chunk's order."""
    log = np.asarray(queue.finished)[:, :count]
    item_indices = log[-1]
    in_order = log.take(np.argsort(item_indices), axis=1)
    return jax.tree.map(lambda array: np.moveaxis(array, -1, 0), unpack(in_order, one_lane))


def _chosen_first(chosen: Bool[Array, " lanes"]) -> tuple[Int[Array, " lanes"], Count]:
    """Return an order of the lanes that starts with the chosen ones, and how many those are."""
    lanes = len(chosen)
    lane = jnp.arange(lanes, dtype=jnp.int32)
    if lanes > MOST_HOST_LANES:
        (order,) = jnp.nonzero(chosen, size=lanes)
        return order, jnp.sum(chosen, dtype=jnp.int32)
    # For a few lanes, comparing all pairs is one fused operation, and faster.
    chosen_so_far = jnp.sum(
        chosen[:, None] & (lane[:, None] <= lane[None]), axis=0, dtype=jnp.int32
    )
    # The chosen lane of rank k comes after all lanes up to which at most k have been chosen.
    order = jnp.sum(chosen_so_far[:-1, None] <= lane[None], axis=0, dtype=jnp.int32)
    return order, chosen_so_far[-1]
