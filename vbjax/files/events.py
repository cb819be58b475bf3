"""Events and confounds of an fMRI run, from files or data frames."""

import fnmatch
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.files import afni, spm
from vbjax.files.cells import NO_LABEL, canonical, is_number, near_twins
from vbjax.files.conditions import Condition
from vbjax.files.matlab import is_matlab
from vbjax.files.tables import Table, as_table

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_DIFFERENCES = re.compile("deriv|framewise|dvars|rmsd|^fd$", re.I)
"""Columns that compare each scan with the one before, and so have no first value."""


def read_events(
    source: Any, column: str | None = None, modulators: Any = (), in_order: bool = False
) -> dict[str, Condition]:
    """The conditions of a BIDS table or SPM's file, or the one of FSL's or AFNI's, as NAME=FILE.

    Each modulator adds `CONDITION_x_COLUMN`, centred, wherever it varies within a condition.
    Conditions are sorted by name, unless they are wanted `in_order` of their first rows. SPM's
    always keep their order, which is that of the weights of their contrasts.
    """
    if timing := timing_rows(source, 1):
        source = timing[0]
    if isinstance(source, afni.Timing):
        table = afni.timing_table(source, as_modulators=bool(modulators))
        own = [name for name in modulators if table.find(name) is not None]
        return _conditions(table, source.name, None, own, in_order) if table.rows else {}
    name, source = _named(source)
    if isinstance(source, str | os.PathLike) and is_matlab(source):
        if name or column or modulators:
            raise InputError(
                f"{source} names its own conditions and modulators. Give it without NAME=, a "
                "condition column or modulators."
            )
        return spm.read_conditions(source)
    table = as_table(source, "events")
    if table.header is None:
        if len(table.names) != 3 or column or modulators:
            raise InputError(
                f"{table.source} has no header. Give a table with the columns onset, duration and "
                "trial_type, or FSL's three columns, which allow no further ones."
            )
        name = name or _stem(table.source)
    return _conditions(table, name, column, modulators, in_order)


def timing_rows(source: Any, runs: int) -> list[afni.Timing] | None:
    """If `source` is an AFNI timing file, its rows, each of which `read_events` takes."""
    name, path = _named(source)
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return None
    return afni.read_timing(path, name or _stem(path), runs)


def _named(source: Any) -> tuple[str | None, Any]:
    """The two parts of NAME=FILE."""
    if isinstance(source, str) and "=" in source and not os.path.exists(source):
        name, _, path = source.partition("=")
        return name, path
    return None, source


def _stem(path: str | os.PathLike[str]) -> str:
    return Path(path).name.partition(".")[0]


def _warn(table: Table, note: str) -> None:
    warnings.warn(f"{table.source}: {note}", FitWarning, stacklevel=3)


def _conditions(
    table: Table, name: str | None, column: str | None, modulators: Sequence[str], in_order: bool
) -> dict[str, Condition]:
    onsets, durations, heights = _times(table)
    labels = _labels(table, name, column)
    rows_by_label: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        if label and np.isfinite(onsets[row]):
            rows_by_label.setdefault(label, []).append(row)
    used = sorted(row for rows in rows_by_label.values() for row in rows)
    if unused := len(labels) - len(used):
        _warn(table, f"left out {unused} of {len(labels)} rows, with no onset or condition.")
    if lacking := [row for row in used if np.isnan(durations[row])]:
        _warn(
            table,
            f"{len(lacking)} of {len(used)} events have no duration, the first at line "
            f"{table.rows[lacking[0]][0]}. They were given 0 s. If they are blocks, write it.",
        )
    durations = np.nan_to_num(durations)
    if twins := near_twins(rows_by_label):
        _warn(table, f"{listing(twins)} count as different conditions. Check the spelling.")
    values = {modulator: table.numbers(table.index(modulator)) for modulator in modulators}
    conditions = {}
    for label in rows_by_label if in_order else sorted(rows_by_label):
        rows = np.array(sorted(rows_by_label[label], key=lambda row: onsets[row]))
        if not heights[rows].any():
            _warn(table, f"left out {label!r}, whose heights are all zero.")
            continue
        conditions[label] = Condition(onsets[rows], durations[rows], heights[rows])
        for modulator, value in values.items():
            known = rows[np.isfinite(value[rows])]
            if len(set(value[known])) < 2:
                continue
            if gaps := len(rows) - len(known):
                _warn(table, f"{gaps} events of {label!r} have no {modulator!r}, and got the mean.")
            centred = value[known] - value[known].mean()
            title = f"{label}_x_{modulator}"
            conditions[title] = Condition(onsets[known], durations[known], centred)
    return conditions


def _times(table: Table) -> Condition:
    """Every row's onset, duration and height. A missing onset or duration is NaN."""
    onset = table.index("onset") if table.header else 0
    duration = table.find("duration") if table.header else 1
    height = table.find("modulation") if table.header else 2
    count = len(table.rows)
    onsets = table.numbers(onset)
    durations = np.zeros(count) if duration is None else table.numbers(duration)
    heights = np.ones(count) if height is None else table.numbers(height)
    no_duration = np.isinf(durations) | (durations < 0)
    for at, wrong, problem in (
        (onset, np.isinf(onsets), "is no time"),
        (duration, no_duration, "is no duration. Write zero or more seconds"),
        (height, ~np.isfinite(heights), "is no height. Write a number"),
    ):
        if at is not None and wrong.any():
            raise table.fault(int(wrong.argmax()), at, problem)
    if duration is None:
        _warn(table, "there is no column 'duration', so every event was given 0 s.")
    return Condition(onsets, durations, heights)


def _labels(table: Table, name: str | None, column: str | None) -> list[str]:
    """Each row's condition, which is empty where it has none."""
    index = table.index(column) if column else table.find("trial_type")
    if name is not None or index is None:
        return [name or "event"] * len(table.rows)
    typed = table.text(index)
    labels = {text: "" if text.lower() in NO_LABEL else canonical(text) for text in typed}
    if changed := [text for text, label in labels.items() if is_number(text) and label != text]:
        read = [labels[text] for text in changed]
        _warn(table, f"the conditions {listing(changed)} were read as {listing(read)}.")
    if doubtful := [text for text in labels if text.lower() in ("na", "nan")]:
        _warn(table, f"{listing(doubtful)} was read as a condition. For none, write n/a.")
    return [labels[text] for text in typed]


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
