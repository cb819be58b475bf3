"""Take the small arrays of a program apart into scalars, and into vectors of samples.

The program has been differentiated already. Its arrays have an axis for each order of derivative,
and most of their entries are zero or equal to others. Taken apart, only the distinct ones remain.
An operation that has no rule here gets its arrays whole, and runs unchanged.

The pass applies within the functions that `core.small_axes` has marked.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.typing import ArrayLike

from vbjax.core.small_axes import marked_limit
from vbjax.tracing.equations import (
    Atom,
    apply,
    aval_of,
    inner_program,
    interpret,
    run_program,
    scan_inputs,
)
from vbjax.tracing.rewrites.editing import Replacement, rewritten
from vbjax.tracing.rewrites.scalars import sums
from vbjax.tracing.rewrites.scalars.entries import Entries, GraphArray, grid_of, is_divisible
from vbjax.tracing.rewrites.scalars.graph import Graph, Node, TooLargeError, needed_by
from vbjax.tracing.rewrites.scalars.shape_rules import RULES, Operation

MOST_OPERATIONS = 1600
"""A program that would have more operations stays as it is, since it would compile too slowly."""

MOST_ARRAY_OPERATIONS = 160
"""A program that would have more sums, cuts and other uses of whole arrays would gain nothing."""

MOST_UNROLLED = 6
"""A loop of more steps than this stays a loop."""

_ARRAY_OPERATIONS = ("sum", "entry", "equation")


def rule(equation: core.JaxprEqn) -> Replacement | None:
    """What replaces the call of a marked function, or None for any other equation."""
    limit = marked_limit(equation)
    if not limit:
        return None
    return partial(_run_on_scalars, equation.params["jaxpr"], limit)


def _run_on_scalars(program: core.ClosedJaxpr, limit: int, *arguments: ArrayLike) -> list[Array]:
    """The results of `program`, with its axes of up to `limit` entries taken apart if that pays."""
    results = _result_nodes(program, limit, arguments)
    if results is None:
        # Marked functions within it may still be small enough.
        return run_program(rewritten(program, rule), arguments)
    return sums.evaluate(results)


def _result_nodes(
    program: core.ClosedJaxpr, limit: int, arguments: Sequence[ArrayLike]
) -> list[Node] | None:
    """A program's results as the nodes of a graph, or None if it should stay as it is."""
    # The graph keeps only what the results need, so it would lose a call that has an effect.
    if program.effects:
        return None
    reader = _Reader(limit)
    avals = map(aval_of, program.jaxpr.invars)
    try:
        inputs = [reader.given(array, aval) for array, aval in zip(arguments, avals, strict=True)]
        results = [result.whole() for result in reader.read(program, inputs)]
    except TooLargeError:
        return None

    nodes = needed_by(results)
    on_arrays = [node for node in nodes if node.name in _ARRAY_OPERATIONS]
    if len(nodes) > MOST_OPERATIONS or len(on_arrays) > MOST_ARRAY_OPERATIONS:
        return None
    return results


class _Reader:
    """Turns equations into the nodes of a graph. It traces nothing."""

    def __init__(self, limit: int) -> None:
        self.graph = Graph()
        self.limit = limit

    def read(self, program: core.ClosedJaxpr, inputs: Sequence[GraphArray]) -> list[GraphArray]:
        """The results of a program."""
        return interpret(program, inputs, self._read_constant, self._read_equation)

    def given(self, array: ArrayLike, aval: ShapedArray) -> GraphArray:
        """An array whose entries the graph does not know."""
        return self._array(aval, self.graph.given(array, aval.shape, aval.dtype))

    def _array(self, aval: ShapedArray, form: Node | Entries) -> GraphArray:
        return GraphArray(self.graph, self.limit, aval, form)

    def _read_constant(self, array: ArrayLike, atom: Atom) -> GraphArray:
        """A constant of the program. The entries of a small one are known, and can be folded."""
        aval = aval_of(atom)
        has_only_short_axes = grid_of(aval.shape, self.limit) == aval.shape
        is_small = has_only_short_axes and is_divisible(aval, self.limit)
        if isinstance(array, jax.core.Tracer) or not is_small:
            return self.given(array, aval)
        to_nodes = np.frompyfunc(partial(self.graph.constant, dtype=aval.dtype), 1, 1)
        return self._array(aval, np.asarray(to_nodes(np.asarray(array)), object))

    def _read_equation(self, equation: core.JaxprEqn, inputs: list[GraphArray]) -> list[GraphArray]:
        """The outputs of an equation."""
        inner_limit = marked_limit(equation)
        if inner_limit > self.limit:
            # This function takes longer axes apart than ours, so it gets a graph of its own.
            on_scalars = partial(_run_on_scalars, equation.params["jaxpr"], inner_limit)
            return self._on_whole_arrays(equation, inputs, on_scalars)
        inner = inner_program(equation)
        if inner is not None:
            return self.read(inner, inputs)
        if equation.primitive.name == "scan" and self._can_unroll(equation):
            return self._unroll(equation, inputs)

        outputs = self._on_entries(equation, inputs)
        if outputs is not None:
            return outputs
        return self._on_whole_arrays(equation, inputs, lambda *arrays: apply(equation, arrays))

    def _on_entries(
        self, equation: core.JaxprEqn, inputs: list[GraphArray]
    ) -> list[GraphArray] | None:
        """The outputs of an equation by its rule, or None if no rule can take it apart."""
        shape_rule = RULES.get(equation.primitive.name)
        if shape_rule is None or not all(array.is_divisible for array in inputs):
            return None
        avals = [aval_of(variable) for variable in equation.outvars]
        if not all(is_divisible(aval, self.limit) for aval in avals):
            return None

        shape = avals[0].shape
        operation = Operation(self.graph, equation, inputs, shape, grid_of(shape, self.limit))
        found = shape_rule(operation)
        if found is None:
            return None
        outputs = found if isinstance(found, list) else [found]
        # Where a result has no axes, NumPy gives the bare node in place of an array.
        return [
            self._array(aval, np.asarray(entries, object))
            for aval, entries in zip(avals, outputs, strict=True)
        ]

    def _on_whole_arrays(
        self, equation: core.JaxprEqn, inputs: list[GraphArray], compute: Callable[..., list[Array]]
    ) -> list[GraphArray]:
        """The outputs of an equation, which `compute` gives from its whole inputs."""
        wholes = [array.whole() for array in inputs]
        # One node holds the list of all outputs, and a further node picks each from it.
        listed = self.graph.node("equation", wholes, (), np.dtype(object), compute, id(equation))
        outputs = []
        for index, variable in enumerate(equation.outvars):
            aval = aval_of(variable)
            pick = itemgetter(index)
            node = self.graph.node("result", [listed], aval.shape, aval.dtype, pick, index)
            outputs.append(self._array(aval, node))
        return outputs

    def _can_unroll(self, equation: core.JaxprEqn) -> bool:
        """Whether a scan is a short loop that has only a carry, as `fori_loop` makes."""
        _, carry, scanned = scan_inputs(equation, equation.invars)
        is_short = equation.params["length"] <= min(self.limit, MOST_UNROLLED)
        stacks_outputs = len(equation.outvars) > len(carry)
        return is_short and not scanned and not stacks_outputs

    def _unroll(self, equation: core.JaxprEqn, inputs: list[GraphArray]) -> list[GraphArray]:
        """The last carry of a loop, with its steps written out."""
        constants, carry, _ = scan_inputs(equation, inputs)
        for _step in range(equation.params["length"]):
            carry = self.read(equation.params["jaxpr"], [*constants, *carry])
        return carry
