"""A straight-line program as a graph, in which equal operations are one node.

Nodes cost microseconds, where tracing an operation costs a hundred. So a pass can build many, and
trace only those that the results need.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from vbjax.core.types import Shape

MOST_NODES = 30_000


class TooLargeError(Exception):
    """The graph would take longer to compile than it could save."""


# Nodes are compared and hashed by identity, since the graph makes each operation only once.
@dataclass(eq=False, slots=True)
class Node:
    """An operation in a graph, and so the value that it gives.

    Attributes:
        name: The kind of operation, such as "mul" or "sum".
        inputs: The nodes whose values it reads.
        shape: The shape of its value.
        dtype: The type of its value.
        compute: Gives its value from those of its inputs. A value is an array, but that of an
            "equation" node is the list of the equation's outputs.
        number: Its place in the graph, which is after those of its inputs.
        constant: Its value, if that is a number that is known already.
    """

    name: str
    inputs: tuple["Node", ...]
    shape: Shape
    dtype: np.dtype
    compute: Callable[..., Any]
    number: int
    constant: np.generic | None = None


class Graph:
    """The nodes of one program, each after its inputs."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def node(
        self,
        name: str,
        inputs: Sequence[Node],
        shape: Shape,
        dtype: np.dtype,
        compute: Callable[..., object],
        settings: Hashable = None,
    ) -> Node:
        """The node of an operation, which is made only if the graph does not have it yet.

        Functions cannot be compared. So `settings` must tell the operation from all others that
        have the same name, type and inputs.

        Raises:
            TooLargeError: If the graph has more than `MOST_NODES` nodes.
        """
        key = (name, dtype, settings, *inputs)
        if key not in self._nodes:
            number = len(self._nodes)
            if number > MOST_NODES:
                raise TooLargeError
            self._nodes[key] = Node(name, tuple(inputs), shape, dtype, compute, number)
        return self._nodes[key]

    def given(self, value: ArrayLike, shape: Shape, dtype: np.dtype) -> Node:
        """A new node for a value from outside."""
        return self.node("given", (), shape, dtype, lambda: value, settings=len(self._nodes))

    def constant(self, value: ArrayLike, dtype: np.dtype) -> Node:
        """The node of a number."""
        scalar: np.generic = np.asarray(value).astype(dtype).flat[0]
        # By their bits, NaN equals itself and -0.0 is not 0.0.
        node = self.node("constant", (), (), dtype, lambda: scalar, settings=scalar.tobytes())
        node.constant = scalar
        return node


def needed_by(results: Sequence[Node]) -> list[Node]:
    """The results and all that they depend on, each after its inputs."""
    found = set(results)
    waiting = list(found)
    while waiting:
        for node in waiting.pop().inputs:
            if node not in found:
                found.add(node)
                waiting.append(node)
    return sorted(found, key=lambda node: node.number)
