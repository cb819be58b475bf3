"""An array in either of two forms: whole, or as entries that are scalars or vectors of samples."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbjax.tracing.rewrites.scalars.graph import Graph, Node

MOST_ENTRIES = 4096


class Value:
    """An array of a program, which makes the form that it lacks when that is asked for.

    An axis is short if it has at most `limit` entries. An array can be taken apart if it has at
    most one other axis, the `long` one. Its `entries` are an array of nodes, of length 1 along
    that axis. A scalar among them stands for all the samples.
    """

    def __init__(
        self, graph: Graph, limit: int, shape: tuple[int, ...], dtype: Any, form: Node | np.ndarray
    ) -> None:
        self.graph = graph
        self.shape = shape
        self.dtype = dtype
        self.long = long_axes(shape, limit)
        self.grid = grid_of(shape, limit)
        self.is_divisible = is_divisible(shape, dtype, limit)
        self._whole = form if isinstance(form, Node) else None
        self._entries = None if isinstance(form, Node) else np.broadcast_to(form, self.grid)

    @property
    def is_apart(self) -> bool:
        """Whether the entries exist already, or cost nothing."""
        return self._entries is not None or math.prod(self.grid) == 1

    def entries(self) -> np.ndarray:
        """The array taken apart."""
        if self._entries is None:
            self._entries = np.empty(self.grid, object)
            for index in np.ndindex(self.grid):
                self._entries[index] = self._entry(index)
        return self._entries

    def whole(self) -> Node:
        """The array as one node."""
        if self._whole is None:
            nodes = list(self.entries().flat)
            if len(set(nodes)) == 1:
                nodes = nodes[:1]
            if nodes[0].shape == self.shape and len(nodes) == 1:
                return nodes[0]
            join = partial(_join, self.shape, self.long)
            if all(node.constant is not None for node in nodes):
                join = partial(join, *(node.constant for node in nodes))
                key, nodes = tuple(nodes), []
            else:
                key = ()
            settings = self.shape, key
            self._whole = self.graph.node("join", nodes, self.shape, self.dtype, join, settings)
        return self._whole

    def _entry(self, index: tuple[int, ...]) -> Node:
        shape = tuple(self.shape[axis] for axis in self.long)
        if shape == self.shape:
            return self.whole()
        stop = tuple(self.shape[a] if a in self.long else i + 1 for a, i in enumerate(index))

        def pick(array: Array) -> Array:
            return lax.reshape(lax.slice(array, index, stop), shape)

        return self.graph.node("entry", [self.whole()], shape, self.dtype, pick, index)


def long_axes(shape: tuple[int, ...], limit: int) -> tuple[int, ...]:
    """The axes that have more than `limit` entries."""
    return tuple(axis for axis, length in enumerate(shape) if length > limit)


def grid_of(shape: tuple[int, ...], limit: int) -> tuple[int, ...]:
    """The shape of an array's entries."""
    return tuple(1 if length > limit else length for length in shape)


def is_divisible(shape: tuple[int, ...], dtype: Any, limit: int) -> bool:
    """Whether an array of real numbers or flags can be taken apart."""
    is_plain = isinstance(dtype, np.dtype) and dtype.kind in "bif"
    count = math.prod(grid_of(shape, limit))
    return is_plain and len(long_axes(shape, limit)) <= 1 and 0 < count <= MOST_ENTRIES


def _join(shape: tuple[int, ...], long: tuple[int, ...], *entries: Any) -> Array:
    if len(entries) == 1:
        return lax.broadcast_in_dim(entries[0], shape, long if entries[0].shape else ())
    short = tuple(axis for axis in range(len(shape)) if axis not in long)
    if all(isinstance(entry, np.generic) for entry in entries):
        table = np.reshape(entries, [shape[axis] for axis in short])
        return lax.broadcast_in_dim(table, shape, short)
    samples = tuple(shape[axis] for axis in long)
    rows = [lax.broadcast_in_dim(e, (1, *samples), (1,) if e.shape else ()) for e in entries]
    joined = lax.reshape(lax.concatenate(rows, 0), (*(shape[axis] for axis in short), *samples))
    return jnp.moveaxis(joined, -1, long[0]) if long else joined
