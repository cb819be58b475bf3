"""Find whose results a folder holds, however the subject's identifier is spelt.

A label is an identifier as a path spells it, such as `sub-01`. A key is what all the spellings of
one identifier share, and only keys are compared.
"""

import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from vbjax.imaging.results_folder import ResultsFolder

# In these patterns, `[^\W_]` is a letter or a digit of any script, and `[^\W\d_]` is a letter.
_LABEL = re.compile(r"(?<![^\W_])sub(?:-|(?:ject|j)?[-_]?(?=\d))[^\W_]+", re.I)
"""A label such as `sub-P01`, or such as `sub01`, `subj_1` and `subject1`, which need a number."""

_NUMBER_OR_WORD = re.compile(r"\d+|[^\W\d_]+")
_PREFIX = re.compile(r"^(participant|subject|subj|sub)[-_ ]*(?=.)")
_WHOLE_DECIMAL = re.compile(r"(?P<whole>\d+)[.,]0+")


def identifier_key(text: str) -> str:
    """Return what the spellings of one identifier share.

    >>> {identifier_key(text) for text in ("sub-01", "01", "1", "1.0")}
    {'1'}
    """
    folded = unicodedata.normalize("NFKC", text).strip().casefold()
    bare = _PREFIX.sub("", folded)
    # Programs that take identifiers for numbers write 1 as 1.0.
    if decimal := _WHOLE_DECIMAL.fullmatch(bare):
        bare = decimal["whole"]
    return " ".join(part.lstrip("0") or "0" for part in _NUMBER_OR_WORD.findall(bare))


@dataclass(frozen=True)
class Subject:
    """One folder of results, and what tells whose they are.

    Attributes:
        results: The folder.
        label: Such as `sub-01`, from the folder's path, or else from the image that was fitted.
        input_label: The label in that image's path.
        possible_keys: Sets of keys that may identify the subject, the surest first.
    """

    results: ResultsFolder
    label: str | None
    input_label: str | None
    possible_keys: list[set[str]]

    @property
    def name(self) -> str:
        """What a message calls the subject: the folder, with the label if its path lacks that."""
        folder = str(self.results.folder)
        if self.label is None or self.label in folder:
            return folder
        return f"{folder} ({self.label})"

    @property
    def key(self) -> str | None:
        """The key of the label."""
        return None if self.label is None else identifier_key(self.label)

    @property
    def data(self) -> str | None:
        """The fingerprint of the data that were fitted."""
        return self.results.record.get("info", {}).get("data")

    def keys_among(self, known: Collection[str]) -> set[str]:
        """Return the surest of this subject's keys that are `known`, if there are any."""
        for keys in self.possible_keys:
            found = {key for key in keys if key in known}
            if found:
                return found
        return set()


def identify(folders: Sequence[ResultsFolder]) -> list[Subject]:
    """Return the subject of each folder. Only what tells the folders apart can identify one."""
    paths = _below_common_folder([os.path.abspath(folder.folder) for folder in folders])
    images = _below_common_folder([_first_image(folder) for folder in folders])
    subjects = [
        _subject(folder, path, image)
        for folder, path, image in zip(folders, paths, images, strict=True)
    ]
    if len(subjects) > 1:
        _drop_shared_keys(subjects)
    return subjects


def _subject(folder: ResultsFolder, path: Sequence[str], image: Sequence[str]) -> Subject:
    """Make a folder's subject from the parts of its own path and of its image's path."""
    input_label = _last_label(image)
    label = _last_label(path) or input_label
    # A table that names the folder itself leaves no doubt, so that comes before any label.
    spellings = [[str(folder.folder), "/".join(path), *path[-1:]]]
    if label:
        spellings.append([label])
    else:
        spellings += _ever_smaller_pieces(path)
        spellings += _ever_smaller_pieces(image)
    possible_keys = [set(map(identifier_key, texts)) - {""} for texts in spellings]
    return Subject(folder, label, input_label, possible_keys)


def _drop_shared_keys(subjects: Sequence[Subject]) -> None:
    """Remove, in place, the keys that all subjects have. Each keeps the key of its own label."""
    all_keys: list[set[str]] = [set().union(*subject.possible_keys) for subject in subjects]
    shared = set.intersection(*all_keys)
    for subject in subjects:
        for keys in subject.possible_keys:
            keys.difference_update(shared - {subject.key})


def _first_image(folder: ResultsFolder) -> str:
    """Return the path of the first image that was fitted, or "" if the record names none."""
    arguments = folder.record.get("arguments", {})
    # `vbjax glm` calls its input "bold", and `vbjax fit` calls it "image".
    image = arguments.get("bold") or arguments.get("image")
    # There may be a list of runs, each of which may be a list of volumes.
    while isinstance(image, list) and image:
        image = image[0]
    return image if isinstance(image, str) else ""


def _below_common_folder(paths: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the parts of each path, without the leading folders that all have."""
    split_paths = [Path(path).parts for path in paths]
    parents = [parts[:-1] for parts in split_paths]
    depth = 0
    for names in zip(*parents, strict=False):
        if len(set(names)) > 1:
            break
        depth += 1
    return [parts[depth:] for parts in split_paths]


def _last_label(parts: Sequence[str]) -> str | None:
    """Return the last label in a path, or None if it has none."""
    labels = _LABEL.findall("/".join(parts))
    return labels[-1] if labels else None


def _ever_smaller_pieces(parts: Sequence[str]) -> list[list[str]]:
    """Return the parts of a path such as `P01_faces/glm`, then its words, then its numbers."""
    path = "/".join(parts)
    # A hyphen may lie within an identifier, as in AB-01, or end one.
    words = re.split(r"[/_. ]", path) + re.split(r"[/_. -]", path)
    numbers = re.findall(r"\d+", path)
    return [list(parts), words, numbers]
