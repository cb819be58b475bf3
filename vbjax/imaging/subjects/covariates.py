"""The columns of a group's design, from a table of participants."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import MISSING, is_value
from vbjax.files.tables import Table, read_table
from vbjax.imaging.subjects.identifiers import Subject
from vbjax.imaging.subjects.participants import is_index, match_rows, with_row_names

_WITH_UNIT = re.compile(r"(?P<number>[+-]?\d+([.,]\d+)?) ?(?P<unit>[^\W\d_]+[23]?|%)")
_DATE = re.compile(r"\d{1,4}[-./]\w{1,3}[-./]\d{1,4}")
_DICOM_AGE = re.compile(r"\d{3}[DWMY]")


def read_covariates(path: str, subjects: Sequence[Subject]) -> tuple[dict[str, np.ndarray], str]:
    """Centred columns with an entry for each subject, and a note of how the rows were found."""
    whole = with_row_names(read_table(path), subjects)
    table, identifiers, note = match_rows(whole, subjects)
    columns: dict[str, np.ndarray] = {}
    for column in range(len(table.names)):
        if column in identifiers:
            continue
        if is_index(whole, column):
            _warn(table, column, "only numbers the rows, and is left out. Rename it to use it")
            continue
        for name, values in _regressors(table, column, subjects).items():
            if name in columns:
                raise InputError(f"{path} gives two covariates {name!r}. Rename a column.")
            columns[name] = values - values.mean()
    return columns, note


def _regressors(table: Table, column: int, subjects: Sequence[Subject]) -> dict[str, np.ndarray]:
    """One column as numbers, or as an indicator for each level but the first."""
    name = table.names[column]
    texts = table.text(column)
    missing = [row for row, text in enumerate(texts) if text.lower() in MISSING]
    if len(missing) == len(texts):
        _warn(table, column, "has no value for these subjects, and is left out")
        return {}
    if missing:
        if _is_free_text(texts):
            problem = f"holds text, with none for {len(missing)} of {len(texts)} subjects"
            _warn(table, column, f"{problem}, and is left out. To use it, give each a label")
            return {}
        whose = ", ".join(subjects[row].name for row in missing[:5])
        more = f" and {len(missing) - 5} more" if len(missing) > 5 else ""
        remedy = "Give a value, or leave out the subject or the column"
        raise table.fault(missing[0], column, f"is missing for {whose}{more}. {remedy}")

    numbers = table.finite(column) if any(map(is_value, texts)) else _without_unit(table, column)
    values = _labels(table, column) if numbers is None else numbers
    levels = np.unique(values)
    if len(levels) == 1:
        _warn(table, column, f"is {texts[0]!r} for every subject, and is left out")
        return {}
    if numbers is not None:
        return {name: numbers}
    if len(levels) == len(texts) or _is_too_varied(values.tolist()):
        problem = f"has {len(levels)} different texts for {len(texts)} subjects"
        remedy = "To use it, write plain numbers or a few labels"
        _warn(table, column, f"{problem}, such as {texts[0]!r}, and is left out. {remedy}")
        return {}
    if any(re.match(r"[<>~≤≥+-]?\s*\d", level) for level in levels):
        problem = f"is taken as a factor of {listing(levels.tolist(), 4)}"
        _warn(table, column, f"{problem}. If it is a quantity, write plain numbers")
    return {f"{name}-{level}": 1.0 * (values == level) for level in levels[1:]}


def _is_free_text(texts: Sequence[str]) -> bool:
    """Whether a column with gaps holds remarks or dates, unlike a covariate that lacks a value."""
    given = [text for text in texts if text.lower() not in MISSING]
    quantities = [text for text in given if is_value(text) or _WITH_UNIT.fullmatch(text)]
    if 2 * len(quantities) > len(given):
        return False
    return 2 * len(given) < len(texts) or _is_too_varied(given)


def _is_too_varied(labels: Sequence[str]) -> bool:
    """Whether so few subjects share a label that these cannot be the levels of a factor."""
    levels = len(set(labels))
    share = 1 / 2 if all(map(_DATE.match, labels)) else 2 / 3
    return levels > max(3, share * len(labels))


def _without_unit(table: Table, column: int) -> np.ndarray | None:
    """The numbers of a column such as `021Y` or `24 years`, or None if it holds labels."""
    texts = table.text(column)
    cells = [found for text in texts if (found := _WITH_UNIT.fullmatch(text))]
    if len(cells) < len(texts):
        return None
    units = sorted({cell["unit"].casefold() for cell in cells})
    are_ages = all(map(_DICOM_AGE.fullmatch, texts))
    if are_ages and len(units) > 1:
        row = next(i for i, text in enumerate(texts) if text[-1] != texts[0][-1])
        raise table.fault(row, column, f"has another unit than {texts[0]!r}. Use one unit")
    # Two values, such as 3T and 7T, are better shown as two groups.
    if len(units) > 1 or (len(set(texts)) <= 2 and not are_ages):
        return None
    _warn(table, column, f"is read as numbers, without the unit {cells[0]['unit']!r}")
    rows = [
        (line, [*row[:column], cell["number"], *row[column + 1 :]])
        for (line, row), cell in zip(table.rows, cells, strict=True)
    ]
    return replace(table, rows=rows).finite(column)


def _labels(table: Table, column: int) -> np.ndarray:
    """A column's labels. Those that differ only in case or spaces get the commonest spelling."""
    counts = Counter(table.text(column))
    alike = defaultdict(list)
    for text in sorted(counts):
        alike["".join(unicodedata.normalize("NFKC", text).casefold().split())].append(text)
    chosen: dict[str, str] = {}
    for spellings in alike.values():
        commonest = max(spellings, key=counts.__getitem__)
        chosen |= dict.fromkeys(spellings, commonest)
        if len(spellings) > 1:
            problem = f"has {listing(spellings)}, which are all taken as {commonest!r}"
            _warn(table, column, f"{problem}. If they differ, rename them")
    return np.array([chosen[text] for text in table.text(column)])


def _warn(table: Table, column: int, what: str) -> None:
    note = f"{table.source}: the column {table.names[column]!r} {what}."
    warnings.warn(note, FitWarning, stacklevel=3)
