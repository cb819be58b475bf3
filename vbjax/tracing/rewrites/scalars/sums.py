"""Trace a graph, and take in one pass the sums over the samples that are ready together.

A Hessian is dozens of sums of products of the same few terms. In one variadic reduction each term
is computed once, in a register, and no array lies in between.
"""

from collections import defaultdict
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import Shaped

from vbjax.core.types import AnyArray, Shape
from vbjax.tracing.rewrites.scalars.graph import Node, needed_by


def evaluate(results: Sequence[Node]) -> list[Array]:
    """The values of these nodes. A sum waits for all others that do not depend on it."""
    values: dict[Node, Array] = {}
    for nodes in _rounds(needed_by(results)):
        # The sums of a round read only earlier rounds, and its other nodes may read the sums.
        _take_sums([node for node in nodes if node.name == "sum"], values)
        for node in nodes:
            if node.name != "sum":
                values[node] = node.compute(*(values[operand] for operand in node.inputs))
    return [values[node] for node in results]


def _rounds(nodes: Sequence[Node]) -> list[list[Node]]:
    """The nodes, grouped by how many sums lie on the longest way to them, themselves included."""
    grouped: dict[int, list[Node]] = defaultdict(list)
    round_of: dict[Node, int] = {}
    for node in nodes:
        latest = max((round_of[operand] for operand in node.inputs), default=0)
        round_of[node] = latest + 1 if node.name == "sum" else latest
        grouped[round_of[node]].append(node)
    return [grouped[number] for number in sorted(grouped)]


def _take_sums(sums: Sequence[Node], values: dict[Node, Array]) -> None:
    """Add the values of these sums to `values`, with one pass for each length and type."""
    groups: dict[tuple[Shape, np.dtype], dict[Node, Array]] = defaultdict(dict)
    for node in sums:
        (vector,) = node.inputs
        groups[vector.shape, node.dtype][node] = values[vector]
    for vector_by_sum in groups.values():
        totals = sum_together(*vector_by_sum.values())
        values.update(zip(vector_by_sum, totals, strict=True))


def sum_together(*vectors: Shaped[AnyArray, " samples"]) -> Sequence[Shaped[Array, ""]]:
    """The sum of each vector, in one reduction. All have one length and one type."""

    def add(these: Sequence[Array], those: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(map(jax.lax.add, these, those))

    zeros = (np.zeros((), vectors[0].dtype),) * len(vectors)
    return jax.lax.reduce(vectors, zeros, add, (0,))
