"""Tell which files belong to which run, by the BIDS entities in their names."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from vbjax.errors import FitWarning, InputError

Entities: TypeAlias = dict[str, str]
"""What a name says of its run, such as `{"sub": "1", "run": "2"}`."""

Item = TypeVar("Item")

_ENTITY = re.compile(r"(?<![a-z0-9])(sub|ses|task|acq|ce|rec|dir|run)-([a-z0-9]+)")
# Outside BIDS, a run is also written as run1 or run_1, and by AFNI as r01.
_PLAIN_RUN = re.compile(r"(?<![a-z])run[_. ]?([0-9]+)")
_AFNI_RUN = re.compile(r"(?<![a-z0-9])r(?P<number>[0-9]{2,3})(?![a-z0-9])")
_RUN_LABEL = re.compile(rf"(?<![a-z])run[-_ ]?[0-9]+|{_AFNI_RUN.pattern}", re.I)
_LEADING_ZEROS = re.compile(r"^0+(?=[0-9])")
_SEPARATORS = "-_ "


def entities(source: object) -> Entities:
    """Return what a file's name says of its run, with what folders such as `sub-01` add.

    Case and leading zeros do not count. A table in memory has no entities.

    >>> entities("sub-01/func/task-Faces_run-002_bold.nii.gz")
    {'sub': '1', 'task': 'faces', 'run': '2'}
    """
    if not isinstance(source, str | os.PathLike):
        return {}
    text = os.fspath(source)
    # Events may be given as NAME=FILE, but the path of a file may hold a = too.
    if "=" in text and not os.path.exists(text):
        _, _, text = text.partition("=")
    path = Path(text.lower())
    found: Entities = {}
    for folder in path.parent.parts:
        if _ENTITY.match(folder) or _PLAIN_RUN.fullmatch(folder):
            found |= _entities_in(folder)
    # R01 is also a kind of grant, so it counts in no folder, and yields to any other label.
    if afni_run := _AFNI_RUN.search(path.name):
        found.setdefault("run", str(int(afni_run["number"])))
    return found | _entities_in(path.name)


def without_run(name: str) -> str:
    """Return a name without its run's label, unless that is all of it.

    >>> without_run("run1_face"), without_run("left_run-02_hand"), without_run("run1")
    ('face', 'left_hand', 'run1')
    """
    label = _RUN_LABEL.search(name)
    if label is None:
        return name
    before = name[: label.start()]
    after = name[label.end() :].lstrip(_SEPARATORS)
    return (before + after).strip(_SEPARATORS) or name


def pair_with_runs(
    items: Sequence[Item],
    runs: Sequence[str],
    what: str,
    notes: list[str],
    *,
    several: bool = False,
) -> list[list[Item]]:
    """Return the items of each run: by name where the names allow, else in the order given.

    Args:
        items: Paths, or tables in memory.
        runs: The names of the runs' images.
        what: What messages call the items, such as "events".
        notes: Gets a note of any change of order.
        several: Whether a run may have more than one item.
    """
    run_entities = [entities(run) for run in runs]
    if several and len(runs) > 1 and _is_inherited(items, run_entities):
        notes.append(f"{items[0]} holds the {what} of every run.")
        return [list(items) for _ in runs]

    # An item's owner is the index of its run.
    owners_in_order = _owners_in_order(len(items), len(runs), several)
    scores = _scores([entities(item) for item in items], run_entities)
    owners = _named_owners(scores) if several and items else None
    if owners is None:
        if owners_in_order is None:
            raise InputError(
                f"There are {len(runs)} runs but {len(items)} {what}. Give one for each, in order."
            )
        owners = _best_owners(scores, owners_in_order)

    groups: list[list[Item]] = [[] for _ in runs]
    for item, owner in zip(items, owners, strict=True):
        groups[owner].append(item)
        _warn_of_conflict(item, runs[owner])
    if owners != owners_in_order:
        pairs = "; ".join(
            f"{Path(run).name} with {', '.join(map(_short_name, group))}"
            for run, group in zip(runs, groups, strict=True)
        )
        notes.append(f"Runs and {what} were paired by name, not by order: {pairs}.")
    return groups


def _entities_in(name: str) -> Entities:
    """Return the entities in the name of one file or folder, which is in lower case."""
    plain_runs = [("run", number) for number in _PLAIN_RUN.findall(name)]
    # BIDS's own spelling comes last, so that it prevails.
    pairs = plain_runs + _ENTITY.findall(name)
    return {key: _LEADING_ZEROS.sub("", value) for key, value in pairs}


def _is_inherited(items: Sequence[object], runs: Sequence[Entities]) -> bool:
    """Tell whether there is a single `task-NAME_events` table, which BIDS applies to all runs."""
    if len(items) != 1:
        return False
    own = entities(items[0])
    is_task_events = "task" in own and "_events." in _short_name(items[0])
    return is_task_events and all(own.items() <= run.items() for run in runs)


def _owners_in_order(items: int, runs: int, several: bool) -> list[int] | None:
    """Return each item's run if the runs take equal shares in turn, or None if they cannot."""
    share, left_over = divmod(items, runs)
    if share == 0 or left_over or (share > 1 and not several):
        return None
    return [item // share for item in range(items)]


def _scores(items: Sequence[Entities], runs: Sequence[Entities]) -> Float[np.ndarray, "items runs"]:
    """Count the entities in which each item agrees with each run. A conflict scores -∞."""
    # Only what tells the runs apart can pair them. Other conflicts just give a warning.
    all_keys = {key for run in runs for key in run}
    varying_keys = {key for key in all_keys if len({run.get(key) for run in runs}) > 1}
    scores = np.empty((len(items), len(runs)))
    for row, item in enumerate(items):
        for column, run in enumerate(runs):
            shared = varying_keys & item.keys() & run.keys()
            agrees = all(item[key] == run[key] for key in shared)
            scores[row, column] = len(shared) if agrees else -np.inf
    return scores


def _named_owners(scores: Float[np.ndarray, "items runs"]) -> list[int] | None:
    """Return each item's run, if each item names a single one and no run goes without."""
    items, runs = scores.shape
    best = scores.max(axis=1, keepdims=True)
    has_ties = (scores == best).sum() > items
    if has_ties or not (best > 0).all():
        return None
    owners = scores.argmax(axis=1).tolist()
    return owners if len(set(owners)) == runs else None


def _best_owners(scores: Float[np.ndarray, "items runs"], in_order: list[int]) -> list[int]:
    """Return each item's run, with as many for each run as `in_order` has. Order breaks ties."""
    if not scores.any():
        return in_order
    from scipy.optimize import linear_sum_assignment

    # Each entry of `in_order` is a slot of its run, and each item fills one slot. The bonuses for
    # keeping the order add up to less than 1, so they never outweigh an entity that agrees.
    keeps_run = np.equal.outer(in_order, in_order)
    bonus = np.where(keeps_run, 1 / (len(in_order) + 1), 0)
    try:
        _, slots = linear_sum_assignment(-scores[:, in_order] - bonus)
    except ValueError:  # every pairing has a conflict
        return in_order
    return [in_order[slot] for slot in slots]


def _warn_of_conflict(item: object, run: str) -> None:
    """Warn if the names of an item and of its run give one entity different values."""
    of_item = entities(item)
    of_run = entities(run)
    conflicts = [key for key in of_item if key in of_run and of_run[key] != of_item[key]]
    if conflicts:
        said = " ".join(f"{key}-{of_item[key]}" for key in conflicts)
        expected = " ".join(f"{key}-{of_run[key]}" for key in conflicts)
        warnings.warn(
            f"{item} is named for {said}, but is used for {run}, which is {expected}. "
            "Check that each run has its own files.",
            FitWarning,
            stacklevel=2,
        )


def _short_name(item: object) -> str:
    return Path(item).name if isinstance(item, str | os.PathLike) else "a table in memory"
