"""Hold an array of a graph in either of two forms: whole, or taken apart into entries.

An axis is *short* if its length is at most a `limit`, and otherwise *long*. An array can be taken
apart if it has at most one long axis, which is that of the samples. Its *entries* are a NumPy array
of nodes. The shape of that array, the *grid*, is 1 on the long axis, so each entry is a vector of
samples, or a scalar that stands for all of them.
"""

import math
from functools import partial
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jaxtyping import Shaped
from numpy.typing import NDArray

from vbjax.core.types import AnyArray, Shape
from vbjax.tracing.rewrites.scalars.graph import Graph, Node

MOST_ENTRIES = 4096
"""An array that would have more entries than this stays whole."""

Entries: TypeAlias = NDArray[np.object_]
"""An array of nodes."""


class GraphArray:
    """An array of a program, which makes the form that it lacks when that is asked for.

    Attributes:
        shape: The shape of the whole array.
        dtype: Its type.
        long_axes: The axes that are longer than the limit.
        grid: The shape of its entries.
        is_divisible: Whether it can be taken apart.
    """

    def __init__(self, graph: Graph, limit: int, aval: ShapedArray, form: Node | Entries) -> None:
        """Hold an array that is given as one node, or as entries that broadcast to its grid."""
        self.graph = graph
        self.shape: Shape = aval.shape
        self.dtype: np.dtype = aval.dtype
        self.long_axes = long_axes(aval.shape, limit)
        self.grid = grid_of(aval.shape, limit)
        self.is_divisible = is_divisible(aval, limit)
        self._whole: Node | None = None
        self._entries: Entries | None = None
        if isinstance(form, Node):
            self._whole = form
        else:
            self._entries = np.broadcast_to(form, self.grid)

    def entries(self) -> Entries:
        """The array taken apart."""
        if self._entries is None:
            self._entries = np.empty(self.grid, object)
            for index in np.ndindex(self.grid):
                self._entries[index] = self._cut_entry(index)
        return self._entries

    def whole(self) -> Node:
        """The array as one node."""
        if self._whole is None:
            self._whole = self._join_entries()
        return self._whole

    def _cut_entry(self, index: tuple[int, ...]) -> Node:
        """The node that cuts one entry from the whole array."""
        entry_shape = tuple(self.shape[axis] for axis in self.long_axes)
        if entry_shape == self.shape:
            return self.whole()
        stop = tuple(
            self.shape[axis] if axis in self.long_axes else start + 1
            for axis, start in enumerate(index)
        )
        cut = partial(_cut, index, stop, entry_shape)
        return self.graph.node("entry", [self.whole()], entry_shape, self.dtype, cut, index)

    def _join_entries(self) -> Node:
        """The node that puts the whole array together from its entries."""
        nodes: list[Node] = self.entries().ravel().tolist()
        first = nodes[0]
        if len(set(nodes)) == 1:
            if first.shape == self.shape:
                return first
            # One entry is broadcast, which is cheaper than joining its copies.
            nodes = [first]

        join = partial(_join, self.shape, self.long_axes)
        constants = [node.constant for node in nodes if node.constant is not None]
        if len(constants) < len(nodes):
            return self.graph.node("join", nodes, self.shape, self.dtype, join, (self.shape, ()))
        # Known numbers become one table. They are no inputs, and so count as no operations.
        table = partial(join, *constants)
        settings = (self.shape, tuple(nodes))
        return self.graph.node("join", [], self.shape, self.dtype, table, settings)


def long_axes(shape: Shape, limit: int) -> tuple[int, ...]:
    """The axes that have more than `limit` entries."""
    return tuple(axis for axis, length in enumerate(shape) if length > limit)


def grid_of(shape: Shape, limit: int) -> Shape:
    """The shape of an array's entries."""
    return tuple(1 if length > limit else length for length in shape)


def is_divisible(aval: ShapedArray, limit: int) -> bool:
    """Whether an array can be taken apart. It must hold flags, signed integers or floats."""
    # The type of a random key is none of NumPy's.
    is_plain = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "bif"
    entry_count = math.prod(grid_of(aval.shape, limit))
    return is_plain and len(long_axes(aval.shape, limit)) <= 1 and 0 < entry_count <= MOST_ENTRIES


def _cut(
    start: tuple[int, ...], stop: tuple[int, ...], shape: Shape, array: AnyArray
) -> Shaped[Array, "..."]:
    """The part of an array from `start` to `stop`, in the `shape` of an entry."""
    return lax.reshape(lax.slice(array, start, stop), shape)


def _join(shape: Shape, long: tuple[int, ...], *entries: AnyArray) -> Array:
    """An array of this `shape`, from all its entries in C order, or from one that fills it."""
    if len(entries) == 1:
        (entry,) = entries
        return lax.broadcast_in_dim(entry, shape, long if entry.shape else ())

    short = tuple(axis for axis in range(len(shape)) if axis not in long)
    short_shape = tuple(shape[axis] for axis in short)
    if all(isinstance(entry, np.generic) for entry in entries):
        table = np.array(entries).reshape(short_shape)
        return lax.broadcast_in_dim(table, shape, short)

    # Each entry becomes a row of samples. The samples are then last, and are moved to their axis.
    samples_shape = tuple(shape[axis] for axis in long)
    row_shape = (1, *samples_shape)
    rows = [
        lax.broadcast_in_dim(entry, row_shape, (1,) if entry.shape else ()) for entry in entries
    ]
    joined = lax.reshape(lax.concatenate(rows, 0), short_shape + samples_shape)
    if not long:
        return joined
    (sample_axis,) = long
    return jnp.moveaxis(joined, -1, sample_axis)
