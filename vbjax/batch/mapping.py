"""Apply a function of one item to a chunk, one item or one tile of items at a time."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch import devices
from vbjax.batch.kernels import Kernel, compile_kernel, in_pieces, padded
from vbjax.core.runtime import keep_compiled
from vbjax.engine.problem import Args
from vbjax.tracing import one_function

TILE_ENTRIES = 24_000
"""The entries of a tile's largest array that keep the work in the second-level cache."""
MOST_LANES = 120
ACCELERATOR_LANES = 2**15
LIVE_ARRAYS = 32
"""About how many arrays of the largest size an accelerator holds at once."""
TILES_A_CALL = 8
CALLS_A_CHUNK = 8
CALL_BYTES = 2e6
MOST_ITEMS = 2048


def map_kernel(
    function: Callable[..., Any], static: Hashable, like: Args, in_tiles: bool = False
) -> Kernel:
    """The kernel of `function(static, Args(item, shared))`. `like` has one item, and the shared.

    `in_tiles` has even a CPU take items side by side, so that they share what is not their own.
    """
    run, safe, size = _compile(function, static, in_tiles, *abstract(like), devices.current())
    shared = jax.device_put(like.shared)

    def work(items: Any, check: Callable[[], None]) -> Any:
        def call(part: Any) -> Any:
            check()
            count = len(jax.tree.leaves(part)[0])
            results = run(Args(padded(part, size), shared), np.int32(count))
            return jax.tree.map(lambda array: np.array(np.asarray(array)[:count]), results)

        return in_pieces(call, items, size)

    return Kernel(work, size * CALLS_A_CHUNK, safe)


def abstract(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """The structure, shapes and types of a tree: what a compilation depends on."""
    leaves = jax.tree.leaves(tree)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves)
    return jax.tree.structure(tree), shapes


def with_items(like: Args, count: int) -> Args:
    """Abstract arguments for `count` items."""
    items = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype), like.item)
    return like._replace(item=items)


def count_items(*trees: Any) -> int:
    """How many items one core takes in a call, if each has these arrays."""
    entries = sum(leaf.size for leaf in jax.tree.leaves(trees))
    return int(np.clip(CALL_BYTES / 8 / max(entries, 1), 1, MOST_ITEMS))


def is_best_serial(function: Callable[[Args], Any], like: Args) -> bool:
    """Whether the current place should apply `function` to one item after another."""
    return devices.current().is_host and one_function.suits(jax.make_jaxpr(function)(like))


def count_lanes(function: Callable[[Args], Any], like: Args, copies: int = 1) -> int:
    """How many items a tile holds, if each needs `copies` of its largest array in `function`."""
    marker = 1009  # a length by which to know the items' axis
    jaxpr = jax.make_jaxpr(jax.vmap(function, (Args(0, None),)))(with_items(like, marker))
    arrays = [v.aval for equation in jaxpr.eqns for v in equation.outvars if marker in v.aval.shape]
    largest = max([copies, *(array.size // marker for array in arrays)])
    in_cache = TILE_ENTRIES // (largest * copies)
    # Below some 50 lanes the cost of starting each operation outweighs that of missing the cache.
    worthwhile = min(56, 16 * TILE_ENTRIES // (largest * copies))
    lanes = min(max(in_cache, worthwhile, 1), MOST_LANES)
    if not (place := devices.current()).is_host:
        need = 2 * LIVE_ARRAYS * largest * copies * jnp.result_type(float).itemsize
        lanes = min(
            1 << max(place.memory // need, 1).bit_length() - 1, ACCELERATOR_LANES, place.items
        )
    return lanes if lanes < 8 else lanes - lanes % 8


@keep_compiled
def _compile(
    function: Callable[..., Any],
    static: Hashable,
    in_tiles: bool,
    structure: Any,
    shapes: Any,
    place: devices.Target,
) -> tuple[Any, bool, int]:
    like = structure.unflatten(shapes)
    one = jax.jit(lambda args: function(static, args))  # traced once for all that follows
    results = jax.eval_shape(one, like)
    if not in_tiles and is_best_serial(one, like):
        size = count_items(like.item, results)
        lanes = 1
    else:
        lanes = count_lanes(one, like)
        size = lanes * (TILES_A_CALL if lanes > 1 and place.is_host else 1)

    def mapped(args: Args, count: jax.Array) -> Any:
        def with_tile(tile: jax.Array, whole: Any) -> Any:
            first = tile * lanes
            rows = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=lanes)
            # Idle lanes repeat the last item, since zeros may make a solver raise or run long.
            kept = jnp.minimum(jnp.arange(lanes), count - 1 - first)
            items = jax.tree.map(rows, args.item)
            if lanes == 1:
                found = one(Args(jax.tree.map(lambda a: a[0], items), args.shared))
                found = jax.tree.map(lambda a: a[None], found)
            else:
                items = jax.tree.map(lambda a: a[kept], items)
                found = jax.vmap(one, (Args(0, None),))(Args(items, args.shared))
            put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(put, whole, found)

        blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), results)
        return jax.lax.fori_loop(np.int32(0), (count + lanes - 1) // lanes, with_tile, blank)

    arguments = with_items(like, size), np.int32(0)
    return *compile_kernel(mapped, *arguments, serial=lanes == 1 and place.is_host), size
