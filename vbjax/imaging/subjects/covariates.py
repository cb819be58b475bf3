"""Make the columns of a group's design from a table of participants.

Such a table holds more than covariates: identifiers, dates and remarks too. Each column that is
left out or retyped is named in a warning.
"""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import MISSING, is_value
from vbjax.files.rows import Row
from vbjax.files.tables import Table, read_table
from vbjax.imaging.subjects.candidates import is_index
from vbjax.imaging.subjects.identifiers import Subject
from vbjax.imaging.subjects.participants import match_rows, with_row_names

_MOST_NAMED = 5
"""How many of the subjects who lack a value an error names."""

_WITH_UNIT = re.compile(r"(?P<number>[+-]?\d+([.,]\d+)?) ?(?P<unit>[^\W\d_]+[23]?|%)")
_STARTS_LIKE_QUANTITY = re.compile(r"[<>~≤≥+-]?\s*\d")
_DATE = re.compile(r"\d{1,4}[-./]\w{1,3}[-./]\d{1,4}")
_DICOM_AGE = re.compile(r"\d{3}[DWMY]")
"""An age in days, weeks, months or years, such as `021Y`."""


class Covariates(NamedTuple):
    """Centred columns by name, and a note of how the subjects' rows were found."""

    columns: dict[str, Float[np.ndarray, " subjects"]]
    note: str


def read_covariates(path: str, subjects: Sequence[Subject]) -> Covariates:
    """Read the covariates of these subjects, in their order."""
    whole = with_row_names(read_table(path), subjects)
    matched = match_rows(whole, subjects)
    table = matched.table
    columns = {}
    for column in range(len(table.names)):
        if column in matched.identifier_columns:
            continue
        # Row numbers are in sequence only before the subjects' rows are picked.
        if is_index(whole, column):
            _warn(table, column, "only numbers the rows, and is left out. Rename it to use it")
            continue
        for name, values in _regressors(table, column, subjects).items():
            if name in columns:
                raise InputError(f"{path} gives two covariates {name!r}. Rename a column.")
            # Centring keeps the design's constant the mean of the group.
            columns[name] = values - values.mean()
    return Covariates(columns, matched.note)


def _regressors(
    table: Table, column: int, subjects: Sequence[Subject]
) -> dict[str, Float[np.ndarray, " subjects"]]:
    """Return one column as numbers, or as the indicators of a factor, or else nothing."""
    texts = table.text(column)
    missing_rows = [row for row, text in enumerate(texts) if text.lower() in MISSING]
    if len(missing_rows) == len(texts):
        _warn(table, column, "has no value for these subjects, and is left out")
        return {}
    if missing_rows:
        if not _is_free_text(texts):
            raise _missing_value_error(table, column, missing_rows, subjects)
        problem = f"holds text, with none for {len(missing_rows)} of {len(texts)} subjects"
        _warn(table, column, f"{problem}, and is left out. To use it, give each a label")
        return {}

    # One number makes it a column of numbers, so that a stray word is refused, and is no level.
    has_number = any(map(is_value, texts))
    numbers = table.finite(column) if has_number else _numbers_without_unit(table, column)
    values = _labels(table, column) if numbers is None else numbers.tolist()
    if len(set(values)) == 1:
        _warn(table, column, f"is {texts[0]!r} for every subject, and is left out")
        return {}
    if numbers is None:
        return _indicators(table, column, values)
    return {table.names[column]: numbers}


def _indicators(
    table: Table, column: int, labels: Sequence[str]
) -> dict[str, Float[np.ndarray, " subjects"]]:
    """Return an indicator for each level but the first, or nothing if the labels are no factor."""
    levels = sorted(set(labels))
    if len(levels) == len(labels) or _is_too_varied(labels):
        problem = f"has {len(levels)} different texts for {len(labels)} subjects"
        example = table.text(column)[0]
        remedy = "To use it, write plain numbers or a few labels"
        _warn(table, column, f"{problem}, such as {example!r}, and is left out. {remedy}")
        return {}
    if any(map(_STARTS_LIKE_QUANTITY.match, levels)):
        problem = f"is taken as a factor of {listing(levels, 4)}"
        _warn(table, column, f"{problem}. If it is a quantity, write plain numbers")
    name = table.names[column]
    # With an indicator for the first level too, they would add up to the design's constant.
    return {
        f"{name}-{level}": np.array([label == level for label in labels], float)
        for level in levels[1:]
    }


def _missing_value_error(
    table: Table, column: int, rows: Sequence[int], subjects: Sequence[Subject]
) -> InputError:
    """Return the error for a covariate that has no value in these `rows`."""
    names = ", ".join(subjects[row].name for row in rows[:_MOST_NAMED])
    if len(rows) > _MOST_NAMED:
        names += f" and {len(rows) - _MOST_NAMED} more"
    remedy = "Give a value, or leave out the subject or the column"
    return table.cell_error(rows[0], column, f"is missing for {names}. {remedy}")


def _is_free_text(texts: Sequence[str]) -> bool:
    """Tell a column of remarks or dates, which has gaps, from a covariate that lacks a value."""
    given = [text for text in texts if text.lower() not in MISSING]
    quantities = [text for text in given if is_value(text) or _WITH_UNIT.fullmatch(text)]
    if 2 * len(quantities) > len(given):
        return False
    is_mostly_empty = 2 * len(given) < len(texts)
    return is_mostly_empty or _is_too_varied(given)


def _is_too_varied(labels: Sequence[str]) -> bool:
    """Tell whether so few subjects share a label that these cannot be the levels of a factor."""
    are_dates = all(map(_DATE.match, labels))
    largest_share = 1 / 2 if are_dates else 2 / 3
    return len(set(labels)) > max(3, largest_share * len(labels))


def _numbers_without_unit(table: Table, column: int) -> Float[np.ndarray, " subjects"] | None:
    """Return the numbers of a column such as `021Y` or `24 years`, or None if it holds labels."""
    texts = table.text(column)
    quantities = [match for match in map(_WITH_UNIT.fullmatch, texts) if match]
    if len(quantities) < len(texts):
        return None
    first_unit = quantities[0]["unit"]
    units = {quantity["unit"].casefold() for quantity in quantities}
    are_ages = all(map(_DICOM_AGE.fullmatch, texts))
    if len(units) > 1:
        if not are_ages:
            return None
        odd_row = next(row for row, age in enumerate(quantities) if age["unit"] != first_unit)
        raise table.cell_error(odd_row, column, f"has another unit than {texts[0]!r}. Use one unit")
    # Two values, such as 3T and 7T, are better shown as two groups.
    if len(set(texts)) <= 2 and not are_ages:
        return None

    _warn(table, column, f"is read as numbers, without the unit {first_unit!r}")
    # The numbers go back into the table, since its other cells tell what a comma in them means.
    rows = []
    for row, quantity in zip(table.rows, quantities, strict=True):
        cells = list(row.cells)
        cells[column] = quantity["number"]
        rows.append(Row(row.line, cells))
    return replace(table, rows=rows).finite(column)


def _labels(table: Table, column: int) -> list[str]:
    """Return a column's labels. Those that differ only in case or spaces get one spelling."""
    texts = table.text(column)
    counts = Counter(texts)
    spellings_by_folded = defaultdict(list)
    # Sorted, so that a tie between spellings does not depend on the order of the subjects.
    for text in sorted(counts):
        folded = "".join(unicodedata.normalize("NFKC", text).casefold().split())
        spellings_by_folded[folded].append(text)

    chosen: dict[str, str] = {}
    for spellings in spellings_by_folded.values():
        commonest = max(spellings, key=lambda spelling: counts[spelling])
        chosen |= dict.fromkeys(spellings, commonest)
        if len(spellings) > 1:
            problem = f"has {listing(spellings)}, which are all taken as {commonest!r}"
            _warn(table, column, f"{problem}. If they differ, rename them")
    return [chosen[text] for text in texts]


def _warn(table: Table, column: int, what: str) -> None:
    note = f"{table.source}: the column {table.names[column]!r} {what}."
    warnings.warn(note, FitWarning, stacklevel=3)
