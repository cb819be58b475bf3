"""Whose results a folder holds, however the subject's identifier is spelt."""

import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from vbjax.imaging.output import Stored

_LABEL = re.compile(r"(?<![^\W_])sub(?:-|(?:ject|j)?[-_]?(?=\d))[^\W_]+", re.I)
_PREFIX = re.compile(r"^(participant|subject|subj|sub)[-_ ]*(?=.)")


def identifier_key(text: str) -> str:
    """What the spellings of one identifier share: `sub-01`, `01`, `1` and `1.0` all give "1"."""
    text = _PREFIX.sub("", unicodedata.normalize("NFKC", text).strip().casefold())
    if whole := re.fullmatch(r"(\d+)[.,]0+", text):
        text = whole[1]
    return " ".join(part.lstrip("0") or "0" for part in re.findall(r"\d+|[^\W\d_]+", text))


@dataclass(frozen=True)
class Subject:
    """One folder of results.

    Attributes:
        label: Such as `sub-01`, from the folder's path, or else from the image that was fitted.
        input_label: The label in that image's path.
        keys: Sets of keys that may identify the subject, the surest first.
    """

    results: Stored
    label: str | None
    input_label: str | None
    keys: list[set[str]]

    @property
    def name(self) -> str:
        """The subject, for a message."""
        folder = str(self.results.folder)
        return folder if self.label is None or self.label in folder else f"{folder} ({self.label})"

    @property
    def key(self) -> str | None:
        """The key of the label."""
        return None if self.label is None else identifier_key(self.label)

    @property
    def data(self) -> str | None:
        """The fingerprint of the data that were fitted."""
        return self.results.record.get("info", {}).get("data")

    def among(self, known: Collection[str]) -> set[str]:
        """The surest of this subject's keys that are `known`."""
        for keys in self.keys:
            if found := {key for key in keys if key in known}:
                return found
        return set()


def identify(folders: Sequence[Stored]) -> list[Subject]:
    """The subject of each folder. Only what tells the folders apart can identify one."""
    paths = _below_common_folder([os.path.abspath(folder.folder) for folder in folders])
    images = _below_common_folder([_first_image(folder) for folder in folders])
    subjects = []
    for folder, path, image in zip(folders, paths, images, strict=True):
        input_label = _label(image)
        label = _label(path) or input_label
        spellings = [[str(folder.folder), "/".join(path), *path[-1:]]]
        if label:
            spellings.append([label])
        else:
            spellings += [*_pieces(path), *_pieces(image)]
        keys = [set(map(identifier_key, texts)) - {""} for texts in spellings]
        subjects.append(Subject(folder, label, input_label, keys))

    if len(subjects) > 1:
        shared = set.intersection(*(set().union(*subject.keys) for subject in subjects))
        for subject in subjects:
            for own in subject.keys:
                own.difference_update(shared - {subject.key})
    return subjects


def _first_image(folder: Stored) -> str:
    """The path of the first image that was fitted, empty if it was no file."""
    arguments = folder.record.get("arguments", {})
    image = arguments.get("bold") or arguments.get("image")
    while isinstance(image, list) and image:
        image = image[0]
    return image if isinstance(image, str) else ""


def _below_common_folder(paths: Sequence[str]) -> list[tuple[str, ...]]:
    """The parts of each path, without the leading folders that all have."""
    parts = [Path(path).parts for path in paths]
    levels = zip(*(own[:-1] for own in parts), strict=False)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return [own[depth:] for own in parts]


def _label(parts: Sequence[str]) -> str | None:
    labels = _LABEL.findall("/".join(parts))
    return labels[-1] if labels else None


def _pieces(parts: Sequence[str]) -> list[list[str]]:
    """Ever smaller pieces of a path such as `P01_faces/glm`: its parts, words and numbers."""
    path = "/".join(parts)
    words = re.split(r"[/_. ]", path) + re.split(r"[/_. -]", path)
    return [list(parts), words, re.findall(r"\d+", path)]
