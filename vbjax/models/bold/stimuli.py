"""Experimental inputs, from events or an array, and the times at which scans sample them."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vbjax.core.validation import as_finite, as_float, positive_integer
from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.files.events import Condition, read_events

BINS = 16
"""Bins in a scan."""


def as_tr(tr: Any) -> float:
    """The time between scans."""
    if np.ndim(tr) or np.asarray(tr).dtype.kind not in "fiu" or not 0 < tr <= 30:
        raise InputError(f"tr is the time between scans in seconds, such as 2.0, not {tr!r}.")
    return float(tr)


def as_names(names: Any, kind: str) -> list[str] | None:
    """Distinct names, if any are given."""
    if names is None:
        return None
    listed = [str(name) for name in ([names] if isinstance(names, str) else names)]
    if len(set(listed)) < len(listed):
        raise InputError(f"The {kind}s {listing(listed)} repeat a name. Give each its own.")
    return listed


def in_order(found: Mapping[str, Any], names: Sequence[str], kind: str) -> list[Any]:
    """The values of `found` in the order of `names`, which must be its keys."""
    for name in found:
        if name not in names:
            raise InputError(f"{unknown_name(kind, name, names)} Rename it, or leave it out.")
    if missing := [name for name in names if name not in found]:
        raise InputError(f"Nothing is given for the {kind} {listing(missing)}. Add it.")
    return [found[name] for name in names]


def named_columns(
    table: Any, names: list[str] | None, kind: str, what: str
) -> tuple[np.ndarray, list[str] | None]:
    """A matrix and its columns' names. A data frame's columns are put in the order of `names`."""
    values = as_float(table, what)
    if values.ndim not in (1, 2):
        raise InputError(f"{what} has shape {values.shape}. Give it a column for each {kind}.")
    values, own = values.reshape(len(values), -1), getattr(table, "columns", None)
    if own is None or not all(isinstance(name, str) for name in own):
        return values, names
    own = as_names(own, kind)
    assert own is not None
    columns = in_order(dict(zip(own, values.T, strict=True)), names or own, kind)
    return np.column_stack(columns), names or own


def is_events(given: Any) -> bool:
    """Whether inputs come as events: a path, or a table with onsets."""
    columns = given if isinstance(given, Mapping) else getattr(given, "columns", ())
    has_onsets = any(str(name).strip().lower() == "onset" for name in columns)
    return has_onsets or isinstance(given, str | os.PathLike)


def as_inputs(
    given: Any, names: list[str] | None, tr: float, scans: int | None
) -> tuple[np.ndarray, list[str] | None]:
    """Bins by inputs, and the inputs' names. Unnamed conditions come as they first appear."""
    scans = None if scans is None else positive_integer(scans, "scans")
    if not is_events(given):
        u, names = named_columns(given, names, "condition", "inputs")
        if not len(u) or len(u) != BINS * (scans or len(u) // BINS):
            need = f"{scans} scans need {BINS * scans} rows" if scans else "whole scans are needed"
            raise InputError(
                f"inputs has shape {u.shape}, but at {BINS} bins a scan, {need}. Give bins by "
                "inputs, or a table of events."
            )
        return u, names
    if scans is None:
        raise InputError("Events do not tell how long the run is. Give scans.")
    conditions = read_events(given, in_order=True)
    if not conditions:
        raise InputError("The events hold no condition. Check the table and its columns.")
    last = max(events.onsets.max() for events in conditions.values())
    if last >= tr * scans:
        facts = f"The last event is at {last:g} s, but {scans} scans end at {tr * scans:g} s."
        if last > 1.15 * tr * scans:
            raise InputError(f"{facts} Give onsets in seconds, and check tr.")
        warnings.warn(f"{facts} Later events are left out.", FitWarning, stacklevel=3)
    names = names or list(conditions)
    columns = [binned(c, tr / BINS, BINS * scans) for c in in_order(conditions, names, "condition")]
    return np.column_stack(columns), names


def binned(events: Condition, seconds: float, count: int) -> np.ndarray:
    """Events rounded to `count` bins of `seconds`. One of no duration has an area of 1."""
    u = np.zeros(count)
    for onset, duration, height in zip(*events, strict=True):
        start, stop = (int(np.floor(t / seconds + 0.5)) for t in (onset, onset + duration))
        if duration < seconds:
            stop, height = start + 1, height * (duration or 1) / seconds
        u[max(start, 0) : max(stop, 0)] += height
    return u


def sampling_bins(delays: Any, tr: float, regions: int) -> np.ndarray:
    """For each region, the bins of a scan that pass before its sample, as SPM counts them."""
    seconds = as_finite(tr / 2 if delays is None else delays, "The sampling delay")
    if seconds.shape not in ((), (regions,)) or not ((seconds >= 0) & (seconds <= tr)).all():
        raise InputError(
            f"The sampling delay is {seconds.tolist()}. Give one, or one for each of {regions} "
            f"regions, in seconds from 0 to the TR of {tr:g}."
        )
    bins = np.maximum(np.floor(BINS * seconds / tr + 0.5).astype(int), 1) - 1
    return np.broadcast_to(bins, regions)
