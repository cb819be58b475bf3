"""Read SPM's multiple-conditions files.

The cell arrays `names`, `onsets` and `durations` have an entry for each condition. So have the
optional `tmod` (the order of a modulation by time), `pmod` (the parametric modulators) and `orth`
(whether the modulators are made orthogonal), but these may end early or have empty entries.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.atomic import PathLike
from vbjax.files.conditions import Condition
from vbjax.files.matlab import MatlabValue, as_cells, as_names, as_vector, read_variables

MAX_ORDER = 6
"""The highest power of a modulator."""

_REQUIRED = ("names", "onsets", "durations")
_SECONDS_PER_MINUTE = 60
_NEGLIGIBLE = 1e-10
"""The share of a regressor's norm that is only rounding, if orthogonalising leaves no more."""


class _Modulator(NamedTuple):
    """A value for each event, whose powers from 1 to `order` each give a regressor."""

    name: str
    values: Float[np.ndarray, " events"]
    order: int


def read_conditions(path: PathLike) -> dict[str, Condition]:
    """Read the conditions of a file in their order, each followed by its modulated regressors."""
    variables = read_variables(path)
    lacking = [name for name in _REQUIRED if name not in variables]
    if lacking:
        raise InputError(
            f"{path} is a MATLAB file without {listing(lacking)}. Give SPM's multiple-conditions "
            "file, with names, onsets and durations, or a table of events."
        )
    names = as_names(variables["names"], f"{path}: names")
    onsets = as_cells(variables["onsets"])
    durations = as_cells(variables["durations"])
    if not len(names) == len(onsets) == len(durations):
        raise InputError(
            f"{path} has {len(names)} names, {len(onsets)} cells of onsets and {len(durations)} "
            "of durations. Give a cell of each for every condition."
        )
    note = (
        f"{path} does not say whether its times are in seconds or in scans. They were read as "
        "seconds. If they are scans, multiply onsets and durations by the TR."
    )
    warnings.warn(note, FitWarning, stacklevel=2)

    conditions: dict[str, Condition] = {}
    for index, name in enumerate(names):
        place = f"{path}, condition {name!r}"
        events = _events(onsets[index], durations[index], place)
        if events is None:
            warnings.warn(f"{place} has no onsets, and was left out.", FitWarning, stacklevel=2)
            continue
        modulators = _modulators(variables, index, events, place)
        orthogonalise = _setting(variables, "orth", index, place, default=1) != 0
        modulated = _modulated_regressors(name, events, modulators, orthogonalise, place)
        for title, regressor in [(name, events), *modulated]:
            if not title or title in conditions:
                raise InputError(f"{place}: the name {title!r} is empty or taken. Rename it.")
            conditions[title] = regressor
    return conditions


def _events(onset_cell: MatlabValue, duration_cell: MatlabValue, place: str) -> Condition | None:
    """Return a condition's events, each of height 1, or None if it has none."""
    onsets = as_vector(onset_cell, f"{place}: onsets")
    # Scripts write NaN for a condition that never came. An empty cell meets this test too.
    if np.isnan(onsets).all():
        return None
    durations = as_vector(duration_cell, f"{place}: durations")
    if len(durations) not in (1, len(onsets)):
        raise InputError(
            f"{place} has {len(onsets)} onsets but {len(durations)} durations. Give one for all, "
            "or one for each."
        )
    are_finite = np.isfinite(onsets).all() and np.isfinite(durations).all()
    if not are_finite or (durations < 0).any():
        raise InputError(f"{place} has a missing time or a negative duration. Mend it.")
    return Condition(onsets, np.resize(durations, len(onsets)), np.ones(len(onsets)))


def _setting(
    variables: dict[str, MatlabValue], name: str, index: int, place: str, default: int
) -> int:
    """Return one condition's entry in `tmod` or `orth`, or the `default` if it has none."""
    if name not in variables:
        return default
    given = variables[name]
    if given.dtype == object:
        cells = as_cells(given)
    else:
        # A plain vector serves in place of a cell array.
        cells = [np.asarray(entry) for entry in given.ravel()]
    if index >= len(cells):
        return default
    return _whole_number(cells[index], f"{place}: {name}", default)


def _whole_number(cell: MatlabValue, place: str, default: int) -> int:
    """Return the number from 0 to `MAX_ORDER` in a cell, or the `default` if the cell is empty."""
    values = as_vector(cell, place)
    if not values.size:
        return default
    if values.size > 1 or values.item() not in range(MAX_ORDER + 1):
        raise InputError(f"{place} must be one whole number from 0 to {MAX_ORDER}.")
    return int(values.item())


def _modulators(
    variables: dict[str, MatlabValue], index: int, events: Condition, place: str
) -> list[_Modulator]:
    """Return one condition's modulators: time in minutes, if it is asked for, then the others."""
    parametric = _parametric_modulators(variables, index, len(events.onsets), place)
    time_order = _setting(variables, "tmod", index, place, default=0)
    if time_order == 0:
        return parametric
    return [_Modulator("time", events.onsets / _SECONDS_PER_MINUTE, time_order), *parametric]


def _parametric_modulators(
    variables: dict[str, MatlabValue], index: int, event_count: int, place: str
) -> list[_Modulator]:
    """Return one condition's modulators in `pmod`, a struct array whose fields are cell arrays."""
    if "pmod" not in variables or index >= variables["pmod"].size:
        return []
    structs = variables["pmod"].ravel(order="F")
    if not {"name", "param", "poly"} <= set(structs.dtype.names or ()):
        raise InputError(f"{place}: pmod must be a struct array with name, param and poly.")
    struct = structs[index]
    names = as_names(np.asarray(struct["name"]), f"{place}: pmod.name")
    if not names:
        return []
    value_cells = as_cells(np.asarray(struct["param"]))
    order_cells = as_cells(np.asarray(struct["poly"]))
    if not len(names) == len(value_cells) == len(order_cells):
        raise InputError(f"{place}: pmod needs a name, a param and a poly for each modulator.")
    modulators = []
    for name, value_cell, order_cell in zip(names, value_cells, order_cells, strict=True):
        values = as_vector(value_cell, f"{place}: pmod {name!r}")
        if len(values) != event_count or not np.isfinite(values).all():
            raise InputError(
                f"{place}: pmod {name!r} needs a number for each of {event_count} onsets."
            )
        order = _whole_number(order_cell, f"{place}: pmod.poly", default=1)
        modulators.append(_Modulator(name, values, order))
    return modulators


def _modulated_regressors(
    name: str, events: Condition, modulators: list[_Modulator], orthogonalise: bool, place: str
) -> list[tuple[str, Condition]]:
    """Return a title and a regressor for each power of each modulator.

    With `orthogonalise`, each is made orthogonal to the condition and to the regressors before it.
    That is done on the events' heights and not after convolution, so it can differ from SPM's.
    """
    regressors = []
    earlier = [events.heights]
    for modulator in modulators:
        for power in range(1, modulator.order + 1):
            title = f"{name}_x_{modulator.name}"
            if power > 1:
                title += f"_order{power}"
            powers = modulator.values**power
            heights = _orthogonal_part(powers, earlier) if orthogonalise else powers
            if np.linalg.norm(heights) <= _NEGLIGIBLE * np.linalg.norm(powers):
                note = f"{place}: {title!r} adds nothing to the condition, and was left out."
                warnings.warn(note, FitWarning, stacklevel=2)
                continue
            earlier.append(heights)
            regressors.append((title, events._replace(heights=heights)))
    return regressors


def _orthogonal_part(
    heights: Float[np.ndarray, " events"], earlier: list[Float[np.ndarray, " events"]]
) -> Float[np.ndarray, " events"]:
    """Remove the `earlier` vectors, which are orthogonal to each other, by Gram-Schmidt."""
    for vector in earlier:
        heights = heights - vector * (vector @ heights) / (vector @ vector)
    return heights
