"""Read named contrasts from a table, or from a file of FSL."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from vbjax.errors import InputError, listing
from vbjax.files.atomic import PathLike
from vbjax.files.cells import is_value
from vbjax.files.tables import Table, is_text, read_table
from vbjax.files.text import read_text


def read_contrasts(path: PathLike) -> dict[str, Float[np.ndarray, " columns"] | dict[str, float]]:
    """Read the t contrasts of FSL's design.con, or of a table with a column for each regressor.

    A table with a header gives weights by name, and any other file gives bare numbers. A contrast
    without a title is called `contrast1`, `contrast2` and so on, after its row.
    """
    table = read_table(path)
    rows: Sequence[Float[np.ndarray, " columns"] | dict[str, float]]
    if table.header is None:
        rows = list(table.matrix())
        titles = _fsl_titles(path, len(rows))
    else:
        title_column = _title_column(table)
        titles = _index_titles(table) if title_column is None else table.text(title_column)
        rows = _weights_by_name(table, title_column)
    names = [title or f"contrast{number}" for number, title in enumerate(titles, 1)]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{path} has several contrasts named {listing(repeated)}. Rename them.")
    return dict(zip(names, rows, strict=True))


def _fsl_titles(path: PathLike, count: int) -> list[str]:
    """Return the titles in lines such as `/ContrastName1 faces`, with "" for each that has none."""
    text = read_text(path) if is_text(path) else ""
    titles = dict(re.findall(r"^/ContrastName(\d+)[ \t]+(\S.*?)\s*$", text, re.M))
    return [titles.get(str(number), "") for number in range(1, count + 1)]


def _title_column(table: Table) -> int | None:
    """Return the column of the contrasts' titles: `name`, or else a first column of words."""
    column = table.find("name")
    if column is None and not any(map(is_value, table.text(0))):
        return 0
    return column


def _index_titles(table: Table) -> list[str]:
    """Return the titles in a table's index, with "" for each row that has a number or nothing."""
    if not table.row_names:
        return [""] * len(table.rows)
    return ["" if is_value(name) else name for name in table.row_names]


def _weights_by_name(table: Table, title_column: int | None) -> list[dict[str, float]]:
    """Return the weights in each row of a table that has a header."""
    rows: list[dict[str, float]] = [{} for _ in table.rows]
    for column, name in enumerate(table.names):
        if column == title_column:
            continue
        for row, weight in zip(rows, table.finite(table.index(name)), strict=True):
            row[name] = weight
    return rows
