"""What an analysis of images gives: maps, a record of how they were made, and a report."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np

from vbjax.errors import InputError
from vbjax.files.atomic import PathLike
from vbjax.files.folders import claim_folder, read_record, writing_results
from vbjax.imaging.io.geometry import MAP_SUFFIXES, Region, require_same_space
from vbjax.imaging.io.images import Image, load_image
from vbjax.imaging.io.maps import write_maps
from vbjax.imaging.warning_log import WarningLog, logging_warnings

Arguments = ParamSpec("Arguments")


@dataclass(frozen=True, repr=False)
class ImageResults:
    """`maps` holds nibabel images under the names of their files. `notes` says what was chosen."""

    maps: dict[str, Any]
    record: dict[str, Any]
    notes: list[str]
    _title: str
    _region: Region
    _status: np.ndarray
    _sections: Callable[[], Sequence[Any]] = field(compare=False)

    def save(self, folder: PathLike, *, overwrite: bool = False, report: bool = True) -> None:
        """Write the maps, `record.json` and `report.html`."""
        with claim_folder(folder, overwrite):
            self._write(folder, overwrite, report)

    def _write(self, folder: PathLike, overwrite: bool, report: bool) -> None:
        record = self.record | {"notes": self.notes}
        with (
            logging_warnings(record.get("warnings", [])) as log,
            writing_results(folder, record, overwrite) as draft,
        ):
            write_maps(self.maps, self._region, draft)
            if report:
                self._write_report(draft, log)
            # The record is written last, so it also gets the warnings of the maps and figures.
            record["warnings"] = log.messages

    def _write_report(self, folder: Path, log: WarningLog) -> None:
        from vbjax.imaging.report.page import Section, write_report

        given = self.record.get("arguments", {}).items()
        rows = [[k, " ".join(map(str, v)) if isinstance(v, list) else v] for k, v in given if v]
        notes = [*self.notes, *self.record.get("model_file_notes", [])]
        inputs = Section("Inputs", " ".join(notes), table=[["argument", "value"], *rows])
        write_report(folder, self._title, lambda: [*self._sections(), inputs], log)


def records_warnings(
    analysis: Callable[Arguments, ImageResults],
) -> Callable[Arguments, ImageResults]:
    """Make an analysis list the warnings that it gave in its record."""

    @functools.wraps(analysis)
    def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> ImageResults:
        with logging_warnings() as log:
            results = analysis(*args, **kwargs)
        return replace(results, record=results.record | {"warnings": log.messages})

    return recording


class Stored:
    """A folder of finished results."""

    def __init__(self, folder: PathLike) -> None:
        self.folder, self.record = Path(folder), read_record(folder)

    def find(self, name: str) -> Path | None:
        """The file of one map."""
        files = (name + suffix for suffix in MAP_SUFFIXES)
        return next((self.folder / file for file in files if file in self.record["files"]), None)

    def load(self, name: str) -> Image:
        """One map."""
        if (path := self.find(name)) is None:
            raise InputError(f"{self.folder} has no map {name}. Make it again with one.")
        return load_image(path)


def common_region(folders: Sequence[Stored]) -> Region:
    """The voxels that lie within every folder's mask."""
    statuses = [folder.load("status") for folder in folders]
    for status in statuses:
        require_same_space(statuses[0].name, statuses[0].space, status.name, status.space)
    indices = np.flatnonzero(np.all([status.read()[0] > 0 for status in statuses], axis=0))
    if not indices.size:
        raise InputError("The folders' masks have no voxel in common. Fit them within one mask.")
    return Region(statuses[0].space, indices)
