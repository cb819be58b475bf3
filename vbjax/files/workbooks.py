"""Read the cells of an Excel workbook, as the text that a TSV would hold."""

import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.files.atomic import PathLike
from vbjax.files.rows import Row, no_table_error
from vbjax.files.text import MAX_UNPACKED_BYTES, first_bytes, refuse_other_formats

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_CELLS = 5_000_000
"""The largest sheet. Empty cells count, since one far corner makes a huge table of a tiny file."""

_ZIP_SIGNATURE = b"PK\x03\x04"
_SHEET_PATH = re.compile(r"(?P<file>.+\.xls[xm])#(?P<sheet>.+)", re.IGNORECASE)


class _Sheet(NamedTuple):
    """The sheet that was read, and the names of the other sheets that may have been meant."""

    name: str
    rows: list[Row]
    other_names: list[str]


def is_workbook(path: PathLike) -> bool:
    """Tell whether a path is that of a zip archive, as a workbook is, or names a sheet of one."""
    file, _ = _split_sheet_path(path)
    return first_bytes(file).startswith(_ZIP_SIGNATURE)


def read_sheet(path: PathLike) -> list[Row]:
    """Read the filled rows of the sheet in `BOOK.xlsx#SHEET`, or else of the first that has any."""
    file, wanted = _split_sheet_path(path)
    raw = Path(file).read_bytes()
    try:
        _check_archive(file, raw)
        sheet = _first_filled_sheet(file, raw, wanted)
    except (InputError, Warning):
        # A warning that the user has made an error is no sign of damage.
        raise
    except Exception as error:
        # openpyxl passes on whatever zip, XML or its own code raises.
        raise InputError(
            f"{file} is a damaged workbook ({type(error).__name__}). Save it again, or as TSV."
        ) from error
    if sheet.other_names:
        note = (
            f"{file}: read the sheet {sheet.name!r}, and not {listing(sheet.other_names)}. To "
            f"choose one, write {file}#SHEET."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
    return _without_margins(file, sheet.rows)


def _split_sheet_path(path: PathLike) -> tuple[str, str | None]:
    """Return the file and the sheet in `BOOK.xlsx#SHEET`, or the path and None."""
    text = os.fspath(path)
    parts = _SHEET_PATH.fullmatch(text)
    # The name of a file may hold a # too.
    if parts is None or os.path.exists(text):
        return text, None
    return parts["file"], parts["sheet"]


def _check_archive(file: str, raw: bytes) -> None:
    """Refuse a zip archive that is no workbook, or that would unpack to too much."""
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    if not any(re.fullmatch(r"xl/workbook\d*\.xml", member.filename) for member in members):
        refuse_other_formats(file, raw)
    # The stated sizes can be trusted, as zipfile unpacks no more than they say.
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{file} unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB. Save the table as TSV."
        )


def _first_filled_sheet(file: str, raw: bytes, wanted: str | None) -> _Sheet:
    """Read the `wanted` sheet, or else the first visible one that has cells."""
    from openpyxl import load_workbook

    # openpyxl gives either the stored results or the formulas, and both are needed to find a
    # formula without a result.
    results = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    formulas = load_workbook(io.BytesIO(raw), read_only=True)
    if wanted is None:
        names = [sheet.title for sheet in results.worksheets if sheet.sheet_state == "visible"]
    elif wanted in results.sheetnames:
        names = [wanted]
    else:
        raise InputError(f"{file}: {unknown_name('sheet', wanted, results.sheetnames)}")
    for i, name in enumerate(names):
        rows = _filled_rows(file, results[name], formulas[name])
        if rows:
            other_names = [other for other in names[i + 1 :] if _has_rows(formulas[other])]
            return _Sheet(name, rows, other_names)
    raise no_table_error(file)


def _has_rows(sheet: "ReadOnlyWorksheet") -> bool:
    """Tell whether any of a sheet's first thousand rows has cells."""
    sheet.reset_dimensions()
    return any(sheet.iter_rows(max_row=1000, values_only=True))


def _filled_rows(
    file: str, results: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet"
) -> list[Row]:
    """Return the rows of a sheet that are neither empty nor comments, each up to its last text."""
    # Some programs state a sheet's size wrongly.
    results.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    cell_count = 0
    for line, (cells, formula_cells) in enumerate(zip(results.rows, formulas.rows, strict=True), 1):
        cell_count += max(len(cells), 1)
        _check_size(file, cell_count)
        for cell, formula in zip(cells, formula_cells, strict=True):
            # A formula that gave "" is stored as text, and one that never ran as a number ("n").
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{file}, cell {formula.coordinate}: the formula has no stored result. Open "
                    "the workbook in a spreadsheet program, and save it."
                )
        texts = [_cell_text(cell) for cell in cells]
        while texts and not texts[-1]:
            texts.pop()
        if texts and not texts[0].startswith("# "):
            rows.append(Row(line, texts))
    return rows


def _cell_text(cell: "ReadOnlyCell") -> str:
    """Return a cell as one line of text. A number keeps all its digits, and a date becomes text."""
    value = cell.value
    number_format = cell.number_format or ""
    if value is None:
        return ""
    # The format 000 shows 7 as 007, which may be an identifier. `isinstance` would let True in.
    if type(value) is int and re.fullmatch("00+", number_format):
        return str(value).zfill(len(number_format))
    return " ".join(str(value).splitlines()).strip()


def _without_margins(file: str, rows: list[Row]) -> list[Row]:
    """Return rows of one width, from the first column that holds anything."""
    start = min(_first_filled_column(row) for row in rows)
    end = max(len(row.cells) for row in rows)
    _check_size(file, len(rows) * (end - start))
    return [Row(line, cells[start:] + [""] * (end - len(cells))) for line, cells in rows]


def _first_filled_column(row: Row) -> int:
    return next(column for column, cell in enumerate(row.cells) if cell)


def _check_size(file: str, cell_count: int) -> None:
    if cell_count > MAX_CELLS:
        raise InputError(
            f"{file} has a sheet of more than {MAX_CELLS:,} cells. Save the table as TSV."
        )
