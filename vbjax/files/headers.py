"""Tell which rows of a table are its title, its header, its data and its totals."""

import math
import warnings
from collections import Counter
from itertools import pairwise

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import as_float, counts_from, is_invalid_value, is_number, is_value
from vbjax.files.rows import Row

_BESIDE_NUMBERED_COLUMNS = {"name", "constant", "intercept"}
"""The one word in the header of contrasts or of a design whose conditions are numbers."""

_TOTAL_LABELS = {"total", "totals", "sum"}


def split_header(source: str, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Return the header, or None, and the rows of data. A title is left out with a warning."""
    rows = _without_gap_above_header(rows)
    title_length = _title_length(rows)
    title = rows[:title_length]
    first, *below = rows[title_length:]
    has_header = _is_header(first.cells, is_last_row=not below)
    if title:
        if has_header:
            _refuse_bad_first_value(source, title[-1], first)
        texts = [" ".join(row.cells).strip() for row in title]
        note = f"{source}: left out {listing(texts, 3)} above line {first.line}, as a title."
        warnings.warn(note, FitWarning, stacklevel=2)
    if has_header:
        return first.cells, below
    if _may_number_the_columns(first, below):
        note = (
            f"{source}: the first row, 0, 1, 2 and so on, was read as data. If it numbers the "
            "columns, delete it or give them names."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
    return None, rows[title_length:]


def _without_gap_above_header(rows: list[Row]) -> list[Row]:
    """Drop a row of empty cells that stands right above the header.

    An empty quoted cell is a missing value among the data, but a blank line under a title.
    """
    for i, (row, next_row) in enumerate(pairwise(rows)):
        if any(map(is_number, row.cells)):
            break
        if not any(row.cells) and _is_header(next_row.cells):
            return rows[:i] + rows[i + 1 :]
    return rows


def _is_header(cells: list[str], is_last_row: bool = False) -> bool:
    """Tell whether a first row holds names rather than data."""
    # pandas numbers the columns of a frame that has no names for them, after an unnamed index.
    if len(cells) > 1 and not cells[0] and counts_from(cells[1:], 0):
        return not is_last_row
    words = [cell for cell in cells if not is_value(cell) and not is_invalid_value(cell)]
    numbers = [cell for cell in cells if is_number(cell)]
    if not words or (is_last_row and numbers):
        return False
    # Digits alone can name a column. Beside any other number, a single word is a bad cell.
    has_measurement = any(not number.isdigit() for number in numbers)
    if len(words) == 1 and has_measurement:
        return words[0].lower() in _BESIDE_NUMBERED_COLUMNS
    return True


def _may_number_the_columns(first: Row, below: list[Row]) -> bool:
    """Tell whether a row is 0, 1, 2 and so on, while every row below it has decimals."""
    if not below or len(first.cells) <= 2 or not counts_from(first.cells, 0):
        return False
    return all("." in "".join(row.cells) for row in below)


def _title_length(rows: list[Row]) -> int:
    """Count the rows of text above the header or, if there is none, above the numbers."""
    widths = Counter(len(row.cells) for row in rows[len(rows) // 2 :])
    usual_width = max(widths, key=lambda width: widths[width])
    for i, (row, next_row) in enumerate(pairwise(rows)):
        if not _is_title(row.cells, next_row.cells, usual_width):
            return i
    # Every row but the last looks like a title. Unless that one holds values, none is a title.
    if all(map(is_value, rows[-1].cells)):
        return len(rows) - 1
    return 0


def _is_title(cells: list[str], below: list[str], usual_width: int) -> bool:
    """Tell whether a row of text is a title, from its width and from the row `below` it."""
    if is_number(cells[0]) or not _is_header(cells):
        return False
    # A header may be one cell short, if the rows start with their names.
    if len(cells) < usual_width - 1:
        return True
    filled = _count_filled(cells)
    filled_below = _count_filled(below)
    if filled == 1 and filled_below > 2:
        return True

    # A row of labels looks like a header too, but then the row above has a name for each of them.
    names_every_cell = filled_below > 1 and filled >= filled_below
    names_all_but_index = not cells[0] and filled == filled_below - 1
    if len(cells) == len(below) and (names_every_cell or names_all_but_index):
        return False
    has_data_below = any(is_number(cell) or cell.lower() == "n/a" for cell in below)
    return not has_data_below and _is_header(below)


def _count_filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _refuse_bad_first_value(source: str, title: Row, header: Row) -> None:
    """Refuse what looks like a title over a header, but may be a header over a bad value.

    The two look alike only in a table of one column.
    """
    name = header.cells[0]
    if not name or _count_filled(header.cells) > 1:
        return
    title_text = title.cells[0]
    has_gap = header.line > title.line + 1
    is_clearly_title = " " in title_text or has_gap
    if name[0].isdigit() or not is_clearly_title:
        raise InputError(
            f"{source}, line {header.line}, column {title_text!r}: {name!r} is not a number. "
            "Write a number or, if this is the header, delete the line above it."
        )


def warn_of_totals(source: str, rows: list[Row]) -> None:
    """Warn of a last row that is called Total and holds the sums of the rows above it.

    The row stays in the table, since a contrast may have that name.
    """
    if len(rows) < 3:
        return
    last = rows[-1]
    label = last.cells[0].lower().rstrip(":")
    if label not in _TOTAL_LABELS:
        return
    totals = {column: as_float(cell) for column, cell in enumerate(last.cells) if is_number(cell)}
    # The tolerance allows for numbers that were rounded when they were saved.
    are_sums = all(
        math.isclose(_column_sum(rows[:-1], column), total, rel_tol=1e-3)
        for column, total in totals.items()
    )
    if totals and are_sums:
        note = (
            f"{source}, line {last.line} was read as data, but it holds the sums of the rows above "
            "it. If it is a row of totals, delete it."
        )
        warnings.warn(note, FitWarning, stacklevel=2)


def _column_sum(rows: list[Row], column: int) -> float:
    """Add up the numbers of a column, in rows whose widths have not been checked yet."""
    cells = [row.cells[column] for row in rows if column < len(row.cells)]
    return sum(as_float(cell) for cell in cells if is_number(cell))
