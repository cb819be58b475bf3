"""A straight-line program as a graph, in which equal operations are one node.

Nodes cost microseconds, where tracing an operation costs a hundred. So a pass can build many, and
trace only those that the results need.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

MOST_NODES = 30_000


class TooLargeError(Exception):
    """The graph would take longer to compile than it could save."""


@dataclass(eq=False, slots=True)
class Node:
    """A value: `compute` of the values of its `inputs`. A `constant` is a number known already."""

    name: str
    inputs: tuple["Node", ...]
    shape: tuple[int, ...]
    dtype: Any
    compute: Callable[..., Any]
    number: int
    constant: Any = None


class Graph:
    """The nodes of one program, each after its inputs."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def node(
        self,
        name: str,
        inputs: Sequence[Node],
        shape: tuple[int, ...],
        dtype: Any,
        compute: Callable[..., Any],
        settings: Hashable = None,
    ) -> Node:
        """The node of an operation. `settings` tell it from others of that name and inputs."""
        key = name, dtype, settings, *inputs
        if key not in self._nodes:
            if len(self._nodes) > MOST_NODES:
                raise TooLargeError
            self._nodes[key] = Node(name, tuple(inputs), shape, dtype, compute, len(self._nodes))
        return self._nodes[key]

    def given(self, value: Any, shape: tuple[int, ...], dtype: Any) -> Node:
        """The node of a value from outside."""
        return self.node("given", (), shape, dtype, lambda: value, len(self._nodes))

    def constant(self, value: Any, dtype: Any) -> Node:
        """The node of a number."""
        number = np.asarray(value).astype(dtype)[()]
        node = self.node("constant", (), (), dtype, lambda: number, number.tobytes())
        node.constant = number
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
