"""Find the scans of a run to leave out: those that the user lists, and those before steady state.

Scans are given by their numbers, counted from 0.
"""

import os
import re
import warnings
from collections.abc import Collection
from typing import TypeAlias

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files import afni
from vbjax.files.atomic import PathLike
from vbjax.files.tables import TableLike, as_table

CensorLike: TypeAlias = PathLike | ArrayLike
"""The numbers of the scans to leave out, a file that lists them, or AFNI's censor file."""

_NON_STEADY_FLAG = re.compile(r"non_?steady_?state_?outlier_?\d*", re.I)
"""The name of a column in which fMRIPrep flags a scan, with or without underscores."""


def read_censored(source: CensorLike | None, scans: int) -> Int[np.ndarray, " censored"]:
    """Return the scans that the user lists, sorted, for a run of this many `scans`."""
    if isinstance(source, str | os.PathLike):
        numbers = afni.read_scan_list(source)
        if afni.is_censor_column(numbers):
            return afni.censored_scans(source, numbers, scans)
    else:
        numbers = np.ravel([] if source is None else source)
    are_scans = np.isin(numbers, range(scans)).all()
    if not are_scans or len(set(numbers)) < len(numbers):
        raise InputError(
            f"Censored scans are given by their numbers, from 0 to {scans - 1} and each once, not "
            f"as {listing(numbers.tolist(), 6)}."
        )
    return np.sort(numbers).astype(int)


def read_non_steady(confounds: TableLike, modelled: Collection[str]) -> Int[np.ndarray, " flagged"]:
    """Return the scans that fMRIPrep flags as before the steady state.

    A column of flags that is among the `modelled` confounds stays a regressor, and does not count.
    """
    table = as_table(confounds, "confounds")
    is_flagged = np.zeros(len(table.rows), bool)
    for column, name in enumerate(table.names):
        if name in modelled or not _NON_STEADY_FLAG.fullmatch(name):
            continue
        flags = table.finite(column)
        is_invalid = ~np.isin(flags, (0, 1))
        if is_invalid.any():
            raise table.cell_error(int(is_invalid.argmax()), column, "is no flag. Write 0 or 1")
        is_flagged |= flags == 1
    if is_flagged.all():
        raise InputError(f"{table.source} flags every scan as non-steady-state. Check the table.")
    return np.flatnonzero(is_flagged)


def with_non_steady(
    censored: Int[np.ndarray, " censored"], non_steady: Int[np.ndarray, " flagged"], run_name: str
) -> Int[np.ndarray, " left_out"]:
    """Return all the scans to leave out, and warn of those that the user did not list."""
    added = np.setdiff1d(non_steady, censored).tolist()
    if added:
        warnings.warn(
            f"{run_name}: left out the scans {listing(added)}, counted from 0, which its confounds "
            "flag as non-steady-state.",
            FitWarning,
            stacklevel=2,
        )
    return np.union1d(censored, non_steady)
