"""The rule for each primitive: what it does to arrays that were taken apart.

A rule gives the entries of the result, or a list of them if the primitive has several results. It
gives None if it would have to cut or join the axis of samples. Most rules only move nodes about,
with NumPy's version of the same operation, and so add nothing to the graph.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from vbjax.core.types import Shape
from vbjax.tracing.equations import DotAxes, apply_single, aval_of, dot_axes
from vbjax.tracing.rewrites.scalars import entrywise
from vbjax.tracing.rewrites.scalars.entries import Entries, GraphArray
from vbjax.tracing.rewrites.scalars.graph import Graph, Node

# A matrix product stays whole if it has more scalar products, or more sums over the samples.
MOST_PRODUCTS = 4096
MOST_SUMS = 256


class Operation(NamedTuple):
    """An equation whose inputs and outputs can all be taken apart.

    Attributes:
        graph: The graph that gets any new nodes.
        equation: The equation.
        inputs: Its inputs.
        shape: The shape of its first result.
        grid: The shape of that result's entries.
    """

    graph: Graph
    equation: core.JaxprEqn
    inputs: list[GraphArray]
    shape: Shape
    grid: Shape

    @property
    def params(self) -> dict[str, Any]:
        """The parameters of the equation."""
        return self.equation.params

    @property
    def operand(self) -> GraphArray:
        """The first input."""
        return self.inputs[0]

    @property
    def dtype(self) -> np.dtype:
        """The type of the first result."""
        return aval_of(self.equation.outvars[0]).dtype

    def is_long(self, axis: int) -> bool:
        """Whether this axis of the result is that of the samples."""
        return self.grid[axis] != self.shape[axis]

    def keeps_samples(self) -> bool:
        """Whether the result of a slice has all the samples of its operand."""
        return all(self.shape[axis] == self.operand.shape[axis] for axis in self.operand.long_axes)


def _each_entry(operation: Operation) -> Entries:
    """The rule of all `entrywise.PRIMITIVES`."""
    graph = operation.graph
    equation = operation.equation
    name = equation.primitive.name
    dtype = operation.dtype
    operands = [array.entries() for array in operation.inputs]

    if name in ("square", "integer_pow"):
        exponent = 2 if name == "square" else operation.params["y"]
        if dtype.kind == "f" or exponent >= 0:
            to_power = partial(entrywise.power, graph, exponent=exponent)
            return np.asarray(np.frompyfunc(to_power, 1, 1)(*operands), object)

    # A zero that the user wrote still passes NaN on. Those of autodiff come in arrays.
    zeros_absorb = not any(isinstance(atom, core.Literal) for atom in equation.invars)
    settings = repr(operation.params)

    def compute(*values: ArrayLike) -> Array:
        return apply_single(equation, values)

    def on_nodes(*nodes: Node) -> Node:
        return entrywise.operate(graph, name, nodes, dtype, compute, settings, zeros_absorb)

    return np.asarray(np.frompyfunc(on_nodes, len(operands), 1)(*operands), object)


def _broadcast(operation: Operation) -> Entries:
    # The new axes get length 1 here. `GraphArray` broadcasts them to the grid.
    axes = operation.params["broadcast_dimensions"]
    shape = [1] * len(operation.grid)
    for axis, length in zip(axes, operation.operand.grid, strict=True):
        shape[axis] = length
    return operation.operand.entries().transpose(np.argsort(axes)).reshape(shape)


def _reshape(operation: Operation) -> Entries | None:
    operand = operation.operand
    before = _place_of_samples(operand.shape, operand.grid)
    after = _place_of_samples(operation.shape, operation.grid)
    also_transposes = operation.params.get("dimensions") not in (None, ())
    if before != after or also_transposes:
        return None
    return operand.entries().reshape(operation.grid)


def _place_of_samples(shape: Shape, grid: Shape) -> tuple[int, int] | None:
    """The size of the axes before that of the samples, and its own length, if there is one.

    A reshape that keeps both does not mix the samples with any other axis.
    """
    for axis, length in enumerate(shape):
        if length != grid[axis]:
            return math.prod(shape[:axis]), length
    return None


def _squeeze(operation: Operation) -> Entries:
    return operation.operand.entries().reshape(operation.grid)


def _transpose(operation: Operation) -> Entries:
    return operation.operand.entries().transpose(operation.params["permutation"])


def _slice(operation: Operation) -> Entries | None:
    if not operation.keeps_samples():
        return None
    params = operation.params
    strides = params["strides"] or [1] * len(operation.grid)
    spans = map(slice, params["start_indices"], params["limit_indices"], strides)
    return operation.operand.entries()[_window(spans)]


def _dynamic_slice(operation: Operation) -> Entries | None:
    """A slice whose starts are known numbers, as they are in an unrolled loop."""
    operand, *indices = operation.inputs
    wanted = [index.entries().item().constant for index in indices]
    if any(start is None for start in wanted) or not operation.keeps_samples():
        return None
    # As in XLA, a window that would leave the array is moved back into it.
    starts = np.clip(wanted, 0, np.subtract(operand.grid, operation.grid))
    stops = np.add(starts, operation.grid)
    return operand.entries()[_window(map(slice, starts, stops))]


def _concatenate(operation: Operation) -> Entries | None:
    axis = operation.params["dimension"]
    if operation.is_long(axis):
        return None
    return np.concatenate([array.entries() for array in operation.inputs], axis)


def _stack(operation: Operation) -> Entries | None:
    axis = operation.params["axis"]
    if operation.is_long(axis):
        return None
    return np.stack([array.entries() for array in operation.inputs], axis)


def _split(operation: Operation) -> list[Entries] | None:
    axis = operation.params["axis"]
    if axis in operation.operand.long_axes:
        return None
    ends = np.cumsum(operation.params["sizes"])
    return np.split(operation.operand.entries(), ends[:-1], axis)


def _unstack(operation: Operation) -> list[Entries] | None:
    axis = operation.params["axis"]
    if axis in operation.operand.long_axes:
        return None
    return list(np.moveaxis(operation.operand.entries(), axis, 0))


def _pad(operation: Operation) -> Entries | None:
    operand, fill = operation.inputs
    spans = []
    for axis, (low, high, gap) in enumerate(operation.params["padding_config"]):
        crops = min(low, high, gap) < 0
        pads_samples = operation.is_long(axis) and any((low, high, gap))
        if crops or pads_samples:
            return None
        spans.append(slice(low, operation.grid[axis] - high, gap + 1))
    padded = np.full(operation.grid, fill.entries().item(), object)
    padded[_window(spans)] = operand.entries()
    return padded


def _iota(operation: Operation) -> Entries | None:
    axis = operation.params["dimension"]
    if operation.is_long(axis):
        return None
    dtype = operation.params["dtype"]
    numbers = [operation.graph.constant(number, dtype) for number in range(operation.grid[axis])]
    return np.array(numbers, object)[np.indices(operation.grid)[axis]]


def _reduce_sum(operation: Operation) -> Entries:
    sample_count = _samples_among(operation.operand, operation.params["axes"])
    return _totals(operation.graph, _reduced_axes_last(operation), sample_count)


def _reduce_by(name: str, operation: Operation) -> Entries | None:
    """A reduction of short axes by the operation `name`, such as a maximum."""
    operand = operation.operand
    if _samples_among(operand, operation.params["axes"]) is not None:
        return None
    return _pairwise(operation.graph, name, operand.dtype).reduce(
        _reduced_axes_last(operation), axis=-1
    )


def _reduced_axes_last(operation: Operation) -> Entries:
    """The entries of a reduction's operand, in the result's grid with one more axis to reduce."""
    axes = operation.params["axes"]
    moved = np.moveaxis(operation.operand.entries(), axes, range(-len(axes), 0))
    return moved.reshape(*operation.grid, -1)


def _dot(operation: Operation) -> Entries | None:
    left, right = operation.inputs
    dtype = operation.dtype
    if left.dtype != dtype or right.dtype != dtype or dtype.kind == "b":
        return None
    left_axes, right_axes = dot_axes(operation.equation)
    sample_count = _samples_among(left, left_axes.summed)
    term_count = math.prod(left.grid[axis] for axis in left_axes.summed)
    most = MOST_PRODUCTS if sample_count is None else MOST_SUMS
    if math.prod(operation.grid) * term_count > most:
        return None

    # The axes of the products are: paired, free on the left, free on the right, and summed.
    lefts = _as_matrices(left, left_axes)[:, :, None, :]
    rights = _as_matrices(right, right_axes)[:, None, :, :]
    products = _pairwise(operation.graph, "mul", dtype)(lefts, rights)
    return _totals(operation.graph, products.reshape(*operation.grid, -1), sample_count)


def _as_matrices(array: GraphArray, axes: DotAxes) -> Entries:
    """The entries of an operand of a product, with three axes: paired, free and summed."""
    groups = (axes.paired, axes.free, axes.summed)
    shape = [math.prod(array.grid[axis] for axis in group) for group in groups]
    return array.entries().transpose(axes.paired + axes.free + axes.summed).reshape(shape)


def _pairwise(graph: Graph, name: str, dtype: np.dtype) -> np.ufunc:
    """The operation `name` on two nodes, as a NumPy function that broadcasts and reduces."""
    return np.frompyfunc(lambda *pair: entrywise.operate(graph, name, pair, dtype), 2, 1)


def _totals(graph: Graph, terms: Entries, sample_count: int | None) -> Entries:
    """The sums along the last axis, and then over the samples, unless `sample_count` is None."""
    totals = np.empty(terms.shape[:-1], object)
    for index in np.ndindex(totals.shape):
        totals[index] = entrywise.total(graph, list(terms[index]), sample_count)
    return totals


def _window(spans: Iterable[slice]) -> tuple[slice | EllipsisType, ...]:
    """An index that gives an array even where there are no axes."""
    return (*spans, ...)


def _samples_among(array: GraphArray, axes: Sequence[int]) -> int | None:
    """The number of samples if their axis is among `axes`, and otherwise None."""
    for axis in array.long_axes:
        if axis in axes:
            return array.shape[axis]
    return None


RULES: dict[str, Callable[[Operation], Entries | list[Entries] | None]] = {
    **dict.fromkeys(entrywise.PRIMITIVES, _each_entry),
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
    "reduce_sum": _reduce_sum,
    "reduce_max": partial(_reduce_by, "max"),
    "reduce_min": partial(_reduce_by, "min"),
    "reduce_and": partial(_reduce_by, "and"),
    "reduce_or": partial(_reduce_by, "or"),
    "dot_general": _dot,
}
"""The rules, by the name of their primitive."""
