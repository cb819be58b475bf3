"""From the text of a table to its cells."""

import csv
import re
import unicodedata
import warnings

from vbjax.errors import FitWarning, InputError
from vbjax.files.cells import Row, is_value

Line = tuple[int, str]

_QUOTED_ROW = re.compile(r'^(?:[^"\n]*(?<![^\t;,\n])"[^"]*"(?![^\t;,\n]))+[^"\n]*$', re.M)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#{2,}[\t;,])")
_QUOTED_ROW_NAME = re.compile(r'"[^"]+"[\t;, ]')


def split_text(text: str, source: str) -> tuple[list[Row], str | None]:
    """The rows that hold something, and their separator, which is None for white space."""
    text = unicodedata.normalize("NFC", text)  # an accent can be encoded in two ways
    # A quoted cell may span lines. Those become spaces, and blank lines keep the line numbers.
    text = _QUOTED_ROW.sub(_on_one_line, text)
    fsl = re.search(r"^/Matrix\b", text, re.M)
    first = text[: fsl.end()].count("\n") + 1 if fsl else 0
    filled = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if number > first and line.strip(" \t;,\xa0") and not re.match(r'"?sep=.|```', line)
    ]
    lines = [(number, line) for number, line in filled if not _is_comment(line, filled[-1][1])]
    if not lines:
        raise InputError(f"{source} holds no table. Check that it was saved whole.")
    delimiter = _delimiter([line for _, line in lines])
    pairs = all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for _, line in lines)
    if delimiter == "," and pairs and len(lines) > 1:
        raise InputError(
            f"{source} may be one column with decimal commas, or two columns. Use decimal points, "
            "or add a header."
        )
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    _warn_of_rows_in_comments(source, filled, rows, delimiter)
    if _has_quoted_row_names(lines, rows):
        rows[0][1].insert(0, "")
    return rows, delimiter


def _on_one_line(row: re.Match[str]) -> str:
    return row[0].replace("\n", " ") + "\n" * row[0].count("\n")


def _is_comment(line: str, last_line: str) -> bool:
    """Whether a line starts with #, unless that is the name of a column of row numbers."""
    if line.startswith(("#\t", "#,", "#;")) and line.count(line[1]) == last_line.count(line[1]):
        return False
    return bool(_COMMENT.match(line))


def _delimiter(lines: list[str]) -> str | None:
    """The separator that most lines have, None for runs of white space."""
    body = lines[len(lines) // 2 :]
    spaced = all(is_value(cell) for line in body for cell in line.split())
    spaced = spaced and not any(re.search(r",(\s|$)|\t\t|^\t", line) for line in body)
    # Under a header with tabs, a space within a cell is a mark between thousands.
    tabbed_header = "\t" in lines[0].strip() and not all(map(is_value, lines[0].split()))
    tabbed = tabbed_header and all(line.count("\t") == lines[0].count("\t") for line in body)
    if spaced and not tabbed and any(" " in line.strip() for line in body):
        return None
    for candidate in "\t;,|":
        if 2 * sum(len(_cells(line, candidate)) > 1 for line in body) > len(body):
            one_name = "," not in lines[0] and not is_value(lines[0].strip())
            if not (candidate == "," and spaced and one_name):
                return candidate
    return None if any(len(line.split()) > 1 for line in body) else "\t"


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line if delimiter else " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells] or [""]


def _has_quoted_row_names(lines: list[Line], rows: list[Row]) -> bool:
    """Whether R's write.table wrote this: quoted row names, and a header one cell short."""
    width = len(rows[0][1]) + 1
    return (
        len(rows) > 1
        and lines[0][1].startswith('"')
        and all(_QUOTED_ROW_NAME.match(line) for _, line in lines[1:])
        and all(len(cells) == width for _, cells in rows[1:])
        and any(cells[-1] for _, cells in rows[1:])
        and any(is_value(cell) for cell in rows[1][1])
        and len({cells[0] for _, cells in rows[1:]}) == len(rows) - 1
    )


def _warn_of_rows_in_comments(
    source: str, lines: list[Line], rows: list[Row], delimiter: str | None
) -> None:
    """A row whose first cell starts with # looks like a comment."""
    first_line = rows[0][0]
    width = len(rows[-1][1])
    skipped = [
        number
        for number, line in lines
        if number > first_line
        and _is_comment(line, lines[-1][1])
        and len(_cells(line, delimiter)) == width
    ]
    if skipped:
        note = (
            f"{source}: left out {len(skipped)} rows that start with #, the first at line "
            f"{skipped[0]}. If they are not comments, remove the #."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
