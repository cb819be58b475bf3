"""Decide how many items a compiled function takes at a time.

A CPU core takes one item after another where it can. Otherwise the items go side by side under
`jax.vmap`. Those that do so at once are a tile, and each has one lane of it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from vbjax.batch import devices
from vbjax.batch.kernels import (
    FLOAT64_BYTES,
)
from vbjax.core.types import ArrayTree, ShapeTree
from vbjax.engine.problem import Args
from vbjax.tracing import one_function
from vbjax.tracing.equations import aval_of

CALL_BYTES = 2e6
"""The most data and results in one call of a function that takes one item after another."""
MOST_ITEMS_PER_CALL = 2048
CALLS_PER_CHUNK = 8

TILE_ENTRIES = 24_000
"""The entries of a tile's largest array that keep the work in the second-level cache."""
WORTHWHILE_LANES = 56
"""Below about so many lanes, starting each operation costs more than missing the cache."""
MOST_CACHE_EXCESS = 16
"""By what factor a tile may pass `TILE_ENTRIES` in order to have that many lanes."""
MOST_HOST_LANES = 120
MOST_ACCELERATOR_LANES = 2**15
LIVE_ARRAYS = 32
"""About how many arrays of the largest size an accelerator holds at once."""
LANE_MULTIPLE = 8

_MARKER_LENGTH = 1009
"""An unusual length, by which the axis of the items is known among the arrays of a trace."""

OVER_ITEMS = Args(item=0, shared=None)
"""The axes with which `jax.vmap` maps `Args` over their items."""


def with_item_axis(one_item: ShapeTree, count: int) -> ShapeTree:
    """Return the shapes and types of `count` items, given those of one."""
    return jax.tree.map(
        lambda array: jax.ShapeDtypeStruct((count, *array.shape), array.dtype), one_item
    )


def args_for_items(like: Args, count: int) -> Args:
    """Return the shapes and types of the arguments for `count` items, given those for one."""
    return Args(with_item_axis(like.item, count), like.shared)


def count_entries(tree: ShapeTree) -> int:
    """Count the entries of all arrays in a tree."""
    return sum(array.size for array in jax.tree.leaves(tree))


def count_items_per_call(item: ShapeTree, result: ShapeTree) -> int:
    """Return how many such items, each with such a result, one core takes in a call."""
    entries = max(count_entries(item) + count_entries(result), 1)
    fitting = int(CALL_BYTES / FLOAT64_BYTES / entries)
    return min(max(fitting, 1), MOST_ITEMS_PER_CALL)


def count_lanes(function: Callable[[Args], ArrayTree], like: Args, copies: int = 1) -> int:
    """Return how many items a tile holds on the current target.

    Args:
        function: The work on one item.
        like: Its arguments.
        copies: How many copies of the largest array in `function` each item needs at once.
    """
    entries_per_lane = max(_largest_array(function, like), copies) * copies
    target = devices.current()
    if target.is_host:
        lanes = _host_lanes(entries_per_lane)
    else:
        lanes = _accelerator_lanes(entries_per_lane, target)
    if lanes < LANE_MULTIPLE:
        return lanes
    return lanes - lanes % LANE_MULTIPLE


def _largest_array(function: Callable[[Args], ArrayTree], like: Args) -> int:
    """Count the entries of the largest array that `function` makes for each item of a tile."""
    # Only the trace of a whole tile shows which arrays each item has, and which they all share.
    tile_function = jax.vmap(function, in_axes=(OVER_ITEMS,))
    program = jax.make_jaxpr(tile_function)(args_for_items(like, _MARKER_LENGTH))
    largest = 0
    for equation in program.eqns:
        for array in map(aval_of, equation.outvars):
            if _MARKER_LENGTH in array.shape:
                largest = max(largest, array.size // _MARKER_LENGTH)
    return largest


def _host_lanes(entries_per_lane: int) -> int:
    """Return as many lanes as stay in the cache, or more if those would be too few to pay."""
    in_cache = TILE_ENTRIES // entries_per_lane
    beyond_cache = min(WORTHWHILE_LANES, MOST_CACHE_EXCESS * TILE_ENTRIES // entries_per_lane)
    return min(max(in_cache, beyond_cache, 1), MOST_HOST_LANES)


def _accelerator_lanes(entries_per_lane: int, target: devices.Target) -> int:
    """Return as many lanes as an accelerator has room for."""
    bytes_per_lane = 2 * LIVE_ARRAYS * entries_per_lane * jnp.result_type(float).itemsize
    in_memory = max(target.memory_bytes // bytes_per_lane, 1)
    power_of_two = 1 << (in_memory.bit_length() - 1)
    return min(power_of_two, MOST_ACCELERATOR_LANES, target.most_items)


def is_best_serial(function: Callable[[Args], ArrayTree], like: Args) -> bool:
    """Whether the current target should apply `function` to one item after another."""
    return devices.current().is_host and one_function.suits_one_item_at_a_time(
        jax.make_jaxpr(function)(like)
    )
