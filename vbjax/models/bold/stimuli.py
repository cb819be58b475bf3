"""Experimental inputs on a grid of time bins, and the bins at which the scans sample a response."""

import os
import warnings
from collections.abc import Mapping
from typing import TypeAlias, TypeGuard

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from vbjax.core.validation import as_finite, positive_integer
from vbjax.errors import FitWarning, InputError
from vbjax.files.conditions import Condition
from vbjax.files.events import EventsLike, read_events
from vbjax.models.names import in_order, named_columns

BINS_PER_SCAN = 16

_LONGEST_TR = 30
"""A longer time between scans is taken for a mistake, such as milliseconds for seconds."""

_LATEST_ONSET = 1.15
"""An onset beyond this multiple of the run's length is taken for a mistake in the units."""

InputsLike: TypeAlias = EventsLike | ArrayLike
"""A table of events or its path, or an array of `BINS_PER_SCAN` rows a scan by inputs."""


def as_tr(tr: float) -> float:
    """Check the time between scans, and return it as a float."""
    is_number = np.ndim(tr) == 0 and np.asarray(tr).dtype.kind in "fiu"
    if not is_number or not 0 < tr <= _LONGEST_TR:
        raise InputError(f"tr is the time between scans in seconds, such as 2.0, not {tr!r}.")
    return float(tr)


def is_events(given: object) -> TypeGuard[EventsLike]:
    """Tell whether inputs come as events: as a path, or as a table with a column of onsets."""
    if isinstance(given, str | os.PathLike):
        return True
    columns = given if isinstance(given, Mapping) else getattr(given, "columns", ())
    return any(str(name).strip().lower() == "onset" for name in columns)


def as_inputs(
    given: object, names: list[str] | None, tr: float, scans: int | None, *, stacklevel: int
) -> tuple[Float[np.ndarray, "bins inputs"], list[str] | None]:
    """Return the inputs on the grid of bins, and their names if they are known.

    Args:
        given: Events, or an array of bins by inputs.
        names: The conditions in the order of the columns. Without them, the conditions of events
            come as they first appear.
        tr: The time between scans, in seconds.
        scans: The number of scans. Events need it, and an array is checked against it.
        stacklevel: Where the user's line is, as `warnings.warn` would count from this function.
    """
    if scans is not None:
        scans = positive_integer(scans, "scans")
    if not is_events(given):
        u, names = named_columns(given, names, "condition", "inputs")
        _require_whole_scans(u, scans)
        return u, names

    if scans is None:
        raise InputError("Events do not tell how long the run is. Give scans.")
    conditions = read_events(given, in_order=True)
    if not conditions:
        raise InputError("The events hold no condition. Check the table and its columns.")
    last_onset = max(events.onsets.max() for events in conditions.values())
    end = tr * scans
    if last_onset >= end:
        facts = f"The last event is at {last_onset:g} s, but {scans} scans end at {end:g} s."
        if last_onset > _LATEST_ONSET * tr * scans:
            raise InputError(f"{facts} Give onsets in seconds, and check tr.")
        warnings.warn(f"{facts} Later events are left out.", FitWarning, stacklevel=stacklevel)

    names = names or list(conditions)
    columns = [
        binned(events, tr / BINS_PER_SCAN, BINS_PER_SCAN * scans)
        for events in in_order(conditions, names, "condition")
    ]
    return np.column_stack(columns), names


def _require_whole_scans(u: Float[np.ndarray, "bins inputs"], scans: int | None) -> None:
    """Raise unless `u` has the bins of these `scans` or, without them, of some number of scans."""
    if scans is None:
        fits = len(u) > 0 and len(u) % BINS_PER_SCAN == 0
        need = "whole scans are needed"
    else:
        fits = len(u) == BINS_PER_SCAN * scans
        need = f"{scans} scans need {BINS_PER_SCAN * scans} rows"
    if not fits:
        raise InputError(
            f"inputs has shape {u.shape}, but at {BINS_PER_SCAN} bins a scan, {need}. Give bins by "
            "inputs, or a table of events."
        )


def binned(events: Condition, bin_seconds: float, bins: int) -> Float[np.ndarray, " bins"]:
    """Return the time course of the events, with their starts and ends rounded to the bins.

    An event that is shorter than a bin fills one, and keeps its area. For an event of no duration,
    that area is its height.
    """

    def nearest_bin(seconds: float) -> int:
        return int(np.floor(seconds / bin_seconds + 0.5))

    u = np.zeros(bins)
    for onset, duration, height in zip(*events, strict=True):
        start = nearest_bin(onset)
        stop = nearest_bin(onset + duration)
        if duration < bin_seconds:
            area = height * duration if duration else height
            height = area / bin_seconds
            stop = start + 1
        # An event may begin before the run, and a negative index would count from its end.
        u[max(start, 0) : max(stop, 0)] += height
    return u


def sampling_bins(delays: object, tr: float, regions: int) -> Int[np.ndarray, " regions"]:
    """Return for each region the bins of a scan that pass before its sample, as SPM counts them.

    `delays` is in seconds, one for all regions or one for each. None stands for half the TR.
    """
    seconds = as_finite(tr / 2 if delays is None else delays, "The sampling delay")
    is_within_scan = (seconds >= 0) & (seconds <= tr)
    if seconds.shape not in ((), (regions,)) or not is_within_scan.all():
        raise InputError(
            f"The sampling delay is {seconds.tolist()}. Give one, or one for each of {regions} "
            f"regions, in seconds from 0 to the TR of {tr:g}."
        )
    # The delay names a bin, counted from 1, and the sample is taken as that bin begins.
    bin_number = np.floor(BINS_PER_SCAN * seconds / tr + 0.5).astype(int)
    return np.broadcast_to(np.maximum(bin_number, 1) - 1, regions)
