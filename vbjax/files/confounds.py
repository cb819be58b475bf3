"""Read a run's confounds from a table, such as fMRIPrep's."""

import fnmatch
import re
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from vbjax.errors import FitWarning, InputError, unknown_name
from vbjax.files.tables import Table, TableLike, as_table

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
"""fMRIPrep's names for the six parameters of head motion."""


_DIFFERENCES = re.compile("deriv|framewise|dvars|rmsd|^fd$", re.IGNORECASE)
"""Columns that compare each scan with the one before, and so have no first value."""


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
        raise table.cell_error(row, column, "is no number. Mend it, or choose other columns")
    if lacks_first:
        values[0] = values[1:].mean()
        name = table.names[column]
        if not _DIFFERENCES.search(name):
            note = f"{table.source}: the missing first value of {name!r} became its mean."
            warnings.warn(note, FitWarning, stacklevel=3)
    return values
