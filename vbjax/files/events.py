"""Read the events and the confounds of an fMRI run, from files or data frames."""

import fnmatch
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from vbjax.errors import FitWarning, InputError, unknown_name
from vbjax.files import afni, spm
from vbjax.files.atomic import PathLike
from vbjax.files.conditions import Condition
from vbjax.files.event_tables import table_conditions
from vbjax.files.matlab import is_matlab
from vbjax.files.tables import Table, TableLike, as_table

EventsLike: TypeAlias = TableLike | afni.Timing
"""Events as a user gives them, where a path may be `NAME=FILE`, or one row of `timing_rows`."""

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
"""fMRIPrep's names for the six parameters of head motion."""

_DIFFERENCES = re.compile("deriv|framewise|dvars|rmsd|^fd$", re.IGNORECASE)
"""Columns that compare each scan with the one before, and so have no first value."""


def read_events(
    source: EventsLike,
    column: str | None = None,
    modulators: Sequence[str] = (),
    in_order: bool = False,
) -> dict[str, Condition]:
    """Read the conditions of one run, by name.

    Args:
        source: A BIDS table, SPM's multiple-conditions file, or a file of FSL's or AFNI's. Each of
            the last two holds one condition, named by the file's stem or as `NAME=FILE`.
        column: The column that names each event's condition, in place of `trial_type`.
        modulators: Columns of numbers. Each adds the centred regressor `CONDITION_x_COLUMN` to
            every condition within which it varies.
        in_order: Whether conditions come in the order of their first rows, and not sorted by name.
            SPM's always keep their order, which is that of the weights of their contrasts.
    """
    if isinstance(source, afni.Timing):
        return _timing_conditions(source, modulators, in_order)
    timings = timing_rows(source, runs=1)
    if timings:
        return _timing_conditions(timings[0], modulators, in_order)

    name = None
    if isinstance(source, str):
        name, source = _split_name(source)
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
    return table_conditions(table, name, column, modulators, in_order)


def timing_rows(source: object, runs: int) -> list[afni.Timing] | None:
    """Return the rows of an AFNI timing file, or None if `source` is anything else.

    Each row holds the events of one run, and `read_events` takes it.
    """
    name = None
    if isinstance(source, str):
        name, source = _split_name(source)
    # A pipe is no file. It can be read only once, which is left to the reader of tables.
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):
        return None
    return afni.read_timing(source, name or _stem(source), runs)


def _timing_conditions(
    timing: afni.Timing, modulators: Sequence[str], in_order: bool
) -> dict[str, Condition]:
    """Return the condition in one row of a timing file, and its modulated regressors."""
    table = afni.timing_table(timing, as_modulators=bool(modulators))
    if not table.rows:
        return {}
    # The same modulators are asked of every file, but only some files have amplitudes.
    present = [modulator for modulator in modulators if table.find(modulator) is not None]
    return table_conditions(table, timing.name, None, present, in_order)


def _split_name(text: str) -> tuple[str | None, str]:
    """Return the name and the path in `NAME=FILE`, or None and the path."""
    # The path of a file may hold a = too.
    if "=" not in text or os.path.exists(text):
        return None, text
    name, _, path = text.partition("=")
    return name, path


def _stem(path: PathLike) -> str:
    """Return a file's name without any of its suffixes, of which `go.1D.gz` has two."""
    stem, _, _ = Path(path).name.partition(".")
    return stem


def read_confounds(
    source: TableLike, scans: int, patterns: Sequence[str] = ()
) -> dict[str, Float[np.ndarray, " scans"]]:
    """Read the confounds of one run, by name.

    A missing value in the first row, as a derivative has, becomes the mean of its column.

    Args:
        source: A table with a row for each scan.
        scans: The number of scans in the run.
        patterns: The names of the columns to read, which may have a shell's wildcards. The default
            is all columns or, in a table of fMRIPrep's, the six of motion.
    """
    table = as_table(source, "confounds")
    if len(table.rows) != scans:
        raise InputError(
            f"{table.source} has {len(table.rows)} rows, but its run has {scans} scans. Give a row "
            "for each scan, and the files in the order of the runs."
        )
    confounds = {}
    for column in _choose_confounds(table, patterns):
        name = table.names[column]
        if name in confounds:
            name = f"{name} {column + 1}"
        confounds[name] = _confound_values(table, column)
    return confounds


def _choose_confounds(table: Table, patterns: Sequence[str]) -> list[int]:
    """Return the columns that match, each once, in the order of the patterns."""
    if not patterns:
        has_motion = all(table.find(name) is not None for name in _MOTION)
        if not has_motion:
            return list(range(len(table.names)))
        patterns = _MOTION
    chosen = []
    for pattern in patterns:
        has_wildcard = any(sign in pattern for sign in "*?[")
        if not has_wildcard:
            chosen.append(table.index(pattern))
            continue
        matches = [
            column
            for column, name in enumerate(table.names)
            if fnmatch.fnmatch(name.lower(), pattern.lower())
        ]
        # This is no error, since some runs lack columns that others have, such as of outliers.
        if not matches:
            note = f"{table.source}: {unknown_name('column', pattern, table.names)}"
            warnings.warn(note, FitWarning, stacklevel=3)
        chosen += matches
    return list(dict.fromkeys(chosen))


def _confound_values(table: Table, column: int) -> Float[np.ndarray, " scans"]:
    """Return the numbers of a column, of which only the first may be missing."""
    values = table.numbers(column)
    lacks_first = np.isnan(values[0])
    is_usable = np.isfinite(values)
    if lacks_first:
        is_usable[0] = True
    if not is_usable.all():
        row = int(is_usable.argmin())
        raise table.fault(row, column, "is no number. Mend it, or choose other columns")
    if lacks_first:
        values[0] = values[1:].mean()
        name = table.names[column]
        if not _DIFFERENCES.search(name):
            note = f"{table.source}: the missing first value of {name!r} became its mean."
            warnings.warn(note, FitWarning, stacklevel=3)
    return values
