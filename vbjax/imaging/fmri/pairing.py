"""Which files belong to which run, by the BIDS entities in their names."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vbjax.errors import FitWarning, InputError

Entities = dict[str, str]

_ENTITY = re.compile(r"(?<![a-z0-9])(sub|ses|task|acq|ce|rec|dir|run)-([a-z0-9]+)")
_PLAIN_RUN = re.compile(r"(?<![a-z])run[_. ]?([0-9]+)")
_AFNI_RUN = re.compile(r"(?<![a-z0-9])r([0-9]{2,3})(?![a-z0-9])")
_RUN_LABEL = re.compile(rf"(?<![a-z])run[-_ ]?[0-9]+|{_AFNI_RUN.pattern}", re.I)


def entities(source: Any) -> Entities:
    """What a file's name says of its run, with what folders such as `sub-01` add.

    >>> entities("sub-01/func/task-Faces_run-002_bold.nii.gz")
    {'sub': '1', 'task': 'faces', 'run': '2'}
    """
    if not isinstance(source, str | os.PathLike):
        return {}
    path = os.fspath(source)
    if "=" in path and not os.path.exists(path):
        path = path.partition("=")[2]  # NAME=FILE
    found: Entities = {}
    for folder in Path(path.lower()).parent.parts:
        if _ENTITY.match(folder) or _PLAIN_RUN.fullmatch(folder):
            found |= _entities_in(folder)
    name = Path(path.lower()).name
    # R01 is also a kind of grant, so it counts in no folder, and yields to any other label.
    if afni_run := _AFNI_RUN.search(name):
        found.setdefault("run", str(int(afni_run[1])))
    return found | _entities_in(name)


def without_run(name: str) -> str:
    """A name without its run's label, unless that is all of it.

    >>> without_run("run1_face"), without_run("left_run-02_hand"), without_run("run1")
    ('face', 'left_hand', 'run1')
    """
    label = _RUN_LABEL.search(name)
    if label is None:
        return name
    return (name[: label.start()] + name[label.end() :].lstrip("-_ ")).strip("-_ ") or name


def _entities_in(name: str) -> Entities:
    pairs = [("run", number) for number in _PLAIN_RUN.findall(name)] + _ENTITY.findall(name)
    return {key: re.sub(r"^0+(?=[0-9])", "", value) for key, value in pairs}


def pair_with_runs(
    items: Sequence[Any], runs: Sequence[str], what: str, notes: list[str], several: bool = False
) -> list[list[Any]]:
    """The items of each run: by name where the names allow, else in the order given.

    Each run gets one item, unless it may have `several`. `notes` is told of any change of order.
    """
    of_runs = [entities(run) for run in runs]
    of_items = [entities(item) for item in items]
    if several and len(runs) > 1 and _is_inherited(items, of_runs):
        notes.append(f"{items[0]} holds the {what} of every run.")
        return [list(items) for _ in runs]

    # Only what tells the runs apart can pair them. Other conflicts are warned of below.
    keys = {key for run in of_runs for key in run}
    telling = {key for key in keys if len({run.get(key) for run in of_runs}) > 1}
    scores = np.array([[_score(item, run, telling) for run in of_runs] for item in of_items])
    each, rest = divmod(len(items), len(runs))
    is_even = each > 0 and not rest and (several or each == 1)
    in_order = [i // each for i in range(len(items))] if is_even else None

    owners = _only_owners(scores) if several and items else None
    if owners is None and in_order is not None:
        owners = _best_owners(scores, in_order)
    if owners is None:
        raise InputError(
            f"There are {len(runs)} runs but {len(items)} {what}. Give one for each, in order."
        )
    groups: list[list[Any]] = [[] for _ in runs]
    for item, own, owner in zip(items, of_items, owners, strict=True):
        groups[owner].append(item)
        _warn_of_conflict(item, own, runs[owner], of_runs[owner])
    if owners != in_order:
        pairs = "; ".join(
            f"{Path(run).name} with {', '.join(map(_label, group))}"
            for run, group in zip(runs, groups, strict=True)
        )
        notes.append(f"Runs and {what} were paired by name, not by order: {pairs}.")
    return groups


def _is_inherited(items: Sequence[Any], runs: list[Entities]) -> bool:
    """Whether there is a single `task-NAME_events` table, which BIDS applies to all its runs."""
    if len(items) != 1 or "task" not in (own := entities(items[0])):
        return False
    return "_events." in _label(items[0]) and all(own.items() <= run.items() for run in runs)


def _score(item: Entities, run: Entities, keys: set[str]) -> float:
    """How many of the `keys` agree, or minus infinity if one of them conflicts."""
    shared = keys & item.keys() & run.keys()
    return len(shared) if all(item[key] == run[key] for key in shared) else -np.inf


def _only_owners(scores: np.ndarray) -> list[int] | None:
    """Each item's run, if each item names a single one and no run goes without."""
    best = scores.max(axis=1, keepdims=True)
    owners = scores.argmax(axis=1).tolist()
    is_clear = (best > 0).all() and (scores == best).sum() == len(scores)
    return owners if is_clear and len(set(owners)) == scores.shape[1] else None


def _best_owners(scores: np.ndarray, in_order: list[int]) -> list[int]:
    """Each item's run, with as many for each run as `in_order` has. Order breaks ties."""
    if not scores.any():
        return in_order
    from scipy.optimize import linear_sum_assignment

    stays = np.equal.outer(in_order, in_order)
    try:
        _, places = linear_sum_assignment(-scores[:, in_order] - stays / (len(stays) + 1))
    except ValueError:  # every pairing has a conflict
        return in_order
    return [in_order[place] for place in places]


def _warn_of_conflict(item: Any, own: Entities, run: str, of_run: Entities) -> None:
    keys = [key for key in own if of_run.get(key, own[key]) != own[key]]
    if keys:
        said = " ".join(f"{key}-{own[key]}" for key in keys)
        expected = " ".join(f"{key}-{of_run[key]}" for key in keys)
        warnings.warn(
            f"{item} is named for {said}, but is used for {run}, which is {expected}. "
            "Check that each run has its own files.",
            FitWarning,
            stacklevel=2,
        )


def _label(item: Any) -> str:
    return Path(item).name if isinstance(item, str | os.PathLike) else "a table in memory"
