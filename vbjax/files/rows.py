"""Rows of cells, which is what every format of tables is first read into."""

from typing import NamedTuple

from vbjax.errors import InputError


class Row(NamedTuple):
    """The text of each cell of a row, and the row's line in its file, counted from 1."""

    line: int
    cells: list[str]


def column_cells(rows: list[Row], column: int) -> list[str]:
    """Return the cell that each row has in one column."""
    return [cells[column] for _, cells in rows]


def no_table_error(source: str) -> InputError:
    """Return the error for a file in which no cell holds anything."""
    return InputError(f"{source} holds no table. Check that it was saved whole.")
