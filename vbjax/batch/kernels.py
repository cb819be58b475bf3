"""A kernel: the work on one chunk of items, and the ways to make one."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from vbjax.batch import devices
from vbjax.tracing.compiling import compile_for_cpu

BLOCK_BYTES = 2.4e6
"""How much data a NumPy pass takes at a time: little enough to be read from memory only once, and
enough that threads seldom wait for each other's Python."""

Check = Callable[[], None]


class Kernel(NamedTuple):
    """`work(chunk, check)` gives a tree of arrays, items first, for up to `capacity` items.

    Long work calls `check()` often, which raises once the batch has been given up.
    """

    work: Callable[[Any, Check], Any]
    capacity: int
    thread_safe: bool


def compile_kernel(
    function: Callable[..., Any], *like: Any, donate: tuple[int, ...] = (), serial: bool = False
) -> tuple[Any, bool]:
    """Compile `function` for the current place, and tell whether threads may call it at once.

    A `serial` function works on one item at a time.
    """
    if not devices.current().is_cpu:
        return jax.jit(function, donate_argnums=donate).lower(*like).compile(), True
    compiled = compile_for_cpu(function, like, donate=donate, serial=serial, alone=False)
    return compiled, compiled.thread_safe


def array_kernel(function: Callable[..., Any], samples: int) -> Kernel:
    """The kernel of a NumPy function of the sources, which sees a cache-sized block at a time."""
    step = max(int(BLOCK_BYTES / 8 / samples), 16)
    return Kernel(lambda chunk, _: in_pieces(lambda a: function(*a), chunk, step), 8 * step, True)


def in_pieces(function: Callable[[Any], Any], items: Any, most: int) -> Any:
    """`function` of pieces of at `most` so many items of a tree, joined again."""
    count = len(jax.tree.leaves(items)[0])
    pieces = (slice(first, first + most) for first in range(0, count, most))
    return joined([function(take(items, piece)) for piece in pieces])


def joined(pieces: list[Any]) -> Any:
    """Trees with items first, end to end."""
    if len(pieces) == 1:
        return pieces[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def spans(start: int, stop: int, pieces: int) -> list[slice]:
    """A range cut into so many equal pieces."""
    edges = [start + (stop - start) * i // pieces for i in range(pieces + 1)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def take(items: Any, index: Any) -> Any:
    """Some items of a tree."""
    return jax.tree.map(lambda array: array[index], items)


def padded(items: Any, count: int) -> Any:
    """`items`, filled up with zeros to the one length that a kernel was compiled for."""

    def pad(array: np.ndarray) -> np.ndarray:
        if len(array) == count:
            return array
        return np.concatenate(
            [array, np.zeros((count - len(array), *array.shape[1:]), array.dtype)]
        )

    return jax.tree.map(pad, items)
