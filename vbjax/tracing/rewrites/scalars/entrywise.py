"""Make the nodes of operations on single entries, and do those on known numbers at once.

Most entries of a derivative's arrays are zeros and ones. Folding these away is what tells which
terms depend on which parameter.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from vbjax.core.types import AnyArray, Shape
from vbjax.tracing.rewrites import elementary
from vbjax.tracing.rewrites.scalars.graph import Graph, Node

PRIMITIVES = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge
    gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
"""The primitives that work on each entry by itself."""

SHORTEST_VECTOR = 4
"""From this many samples on, an elementary function is replaced by arithmetic that vectorises."""

# The operations that are done at once if all their inputs are known.
_IN_NUMPY: dict[str, Callable[..., ArrayLike]] = {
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
    # `Graph.constant` does the conversion.
    "convert_element_type": lambda x: x,
}
# The operations that need no equation, so that other rules can make them too.
_IN_LAX: dict[str, Callable[..., Array]] = {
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
_COMMUTATIVE = ("add", "mul")


def operate(
    graph: Graph,
    name: str,
    inputs: Sequence[Node],
    dtype: np.dtype,
    compute: Callable[..., Array] | None = None,
    settings: Hashable = None,
    zeros_absorb: bool = True,
) -> Node:
    """The node of one operation on scalars and vectors of samples.

    Args:
        graph: The graph that gets the node.
        name: The name of the primitive.
        inputs: Its operands.
        dtype: The type of its result.
        compute: The operation itself. Plain arithmetic on one type does not need it.
        settings: What tells `compute` from other operations of this name.
        zeros_absorb: Whether zero times anything is zero, even times NaN.
    """
    # This is the addition that autodiff writes.
    if name == "add_any":
        name = "add"
    if name in _IN_NUMPY and all(_can_fold(node, dtype) for node in inputs):
        # XLA does not warn of an overflow or a NaN either.
        with np.errstate(all="ignore"):
            return graph.constant(_IN_NUMPY[name](*(node.constant for node in inputs)), dtype)
    existing = _input_with_same_value(name, inputs, zeros_absorb)
    if existing is not None and existing.dtype == dtype:
        return existing

    # The result is a vector if any input is one.
    shape = max(node.shape for node in inputs)
    if name in _COMMUTATIVE:
        # In a fixed order, a × b and b × a are one node.
        inputs = sorted(inputs, key=lambda node: node.number)
    if name in _IN_LAX and all(node.dtype == dtype for node in inputs):
        return graph.node(name, inputs, shape, dtype, _IN_LAX[name])

    assert compute is not None
    if name in elementary.FUNCTIONS and _are_vectors_of_doubles(inputs, shape):
        compute = partial(_call_broadcast, shape, jax.jit(elementary.FUNCTIONS[name]))
    elif name in ("select_n", "clamp"):
        # Unlike arithmetic, these do not take a scalar in place of each of their operands.
        compute = partial(_call_broadcast, shape, compute)
    return graph.node(name, inputs, shape, dtype, compute, settings)


def power(graph: Graph, base: Node, exponent: int) -> Node:
    """The node of a whole power, as products, by repeated squaring."""
    one = graph.constant(1, base.dtype)
    if exponent < 0:
        return operate(graph, "div", [one, power(graph, base, -exponent)], base.dtype)
    if exponent == 0:
        return one
    root = power(graph, base, exponent // 2)
    square = operate(graph, "mul", [root, root], base.dtype)
    if exponent % 2 == 0:
        return square
    return operate(graph, "mul", [square, base], base.dtype)


def total(graph: Graph, terms: Sequence[Node], sample_count: int | None) -> Node:
    """The node of the sum of `terms`, and then over the samples, unless `sample_count` is None."""
    result, *others = terms
    for term in others:
        result = operate(graph, "add", [result, term], term.dtype)
    if sample_count is None:
        return result
    if not result.shape:
        # The scalar stands for all the samples.
        count = graph.constant(sample_count, result.dtype)
        return operate(graph, "mul", [result, count], result.dtype)
    return graph.node("sum", [result], (), result.dtype, jnp.sum)


def _can_fold(node: Node, dtype: np.dtype) -> bool:
    """Whether a node is a known number, on which NumPy gives the result of `dtype` that XLA would.

    They differ on a float that no such integer can hold.
    """
    if node.constant is None:
        return False
    if node.dtype.kind == "f" and dtype.kind == "i":
        return abs(node.constant.item()) < np.iinfo(dtype).max
    return True


def _input_with_same_value(name: str, inputs: Sequence[Node], zeros_absorb: bool) -> Node | None:
    """The input that the operation gives back unchanged but for its type, if there is one."""
    # The program has been differentiated already, so `stop_gradient` does nothing.
    if name in ("copy", "stop_gradient", "convert_element_type"):
        (operand,) = inputs
        return operand
    if name == "select_n":
        choice, *cases = inputs
        if choice.constant is not None:
            return cases[int(choice.constant.item())]
        return cases[0] if len(set(cases)) == 1 else None
    if name not in ("add", "sub", "mul", "div"):
        return None

    left, right = inputs
    if name in ("add", "sub") and _equals(right, 0):
        return left
    if name == "add" and _equals(left, 0):
        return right
    if name in ("mul", "div") and (_equals(right, 1) or (zeros_absorb and _equals(left, 0))):
        return left
    if name == "mul" and (_equals(left, 1) or (zeros_absorb and _equals(right, 0))):
        return right
    return None


def _equals(node: Node, number: int) -> bool:
    """Whether a node is known to be this number."""
    return node.constant is not None and bool(node.constant == number)


def _are_vectors_of_doubles(inputs: Sequence[Node], shape: Shape) -> bool:
    """Whether the inputs are float64, and broadcast to a `shape` that is worth vectorising."""
    is_long_enough = any(length >= SHORTEST_VECTOR for length in shape)
    return is_long_enough and all(node.dtype == np.float64 for node in inputs)


def _call_broadcast(shape: Shape, function: Callable[..., Array], *values: AnyArray) -> Array:
    """Call a function, with the scalars among its operands broadcast to `shape`."""
    operands = [value if value.shape == shape else lax.broadcast(value, shape) for value in values]
    return function(*operands)
