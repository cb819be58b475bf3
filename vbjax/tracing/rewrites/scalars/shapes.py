"""What the operations that move or add up entries do to an array that was taken apart.

Each rule gets the equation, its inputs and the shape of its result's entries. It gives those
entries, or None if it would have to cut or join the axis of samples.
"""

from collections.abc import Callable, Iterable
from functools import partial
from types import EllipsisType
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from vbjax.tracing.rewrites.scalars.entries import Value
from vbjax.tracing.rewrites.scalars.entrywise import operate, total
from vbjax.tracing.rewrites.scalars.graph import Graph

Shape = tuple[int, ...]
MOST_PRODUCTS = 4096
MOST_SUMS = 256
"""A matrix product stays whole if it has more scalar products, or more sums over the samples."""


def _broadcast(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    axes = equation.params["broadcast_dimensions"]
    shape = [1] * len(grid)
    for axis, length in zip(axes, inputs[0].grid, strict=True):
        shape[axis] = length
    return inputs[0].entries().transpose(np.argsort(axes)).reshape(shape)


def _reshape(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    def around_samples(shape: Shape, grid: Shape) -> list[tuple[int, int]]:
        long = [axis for axis in range(len(shape)) if shape[axis] != grid[axis]]
        return [(int(np.prod(shape[:axis])), shape[axis]) for axis in long]

    (value,) = inputs
    before = around_samples(value.shape, value.grid)
    after = around_samples(_result_shape(equation), grid)
    if before != after or equation.params.get("dimensions") not in (None, ()):
        return None
    return value.entries().reshape(grid)


def _squeeze(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    return inputs[0].entries().reshape(grid)


def _transpose(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    return inputs[0].entries().transpose(equation.params["permutation"])


def _slice(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    (value,) = inputs
    if not _keeps_samples(equation, value):
        return None
    options = equation.params
    strides = options["strides"] or [1] * len(grid)
    spans = map(slice, options["start_indices"], options["limit_indices"], strides)
    return value.entries()[_window(spans)]


def _dynamic_slice(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    value, *indices = inputs
    starts = [index.entries().item().constant for index in indices]
    if any(start is None for start in starts) or not _keeps_samples(equation, value):
        return None
    starts = list(np.clip(starts, 0, np.subtract(value.grid, grid)))
    return value.entries()[_window(map(slice, starts, np.add(starts, grid)))]


def _concatenate(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    axis = equation.params["dimension"]
    if grid[axis] != _result_shape(equation)[axis]:
        return None
    return np.concatenate([value.entries() for value in inputs], axis)


def _stack(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    axis = equation.params["axis"]
    if grid[axis] != len(inputs):
        return None
    return np.stack([value.entries() for value in inputs], axis)


def _split(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    axis = equation.params["axis"]
    if axis in inputs[0].long:
        return None
    return np.split(inputs[0].entries(), np.cumsum(equation.params["sizes"])[:-1], axis)


def _unstack(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    axis = equation.params["axis"]
    if axis in inputs[0].long:
        return None
    return list(np.moveaxis(inputs[0].entries(), axis, 0))


def _pad(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    value, filling = inputs
    margins = equation.params["padding_config"]
    shape = _result_shape(equation)
    for axis, margin in enumerate(margins):
        if min(margin) < 0 or (any(margin) and grid[axis] != shape[axis]):
            return None
    padded = np.full(grid, filling.entries()[()], object)
    spans = [
        slice(low, n - high, gap + 1) for n, (low, high, gap) in zip(grid, margins, strict=True)
    ]
    padded[_window(spans)] = value.entries()
    return padded


def _iota(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    axis = equation.params["dimension"]
    if grid[axis] != _result_shape(equation)[axis]:
        return None
    counts = [graph.constant(i, equation.params["dtype"]) for i in range(grid[axis])]
    return np.array(counts, object)[np.indices(grid)[axis]]


def _sum(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    (value,) = inputs
    axes = equation.params["axes"]
    entries = np.moveaxis(value.entries(), axes, range(-len(axes), 0))
    return _totals(graph, entries.reshape(*grid, -1), _summed_samples(value, axes))


def _fold(name: str, graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    """A reduction by the operation `name`, such as a maximum."""
    (value,) = inputs
    axes = equation.params["axes"]
    if _summed_samples(value, axes) is not None:
        return None
    entries = np.moveaxis(value.entries(), axes, range(-len(axes), 0)).reshape(*grid, -1)
    combine = np.frompyfunc(lambda *nodes: operate(graph, name, nodes, value.dtype), 2, 1)
    return combine.reduce(entries, axis=-1)


def _dot(graph: Graph, equation: JaxprEqn, inputs: list[Value], grid: Shape) -> Any:
    summed, paired = equation.params["dimension_numbers"]
    dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    length = _summed_samples(inputs[0], summed[0])
    if any(value.dtype != dtype for value in inputs) or dtype.kind == "b":
        return None
    terms = np.prod([inputs[0].grid[axis] for axis in summed[0]])
    if np.prod(grid) * terms > (MOST_PRODUCTS if length is None else MOST_SUMS):
        return None

    def as_matrices(side: int) -> np.ndarray:
        """The axes: paired, free, summed."""
        entries = inputs[side].entries()
        free = [a for a in range(entries.ndim) if a not in (*summed[side], *paired[side])]
        groups = paired[side], free, summed[side]
        sizes = [int(np.prod([entries.shape[a] for a in group])) for group in groups]
        return entries.transpose([a for group in groups for a in group]).reshape(sizes)

    multiply = np.frompyfunc(lambda *nodes: operate(graph, "mul", nodes, dtype), 2, 1)
    products = multiply(as_matrices(0)[:, :, None], as_matrices(1)[:, None])
    return _totals(graph, products.reshape(*grid, -1), length)


def _totals(graph: Graph, terms: np.ndarray, length: int | None) -> np.ndarray:
    totals = np.empty(terms.shape[:-1], object)
    for index in np.ndindex(totals.shape):
        totals[index] = total(graph, list(terms[index]), length)
    return totals


def _window(spans: Iterable[slice]) -> tuple[slice | EllipsisType, ...]:
    """An index that gives an array even where there are no axes."""
    return (*spans, ...)


def _summed_samples(value: Value, axes: Any) -> int | None:
    """The number of samples, if their axis is among `axes`."""
    return next((value.shape[axis] for axis in value.long if axis in axes), None)


def _keeps_samples(equation: JaxprEqn, value: Value) -> bool:
    return all(_result_shape(equation)[axis] == value.shape[axis] for axis in value.long)


def _result_shape(equation: JaxprEqn) -> Shape:
    return equation.outvars[0].aval.shape  # type: ignore[attr-defined]


RULES: dict[str, Callable[[Graph, JaxprEqn, list[Value], Shape], Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "concatenate": _concatenate,
    "stack": _stack,
    "split": _split,
    "unstack": _unstack,
    "pad": _pad,
    "iota": _iota,
    "reduce_sum": _sum,
    "reduce_max": partial(_fold, "max"),
    "reduce_min": partial(_fold, "min"),
    "reduce_and": partial(_fold, "and"),
    "reduce_or": partial(_fold, "or"),
    "dot_general": _dot,
}
