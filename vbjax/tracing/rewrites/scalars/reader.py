"""Take the small arrays of a program apart into scalars, and into vectors of samples.

The program has been differentiated already. Its arrays have an axis for each order of derivative,
and most of their entries are zero or equal to others. Taken apart, only the distinct ones remain.
An operation that has no rule here gets its arrays whole, and runs unchanged.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from vbjax.core.small_axes import marked_limit
from vbjax.tracing.equations import apply, inner_program, rewritten
from vbjax.tracing.rewrites import sums
from vbjax.tracing.rewrites.scalars import entrywise
from vbjax.tracing.rewrites.scalars.entries import Value, grid_of, is_divisible
from vbjax.tracing.rewrites.scalars.graph import Graph, Node, TooLargeError, needed_by
from vbjax.tracing.rewrites.scalars.shapes import RULES

MOST_OPERATIONS = 1600
MOST_CROSSINGS = 160
"""A program stays as it is if it would have more operations, and so take too long to compile, or
more sums and cuts of whole arrays, and so gain nothing."""
MOST_UNROLLED = 6


def rule(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """What replaces the call of a marked function, or None for any other equation."""
    if not (limit := marked_limit(equation)):
        return None
    return partial(on_scalars, equation.params["jaxpr"], limit)


def on_scalars(program: core.ClosedJaxpr, limit: int, *arguments: Any) -> Sequence[Any]:
    """The results of `program`, with its axes of up to `limit` entries taken apart."""
    reader = _Reader(limit)
    try:
        inputs = list(map(reader.given, arguments, program.in_avals))
        return _evaluate(program, [value.whole() for value in reader.read(program, inputs)])
    except TooLargeError:
        return core.jaxpr_as_fun(rewritten(program, rule))(*arguments)


def _evaluate(program: core.ClosedJaxpr, results: list[Node]) -> list[Any]:
    nodes = needed_by(results)
    crossings = sum(node.name in ("sum", "entry", "equation") for node in nodes)
    # The graph keeps only what the results need, so it would lose a call that has an effect.
    if program.effects or len(nodes) > MOST_OPERATIONS or crossings > MOST_CROSSINGS:
        raise TooLargeError
    return sums.evaluate(results)


class _Reader:
    """Turns equations into the nodes of a graph."""

    def __init__(self, limit: int) -> None:
        self.graph = Graph()
        self.limit = limit

    def value(self, aval: Any, form: Node | np.ndarray) -> Value:
        return Value(self.graph, self.limit, aval.shape, aval.dtype, form)

    def given(self, array: Any, aval: Any) -> Value:
        return self.value(aval, self.graph.given(array, aval.shape, aval.dtype))

    def known(self, array: Any, aval: Any) -> Value:
        """A constant of the program. The entries of a small one can be folded."""
        if isinstance(array, jax.core.Tracer) or not self._is_small(aval):
            return self.given(array, aval)
        constant = np.frompyfunc(partial(self.graph.constant, dtype=aval.dtype), 1, 1)
        return self.value(aval, np.asarray(constant(np.asarray(array)), object))

    def read(self, program: core.ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = program.jaxpr
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, array in zip(jaxpr.constvars, program.consts, strict=True):
            values[variable] = self.known(array, variable.aval)

        def look_up(atom: Any) -> Value:
            if isinstance(atom, core.Literal):
                return self.known(atom.val, atom.aval)
            return values[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, [look_up(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [look_up(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if (limit := marked_limit(equation)) > self.limit:
            return self._whole(
                equation, inputs, partial(on_scalars, equation.params["jaxpr"], limit)
            )
        if (inner := inner_program(equation)) is not None:
            return self.read(inner, inputs)
        if name == "scan" and self._can_unroll(equation):
            return self._unrolled(equation, inputs)

        avals: list[Any] = [variable.aval for variable in equation.outvars]
        shape_rule = _entrywise if name in entrywise.NAMES else RULES.get(name)
        divisible = all(value.is_divisible for value in inputs) and all(
            is_divisible(aval.shape, aval.dtype, self.limit) for aval in avals
        )
        if shape_rule is not None and divisible:
            grids = shape_rule(self.graph, equation, inputs, grid_of(avals[0].shape, self.limit))
            if grids is not None:
                grids = grids if equation.primitive.multiple_results else [grids]
                return list(map(self.value, avals, (np.asarray(grid, object) for grid in grids)))
        return self._whole(equation, inputs, lambda *arrays: apply(equation, arrays))

    def _whole(
        self, equation: core.JaxprEqn, inputs: list[Value], compute: Callable[..., Any]
    ) -> list[Value]:
        """The results of a function of whole arrays."""
        wholes = [value.whole() for value in inputs]
        results = self.graph.node("equation", wholes, (), None, compute, id(equation))
        avals: list[Any] = [variable.aval for variable in equation.outvars]
        return [
            self.value(a, self._result(results, i, a.shape, a.dtype)) for i, a in enumerate(avals)
        ]

    def _result(self, results: Node, index: int, shape: tuple[int, ...], dtype: Any) -> Node:
        return self.graph.node("result", [results], shape, dtype, lambda all_: all_[index], index)

    def _is_small(self, array: Any) -> bool:
        is_short = grid_of(array.shape, self.limit) == array.shape
        return is_short and is_divisible(array.shape, array.dtype, self.limit)

    def _can_unroll(self, equation: core.JaxprEqn) -> bool:
        """Whether this is a short loop over a count, as `fori_loop` makes."""
        options = equation.params
        carried = options["num_carry"]
        counts_only = len(equation.invars) == options["num_consts"] + carried
        is_short = options["length"] <= min(self.limit, MOST_UNROLLED)
        return is_short and counts_only and len(equation.outvars) == carried

    def _unrolled(self, equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
        constants = inputs[: equation.params["num_consts"]]
        carry = inputs[len(constants) :]
        for _ in range(equation.params["length"]):
            carry = self.read(equation.params["jaxpr"], [*constants, *carry])
        return carry


def _entrywise(graph: Graph, equation: core.JaxprEqn, inputs: list[Value], grid: Any) -> Any:
    aval: Any = equation.outvars[0].aval
    # A zero that the user wrote still passes NaN on. Those of autodiff come in arrays.
    zeros_absorb = not any(isinstance(atom, core.Literal) for atom in equation.invars)
    settings = repr(equation.params)

    def compute(*values: Any) -> Any:
        return apply(equation, values)[0]

    def one(*nodes: Node) -> Node:
        name = equation.primitive.name
        exponent = equation.params.get("y", 2)
        if name in ("square", "integer_pow") and (aval.dtype.kind == "f" or exponent >= 0):
            return entrywise.power(graph, nodes[0], exponent)
        return entrywise.operate(graph, name, nodes, aval.dtype, compute, settings, zeros_absorb)

    return np.frompyfunc(one, len(inputs), 1)(*(value.entries() for value in inputs))
