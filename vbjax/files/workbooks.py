"""The cells of an Excel workbook, as the text that a TSV would hold."""

import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.files.atomic import PathLike
from vbjax.files.cells import Row
from vbjax.files.text import MOST_UNPACKED_BYTES, first_bytes, refuse_other_formats

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MOST_CELLS = 5_000_000
"""Empty cells count, since one far corner makes a huge table of a tiny file."""


def is_workbook(path: PathLike) -> bool:
    """Whether a path is that of a zip archive, as a workbook is, or names a sheet of one."""
    return first_bytes(_split_sheet(path)[0]).startswith(b"PK\x03\x04")


def read_sheet(path: PathLike) -> list[Row]:
    """The filled rows of the sheet in `BOOK.xlsx#SHEET`, or else of the first that has any."""
    file, wanted = _split_sheet(path)
    raw = Path(file).read_bytes()
    try:
        _check_archive(file, raw)
        name, rows, others = _first_filled_sheet(file, raw, wanted)
    except (InputError, Warning):  # a warning that the user has made an error is no damage
        raise
    except Exception as error:  # openpyxl passes on whatever zip, XML or its own code raises
        raise InputError(
            f"{file} is a damaged workbook ({type(error).__name__}). Save it again, or as TSV."
        ) from error
    if others:
        note = (
            f"{file}: read the sheet {name!r}, and not {listing(others)}. To choose one, write "
            f"{file}#SHEET."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
    return _without_margins(file, rows)


def _split_sheet(path: PathLike) -> tuple[str, str | None]:
    text = os.fspath(path)
    named = re.fullmatch(r"(.+\.xls[xm])#(.+)", text, re.I)
    return (named[1], named[2]) if named and not os.path.exists(text) else (text, None)


def _check_archive(file: str, raw: bytes) -> None:
    parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    if not any(re.fullmatch(r"xl/workbook\d*\.xml", part.filename) for part in parts):
        refuse_other_formats(file, raw)
    # zipfile unpacks no more than the size that the archive states.
    if sum(part.file_size for part in parts) > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{file} unpacks to more than {MOST_UNPACKED_BYTES >> 20} MiB. Save the table as TSV."
        )


def _first_filled_sheet(
    file: str, raw: bytes, wanted: str | None
) -> tuple[str, list[Row], list[str]]:
    """A sheet's name and rows, and the names of the other sheets that may have been meant."""
    from openpyxl import load_workbook

    values = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    formulas = load_workbook(io.BytesIO(raw), read_only=True)
    if wanted is None:
        names = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
    elif wanted in values.sheetnames:
        names = [wanted]
    else:
        raise InputError(f"{file}: {unknown_name('sheet', wanted, values.sheetnames)}")
    for i, name in enumerate(names):
        if rows := _rows(file, values[name], formulas[name]):
            others = [other for other in names[i + 1 :] if _has_rows(formulas[other])]
            return name, rows, others
    raise InputError(f"{file} holds no table. Check that it was saved whole.")


def _has_rows(sheet: "ReadOnlyWorksheet") -> bool:
    sheet.reset_dimensions()
    return any(sheet.iter_rows(max_row=1000, values_only=True))


def _rows(file: str, values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet") -> list[Row]:
    # Some programs state a sheet's size wrongly.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    count = 0
    for line, (cells, typed) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        count += max(len(cells), 1)
        _check_size(file, count)
        for cell, formula in zip(cells, typed, strict=True):
            # A formula that gave "" is stored as text, and one that never ran as a number.
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{file}, cell {formula.coordinate}: the formula has no stored result. Open "
                    "the workbook in a spreadsheet program, and save it."
                )
        texts = [_text(cell.value, cell.number_format) for cell in cells]
        while texts and not texts[-1]:
            texts.pop()
        if texts and not texts[0].startswith("# "):
            rows.append((line, texts))
    return rows


def _text(value: object, number_format: str | None) -> str:
    """A number in full, with any leading zeros that the sheet shows. A date is text."""
    if value is None:
        return ""
    if type(value) is int and re.fullmatch("00+", number_format or ""):
        return str(value).zfill(len(number_format or ""))
    return " ".join(str(value).splitlines()).strip()


def _without_margins(file: str, rows: list[Row]) -> list[Row]:
    """Rows of one length, from the first column that holds anything."""
    left = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    right = max(len(cells) for _, cells in rows)
    _check_size(file, len(rows) * (right - left))
    return [(line, cells[left:] + [""] * (right - len(cells))) for line, cells in rows]


def _check_size(file: str, cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"{file} has a sheet of more than {MOST_CELLS:,} cells. Save the table as TSV."
        )
