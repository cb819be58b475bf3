"""Name the subjects who do not belong with the rest of a group."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from vbjax.errors import FitWarning, InputError, listing
from vbjax.imaging.io.geometry import require_same_space
from vbjax.imaging.output import Stored
from vbjax.imaging.subjects.identifiers import Subject, identifier_key

NOTABLE_LOSS = 0.05
"""The share of voxels that a subject may lack unnamed. Masks always differ a little at the edge."""
GRAVE_LOSS = 0.2
"""The share for which a subject is named even if the others lack as many."""


def check_distinct(subjects: Sequence[Subject]) -> None:
    """Refuse a folder that is given twice, and warn of a subject who seems to be."""
    for same in _grouped(subjects, lambda subject: subject.results.folder.resolve()):
        if len(same) > 1:
            raise InputError(f"A folder is given twice: {same[0].name}. Give each subject once.")
    repeats: dict[str, str] = {}
    for what, key in (("subject", lambda s: s.key), ("data", lambda s: s.data)):
        for same in _grouped(subjects, key):
            if len(same) > 1:
                repeats.setdefault(listing(subject.name for subject in same), what)
    for names, what in repeats.items():
        _warn(
            f"{names} are results of the same {what}, but count as independent subjects. Give "
            "each subject once, with all its runs in one fit."
        )
    for subject in subjects:
        if subject.input_label and identifier_key(subject.input_label) != subject.key:
            _warn(
                f"{subject.name} was fitted to an image of {subject.input_label}, but is taken as "
                f"{subject.label}. Check the folder's name."
            )


def check_weights(subjects: Sequence[Subject], contrast: str) -> None:
    """Warn of subjects whose contrast of this name is not the one that most have."""

    def written(subject: Subject) -> str:
        weights = subject.results.record["contrasts"][contrast]["weights"][0]
        return " ".join(f"{weights[name]:+.4g}*{name}" for name in sorted(weights))

    usual, *others = sorted(_grouped(subjects, written), key=len, reverse=True)
    for odd in others:
        _warn(
            f"The contrast {contrast!r} is {written(odd[0])} in "
            f"{listing(subject.name for subject in odd)}, but {written(usual[0])} in "
            f"{listing((subject.name for subject in usual), 3)}. Unless these mean the same, fit "
            "them again with one contrast."
        )


def check_coverage(folders: Sequence[Stored], maps: Callable[[Stored], Sequence[str]]) -> None:
    """Warn of folders whose `maps` lack many of the voxels that most folders have."""
    first = folders[0].load("status")
    covered = []
    for folder in folders:
        status = folder.load("status")
        require_same_space(first.name, first.space, status.name, status.space)
        finite = [np.isfinite(folder.load(name).read()[0]) for name in maps(folder)]
        covered.append(np.all([status.read()[0] > 0, *finite], axis=0))
    usual = 2 * np.sum(covered, axis=0) >= len(folders)
    losses = [np.sum(usual & ~own) for own in covered]
    total = usual.sum()
    allowed = np.clip(3 * np.median(losses), NOTABLE_LOSS * total, GRAVE_LOSS * total)
    for folder, loss in zip(folders, losses, strict=True):
        if loss > allowed:
            _warn(
                f"{folder.folder} has no result at {loss:,} of the {total:,} voxels that most "
                "subjects have, so the group has none there. Check its mask and its status map, "
                "or leave it out."
            )


def _grouped(
    subjects: Sequence[Subject], key: Callable[[Subject], Hashable]
) -> list[list[Subject]]:
    """The subjects that share each key, without those whose key is None."""
    groups = defaultdict(list)
    for subject in subjects:
        groups[key(subject)].append(subject)
    return [group for shared, group in groups.items() if shared is not None]


def _warn(note: str) -> None:
    warnings.warn(note, FitWarning, stacklevel=3)
