"""Contrasts given as bare numbers, and the columns that those numbers are meant for."""

import heapq
import re
import warnings
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vbjax.core.validation import as_finite
from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import as_float, is_number
from vbjax.linear.contrasts.estimate import has_names


class Columns(NamedTuple):
    """A run's columns in the user's order: those given, those of interest, and all."""

    given: Sequence[str]
    interest: Sequence[str]
    every: Sequence[str]


def name_weights(title: str, given: Any, runs: Sequence[Columns]) -> Any:
    """The contrast, with each row of bare numbers turned into weights by name."""
    if isinstance(given, str):
        given = _typed_weights(given, runs) or given
    if has_names(given):
        return given
    if isinstance(given, list | tuple) and any(map(has_names, given)):
        return [name_weights(title, row, runs) for row in given]
    weights = np.asarray(as_finite(given, "The contrast"))
    if weights.ndim not in (1, 2) or not weights.size:
        raise InputError(f"It has shape {weights.shape}. Give a vector, or a matrix of rows.")
    names = _columns_for(title, np.atleast_2d(weights), runs)
    rows = [dict(zip(names, row, strict=True)) for row in np.atleast_2d(weights).tolist()]
    return rows[0] if weights.ndim == 1 else rows


def _typed_weights(text: str, runs: Sequence[Columns]) -> list[float] | list[list[float]] | None:
    """The numbers of text such as `0 1 -1` or `1 0; 0 1`, or None if it is a sum of names."""
    lines = [line.strip("[] \t") for line in re.split(r"[;\n]", text.replace("−", "-"))]
    cells = [re.split(r"\s*,\s+|\s+" if " " in line else r"[,\t]", line) for line in lines if line]
    if not cells or not all(len(row) > 1 and all(map(is_number, row)) for row in cells):
        return None
    rows = [[as_float(cell) for cell in row] for row in cells]
    # Where conditions are called 1 and 2, `2 -1` is their difference.
    numbered = {as_float(name) for run in runs for name in run.every if is_number(name)}
    are_signed = all(cell[0] in "+-" for row in cells for cell in row[1:])
    if are_signed and all(len(numbered & set(map(abs, row))) == len(row) for row in rows):
        return None
    if len({len(row) for row in rows}) > 1:
        raise InputError("Its rows differ in length. Give each a weight for every column.")
    return rows[0] if len(rows) == 1 else rows


def describe(rows: Sequence[Mapping[str, float]]) -> str:
    """Weights by name, as text."""
    return "; ".join(" ".join(f"{w:+g} × {name}" for name, w in row.items()) for row in rows)


def _columns_for(title: str, weights: np.ndarray, runs: Sequence[Columns]) -> list[str]:
    """The one list of columns that the weights follow in every run."""
    width = weights.shape[1]
    kinds = [[run.given for run in runs], [run.interest for run in runs]]
    kinds.append([run.every for run in runs])
    choices = [(merged_order(orders), orders) for orders in kinds]
    # Runs may differ in their drifts and confounds, so the weights may be written for one run.
    interest = {name for run in runs for name in run.interest}
    choices += [(list(own), orders) for orders in kinds for own in orders if interest <= set(own)]
    for names, orders in choices:
        if len(names) == width:
            used = {names[i] for i in np.flatnonzero(weights.any(axis=0))}
            _warn_of_other_orders(title, names, used, orders)
            return names
    given = choices[0][0]
    raise InputError(
        f"It has {width} weights, but there are {len(given)} columns: {listing(given)}. "
        "Give one weight for each, or write the contrast with names."
    )


def _warn_of_other_orders(
    title: str, names: list[str], used: set[str], orders: Sequence[Sequence[str]]
) -> None:
    """Warn if some run has one of the `used` columns elsewhere among those that it shares."""
    known = set(names)
    for order in orders:
        shared = known.intersection(order)
        ours = [name for name in names if name in shared]
        theirs = [name for name in order if name in shared]
        if any(a != b and a in used for a, b in zip(ours, theirs, strict=True)):
            warnings.warn(
                f"The runs order their columns differently. In every run, the weights of {title!r} "
                f"are taken as those of {listing(names)}. To be sure, write it with names.",
                FitWarning,
                stacklevel=2,
            )
            return


def merged_order(orders: Sequence[Sequence[str]]) -> list[str]:
    """All the names, in an order that every run agrees with, or else in the fullest run's order.

    >>> merged_order([["b", "z"], ["a", "z", "c"]])
    ['a', 'b', 'z', 'c']
    """
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for order in orders:
        for name in order:
            sorter.add(name)
        for earlier, later in pairwise(order):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        fullest_first = sorted(orders, key=len, reverse=True)
        return list(dict.fromkeys(name for order in fullest_first for name in order))
    names: list[str] = []
    ready: list[tuple[list[str], str]] = []
    while sorter.is_active():
        for name in sorter.get_ready():
            # Alphabetical, but a condition's derivatives and modulators stay beside it.
            heapq.heappush(ready, (re.split("_(?=x_|derivative|dispersion)", name), name))
        names.append(heapq.heappop(ready)[1])
        sorter.done(names[-1])
    return names
