"""Read the events of an fMRI run, from files or data frames."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from vbjax.errors import InputError
from vbjax.files import afni, spm
from vbjax.files.atomic import PathLike
from vbjax.files.conditions import Condition
from vbjax.files.event_tables import table_conditions
from vbjax.files.matlab import is_matlab
from vbjax.files.tables import TableLike, as_table

EventsLike: TypeAlias = TableLike | afni.Timing
"""Events as a user gives them, where a path may be `NAME=FILE`, or one row of `timing_rows`."""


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
