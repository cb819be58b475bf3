"""Group the rows of a table of events into conditions.

The table has the columns of BIDS, or else no header and FSL's onset, duration and height.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import NO_LABEL, canonical_label, is_number, similar_labels
from vbjax.files.conditions import Condition
from vbjax.files.tables import Table


class _EventColumns(NamedTuple):
    """Which column of a table holds each part of an event. None stands for an absent column."""

    onset: int
    duration: int | None
    height: int | None


_FSL_COLUMNS = _EventColumns(onset=0, duration=1, height=2)


def table_conditions(
    table: Table, name: str | None, column: str | None, modulators: Sequence[str], in_order: bool
) -> dict[str, Condition]:
    """Return the conditions of a table by name, each with its events sorted by onset.

    With a `name`, all the rows are of that one condition. The other arguments are those of
    `events.read_events`.
    """
    events = _read_all_events(table)
    labels = _read_labels(table, name, column)
    rows_by_label = _group_rows(table, labels, events.onsets)
    events = _fill_durations(table, events, rows_by_label)
    similar = similar_labels(rows_by_label)
    if similar:
        _warn(table, f"{listing(similar)} count as different conditions. Check the spelling.")
    modulator_values = {
        modulator: table.numbers(table.index(modulator)) for modulator in modulators
    }

    conditions: dict[str, Condition] = {}
    ordered_labels = list(rows_by_label) if in_order else sorted(rows_by_label)
    for label in ordered_labels:
        rows = np.array(sorted(rows_by_label[label], key=lambda row: events.onsets[row]))
        own = _take(events, rows)
        if not own.heights.any():
            _warn(table, f"left out {label!r}, whose heights are all zero.")
            continue
        _add_condition(table, conditions, label, own)
        for modulator, values in modulator_values.items():
            modulated = _modulate(table, label, own, modulator, values[rows])
            if modulated is not None:
                _add_condition(table, conditions, f"{label}_x_{modulator}", modulated)
    return conditions


def _read_all_events(table: Table) -> Condition:
    """Return every row's onset, duration and height. A missing onset or duration is NaN."""
    if table.header:
        columns = _EventColumns(
            onset=table.index("onset"),
            duration=table.find("duration"),
            height=table.find("modulation"),
        )
    else:
        columns = _FSL_COLUMNS
    count = len(table.rows)
    onsets = table.numbers(columns.onset)
    durations = np.zeros(count) if columns.duration is None else table.numbers(columns.duration)
    heights = np.ones(count) if columns.height is None else table.numbers(columns.height)

    _refuse_cells(table, columns.onset, np.isinf(onsets), "is no time")
    if columns.duration is not None:
        is_bad = np.isinf(durations) | (durations < 0)
        _refuse_cells(table, columns.duration, is_bad, "is no duration. Write zero or more seconds")
    if columns.height is not None:
        _refuse_cells(table, columns.height, ~np.isfinite(heights), "is no height. Write a number")
    if columns.duration is None:
        _warn(table, "there is no column 'duration', so every event was given 0 s.")
    return Condition(onsets, durations, heights)


def _refuse_cells(
    table: Table, column: int, is_bad: Bool[np.ndarray, " rows"], problem: str
) -> None:
    """Raise the error for the first bad cell of a column, if it has one."""
    if is_bad.any():
        raise table.cell_error(int(is_bad.argmax()), column, problem)


def _read_labels(table: Table, name: str | None, column: str | None) -> list[str]:
    """Return the name of each row's condition, which is empty where the row has none."""
    label_column = table.index(column) if column else table.find("trial_type")
    if name is not None or label_column is None:
        return [name or "event"] * len(table.rows)
    typed = table.text(label_column)
    labels = {text: "" if text.lower() in NO_LABEL else canonical_label(text) for text in typed}
    changed = {text: label for text, label in labels.items() if is_number(text) and label != text}
    if changed:
        _warn(table, f"the conditions {listing(changed)} were read as {listing(changed.values())}.")
    # These may be names, but they are also how R and NumPy write a missing value.
    doubtful = [text for text in labels if text.lower() in ("na", "nan")]
    if doubtful:
        _warn(table, f"{listing(doubtful)} was read as a condition. For none, write n/a.")
    return [labels[text] for text in typed]


def _group_rows(
    table: Table, labels: list[str], onsets: Float[np.ndarray, " rows"]
) -> dict[str, list[int]]:
    """Return the rows of each label. Rows without a label or an onset are left out."""
    rows_by_label: dict[str, list[int]] = {}
    left_out = 0
    for row, label in enumerate(labels):
        if label and np.isfinite(onsets[row]):
            rows_by_label.setdefault(label, []).append(row)
        else:
            left_out += 1
    if left_out:
        _warn(table, f"left out {left_out} of {len(labels)} rows, with no onset or condition.")
    return rows_by_label


def _fill_durations(
    table: Table, events: Condition, rows_by_label: dict[str, list[int]]
) -> Condition:
    """Set missing durations to zero, with a warning if any is in a row that is used."""
    used = [row for rows in rows_by_label.values() for row in rows]
    lacking = [row for row in used if np.isnan(events.durations[row])]
    if lacking:
        first_line, _ = table.rows[min(lacking)]
        _warn(
            table,
            f"{len(lacking)} of {len(used)} events have no duration, the first at line "
            f"{first_line}. They were given 0 s. If they are blocks, write it.",
        )
    return events._replace(durations=np.nan_to_num(events.durations))


def _take(events: Condition, rows: Int[np.ndarray, " chosen"]) -> Condition:
    return Condition(events.onsets[rows], events.durations[rows], events.heights[rows])


def _modulate(
    table: Table,
    label: str,
    events: Condition,
    modulator: str,
    values: Float[np.ndarray, " events"],
) -> Condition | None:
    """Return the events with the centred `values` as their heights, or None if these are equal."""
    is_known = np.isfinite(values)
    known = values[is_known]
    if len(set(known)) < 2:
        return None
    # The mean becomes a height of zero, so to leave an event out is to give it the mean.
    missing = len(values) - len(known)
    if missing:
        _warn(table, f"{missing} events of {label!r} have no {modulator!r}, and got the mean.")
    return Condition(events.onsets[is_known], events.durations[is_known], known - known.mean())


def _add_condition(
    table: Table, conditions: dict[str, Condition], title: str, events: Condition
) -> None:
    """Add a condition, unless its title is taken, as a label may take that of a modulator."""
    if title in conditions:
        raise InputError(
            f"{table.source}: a modulator makes the regressor {title!r}, but that name is taken. "
            "Rename the condition or the modulator's column."
        )
    conditions[title] = events


def _warn(table: Table, note: str) -> None:
    warnings.warn(f"{table.source}: {note}", FitWarning, stacklevel=3)
