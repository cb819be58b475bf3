"""Operations on single entries, with those on known numbers done at once.

Most entries of a derivative's arrays are zeros and ones. Folding these away is what tells which
terms depend on which parameter.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vbjax.tracing.rewrites import elementary
from vbjax.tracing.rewrites.scalars.graph import Graph, Node

NAMES = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge
    gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
"""The primitives that work on each entry by itself."""

_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "convert_element_type": lambda x: x,
}
_COMMUTATIVE = ("add", "mul")
_IN_LAX: dict[str, Callable[..., Any]] = {
    "add": lax.add,
    "sub": lax.sub,
    "mul": lax.mul,
    "div": lax.div,
    "neg": lax.neg,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}
SHORTEST_VECTOR = 4


def operate(
    graph: Graph,
    name: str,
    inputs: Sequence[Node],
    dtype: Any,
    compute: Callable[..., Any] | None = None,
    settings: Hashable = None,
    zeros_absorb: bool = True,
) -> Node:
    """The node of one operation on scalars and vectors of samples.

    If `zeros_absorb`, zero times anything is zero, even times NaN.
    """
    name = "add" if name == "add_any" else name
    if name in _IN_NUMPY and all(_can_fold(node, dtype) for node in inputs):
        with np.errstate(all="ignore"):
            return graph.constant(_IN_NUMPY[name](*(node.constant for node in inputs)), dtype)
    simpler = _simplified(graph, name, inputs, dtype, zeros_absorb)
    if simpler is not None and simpler.dtype == dtype:
        return simpler

    shape = max(node.shape for node in inputs)
    if name in _COMMUTATIVE:
        inputs = sorted(inputs, key=lambda node: node.number)
    if name in _IN_LAX and all(node.dtype == dtype for node in inputs):
        return graph.node(name, inputs, shape, dtype, _IN_LAX[name])
    assert compute is not None
    in_double = all(node.dtype == np.float64 for node in inputs)
    if name in elementary.FUNCTIONS and in_double and shape >= (SHORTEST_VECTOR,):
        compute = partial(_broadcasting, shape, jax.jit(elementary.FUNCTIONS[name]))
    elif name in ("select_n", "clamp"):
        compute = partial(_broadcasting, shape, compute)
    return graph.node(name, inputs, shape, dtype, compute, settings)


def _can_fold(node: Node, dtype: Any) -> bool:
    """Whether NumPy gives what XLA would. They differ on a float that no such integer can hold."""
    if node.constant is None:
        return False
    if node.dtype.kind == "f" and dtype.kind == "i":
        return abs(float(node.constant)) < np.iinfo(dtype).max
    return True


def _simplified(
    graph: Graph, name: str, inputs: Sequence[Node], dtype: Any, zeros_absorb: bool
) -> Node | None:
    """An existing node that has the operation's value, if there is one."""
    first, last = inputs[0], inputs[-1]
    if name in ("copy", "stop_gradient", "convert_element_type"):
        return first
    if name == "select_n" and first.constant is not None:
        return inputs[1 + int(first.constant)]
    if name == "select_n" and len(set(inputs[1:])) == 1:
        return last
    if name in ("add", "sub") and _is(last, 0):
        return first
    if name == "add" and _is(first, 0):
        return last
    if name in ("mul", "div") and (_is(last, 1) or (_is(first, 0) and zeros_absorb)):
        return first
    if name == "mul" and (_is(first, 1) or (_is(last, 0) and zeros_absorb)):
        return last
    return None


def power(graph: Graph, base: Node, exponent: int) -> Node:
    """A whole power, as products."""
    one = graph.constant(1, base.dtype)
    if exponent < 0:
        return operate(graph, "div", [one, power(graph, base, -exponent)], base.dtype)
    if exponent == 0:
        return one
    half = power(graph, base, exponent // 2)
    square = operate(graph, "mul", [half, half], base.dtype)
    return operate(graph, "mul", [square, base], base.dtype) if exponent % 2 else square


def total(graph: Graph, terms: Sequence[Node], length: int | None) -> Node:
    """The sum of `terms`, and then over the samples if these have a `length`."""
    result = terms[0]
    for term in terms[1:]:
        result = operate(graph, "add", [result, term], term.dtype)
    if length is None:
        return result
    if not result.shape:
        return operate(graph, "mul", [result, graph.constant(length, result.dtype)], result.dtype)
    return graph.node("sum", [result], (), result.dtype, jnp.sum)


def _is(node: Node, number: int) -> bool:
    return node.constant is not None and bool(node.constant == number)


def _broadcasting(shape: tuple[int, ...], function: Callable[..., Any], *values: Any) -> Any:
    return function(*(v if v.shape == shape else lax.broadcast(v, shape) for v in values))
