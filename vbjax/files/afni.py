"""AFNI's timing files, which have a row for each run, and its censor files."""

import os
import re
import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vbjax.errors import FitWarning, InputError
from vbjax.files.atomic import PathLike
from vbjax.files.cells import Row
from vbjax.files.tables import Table, is_text, read_array
from vbjax.files.text import read_text

_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_EVENT = re.compile(
    rf"(?P<onset>{_NUMBER})(?:[*x](?P<amplitudes>{_NUMBER}(?:[,*x]{_NUMBER})*))?"
    rf"(?::(?P<duration>{_NUMBER}))?",
    re.A,
)


class Timing(NamedTuple):
    """One run's row of a timing file, and the name of its condition."""

    name: str
    source: str
    line: int
    entries: list[str]


def has_afni_name(path: object) -> bool:
    """Whether this is a path that ends in `.1D`."""
    return isinstance(path, str | os.PathLike) and str(path).lower().endswith((".1d", ".1d.gz"))


def read_timing(path: PathLike, name: str, runs: int) -> list[Timing] | None:
    """The rows of a timing file, or None for a file of another kind.

    It may have a row for each of the `runs`, or be of one run alone.
    """
    if not is_text(path):
        return None
    lines = enumerate(read_text(path).split("\n"), 1)
    rows = [(number, cells) for number, line in lines if (cells := line.partition("#")[0].split())]
    if not rows or not _is_timing(path, rows, runs):
        return None
    if len(rows) > 1 and len(rows) != runs and all(len(cells) == 1 for _, cells in rows):
        rows = [_column_as_row(path, rows, runs)]
    if len(rows) not in (1, runs):
        raise InputError(
            f"{path} has no header, and as an AFNI timing file it has {len(rows)} rows for {runs} "
            "runs. Give a row for each run, with * for none, or a table with the columns onset, "
            "duration and trial_type."
        )
    return [Timing(name, str(path), line, cells) for line, cells in rows]


def _is_timing(path: PathLike, rows: list[Row], runs: int) -> bool:
    """Tell a timing file from a table, and above all from FSL's onset, duration and height."""
    cells = [cell for _, row in rows for cell in row]
    numbers = [bool(re.fullmatch(_NUMBER, cell, re.A)) for cell in cells]
    if not all(numbers):
        # A bad entry further on is named when its row is read.
        starts_well = cells[0] == "*" or bool(_EVENT.fullmatch(cells[0]))
        married = any(cell == "*" or re.match(rf"{_NUMBER}[*:]", cell) for cell in cells)
        return starts_well and married
    widths = [len(row) for _, row in rows]
    if len(rows) != runs and 2 * widths.count(3) > len(rows) and set(widths) != {3}:
        return has_afni_name(path)
    if set(widths) != {3}:
        return True
    values = [[float(cell) for cell in row] for _, row in rows]
    rising = all(a < b for row in values for a, b in pairwise(row))
    if all(row[2] <= 1 for row in values):
        return False
    if rising and has_afni_name(path):
        return True
    if len(rows) in (1, runs) and (rising or has_afni_name(path)):
        raise InputError(
            f"{path} may hold three onsets a run, as AFNI's timing files do, or FSL's onset, "
            "duration and height. For AFNI's, add a * to a row. For FSL's, add the header "
            "'onset duration modulation', and give it as NAME=FILE."
        )
    if rising:
        note = f"{path} was read as FSL's onset, duration and height, not as AFNI's three onsets."
        warnings.warn(note, FitWarning, stacklevel=2)
    return False


def _column_as_row(path: PathLike, rows: list[Row], runs: int) -> Row:
    """One column holds times from the start of the first run, which suits one run alone."""
    cells = [row[0] for _, row in rows]
    if set(cells) <= {"0", "1"}:
        raise InputError(f"{path} has a 0 or 1 for each scan, not onsets. Give it as a design.")
    if runs > 1:
        raise InputError(
            f"{path} has no header, and one column of {len(rows)} times for {runs} runs. Give a "
            "row for each run, with times from the start of that run."
        )
    return rows[0][0], cells


def timing_table(timing: Timing, as_modulators: bool) -> Table:
    """A row's events. An amplitude is an event's height, unless it is wanted as a modulator."""
    place = f"{timing.source}, line {timing.line}"
    rows = []
    for entry in timing.entries:
        if entry == "*":
            continue
        event = _EVENT.fullmatch(entry)
        if event is None:
            raise InputError(f"{place}: {entry!r} is no event. Write ONSET*AMPLITUDE:DURATION.")
        if float(event["onset"]) < 0:
            note = f"{place}: left out {entry!r}, as in AFNI a negative onset means no event."
            warnings.warn(note, FitWarning, stacklevel=2)
            continue
        amplitudes = re.split("[,*x]", event["amplitudes"]) if event["amplitudes"] else []
        rows.append([event["onset"], event["duration"] or "", *amplitudes])
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"{place}: events differ in their number of amplitudes. Give all as many.")
    count = len(rows[0]) - 2 if rows else 0
    names = ["amplitude"] if count == 1 else [f"amplitude{i + 1}" for i in range(count)]
    if count > 1 and not as_modulators:
        raise InputError(
            f"{place}: each event has {count} amplitudes. Choose among them with --modulators "
            f"{' '.join(names)}."
        )
    if count and not as_modulators:
        names = ["modulation"]
        note = (
            f"{timing.source}: amplitudes were read as heights, as by -stim_times_AM1. For a mean "
            "response and a centred modulator, as by AM2, give --modulators amplitude."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
    if rows and not any(row[1] for row in rows):
        note = (
            f"{timing.source} was read as AFNI's onsets, in seconds and of no duration. For "
            "blocks, write ONSET:DURATION."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
        rows = [[row[0], "0", *row[2:]] for row in rows]
    numbered = [(timing.line, row) for row in rows]
    return Table(timing.source, ["onset", "duration", *names], numbered, usual_mark=".")


def read_scan_list(path: PathLike) -> np.ndarray:
    """The numbers in a list of scans or in a censor file. An empty file lists none."""
    if is_text(path) and not read_text(path).strip():
        return np.zeros(0)
    return read_array(path).ravel()


def is_censor_column(values: np.ndarray) -> bool:
    """Whether these are 0 and 1 alone, and too many to be the numbers of two scans."""
    return values.ndim == 1 and len(values) > 2 and bool(np.isin(values, (0, 1)).all())


def censored_scans(path: PathLike, values: np.ndarray, scans: int) -> np.ndarray:
    """The scans to leave out, from a column that has 0 for each of them and 1 for the others."""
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
