"""Share out among the runs a file that serves them all, as AFNI's files may."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from vbjax.errors import InputError
from vbjax.files import afni
from vbjax.files.events import EventsLike, timing_rows
from vbjax.files.tables import Table, TableLike, as_table, read_table
from vbjax.imaging.fmri.pairing import entities


class SharedTiming(NamedTuple):
    """Sources of events, divided by whether they serve all the runs.

    Attributes:
        rows_by_run: Each run's rows of the timing files that have one row for every run.
        others: The remaining sources, which have yet to be paired with their runs.
    """

    rows_by_run: list[list[EventsLike]]
    others: list[EventsLike]


def share_timing(sources: Sequence[EventsLike], runs: int) -> SharedTiming:
    """Give each run its row of every timing file that has as many rows as there are runs."""
    rows_by_run: list[list[EventsLike]] = [[] for _ in range(runs)]
    others = []
    for source in sources:
        is_named_for_a_run = "run" in entities(source)
        rows = None if is_named_for_a_run else timing_rows(source, runs)
        if rows is None or len(rows) != runs:
            others.append(source)
            continue
        for run_rows, row in zip(rows_by_run, rows, strict=True):
            run_rows.append(row)
    return SharedTiming(rows_by_run, others)


def is_censor_file(source: object) -> bool:
    """Tell whether a file among the confounds is a `.1D` column of ones, with some zeros."""
    if not isinstance(source, str | os.PathLike) or not afni.has_afni_name(source):
        return False
    table = read_table(source)
    if table.header or len(table.names) > 1:
        return False
    flags = table.numbers(0)
    # A censor file keeps most scans. A column that is mostly zero is a regressor.
    return afni.is_censor_column(flags) and 2 * flags.sum() >= len(flags)


def share_censor(
    sources: Sequence[object], scans: Sequence[int]
) -> list[Int[np.ndarray, " _censored"]] | None:
    """Return each run's censored scans, if `sources` is one censor file of several runs end to end.

    `scans` holds the length of each run. For any other `sources` the result is None.
    """
    if len(sources) != 1 or len(scans) == 1:
        return None
    path = sources[0]
    if not isinstance(path, str | os.PathLike):
        return None
    flags = afni.read_scan_list(path)
    if not afni.is_censor_column(flags):
        return None
    censored = afni.censored_scans(path, flags, sum(scans))
    by_run = []
    for start, end in _run_bounds(scans):
        is_in_run = (start <= censored) & (censored < end)
        by_run.append(censored[is_in_run] - start)
    return by_run


def share_confounds(sources: Sequence[TableLike], scans: Sequence[int]) -> list[Table] | None:
    """Return each run's confounds, if `sources` is one table of several runs end to end.

    `scans` holds the length of each run. For any other `sources` the result is None.
    """
    if len(sources) != 1 or len(scans) == 1:
        return None
    table = as_table(sources[0], "confounds")
    if len(table.rows) != sum(scans):
        raise InputError(
            f"There are {len(scans)} runs but 1 confounds table: {table.source} has "
            f"{len(table.rows)} rows. Give one for each run, or one with all {sum(scans)} scans."
        )
    return [
        replace(table, rows=table.rows[start:end], row_names=None)
        for start, end in _run_bounds(scans)
    ]


def _run_bounds(scans: Sequence[int]) -> list[tuple[int, int]]:
    """Return where each run starts and ends when the runs lie end to end."""
    return list(pairwise(accumulate(scans, initial=0)))
