"""Read AFNI's timing files and censor files.

A timing file holds one condition, with a row for each run. Each entry is `ONSET`, `ONSET:DURATION`
or `ONSET*AMPLITUDE:DURATION`, and a lone `*` is no event. A censor file has a 1 for each scan to
keep, and a 0 for each to leave out.
"""

import os
import re
import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from vbjax.errors import FitWarning, InputError
from vbjax.files.atomic import PathLike
from vbjax.files.rows import Row, column_cells
from vbjax.files.tables import Table, is_text, read_array
from vbjax.files.text import read_text

_NO_EVENT = "*"
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_EVENT = re.compile(
    rf"(?P<onset>{_NUMBER})"
    rf"(?:[*x](?P<amplitudes>{_NUMBER}(?:[,*x]{_NUMBER})*))?"
    rf"(?::(?P<duration>{_NUMBER}))?",
    re.ASCII,
)
_FSL_WIDTH = 3
"""FSL's events have an onset, a duration and a height in each row."""


class Timing(NamedTuple):
    """One run's row of a timing file.

    Attributes:
        name: The name of the condition.
        source: The path of the file.
        line: The row's line in the file, counted from 1.
        entries: The row's entries as they were typed.
    """

    name: str
    source: str
    line: int
    entries: list[str]


class _Event(NamedTuple):
    """The parts of one entry, as text. The duration is empty if the entry gives none."""

    onset: str
    duration: str
    amplitudes: list[str]


def has_afni_name(path: object) -> bool:
    """Tell whether this is a path that ends in `.1D` or `.1D.gz`."""
    return isinstance(path, str | os.PathLike) and str(path).lower().endswith((".1d", ".1d.gz"))


def read_timing(path: PathLike, name: str, runs: int) -> list[Timing] | None:
    """Read the rows of a timing file, or return None for a file of another kind.

    The file may have a row for each of the `runs`, or be of one run alone.
    """
    if not is_text(path):
        return None
    rows = _split_rows(read_text(path))
    if not rows or not _is_timing(path, rows, runs):
        return None
    if len(rows) not in (1, runs):
        if any(len(row.cells) > 1 for row in rows):
            raise InputError(
                f"{path} has no header, and as an AFNI timing file it has {len(rows)} rows for "
                f"{runs} runs. Give a row for each run, with * for none, or a table with the "
                "columns onset, duration and trial_type."
            )
        rows = [_column_as_row(path, rows, runs)]
    return [Timing(name, str(path), row.line, row.cells) for row in rows]


def _split_rows(text: str) -> list[Row]:
    """Split the filled lines at white space. A comment runs from any # to the end of its line."""
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        content, _, _ = line.partition("#")
        cells = content.split()
        if cells:
            rows.append(Row(number, cells))
    return rows


def _is_timing(path: PathLike, rows: list[Row], runs: int) -> bool:
    """Tell a timing file from a table, and above all from FSL's onset, duration and height."""
    cells = [cell for row in rows for cell in row.cells]
    if not all(re.fullmatch(_NUMBER, cell, re.ASCII) for cell in cells):
        # Only the first entry must be valid. A bad one further on is named when its row is read.
        starts_with_event = cells[0] == _NO_EVENT or bool(_EVENT.fullmatch(cells[0]))
        return starts_with_event and any(map(_has_afni_syntax, cells))
    fsl_rows = sum(len(row.cells) == _FSL_WIDTH for row in rows)
    if fsl_rows == len(rows):
        return _are_three_onsets(path, rows, runs)
    # This may be an FSL file with a few faulty rows, which the reader of tables can point out.
    if 2 * fsl_rows > len(rows) and len(rows) != runs:
        return has_afni_name(path)
    return True


def _has_afni_syntax(cell: str) -> bool:
    """Tell whether a cell is a `*`, or an onset that has an amplitude or a duration."""
    return cell == _NO_EVENT or bool(re.match(rf"{_NUMBER}[*:]", cell))


def _are_three_onsets(path: PathLike, rows: list[Row], runs: int) -> bool:
    """Tell whether rows of three plain numbers are AFNI's onsets rather than FSL's events.

    Where either is plausible, the file is refused. The manual has these rules as a table.
    """
    values = [list(map(float, row.cells)) for row in rows]
    # A run's third onset would hardly lie within its first second, but heights are often 1.
    if all(third <= 1 for _, _, third in values):
        return False
    every_row_rises = all(earlier < later for row in values for earlier, later in pairwise(row))
    is_named_1d = has_afni_name(path)
    if every_row_rises and is_named_1d:
        return True
    rows_suit_runs = len(rows) in (1, runs)
    if rows_suit_runs and (every_row_rises or is_named_1d):
        raise InputError(
            f"{path} may hold three onsets a run, as AFNI's timing files do, or FSL's onset, "
            "duration and height. For AFNI's, add a * to a row. For FSL's, add the header "
            "'onset duration modulation', and give it as NAME=FILE."
        )
    if every_row_rises:
        note = f"{path} was read as FSL's onset, duration and height, not as AFNI's three onsets."
        warnings.warn(note, FitWarning, stacklevel=2)
    return False


def _column_as_row(path: PathLike, rows: list[Row], runs: int) -> Row:
    """Turn one column of times into the row of a single run.

    Such times count from the start of the first run, so they cannot serve several.
    """
    cells = column_cells(rows, 0)
    if set(cells) <= {"0", "1"}:
        raise InputError(f"{path} has a 0 or 1 for each scan, not onsets. Give it as a design.")
    if runs > 1:
        raise InputError(
            f"{path} has no header, and one column of {len(rows)} times for {runs} runs. Give a "
            "row for each run, with times from the start of that run."
        )
    return Row(rows[0].line, cells)


def timing_table(timing: Timing, as_modulators: bool) -> Table:
    """Return one run's events as a BIDS table.

    An amplitude becomes the event's height, unless the amplitudes are wanted `as_modulators`.
    """
    place = f"{timing.source}, line {timing.line}"
    events = _parse_events(timing.entries, place)
    amplitude_names = _amplitude_names(events, place)
    if amplitude_names and not as_modulators:
        if len(amplitude_names) > 1:
            raise InputError(
                f"{place}: each event has {len(amplitude_names)} amplitudes. Choose among them "
                f"with --modulators {' '.join(amplitude_names)}."
            )
        # This is the column that holds the heights.
        amplitude_names = ["modulation"]
        note = (
            f"{timing.source}: amplitudes were read as heights, as by -stim_times_AM1. For a mean "
            "response and a centred modulator, as by AM2, give --modulators amplitude."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
    if events and not any(event.duration for event in events):
        note = (
            f"{timing.source} was read as AFNI's onsets, in seconds and of no duration. For "
            "blocks, write ONSET:DURATION."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
        events = [event._replace(duration="0") for event in events]
    header = ["onset", "duration", *amplitude_names]
    rows = [Row(timing.line, [event.onset, event.duration, *event.amplitudes]) for event in events]
    return Table(timing.source, header, rows, usual_mark=".")


def _parse_events(entries: list[str], place: str) -> list[_Event]:
    """Split each entry into its parts, and leave out those that stand for no event."""
    events = []
    for entry in entries:
        if entry == _NO_EVENT:
            continue
        parts = _EVENT.fullmatch(entry)
        if parts is None:
            raise InputError(f"{place}: {entry!r} is no event. Write ONSET*AMPLITUDE:DURATION.")
        if float(parts["onset"]) < 0:
            note = f"{place}: left out {entry!r}, as in AFNI a negative onset means no event."
            warnings.warn(note, FitWarning, stacklevel=2)
            continue
        amplitudes = re.split("[,*x]", parts["amplitudes"]) if parts["amplitudes"] else []
        events.append(_Event(parts["onset"], parts["duration"] or "", amplitudes))
    return events


def _amplitude_names(events: list[_Event], place: str) -> list[str]:
    """Return a column's name for each amplitude, of which all events must have as many."""
    counts = {len(event.amplitudes) for event in events}
    if len(counts) > 1:
        raise InputError(f"{place}: events differ in their number of amplitudes. Give all as many.")
    count = max(counts, default=0)
    if count == 1:
        return ["amplitude"]
    return [f"amplitude{number}" for number in range(1, count + 1)]


def read_scan_list(path: PathLike) -> Float[np.ndarray, " n"]:
    """Read the numbers in a list of scans or in a censor file. An empty file lists none."""
    if is_text(path) and not read_text(path).strip():
        return np.zeros(0)
    return read_array(path).ravel()


def is_censor_column(values: Float[np.ndarray, "..."]) -> bool:
    """Tell whether these are a vector of 0 and 1, too long to be the numbers of two scans."""
    return values.ndim == 1 and len(values) > 2 and bool(np.isin(values, (0, 1)).all())


def censored_scans(
    path: PathLike, values: Float[np.ndarray, " n"], scans: int
) -> Int[np.ndarray, " censored"]:
    """Return the numbers of the scans to leave out, which are those with a 0 in a censor file."""
    if len(values) != scans:
        raise InputError(
            f"{path} has {len(values)} values of 0 or 1 for {scans} scans. Give one for each scan."
        )
    left_out = np.flatnonzero(values == 0)
    # Other programs mark the bad scans with 1, which would leave out all the good ones.
    if 2 * len(left_out) > scans:
        raise InputError(
            f"{path} has 0 for {len(left_out)} of {scans} scans, and in a censor file 0 leaves a "
            "scan out. If that is meant, or if 1 marks the bad scans, list their numbers instead."
        )
    note = (
        f"{path} was read as AFNI's censor file: its zeros leave out {len(left_out)} "
        f"of {scans} scans."
    )
    warnings.warn(note, FitWarning, stacklevel=2)
    return left_out
