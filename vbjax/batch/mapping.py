"""Make a kernel from a JAX function of one item, which it applies an item or a tile at a time."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from vbjax.batch import devices
from vbjax.batch.kernels import Check, Kernel, compile_kernel, in_pieces, length_of, pad, take
from vbjax.batch.sizing import (
    CALLS_PER_CHUNK,
    OVER_ITEMS,
    args_for_items,
    count_items_per_call,
    count_lanes,
    is_best_serial,
)
from vbjax.core.runtime import keep_compiled
from vbjax.core.types import ArrayTree, Count, ItemTree, ShapeTree
from vbjax.engine.problem import Args

TILES_PER_CALL = 8

Static = TypeVar("Static", bound=Hashable)


class Signature(NamedTuple):
    """The structure, shapes and types of a tree, which are all that a compilation depends on.

    Unlike the tree it can be hashed, and it keeps no data alive.
    """

    structure: PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    def tree(self) -> ShapeTree:
        """Rebuild the tree, with shapes and types in place of its arrays."""
        return self.structure.unflatten(self.shapes)


class CompiledMap(NamedTuple):
    """A function that is compiled to work on the first items of a padded piece.

    Attributes:
        run: `run(args, count)` returns results of which the first `count` are valid.
        thread_safe: Whether several threads may call it at once.
        items_per_call: The length to which the items must be padded.
    """

    run: Callable[[Args, np.int32], ItemTree]
    thread_safe: bool
    items_per_call: int


def map_kernel(
    function: Callable[[Static, Args], ArrayTree],
    static: Static,
    like: Args,
    in_tiles: bool = False,
) -> Kernel:
    """Make the kernel that applies `function(static, Args(item, shared))` to each item.

    Args:
        function: The work on one item.
        static: Its first argument. Kernels of an equal one share their compilation.
        like: The arrays of one item, of which only shapes and types count, and the shared arrays.
        in_tiles: Have even a CPU take items side by side, so that they share the work that does
            not depend on the item.
    """
    compiled: CompiledMap = _compile(
        function, static, in_tiles, signature_of(like), devices.current()
    )
    shared = jax.device_put(like.shared)

    def work_on_piece(piece: ItemTree, check: Check) -> ItemTree:
        check()
        count = length_of(piece)
        args = Args(pad(piece, compiled.items_per_call), shared)
        results = compiled.run(args, np.int32(count))
        # NumPy does the slicing, since JAX would compile for each count. The copy can be written.
        return jax.tree.map(lambda array: np.asarray(array)[:count].copy(order="K"), results)

    def work(items: ItemTree, check: Check) -> ItemTree:
        return in_pieces(partial(work_on_piece, check=check), items, compiled.items_per_call)

    return Kernel(work, CALLS_PER_CHUNK * compiled.items_per_call, compiled.thread_safe)


def signature_of(tree: ArrayTree) -> Signature:
    """Return the signature of a tree, at the precision in force."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return Signature(structure, shapes)


@keep_compiled
def _compile(
    function: Callable[[Static, Args], ArrayTree],
    static: Static,
    in_tiles: bool,
    signature: Signature,
    target: devices.Target,
) -> CompiledMap:
    """Choose the size of a tile and of a call, and compile the loop over the tiles."""
    like = signature.tree()
    # Under `jit` the function is traced once for all that follows.
    apply_to_item = jax.jit(lambda args: function(static, args))
    result_like = jax.eval_shape(apply_to_item, like)

    if not in_tiles and is_best_serial(apply_to_item, like):
        lanes = 1
        items_per_call = count_items_per_call(like.item, result_like)
    else:
        lanes = count_lanes(apply_to_item, like)
        tiles_per_call = TILES_PER_CALL if lanes > 1 and target.is_host else 1
        items_per_call = lanes * tiles_per_call

    def mapped(args: Args, count: Count) -> ItemTree:
        def zeros_for_items(result: jax.ShapeDtypeStruct) -> ItemTree:
            return jnp.zeros((items_per_call, *result.shape), result.dtype)

        results = jax.tree.map(zeros_for_items, result_like)
        # The count is traced, so one compilation serves every length, and skips the padding.
        tiles = (count + lanes - 1) // lanes
        add_tile = partial(_add_tile, apply_to_item, lanes, args, count)
        return jax.lax.fori_loop(np.int32(0), tiles, add_tile, results)

    run, thread_safe = compile_kernel(
        mapped,
        args_for_items(like, items_per_call),
        np.int32(0),
        serial=lanes == 1 and target.is_host,
    )
    return CompiledMap(run, thread_safe, items_per_call)


def _add_tile(
    apply_to_item: Callable[[Args], ArrayTree],
    lanes: int,
    args: Args,
    count: Count,
    tile: Count,
    results: ItemTree,
) -> ItemTree:
    """Return `results` with those of one more tile written in."""
    first = tile * lanes
    # Idle lanes repeat the last item, since zeros may make a solver raise or run long.
    item_of_lane = jnp.minimum(jnp.arange(lanes), count - 1 - first)
    read_tile = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=lanes)
    items = jax.tree.map(read_tile, args.item)
    if lanes == 1:
        result = apply_to_item(Args(take(items, 0), args.shared))
        tile_results = jax.tree.map(lambda array: array[None], result)
    else:
        items = jax.tree.map(lambda array: array[item_of_lane], items)
        tile_results = jax.vmap(apply_to_item, in_axes=(OVER_ITEMS,))(Args(items, args.shared))
    write_tile = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
    return jax.tree.map(write_tile, results, tile_results)
