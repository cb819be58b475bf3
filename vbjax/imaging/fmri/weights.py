"""Find the columns that a contrast of bare numbers is meant for.

The runs' designs may differ in their columns and in their order. So the numbers are turned into
weights by name once, and then mean the same in every run.
"""

import heapq
import re
import warnings
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.validation import as_finite
from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import as_float, is_number
from vbjax.imaging.fmri.design import Design
from vbjax.linear.contrasts.weights import has_names

ContrastLike: TypeAlias = "str | Mapping[str, float] | ArrayLike | Sequence[ContrastLike]"
"""A contrast as a user gives it: text, weights by name, bare numbers, or a list of such rows."""

_DERIVED_COLUMN = re.compile("_(?=x_|derivative|dispersion)")
"""Where a condition's name ends within the name of its modulator or derivative."""


class _Reading(NamedTuple):
    """One list of columns that bare numbers may be meant for.

    Attributes:
        names: The columns, in the order of the numbers.
        run_orders: The columns of that kind in each run, in that run's order.
    """

    names: list[str]
    run_orders: list[list[str]]


def name_weights(title: str, given: ContrastLike, designs: Sequence[Design]) -> ContrastLike:
    """Return the contrast with each row of bare numbers turned into weights by name."""
    if isinstance(given, str):
        given = _parse_numbers(given, designs) or given
    if has_names(given):
        return given
    if isinstance(given, list | tuple) and any(map(has_names, given)):
        return [name_weights(title, row, designs) for row in given]

    weights = np.asarray(as_finite(given, "The contrast"))
    if weights.ndim not in (1, 2) or not weights.size:
        raise InputError(f"It has shape {weights.shape}. Give a vector, or a matrix of rows.")
    matrix = np.atleast_2d(weights)
    names = _columns_for(title, matrix, designs)
    rows = [dict(zip(names, row, strict=True)) for row in matrix.tolist()]
    # A vector stays a t contrast, and a matrix an F contrast, even if it has only one row.
    return rows[0] if weights.ndim == 1 else rows


def is_bare(given: ContrastLike) -> bool:
    """Tell whether a contrast may not show which columns it means: numbers, or text of numbers."""
    if isinstance(given, str):
        return not any(map(str.isalpha, given))
    return not has_names(given)


def describe_weights(rows: Sequence[Mapping[str, float]]) -> str:
    """Return weights by name as text.

    >>> describe_weights([{"face": 1, "house": -1}, {"cat": 0.5}])
    '+1 × face -1 × house; +0.5 × cat'
    """
    texts = []
    for row in rows:
        texts.append(" ".join(f"{weight:+g} × {name}" for name, weight in row.items()))
    return "; ".join(texts)


def merged_order(orders: Sequence[Sequence[str]]) -> list[str]:
    """Return all the names, in an order that every run agrees with, or else in the fullest run's.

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
    except CycleError:  # the runs contradict one another
        fullest_first = sorted(orders, key=len, reverse=True)
        return list(dict.fromkeys(chain.from_iterable(fullest_first)))

    names: list[str] = []
    ready: list[tuple[list[str], str]] = []
    while sorter.is_active():
        # Where the runs leave the order open it is alphabetical, but a condition's derivatives and
        # modulators stay beside it.
        for name in sorter.get_ready():
            heapq.heappush(ready, (_DERIVED_COLUMN.split(name), name))
        _, first = heapq.heappop(ready)
        names.append(first)
        sorter.done(first)
    return names


def _parse_numbers(text: str, designs: Sequence[Design]) -> list[float] | list[list[float]] | None:
    """Return the numbers of text such as `0 1 -1` or `1 0; 0 1`, or None for a sum of names."""
    lines = [line.strip("[] \t") for line in re.split(r"[;\n]", text.replace("−", "-"))]
    cell_rows = [_split_cells(line) for line in lines if line]
    if not cell_rows:
        return None
    for cells in cell_rows:
        # A lone number can only be the name of a condition.
        if len(cells) < 2 or not all(map(is_number, cells)):
            return None

    names = {name for design in designs for name in design.names}
    numbered_columns = {as_float(name) for name in names if is_number(name)}
    if all(_is_sum_of_columns(cells, numbered_columns) for cells in cell_rows):
        return None
    if len({len(cells) for cells in cell_rows}) > 1:
        raise InputError("Its rows differ in length. Give each a weight for every column.")
    rows = [list(map(as_float, cells)) for cells in cell_rows]
    return rows[0] if len(rows) == 1 else rows


def _split_cells(line: str) -> list[str]:
    """Split a row of numbers into its cells."""
    # In a row with spaces, a comma that no space follows is a decimal mark, as in `0,5 -0,5`.
    separator = r"\s*,\s+|\s+" if " " in line else r"[,\t]"
    return re.split(separator, line)


def _is_sum_of_columns(cells: Sequence[str], numbered_columns: set[float]) -> bool:
    """Tell whether numbers are a sum of columns, as `2 -1` is if conditions are called 1 and 2."""
    are_signed = all(cell.startswith(("+", "-")) for cell in cells[1:])
    named_columns = numbered_columns & {abs(as_float(cell)) for cell in cells}
    return are_signed and len(named_columns) == len(cells)


def _columns_for(
    title: str, weights: Float[np.ndarray, "rows columns"], designs: Sequence[Design]
) -> list[str]:
    """Return the one list of columns that the weights follow in every run."""
    _, width = weights.shape
    readings = _readings(designs)
    for reading in readings:
        if len(reading.names) == width:
            weighted = {reading.names[column] for column in np.flatnonzero(weights.any(axis=0))}
            _warn_of_other_orders(title, reading, weighted)
            return reading.names
    likeliest = readings[0].names
    raise InputError(
        f"It has {width} weights, but there are {len(likeliest)} columns: {listing(likeliest)}. "
        "Give one weight for each, or write the contrast with names."
    )


def _readings(designs: Sequence[Design]) -> list[_Reading]:
    """Return the lists of columns that bare numbers may be meant for, the likeliest first."""
    as_given = [design.given_order for design in designs]
    of_interest = [list(design.interest) for design in designs]
    with_nuisance = [
        list(dict.fromkeys([*design.given_order, *design.nuisance])) for design in designs
    ]
    kinds = [as_given, of_interest, with_nuisance]
    readings = [_Reading(merged_order(run_orders), run_orders) for run_orders in kinds]

    # Runs may differ in their drifts and confounds, so the weights may be written for one run.
    all_of_interest = set(chain.from_iterable(of_interest))
    for run_orders in kinds:
        for order in run_orders:
            if all_of_interest.issubset(order):
                readings.append(_Reading(order, run_orders))
    return readings


def _warn_of_other_orders(title: str, reading: _Reading, weighted: set[str]) -> None:
    """Warn if some run has one of the `weighted` columns elsewhere among those that it shares."""
    for order in reading.run_orders:
        shared = set(reading.names).intersection(order)
        in_reading = [name for name in reading.names if name in shared]
        in_run = [name for name in order if name in shared]
        moved = {name for name, other in zip(in_reading, in_run, strict=True) if name != other}
        if moved & weighted:
            warnings.warn(
                f"The runs order their columns differently. In every run, the weights of {title!r} "
                f"are taken as those of {listing(reading.names)}. To be sure, write it with names.",
                FitWarning,
                stacklevel=2,
            )
            return
