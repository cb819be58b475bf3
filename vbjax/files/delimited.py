"""Split the text of a table into rows of cells, and find the delimiter between them.

A delimiter of None stands for any run of white space, as it does in `str.split`.
"""

import csv
import re
import unicodedata
import warnings
from typing import NamedTuple

from vbjax.errors import FitWarning, InputError
from vbjax.files.cells import is_value
from vbjax.files.rows import Row, no_table_error

# A row that has quoted cells. A quote counts only at the edge of a cell, unlike that of `5" disk`.
_QUOTED_ROW = re.compile(
    r'^(?:[^"\n]*(?<![^\t;,\n])"[^"]*"(?![^\t;,\n]))+[^"\n]*$',
    re.MULTILINE,
)
# A spreadsheet's errors, such as #N/A, #REF! and ###, start with # but are cells.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#{2,}[\t;,])")
# Excel's hint at the delimiter, and the fence around a block of Markdown.
_MARKUP = re.compile(r'"?sep=.|```')
_QUOTED_ROW_NAME = re.compile(r'"[^"]+"[\t;, ]')


class _Line(NamedTuple):
    """A line of a file, counted from 1."""

    number: int
    text: str


def split_text(text: str, source: str) -> tuple[list[Row], str | None]:
    """Return the rows that hold something, without comments, and their delimiter."""
    filled = _filled_lines(text)
    if not filled:
        raise no_table_error(source)
    last_line = filled[-1].text
    lines = []
    comments = []
    for line in filled:
        if _is_comment(line.text, last_line):
            comments.append(line)
        else:
            lines.append(line)
    if not lines:
        raise no_table_error(source)

    texts = [line.text for line in lines]
    delimiter = _find_delimiter(texts)
    if delimiter == "," and _may_be_one_column(texts):
        raise InputError(
            f"{source} may be one column with decimal commas, or two columns. Use decimal points, "
            "or add a header."
        )
    rows = [Row(line.number, _split_line(line.text, delimiter)) for line in lines]
    _warn_of_rows_in_comments(source, comments, rows, delimiter)
    if _has_quoted_row_names(texts, rows):
        # The header gets an empty name for the column of row names.
        rows[0].cells.insert(0, "")
    return rows, delimiter


def _filled_lines(text: str) -> list[_Line]:
    """Return the lines that hold more than delimiters, without markup and FSL's preamble."""
    # An accent can be encoded in two ways.
    text = unicodedata.normalize("NFC", text)
    text = _QUOTED_ROW.sub(_join_lines, text)
    preamble_lines = _fsl_preamble_lines(text)
    return [
        _Line(number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if number > preamble_lines and line.strip(" \t;,\xa0") and not _MARKUP.match(line)
    ]


def _join_lines(match: re.Match[str]) -> str:
    """Put a row on one line, though its quoted cells may span several."""
    row = match.group()
    # Blank lines take the place of the breaks, so that later lines keep their numbers.
    return row.replace("\n", " ") + "\n" * row.count("\n")


def _fsl_preamble_lines(text: str) -> int:
    """Count the lines up to and including `/Matrix`, after which FSL's matrices start."""
    keyword = re.search(r"^/Matrix\b", text, re.MULTILINE)
    if keyword is None:
        return 0
    return text.count("\n", 0, keyword.end()) + 1


def _is_comment(line: str, last_line: str) -> bool:
    """Tell whether a line starts with #, unless that is the name of a column of row numbers."""
    if line.startswith(("#\t", "#,", "#;")):
        # A header has as many cells as the last row.
        delimiter = line[1]
        if line.count(delimiter) == last_line.count(delimiter):
            return False
    return bool(_COMMENT.match(line))


def _find_delimiter(lines: list[str]) -> str | None:
    """Return the delimiter that most lines have."""
    first_line = lines[0]
    # The second half is judged, since a title at the top need not have the delimiter.
    body = lines[len(lines) // 2 :]
    only_values = _are_values_between_spaces(body)
    has_spaces = any(" " in line.strip() for line in body)
    # Under a header with tabs, a space within a cell separates thousands.
    if only_values and has_spaces and not _follows_header_with_tabs(body, first_line):
        return None

    has_one_name = "," not in first_line and not is_value(first_line.strip())
    for candidate in "\t;,|":
        # Under a single name, the commas of 0,5 and 1,5 are decimal marks.
        if candidate == "," and only_values and has_one_name:
            continue
        lines_split = sum(len(_split_line(line, candidate)) > 1 for line in body)
        if 2 * lines_split > len(body):
            return candidate
    if any(len(line.split()) > 1 for line in body):
        return None
    # There is one column. With a tab as the delimiter, its name may have spaces.
    return "\t"


def _are_values_between_spaces(lines: list[str]) -> bool:
    """Tell whether splitting the lines at white space gives values alone, and loses no cell."""
    if not all(is_value(cell) for line in lines for cell in line.split()):
        return False
    # A comma that ends a number is a delimiter, and a doubled or leading tab is an empty cell.
    return not any(re.search(r",(\s|$)|\t\t|^\t", line) for line in lines)


def _follows_header_with_tabs(body: list[str], first_line: str) -> bool:
    """Tell whether the first line has names between tabs, and each of `body` as many tabs."""
    if "\t" not in first_line.strip() or all(map(is_value, first_line.split())):
        return False
    tabs = first_line.count("\t")
    return all(line.count("\t") == tabs for line in body)


def _may_be_one_column(lines: list[str]) -> bool:
    """Tell whether there are several lines, and each could be one number such as 1,5."""
    return len(lines) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in lines)


def _split_line(line: str, delimiter: str | None) -> list[str]:
    """Return a line's cells, of which there is at least one, without quotes and outer spaces."""
    if delimiter is None:
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        # The csv module refuses some lines, such as one with a very long cell.
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells] or [""]


def _has_quoted_row_names(lines: list[str], rows: list[Row]) -> bool:
    """Tell whether R's write.table wrote this: quoted row names, and a header one cell short."""
    header_line, *body_lines = lines
    header, *body = rows
    if not body or not header_line.startswith('"'):
        return False
    if not all(_QUOTED_ROW_NAME.match(line) for line in body_lines):
        return False
    if any(len(row.cells) != len(header.cells) + 1 for row in body):
        return False
    # A delimiter at the end of each row would add a cell too, but an empty one.
    last_column_is_filled = any(row.cells[-1] for row in body)
    starts_with_data = any(map(is_value, body[0].cells))
    names_are_distinct = len({row.cells[0] for row in body}) == len(body)
    return last_column_is_filled and starts_with_data and names_are_distinct


def _warn_of_rows_in_comments(
    source: str, comments: list[_Line], rows: list[Row], delimiter: str | None
) -> None:
    """Warn of comments that look like rows, since a row's first cell may start with # too."""
    first_line = rows[0].line
    width = len(rows[-1].cells)
    doubtful = [
        comment
        for comment in comments
        if comment.number > first_line and len(_split_line(comment.text, delimiter)) == width
    ]
    if doubtful:
        note = (
            f"{source}: left out {len(doubtful)} rows that start with #, the first at line "
            f"{doubtful[0].number}. If they are not comments, remove the #."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
