"""Read a table, however a person or a program saved it.

Every table that vbjax takes comes through here. Its cells stay text until a caller asks for a
column as numbers, so that an identifier such as `01` keeps its form and an error can quote its
cell. Whatever is dropped, guessed or retyped gives a warning.
"""

import os
import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.files.atomic import PathLike
from vbjax.files.cells import MISSING, decimal_marks, is_value, loose_name, normalise_number
from vbjax.files.columns import (
    default_name,
    keep_data_columns,
    lacks_name_for_index,
    resolve_unnamed,
)
from vbjax.files.delimited import split_text
from vbjax.files.headers import split_header, warn_of_totals
from vbjax.files.matlab import is_matlab, read_matrix
from vbjax.files.rows import Row, column_cells
from vbjax.files.text import read_text
from vbjax.files.thousands import Meaning, interpret_marks
from vbjax.files.workbooks import is_workbook, read_sheet

_MARK_NAMES = {",": "comma", ".": "point"}
_DATE_OR_TIME = re.compile(r"(\d{4}-\d\d-\d\d ?)?(\d\d?:\d\d:[\d.]+)?")
_STARTS_LIKE_NUMBER = re.compile(r"[+-]?\.?\d")
_MISSING_OBJECTS = {"None", "<NA>", "NaT", "nan"}
"""How the missing values of Python, pandas and NumPy print, which tells them without pandas."""


@dataclass(frozen=True)
class Table:
    """A table whose cells are text. Its methods count rows and columns from 0.

    Attributes:
        source: What messages call the table, which is usually its path.
        header: The names of the columns, or None if the first row holds numbers.
        rows: The rows of data, which are equally wide.
        row_names: The cells of an index column, which is not among the columns.
        usual_mark: The decimal mark that the kind of file suggests, if any.
    """

    source: str
    header: list[str] | None
    rows: list[Row]
    row_names: list[str] | None = None
    usual_mark: str | None = None

    @cached_property
    def names(self) -> list[str]:
        """The header, or else `column1`, `column2` and so on."""
        if self.header:
            return self.header
        _, cells = self.rows[0]
        return [default_name(column) for column in range(len(cells))]

    def find(self, name: str) -> int | None:
        """Return the column of this name, or None.

        Case, spaces, underscores and hyphens count only to break a tie.
        """
        similar = self._columns_by_loose_name.get(loose_name(name), [])
        exact = [column for column in similar if self.names[column] == name]
        found = exact or similar
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns {name!r}. Rename them.")
        return found[0] if found else None

    def index(self, name: str) -> int:
        """Return the column of this name, which must be there."""
        column = self.find(name)
        if column is None:
            raise InputError(f"{self.source}: {unknown_name('column', name, self.names)}")
        return column

    def text(self, column: int) -> list[str]:
        """Return one column's cells as they were typed, but for the spaces around them."""
        return column_cells(self.rows, column)

    def numbers(self, column: int) -> Float[np.ndarray, " rows"]:
        """Return one column's numbers, with NaN where a cell is empty or says that it has none."""
        typed = self.text(column)
        texts = [normalise_number(text) for text in typed]
        if texts and all(text.lower() in ("true", "false") for text in texts):
            note = f"{self.source}: True and False in {self.names[column]!r} were read as 1 and 0."
            warnings.warn(note, FitWarning, stacklevel=2)
            return np.array([text.lower() == "true" for text in texts], float)
        self._require_values(column, texts)
        texts = self._without_thousands_marks(column, typed, texts)
        return np.array(
            [np.nan if text.lower() in MISSING else float(text.replace(",", ".")) for text in texts]
        )

    def finite(self, column: int) -> Float[np.ndarray, " rows"]:
        """Return one column's numbers, none of which may be missing or infinite."""
        values = self.numbers(column)
        is_finite = np.isfinite(values)
        if not is_finite.all():
            row = int(is_finite.argmin())
            raise self.cell_error(row, column, "is missing or infinite. Write a number")
        return values

    def matrix(self) -> Float[np.ndarray, "rows columns"]:
        """Return the numbers of all the columns."""
        if not self.rows:
            raise InputError(
                f"{self.source} has no rows of numbers. Check that it was saved whole."
            )
        return np.column_stack([self.numbers(column) for column in range(len(self.names))])

    def cell_error(self, row: int, column: int, problem: str) -> InputError:
        """Return the error for one cell. It gives the cell's place and text, then the `problem`."""
        line, cells = self.rows[row]
        place = f"{self.source}, line {line}, column {self.names[column]!r}"
        return InputError(f"{place}: {cells[column]!r} {problem}.")

    @cached_property
    def _columns_by_loose_name(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            columns.setdefault(loose_name(name), []).append(column)
        return columns

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(cell for _, cells in self.rows for cell in cells)

    def _require_values(self, column: int, texts: list[str]) -> None:
        """Refuse the first of a column's `texts` that is neither a number nor missing."""
        for row, text in enumerate(texts):
            if not is_value(text):
                is_date = _DATE_OR_TIME.fullmatch(text)
                problem = "is a date or a time, not a number" if is_date else "is not a number"
                raise self.cell_error(row, column, f"{problem}. Write a number, or n/a")

    def _without_thousands_marks(
        self, column: int, typed: list[str], texts: list[str]
    ) -> list[str]:
        """Remove the mark from numbers such as 1,450, if other cells show that it is no decimal."""
        reading = interpret_marks(typed, texts, self.usual_mark, lambda: self._decimal_marks)
        if reading is None or reading.meaning is Meaning.DECIMALS:
            return texts
        first_marked = next(row for row, text in enumerate(texts) if reading.mark in text)
        if reading.meaning is Meaning.UNCLEAR:
            problem = (
                f"may have a decimal or a thousands {_MARK_NAMES[reading.mark]}. Write all numbers "
                "with decimal points, and no marks between thousands"
            )
            raise self.cell_error(first_marked, column, problem)
        if reading.meaning is Meaning.PROBABLY_THOUSANDS:
            note = (
                f"{self.source}: the commas in column {self.names[column]!r}, as in "
                f"{texts[first_marked]!r}, were read as marks of thousands, since decimals have "
                "points."
            )
            warnings.warn(note, FitWarning, stacklevel=3)
        return [text.replace(reading.mark, "") for text in texts]


TableLike: TypeAlias = PathLike | Table | dict[str, ArrayLike] | ArrayLike
"""A table as a user gives it: a path, a dict of columns, or an array, which may be a data frame."""


def read_table(path: PathLike) -> Table:
    """Read a table of text, an FSL matrix, a sheet of a workbook or a matrix of MATLAB's."""
    source = str(path)
    if is_matlab(path):
        header, matrix = read_matrix(path)
        return Table(source, header, _array_rows(matrix), usual_mark=".")

    usual_mark: str | None
    if is_workbook(path):
        rows = read_sheet(path)
        delimiter = None
        usual_mark = "."
    else:
        rows, delimiter = split_text(read_text(path), source)
        # Spreadsheets put semicolons between cells in countries where the comma is for decimals.
        usual_mark = "," if delimiter == ";" else None
    header, rows = split_header(source, rows)
    # Between commas, a cell too many may as well come from a decimal comma.
    if header and delimiter != "," and lacks_name_for_index(header, rows):
        header = ["", *header]
    warn_of_totals(source, rows)
    data = keep_data_columns(source, header, rows)
    return Table(source, data.header, data.rows, data.row_names, usual_mark)


def is_text(path: PathLike) -> bool:
    """Tell whether a table's file is to be read as text, unlike a workbook or a MATLAB file."""
    return not is_matlab(path) and not is_workbook(path)


def as_table(source: TableLike, name: str) -> Table:
    """Make a `Table` of what a user gave. The `name`, such as "events", is for messages."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        return read_table(source)
    if isinstance(source, dict):
        import pandas as pd

        try:
            frame = pd.DataFrame(source)
        except ValueError:
            raise InputError(f"The columns of the {name} must be lists of one length.") from None
        return _array_table(frame, name)
    return _array_table(source, name)


def read_array(path: PathLike) -> Float[np.ndarray, " n"] | Float[np.ndarray, "rows columns"]:
    """Read the numbers of a table. One row or one column gives a vector."""
    table = read_table(path)
    matrix = table.matrix()
    if table.header and any(_STARTS_LIKE_NUMBER.match(name) for name in table.header):
        note = f"{path}: {listing(table.header, 3)} was read as a header. If it is data, mend it."
        warnings.warn(note, FitWarning, stacklevel=2)
    # In one column, an empty cell is a blank line. Blank lines between all rows are only spacing.
    line_steps = {below.line - above.line for above, below in pairwise(table.rows)}
    if len(table.names) == 1 and len(line_steps) > 1:
        note = f"{path}: left out lines with no number. If a value is missing there, write n/a."
        warnings.warn(note, FitWarning, stacklevel=2)
    return matrix.ravel() if 1 in matrix.shape else matrix


def _array_table(given: object, name: str) -> Table:
    """Make a `Table` of a data frame or an array."""
    header = [str(column) for column in given.columns] if hasattr(given, "columns") else None
    if hasattr(given, "iloc") and hasattr(given, "astype"):
        # Left to NumPy, a frame's whole numbers would become decimals beside its other columns.
        values = np.asarray(given.astype(object), object)
    else:
        values = np.asarray(given, object)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"The {name} must be a path or a table with rows, not {type(given).__name__}."
        )
    source = f"the {name} table"
    rows = _array_rows(values.reshape(len(values), -1))
    if not header:
        return Table(source, header, rows, usual_mark=".")
    data = resolve_unnamed(source, header, rows)
    return Table(source, data.header, data.rows, data.row_names, usual_mark=".")


def _array_rows(values: Shaped[np.ndarray, "rows columns"]) -> list[Row]:
    """Return the rows of an array as text, numbered from 1 like the lines of a file."""
    return [Row(line, [_cell_text(cell) for cell in row]) for line, row in enumerate(values, 1)]


def _cell_text(cell: object) -> str:
    """Return the text of an array's entry, which is empty for a missing value."""
    if isinstance(cell, str):
        return cell.strip()
    text = str(cell)
    return "" if text in _MISSING_OBJECTS else text
