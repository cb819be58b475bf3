"""SPM's multiple-conditions files."""

import warnings

import numpy as np

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.atomic import PathLike
from vbjax.files.conditions import Condition
from vbjax.files.matlab import entries, read_variables, texts, vector

HIGHEST_ORDER = 6
Modulator = tuple[str, np.ndarray, int]
"""A name, a value for each event, and the order of the polynomial."""


def read_conditions(path: PathLike) -> dict[str, Condition]:
    """The conditions in `names`, `onsets` and `durations`, with `tmod`, `pmod` and `orth`."""
    found = read_variables(path)
    if lacking := [name for name in ("names", "onsets", "durations") if name not in found]:
        raise InputError(
            f"{path} is a MATLAB file without {listing(lacking)}. Give SPM's multiple-conditions "
            "file, with names, onsets and durations, or a table of events."
        )
    names = texts(found["names"], f"{path}: names")
    onsets = entries(found["onsets"])
    durations = entries(found["durations"])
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
    for i, name in enumerate(names):
        place = f"{path}, condition {name!r}"
        events = _events(onsets[i], durations[i], place)
        if not events.onsets.size:
            warnings.warn(f"{place} has no onsets, and was left out.", FitWarning, stacklevel=2)
            continue
        modulators = _parametric_modulators(found, i, len(events.onsets), place)
        if order := _setting(found, "tmod", i, 0, place):
            modulators.insert(0, ("time", events.onsets / 60, order))
        orthogonal = bool(_setting(found, "orth", i, 1, place))
        for title, own in [
            (name, events),
            *_modulated(name, events, modulators, orthogonal, place),
        ]:
            if not title or title in conditions:
                raise InputError(f"{place}: the name {title!r} is empty or taken. Rename it.")
            conditions[title] = own
    return conditions


def _events(given_onsets: np.ndarray, given_durations: np.ndarray, place: str) -> Condition:
    onsets = vector(given_onsets, f"{place}: onsets")
    if np.isnan(onsets).all():  # scripts write NaN for a condition that never came
        return Condition(np.zeros(0), np.zeros(0), np.zeros(0))
    durations = vector(given_durations, f"{place}: durations")
    if len(durations) not in (1, len(onsets)):
        raise InputError(
            f"{place} has {len(onsets)} onsets but {len(durations)} durations. Give one for all, "
            "or one for each."
        )
    if not np.isfinite([*onsets, *durations]).all() or (durations < 0).any():
        raise InputError(f"{place} has a missing time or a negative duration. Mend it.")
    return Condition(onsets, np.resize(durations, len(onsets)), np.ones(len(onsets)))


def _setting(found: dict[str, np.ndarray], name: str, i: int, default: int, place: str) -> int:
    """Condition `i`'s entry in a cell array, which may end early or have empty cells."""
    given = found.get(name, np.zeros(0))
    cells = entries(given) if given.dtype == object else [np.asarray(v) for v in given.ravel()]
    return _order(cells[i], default, f"{place}: {name}") if i < len(cells) else default


def _order(given: np.ndarray, default: int, place: str) -> int:
    values = vector(given, place)
    if not values.size:
        return default
    if values.size > 1 or values[0] not in range(HIGHEST_ORDER + 1):
        raise InputError(f"{place} must be one whole number from 0 to {HIGHEST_ORDER}.")
    return int(values[0])


def _parametric_modulators(
    found: dict[str, np.ndarray], i: int, events: int, place: str
) -> list[Modulator]:
    structs = found.get("pmod", np.zeros(0)).ravel("F")
    if i >= len(structs):
        return []
    if not {"name", "param", "poly"} <= set(structs.dtype.names or ()):
        raise InputError(f"{place}: pmod must be a struct array with name, param and poly.")
    names = texts(np.asarray(structs[i]["name"]), f"{place}: pmod.name")
    if not names:
        return []
    params = entries(np.asarray(structs[i]["param"]))
    orders = entries(np.asarray(structs[i]["poly"]))
    if not len(names) == len(params) == len(orders):
        raise InputError(f"{place}: pmod needs a name, a param and a poly for each modulator.")
    modulators = []
    for name, param, order in zip(names, params, orders, strict=True):
        values = vector(param, f"{place}: pmod {name!r}")
        if len(values) != events or not np.isfinite(values).all():
            raise InputError(f"{place}: pmod {name!r} needs a number for each of {events} onsets.")
        modulators.append((name, values, _order(order, 1, f"{place}: pmod.poly")))
    return modulators


def _modulated(
    name: str, events: Condition, modulators: list[Modulator], orthogonal: bool, place: str
) -> list[tuple[str, Condition]]:
    """A regressor for each power of each modulator. If `orthogonal`, less what came before it."""
    made = []
    earlier = [events.heights]
    for modulator, values, order in modulators:
        for power in range(1, order + 1):
            title = f"{name}_x_{modulator}" + (f"_order{power}" if power > 1 else "")
            heights = values**power
            if orthogonal:
                for column in earlier:
                    heights = heights - column * (column @ heights) / (column @ column)
            if np.linalg.norm(heights) <= 1e-10 * np.linalg.norm(values**power):
                note = f"{place}: {title!r} adds nothing to the condition, and was left out."
                warnings.warn(note, FitWarning, stacklevel=2)
                continue
            earlier.append(heights)
            made.append((title, events._replace(heights=heights)))
    return made
