"""Which cells of a table are its title, its header, its row names and its data."""

import math
import re
import warnings
from collections import Counter
from itertools import pairwise

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import Row, as_float, is_number, is_spoilt_value, is_value

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+")
"""No name, or the stand-in that pandas or readr gives to a column without one."""
_BESIDE_NUMBERED_COLUMNS = {"name", "constant", "intercept"}
"""The one word in the header of contrasts or of a design whose conditions are numbers."""


def split_header(source: str, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the rows below it. A title is left out."""
    rows = _without_gap_above_header(rows)
    start = _title_length(rows)
    titles = [" ".join(cells).strip() for _, cells in rows[:start]]
    first = rows[start][1]
    has_header = _is_header(first, alone=start == len(rows) - 1)
    if titles and has_header:
        _refuse_two_headers(source, rows[start - 1], rows[start])
    if titles:
        note = f"{source}: left out {listing(titles, 3)} above line {rows[start][0]}, as a title."
        warnings.warn(note, FitWarning, stacklevel=2)
    if has_header:
        return first, rows[start + 1 :]
    below = rows[start + 1 :]
    decimals = below and all("." in "".join(cells) for _, cells in below)
    if len(first) > 2 and _counts(first, 0) and decimals:
        note = (
            f"{source}: the first row, 0, 1, 2 and so on, was read as data. If it numbers the "
            "columns, delete it or give them names."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
    return None, rows[start:]


def _without_gap_above_header(rows: list[Row]) -> list[Row]:
    """An empty quoted cell is a missing value among the data, but a blank line under a title."""
    for i, (_, cells) in enumerate(rows[:-1]):
        if any(map(is_number, cells)):
            break
        if not any(cells) and _is_header(rows[i + 1][1], alone=False):
            return rows[:i] + rows[i + 1 :]
    return rows


def _is_header(cells: list[str], alone: bool) -> bool:
    """Whether a first row holds names. One bad cell among numbers does not make it a header."""
    if len(cells) > 1 and not cells[0] and _counts(cells[1:], 0):
        return not alone  # pandas numbers the columns of a frame that has no names for them
    words = [cell for cell in cells if not is_value(cell) and not is_spoilt_value(cell)]
    numbers = [cell for cell in cells if is_number(cell)]
    if alone and numbers:
        return False
    measured = len(words) == 1 and any(not cell.isdigit() for cell in numbers)
    return bool(words) and not (measured and words[0].lower() not in _BESIDE_NUMBERED_COLUMNS)


def _title_length(rows: list[Row]) -> int:
    """How many rows of text are above the header, or above the numbers."""
    width = Counter(len(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]

    def is_title(cells: list[str], below: list[str]) -> bool:
        filled = sum(map(bool, cells))
        filled_below = sum(map(bool, below))
        if is_number(cells[0]) or not _is_header(cells, alone=False):
            return False
        above_header = not any(map(is_number, below)) and _is_header(below, alone=False)
        above_header = above_header and "n/a" not in map(str.lower, below)
        has_index = not cells[0] and filled == filled_below - 1
        alike = len(cells) == len(below) and (filled >= filled_below > 1 or has_index)
        return (
            (above_header and not alike) or filled == 1 < filled_below - 1 or len(cells) < width - 1
        )

    start = 0
    while start < len(rows) - 1 and is_title(rows[start][1], rows[start + 1][1]):
        start += 1
    return start if start < len(rows) - 1 or all(map(is_value, rows[-1][1])) else 0


def _refuse_two_headers(source: str, title: Row, header: Row) -> None:
    """In one column, a title over a header looks like a header over a bad first value."""
    title_line, title_cells = title
    line, cells = header
    like_a_title = " " in title_cells[0] or line > title_line + 1
    if sum(map(bool, cells)) == 1 and cells[0] and (cells[0][0].isdigit() or not like_a_title):
        raise InputError(
            f"{source}, line {line}, column {title_cells[0]!r}: {cells[0]!r} is not a number. "
            "Write a number or, if this is the header, delete the line above it."
        )


def warn_of_totals(source: str, rows: list[Row]) -> None:
    """Warn of a last row that is called Total. It stays, as a contrast may be called so."""
    if len(rows) < 3 or rows[-1][1][0].lower().rstrip(":") not in ("total", "totals", "sum"):
        return
    line, last = rows[-1]
    summed = [i for i, cell in enumerate(last) if is_number(cell)]
    for i in summed:
        above = [cells[i] for _, cells in rows[:-1] if i < len(cells) and is_number(cells[i])]
        if not math.isclose(sum(map(as_float, above)), as_float(last[i]), rel_tol=1e-3):
            return
    note = (
        f"{source}, line {line} was read as data, but it holds the sums of the rows above it. If "
        "it is a row of totals, delete it."
    )
    if summed:
        warnings.warn(note, FitWarning, stacklevel=2)


def with_row_names(header: list[str], rows: list[Row]) -> list[str]:
    """The header, with an empty name in front if the rows start with names that it lacks."""
    if len(rows) < 2 or any(len(cells) != len(header) + 1 for _, cells in rows):
        return header
    first = [cells[0] for _, cells in rows]
    named = len(set(first)) == len(first) and not any(map(is_value, first))
    if any(cells[-1] for _, cells in rows) and (named or _counts(first, 1) or _counts(first, 0)):
        return ["", *header]
    return header


def common_width(source: str, header: list[str] | None, rows: list[Row]) -> int:
    """The number of columns, which every row must have. Empty cells may follow them."""
    model = header or rows[0][1]
    width = max((i + 1 for i, cell in enumerate(model) if cell), default=0)
    if not header and any(any(cells[width:]) for _, cells in rows):
        width = len(model)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{source}, line {line}: {len(cells)} cells, where the first has {width}. "
                "Give every column a name, and write n/a for a missing value."
            )
    return width


def is_unnamed(name: str) -> bool:
    """Whether a cell of the header gives its column no name."""
    return bool(_UNNAMED.fullmatch(name))


def is_index(cells: list[str]) -> bool:
    """Whether a column could label the rows: with names, row numbers or rising times."""
    if not all(map(is_value, cells)):
        return True
    if not all(map(is_number, cells)):
        return False
    if all(cell.isdigit() for cell in cells) and len(set(cells)) > 2:
        return True
    values = [as_float(cell) for cell in cells]
    return len(values) == 2 or all(a < b for a, b in pairwise(values))


def _counts(cells: list[str], start: int) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))
