"""Tell which columns of a table hold data, and which are empty or only label the rows."""

import re
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import as_float, counts_from, is_number, is_value
from vbjax.files.rows import Row, column_cells, no_table_error

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+")
"""No name, or the stand-in that pandas or readr gives to a column without one."""


class DataColumns(NamedTuple):
    """The columns of a table that hold data, and the cells of its index column, if it had one."""

    header: list[str] | None
    rows: list[Row]
    row_names: list[str] | None = None


def default_name(column: int) -> str:
    """Return the name for a column that has none: `column1` for the first."""
    return f"column{column + 1}"


def lacks_name_for_index(header: list[str], rows: list[Row]) -> bool:
    """Tell whether the header is one cell short because each row starts with a name or number."""
    if len(rows) < 2 or any(len(row.cells) != len(header) + 1 for row in rows):
        return False
    # A delimiter at the end of each row would add a cell too, but an empty one.
    if not any(row.cells[-1] for row in rows):
        return False
    labels = column_cells(rows, 0)
    are_names = len(set(labels)) == len(labels) and not any(map(is_value, labels))
    return are_names or counts_from(labels, 1) or counts_from(labels, 0)


def keep_data_columns(source: str, header: list[str] | None, rows: list[Row]) -> DataColumns:
    """Check that the rows of a file are equally wide, and keep the columns that hold data."""
    if not rows:
        return DataColumns(header, rows)
    width = _common_width(source, header, rows)
    if header:
        return resolve_unnamed(source, header[:width], _select(source, rows, range(width)))
    filled = [column for column in range(width) if any(column_cells(rows, column))]
    return DataColumns(None, _select(source, rows, filled))


def resolve_unnamed(source: str, header: list[str], rows: list[Row]) -> DataColumns:
    """Drop each column without a name if it is empty or an index, and else give it a name."""
    kept: dict[int, str] = {}
    row_names = None
    for column, name in enumerate(header):
        if not _UNNAMED.fullmatch(name):
            kept[column] = name
            continue
        cells = column_cells(rows, column)
        if not any(cells):
            continue
        # An index stands before the data. One with a stand-in for a name has been read and saved
        # again, and may have moved.
        is_first = not kept
        is_last = column == len(header) - 1
        has_stand_in = name != ""
        place = f"{source}: column {column + 1} ({listing(cells, 3)}) has no name"
        if (is_first or has_stand_in) and not is_last and _could_label_rows(cells):
            row_names = cells
            note = f"{place}, so it was read as an index of the rows. If it is data, name it."
        else:
            kept[column] = name or default_name(column)
            note = f"{place}, and was kept as {kept[column]!r}. Name it, or delete it."
        warnings.warn(note, FitWarning, stacklevel=2)
    return DataColumns(list(kept.values()), _select(source, rows, list(kept)), row_names)


def _common_width(source: str, header: list[str] | None, rows: list[Row]) -> int:
    """Return the number of columns, which every row must have. Empty cells may follow them."""
    first = header or rows[0].cells
    width = max((column + 1 for column, cell in enumerate(first) if cell), default=0)
    # Empty cells that end the first row of data are missing values, if later rows fill them.
    if not header and any(any(row.cells[width:]) for row in rows):
        width = len(first)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{source}, line {line}: {len(cells)} cells, where the first has {width}. "
                "Give every column a name, and write n/a for a missing value."
            )
    return width


def _could_label_rows(cells: list[str]) -> bool:
    """Tell whether a column holds names, row numbers or rising times."""
    if not all(map(is_value, cells)):
        return True
    if not all(map(is_number, cells)):
        return False
    # Row numbers may be shuffled, but only two different ones are more likely a flag.
    if all(cell.isdigit() for cell in cells) and len(set(cells)) > 2:
        return True
    values = [as_float(cell) for cell in cells]
    return len(values) == 2 or all(earlier < later for earlier, later in pairwise(values))


def _select(source: str, rows: list[Row], columns: Sequence[int]) -> list[Row]:
    """Return the rows with these columns alone, of which there must be at least one."""
    if not columns:
        raise no_table_error(source)
    return [Row(line, [cells[column] for column in columns]) for line, cells in rows]
