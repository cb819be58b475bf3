"""Take the sums over the samples that are ready together in one pass.

A Hessian is dozens of sums of products of the same few terms. In one variadic reduction each term
is computed once, in a register, and no array lies in between.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from vbjax.tracing.rewrites.scalars.graph import Node, needed_by


def evaluate(results: Sequence[Node]) -> list[Any]:
    """The values of these nodes. A sum waits for all others that do not depend on it."""
    values: dict[Node, Any] = {}
    for nodes in _rounds(needed_by(results)):
        _take_sums([node for node in nodes if node.name == "sum"], values)
        for node in nodes:
            if node.name != "sum":
                values[node] = node.compute(*(values[before] for before in node.inputs))
    return [values[node] for node in results]


def _rounds(nodes: Sequence[Node]) -> list[list[Node]]:
    """The nodes, grouped by how many sums lie before them. A round begins with its sums."""
    grouped: dict[int, list[Node]] = defaultdict(list)
    round_of: dict[Node, int] = {}
    for node in nodes:
        latest = max((round_of[before] for before in node.inputs), default=0)
        round_of[node] = latest + 1 if node.name == "sum" else latest
        grouped[round_of[node]].append(node)
    return [grouped[number] for number in sorted(grouped)]


def _take_sums(sums: Sequence[Node], values: dict[Node, Any]) -> None:
    """Add the values of these sums to `values`, with one pass for each length and type."""
    alike: dict[Any, list[Node]] = defaultdict(list)
    for node in sums:
        alike[node.inputs[0].shape, node.dtype].append(node)
    for group in alike.values():
        totals = sum_together(*(values[node.inputs[0]] for node in group))
        values.update(zip(group, totals, strict=True))


def sum_together(*terms: jax.Array) -> Sequence[jax.Array]:
    """The sum of each vector. All have one length and one type."""

    def add(these: Sequence[jax.Array], those: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        return tuple(map(jax.lax.add, these, those))

    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    return jax.lax.reduce(terms, zeros, add, (0,))
