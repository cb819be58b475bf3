"""The one reader of tables, however a person or a program saved them."""

import os
import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.files import layout
from vbjax.files.atomic import PathLike
from vbjax.files.cells import (
    MISSING,
    Row,
    decimal_marks,
    has_two_readings,
    is_value,
    loosely,
    plain,
)
from vbjax.files.delimited import split_text
from vbjax.files.matlab import is_matlab, read_matrix
from vbjax.files.text import read_text
from vbjax.files.workbooks import is_workbook, read_sheet

_MARK_NAMES = {",": "comma", ".": "point"}


@dataclass(frozen=True)
class Table:
    """Cells as text. `header` is None if the first row holds numbers.

    `row_names` are the cells of an index column, which is not among the columns. `usual_mark` is
    the decimal mark that the kind of file suggests.
    """

    source: str
    header: list[str] | None
    rows: list[Row]
    row_names: list[str] | None = None
    usual_mark: str | None = None

    @cached_property
    def names(self) -> list[str]:
        """The header, or else `column1`, `column2` and so on."""
        return self.header or [f"column{i + 1}" for i in range(len(self.rows[0][1]))]

    def find(self, name: str) -> int | None:
        """The column of this name. Case, spaces and underscores count only to break a tie."""
        alike = self._columns_by_loose_name.get(loosely(name), [])
        found = [i for i in alike if self.names[i] == name] or alike
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns {name!r}. Rename them.")
        return found[0] if found else None

    def index(self, name: str) -> int:
        """The column of this name, which must be there."""
        if (found := self.find(name)) is None:
            raise InputError(f"{self.source}: {unknown_name('column', name, self.names)}")
        return found

    def text(self, column: int) -> list[str]:
        """One column's cells as they were typed, but for the spaces around them."""
        return [cells[column] for _, cells in self.rows]

    def numbers(self, column: int) -> np.ndarray:
        """One column's numbers, NaN where a cell is empty or says so."""
        texts = [plain(text) for text in self.text(column)]
        if texts and all(text.lower() in ("true", "false") for text in texts):
            note = f"{self.source}: True and False in {self.names[column]!r} were read as 1 and 0."
            warnings.warn(note, FitWarning, stacklevel=2)
            return np.array([text.lower() == "true" for text in texts], float)
        for row, text in enumerate(texts):
            if not is_value(text):
                date = re.fullmatch(r"(\d{4}-\d\d-\d\d ?)?(\d\d?:\d\d:[\d.]+)?", text)
                problem = "is a date or a time, not a number" if date else "is not a number"
                raise self.fault(row, column, f"{problem}. Write a number, or n/a")
        if mark := self._thousands_mark(column, texts):
            texts = [text.replace(mark, "") for text in texts]
        return np.array(
            [np.nan if t.lower() in MISSING else float(t.replace(",", ".")) for t in texts]
        )

    def finite(self, column: int) -> np.ndarray:
        """One column's numbers, none of which may be missing."""
        values = self.numbers(column)
        if not (known := np.isfinite(values)).all():
            raise self.fault(int(known.argmin()), column, "is missing or infinite. Write a number")
        return values

    def matrix(self) -> np.ndarray:
        """All the numbers, rows by columns."""
        if not self.rows:
            raise InputError(
                f"{self.source} has no rows of numbers. Check that it was saved whole."
            )
        return np.column_stack([self.numbers(column) for column in range(len(self.names))])

    def fault(self, row: int, column: int, problem: str) -> InputError:
        """The error for one cell."""
        line, cells = self.rows[row]
        place = f"{self.source}, line {line}, column {self.names[column]!r}"
        return InputError(f"{place}: {cells[column]!r} {problem}.")

    @cached_property
    def _columns_by_loose_name(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            columns.setdefault(loosely(name), []).append(i)
        return columns

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(cell for _, cells in self.rows for cell in cells)

    def _thousands_mark(self, column: int, texts: list[str]) -> str | None:
        """The mark in numbers such as 1,450, if the other cells show that it is for thousands."""
        used = [mark for mark in ",." if any(mark in text for text in texts)]
        if not used:
            return None
        mark = used[0]
        other = "." if mark == "," else ","
        row = next(i for i, text in enumerate(texts) if mark in text)
        unclear = self.fault(
            row,
            column,
            f"may have a decimal or a thousands {_MARK_NAMES[mark]}. Write all numbers with "
            "decimal points, and no marks between thousands",
        )
        doubtful = [m for m in used if all(has_two_readings(t) for t in texts if m in t)]
        if not doubtful and len(used) == 1:
            return None
        # A number such as 1,450.5 or 1.450.000 in the same column settles it.
        grouped = decimal_marks(t for t in self.text(column) if len(plain(t)) < len(t))
        if len(grouped) == 1 and (thousands := set(doubtful) - grouped):
            return thousands.pop()
        if len(used) == 2:
            raise unclear
        if mark in grouped or mark == self.usual_mark == ".":
            return None
        shown = self._decimal_marks
        if shown == {mark} or (mark == "." and mark in shown):
            return None
        if mark == "," and shown == {other}:
            note = (
                f"{self.source}: the commas in column {self.names[column]!r}, as in "
                f"{texts[row]!r}, were read as marks of thousands, since decimals have points."
            )
            warnings.warn(note, FitWarning, stacklevel=3)
            return mark
        # Decimals of a fixed length would not stand beside whole numbers.
        has_whole = any(text.lstrip("+-").isdigit() for text in texts)
        if self.usual_mark == "," and not shown and not has_whole:
            return None
        if mark == "." and not shown and self.usual_mark is None:
            return None
        raise unclear


def read_table(path: PathLike) -> Table:
    """Read a table of text, an FSL matrix, a sheet of a workbook or a matrix of MATLAB's."""
    source = str(path)
    if is_matlab(path):
        header, matrix = read_matrix(path)
        return Table(source, header, _as_rows(matrix), usual_mark=".")
    delimiter = None
    usual_mark: str | None = "."
    if is_workbook(path):
        rows = read_sheet(path)
    else:
        rows, delimiter = split_text(read_text(path), source)
        usual_mark = "," if delimiter == ";" else None
    header, rows = layout.split_header(source, rows)
    # Between commas, a cell too many may as well come from a decimal comma.
    if header and delimiter != ",":
        header = layout.with_row_names(header, rows)
    layout.warn_of_totals(source, rows)
    return _tidy(Table(source, header, rows, usual_mark=usual_mark))


def is_text(path: PathLike) -> bool:
    """Whether a table's file is to be read as text, unlike a workbook or a MATLAB file."""
    return not is_matlab(path) and not is_workbook(path)


def as_table(source: Any, name: str) -> Table:
    """A table from a path, a data frame, a dict of columns or an array."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        return read_table(source)
    if isinstance(source, dict):
        import pandas as pd

        try:
            source = pd.DataFrame(source)
        except ValueError:
            raise InputError(f"The columns of the {name} must be lists of one length.") from None
    header = [str(column) for column in source.columns] if hasattr(source, "columns") else None
    # Left to NumPy, a frame's whole numbers would become decimals beside its other columns.
    values = np.asarray(source.astype(object) if hasattr(source, "iloc") else source, object)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"The {name} must be a path or a table with rows, not {type(source).__name__}."
        )
    table = Table(f"the {name} table", header, _as_rows(values), usual_mark=".")
    return _without_unnamed(table) if header else table


def read_array(path: PathLike) -> np.ndarray:
    """A table's numbers. One row or one column is a vector."""
    table = read_table(path)
    matrix = table.matrix()
    if table.header and any(re.match(r"[+-]?\.?\d", name) for name in table.header):
        note = f"{path}: {listing(table.header, 3)} was read as a header. If it is data, mend it."
        warnings.warn(note, FitWarning, stacklevel=2)
    steps = {b - a for (a, _), (b, _) in pairwise(table.rows)}
    if matrix.shape[1] == 1 and len(steps) > 1:
        note = f"{path}: left out lines with no number. If a value is missing there, write n/a."
        warnings.warn(note, FitWarning, stacklevel=2)
    return matrix.ravel() if 1 in matrix.shape else matrix


def _as_rows(values: np.ndarray) -> list[Row]:
    def as_text(cell: object) -> str:
        if isinstance(cell, str):
            return cell.strip()
        return "" if str(cell) in ("None", "<NA>", "NaT", "nan") else str(cell)

    rows = values.reshape(len(values), -1)
    return [(line, [as_text(cell) for cell in row]) for line, row in enumerate(rows, 1)]


def _tidy(table: Table) -> Table:
    """Check that the rows are alike, and keep the columns that hold data."""
    if not table.rows:
        return table
    width = layout.common_width(table.source, table.header, table.rows)
    if table.header:
        return _without_unnamed(_select(table, list(range(width))))
    return _select(table, [i for i in range(width) if any(table.text(i))])


def _without_unnamed(table: Table) -> Table:
    """Drop empty columns and an index that have no name, and name the others that have none."""
    header = list(table.names)
    row_names = None
    keep: list[int] = []
    for i, name in enumerate(table.names):
        if not layout.is_unnamed(name):
            keep.append(i)
            continue
        cells = table.text(i)
        if not any(cells):
            continue
        place = f"{table.source}: column {i + 1} ({listing(cells, 3)}) has no name"
        if (not keep or name) and i < len(header) - 1 and layout.is_index(cells):
            row_names = cells
            note = f"{place}, so it was read as an index of the rows. If it is data, name it."
        else:
            keep.append(i)
            header[i] = name or f"column{i + 1}"
            note = f"{place}, and was kept as {header[i]!r}. Name it, or delete it."
        warnings.warn(note, FitWarning, stacklevel=2)
    return _select(replace(table, header=header, row_names=row_names), keep)


def _select(table: Table, columns: list[int]) -> Table:
    if not columns:
        raise InputError(f"{table.source} holds no table. Check that it was saved whole.")
    rows = [(line, [cells[i] for i in columns]) for line, cells in table.rows]
    return replace(table, header=table.header and [table.header[i] for i in columns], rows=rows)
