"""AFNI's files, of which one may serve all the runs, shared out among them."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vbjax.errors import InputError
from vbjax.files import afni
from vbjax.files.events import timing_rows
from vbjax.files.tables import Table, as_table, read_table
from vbjax.imaging.fmri.pairing import entities


def share_timing(
    sources: Sequence[object], runs: int
) -> tuple[list[list[afni.Timing]], list[object]]:
    """Each run's rows of the timing files that have one for every run, and the other sources."""
    shared: list[list[afni.Timing]] = [[] for _ in range(runs)]
    others = []
    for source in sources:
        rows = None if "run" in entities(source) else timing_rows(source, runs)
        if rows is None or len(rows) != runs:
            others.append(source)
            continue
        for own, row in zip(shared, rows, strict=True):
            own.append(row)
    return shared, others


def is_censor_file(source: object) -> bool:
    """Whether a file among the confounds is a `.1D` column of ones, with some zeros."""
    if not isinstance(source, str | os.PathLike) or not afni.has_afni_name(source):
        return False
    table = read_table(source)
    if table.header or len(table.names) > 1:
        return False
    flags = table.numbers(0)
    return afni.is_censor_column(flags) and 2 * flags.sum() >= len(flags)


def share_censor(sources: Sequence[object], scans: Sequence[int]) -> list[np.ndarray] | None:
    """Each run's censored scans, if `sources` is one censor file of several runs end to end."""
    if len(sources) != 1 or len(scans) == 1 or not isinstance(sources[0], str | os.PathLike):
        return None
    flags = afni.read_scan_list(sources[0])
    if not afni.is_censor_column(flags):
        return None
    left_out = afni.censored_scans(sources[0], flags, sum(scans))
    ends = np.cumsum(scans)
    return [
        left_out[(start <= left_out) & (left_out < end)] - start
        for start, end in zip(ends - scans, ends, strict=True)
    ]


def share_confounds(sources: Sequence[object], scans: Sequence[int]) -> list[Table] | None:
    """Each run's confounds, if `sources` is one table of several runs end to end."""
    if len(sources) != 1 or len(scans) == 1:
        return None
    table = as_table(sources[0], "confounds")
    if len(table.rows) != sum(scans):
        raise InputError(
            f"There are {len(scans)} runs but 1 confounds table: {table.source} has "
            f"{len(table.rows)} rows. Give one for each run, or one with all {sum(scans)} scans."
        )
    ends = np.cumsum(scans)
    return [
        replace(table, rows=table.rows[start:end], row_names=None)
        for start, end in zip(ends - scans, ends, strict=True)
    ]
