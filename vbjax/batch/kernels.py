"""What a kernel is, how to make one, and how to cut and join the trees that it works on."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Shaped

from vbjax.batch import devices
from vbjax.core.types import AnyArray, ArrayTree, ItemTree, ShapeTree
from vbjax.tracing.compiling import compile_for_cpu

BLOCK_BYTES = 2.4e6
"""How much data a NumPy pass takes at a time: little enough to be read from memory only once, and
enough that threads seldom wait for each other's Python."""
FEWEST_ITEMS_PER_BLOCK = 16
BLOCKS_PER_CHUNK = 8
FLOAT64_BYTES = 8

Check: TypeAlias = Callable[[], None]
"""A function that raises once the batch has been given up, as after Ctrl-C or an error."""

Chunk: TypeAlias = list[Shaped[np.ndarray, "items ..."]]
"""Some items of a batch: one array for each source, with the items first."""


class Kernel(NamedTuple):
    """The work on one chunk of items.

    Attributes:
        work: `work(chunk, check)` returns a tree of arrays with the items first. Long work calls
            `check()` often, so that it ends soon after the batch has been given up.
        capacity: The most items that `work` takes.
        thread_safe: Whether several threads may call `work` at once.
    """

    work: Callable[[ItemTree, Check], ItemTree]
    capacity: int
    thread_safe: bool


def compile_kernel(
    function: Callable[..., ArrayTree],
    *like: ShapeTree,
    donate: tuple[int, ...] = (),
    serial: bool = False,
) -> tuple[Callable[..., ArrayTree], bool]:
    """Compile `function` for the current target.

    Args:
        function: What to compile.
        like: The shapes and types of its arguments.
        donate: The positions of the arguments whose memory the results may take.
        serial: Whether it works on one item at a time.

    Returns:
        The compiled function, and whether several threads may call it at once.
    """
    if not devices.current().is_cpu:
        return jax.jit(function, donate_argnums=donate).lower(*like).compile(), True
    # It is not alone, since the batch's other threads have the other cores.
    compiled = compile_for_cpu(function, like, donate=donate, serial=serial, alone=False)
    return compiled, compiled.thread_safe


def array_kernel(function: Callable[..., ItemTree], samples: int) -> Kernel:
    """Make the kernel of a NumPy function that takes one array for each source.

    The function sees a block of items at a time, which fits in the cache if each item has so many
    `samples`.
    """
    items_per_block = max(int(BLOCK_BYTES / FLOAT64_BYTES / samples), FEWEST_ITEMS_PER_BLOCK)

    def work(chunk: ItemTree, check: Check) -> ItemTree:
        return in_pieces(lambda block: function(*block), chunk, items_per_block)

    return Kernel(work, capacity=BLOCKS_PER_CHUNK * items_per_block, thread_safe=True)


def length_of(items: ItemTree) -> int:
    """Count the items of a tree."""
    return len(jax.tree.leaves(items)[0])


def take(items: ItemTree, index: int | slice | Shaped[AnyArray, " chosen"]) -> ItemTree:
    """Select some items of a tree. An integer selects one, and drops the axis of the items."""
    return jax.tree.map(lambda array: array[index], items)


def put(items: ItemTree, chosen: Bool[np.ndarray, " items"], replacements: ItemTree) -> None:
    """Overwrite the `chosen` items of a tree in place."""
    for array, rows in zip(jax.tree.leaves(items), jax.tree.leaves(replacements), strict=True):
        array[chosen] = rows


def join(pieces: list[ItemTree]) -> ItemTree:
    """Join the items of several trees, end to end. A lone tree is not copied."""
    if len(pieces) == 1:
        return pieces[0]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *pieces)


def in_pieces(
    function: Callable[[ItemTree], ItemTree], items: ItemTree, most_items: int
) -> ItemTree:
    """Apply `function` to at most so many items at a time, and join the results."""
    results = []
    for start in range(0, length_of(items), most_items):
        piece = take(items, slice(start, start + most_items))
        results.append(function(piece))
    return join(results)


def pad(items: ItemTree, length: int) -> ItemTree:
    """Fill `items` up with zeros, to the one `length` that a kernel was compiled for."""

    def pad_array(array: Shaped[np.ndarray, "items ..."]) -> Shaped[np.ndarray, "length ..."]:
        if len(array) == length:
            return array
        zeros = np.zeros((length - len(array), *array.shape[1:]), array.dtype)
        return np.concatenate([array, zeros])

    return jax.tree.map(pad_array, items)


def equal_spans(start: int, stop: int, count: int) -> list[slice]:
    """Cut a range into `count` spans whose lengths differ by at most one."""
    edges = [start + (stop - start) * index // count for index in range(count + 1)]
    return [slice(left, right) for left, right in itertools.pairwise(edges)]
