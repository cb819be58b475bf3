"""Events and confounds of an fMRI run, from files or data frames."""

import fnmatch
import os
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.files.cells import NO_LABEL, canonical
from vbjax.files.tables import Table, as_table

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_DIFFERENCES = re.compile("deriv|framewise|dvars|rmsd|^fd$", re.I)
"""Columns that compare each scan with the one before, and so have no first value."""


class Condition(NamedTuple):
    """The events of one regressor, in seconds."""

    onsets: np.ndarray
    durations: np.ndarray
    heights: np.ndarray


def read_events(
    source: Any, column: str | None = None, modulators: Any = (), in_order: bool = False
) -> dict[str, Condition]:
    """The conditions of a BIDS table, or the one of a three-column file, which may be NAME=FILE.

    Each modulator adds `CONDITION_x_COLUMN`, centred, wherever it varies within a condition.
    Conditions are sorted by name, unless they are wanted `in_order` of their first rows.
    """
    name = None
    if isinstance(source, str) and "=" in source and not os.path.exists(source):
        name, _, source = source.partition("=")
    table = as_table(source, "events")
    duration: int | None
    height: int | None
    if table.header is None:
        if len(table.names) != 3 or column or modulators:
            raise InputError(
                f"{table.source} has no header. Give a table with the columns onset, duration and "
                "trial_type, or FSL's three columns, which allow no further ones."
            )
        name, (onset, duration, height) = (
            name or Path(table.source).name.partition(".")[0],
            range(3),
        )
    else:
        onset, duration, height = (
            table.index("onset"),
            table.find("duration"),
            table.find("modulation"),
        )
    onsets, count = table.numbers(onset), len(table.rows)
    durations = (
        np.zeros(count) if duration is None else np.nan_to_num(table.numbers(duration), posinf=-1)
    )
    heights = np.ones(count) if height is None else table.numbers(height)
    for at, wrong, problem in (
        (onset, np.isinf(onsets), "is no time"),
        (duration, durations < 0, "is no duration. Write zero or more seconds"),
        (height, ~np.isfinite(heights), "is no height. Write a number"),
    ):
        if at is not None and wrong.any():
            raise table.fault(int(wrong.argmax()), at, problem)

    labels = _labels(table, name, column)
    used = np.isfinite(onsets) & (labels != "")
    if not used.all():
        note = (
            f"{table.source}: left out {np.sum(~used)} of {count} rows, with no onset or condition."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
    _warn_of_near_twins(table, sorted(set(labels[used].tolist())))
    conditions, values = {}, {m: table.numbers(table.index(m)) for m in modulators}
    order = np.argsort(onsets, kind="stable")
    present = list(dict.fromkeys(labels[used & (heights != 0)].tolist()))
    for label in present if in_order else sorted(present):
        rows = order[(used & (labels == label))[order]]
        conditions[label] = Condition(onsets[rows], durations[rows], heights[rows])
        for modulator, value in values.items():
            known = rows[np.isfinite(value[rows])]
            if len(set(value[known])) > 1:
                centred = value[known] - value[known].mean()
                conditions[f"{label}_x_{modulator}"] = Condition(
                    onsets[known], durations[known], centred
                )
    return conditions


def _warn_of_near_twins(table: Table, labels: list[str]) -> None:
    keys = [unicodedata.normalize("NFKC", label).casefold().strip(".") for label in labels]
    if twins := [label for label, key in zip(labels, keys, strict=True) if keys.count(key) > 1]:
        note = (
            f"{table.source}: {listing(twins)} count as different conditions. Check the spelling."
        )
        warnings.warn(note, FitWarning, stacklevel=3)


def _labels(table: Table, name: str | None, column: str | None) -> np.ndarray:
    index = table.index(column) if column else table.find("trial_type")
    if name is not None or index is None:
        return np.full(len(table.rows), name or "event")
    return np.array(
        ["" if text.lower() in NO_LABEL else canonical(text) for text in table.text(index)], str
    )


def read_confounds(source: Any, scans: int, patterns: Any = ()) -> dict[str, np.ndarray]:
    """The columns that match `patterns`. By default all, or of fMRIPrep's the six of motion.

    A missing value in the first row, as in a derivative, becomes the column's mean.
    """
    table = as_table(source, "confounds")
    if len(table.rows) != scans:
        raise InputError(
            f"{table.source} has {len(table.rows)} rows, but its run has {scans} scans. Give a row "
            "for each scan, and the files in the order of the runs."
        )
    if not patterns and all(table.find(name) is not None for name in MOTION):
        patterns = MOTION
    chosen = [] if patterns else list(range(len(table.names)))
    for pattern in patterns:
        if any(sign in pattern for sign in "*?["):
            found = [
                i
                for i, name in enumerate(table.names)
                if fnmatch.fnmatch(name.lower(), pattern.lower())
            ]
            if not found:
                warnings.warn(
                    f"{table.source}: {unknown_name('column', pattern, table.names)}",
                    FitWarning,
                    stacklevel=2,
                )
            chosen += found
        else:
            chosen.append(table.index(pattern))
    columns = {}
    for index in dict.fromkeys(chosen):
        values = table.numbers(index)
        if not (known := np.isfinite(values) | (np.isnan(values) & (np.arange(scans) == 0))).all():
            raise table.fault(
                int(known.argmin()), index, "is no number. Mend it, or choose other columns"
            )
        name = table.names[index]
        if np.isnan(values[0]):
            values[0] = values[1:].mean()
            if not _DIFFERENCES.search(name):
                note = f"{table.source}: the missing first value of {name!r} became its mean."
                warnings.warn(note, FitWarning, stacklevel=2)
        columns[f"{name} {index + 1}" if name in columns else name] = values
    return columns
