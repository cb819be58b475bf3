"""A BOLD run: its timing from the header and the sidecar, and its data, read in the background."""

import json
import os
import threading
import warnings
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from vbjax.errors import FitWarning, InputError
from vbjax.files.tables import read_text
from vbjax.imaging.io.images import Image, cifti_space, load_image, read_image
from vbjax.imaging.io.opening import open_image, reading
from vbjax.imaging.io.values import minc_dimensions, space_first

LONGEST_TR = 30.0
SECONDS = {0: 1, 8: 1, 16: 1e-3, 24: 1e-6}
"""NIfTI's units of time, by code. The other codes are of frequency, and give no TR."""
AFNI_SECONDS = {77001: 1e-3, 77002: 1}
MINC_SECONDS = {b"s": 1, b"sec": 1, b"second": 1, b"seconds": 1, b"ms": 1e-3, b"msec": 1e-3}
VECTOR_INTENTS = (1006, 1007, 2003, 2004, 2006)
"""NIfTI's codes for displacements, vectors, RGB, RGBA and FSL's warps."""


class Series:
    """One run. Only its header is read until `load` or `read_ahead`."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._pending: Future[Image] | None = None
        self.name, self.header = open_image(source[0] if isinstance(source, list) else source)
        if isinstance(source, list):
            self.source = load_image(source)
            self.extent = self.source.extent
        elif isinstance(self.header, nib.GiftiImage):
            self.source = read_image(self.name, self.header)
            self.extent = self.source.extent
        elif isinstance(self.header, nib.Cifti2Image):
            with reading(self.name):
                cifti_space(self.name, self.header)
            self.extent = self.header.shape[:1]
        else:
            _require_one_series(self.name, self.header)
            axes = space_first(self.header)[3:]
            self.extent = tuple(int(self.header.shape[axis]) for axis in axes)

    @property
    def scans(self) -> int:
        """The number of scans."""
        if len(self.extent) != 1 or self.extent[0] < 3:
            raise InputError(
                f"{self.name} has {self.extent or 1} values a voxel. Give a series of scans."
            )
        return int(self.extent[0])

    def read_ahead(self) -> None:
        """Start to decompress, so that it overlaps with other work. It never holds up an exit."""
        if self._pending is None:
            self._pending = pending = Future[Image]()

            def read() -> None:
                try:
                    pending.set_result(self._read())
                except BaseException as error:
                    pending.set_exception(error)

            threading.Thread(target=read, daemon=True).start()

    def load(self) -> Image:
        """The data. The series keeps no copy."""
        pending, self._pending = self._pending, None
        return self._read() if pending is None else pending.result()

    def _read(self) -> Image:
        return self.source if isinstance(self.source, Image) else read_image(self.name, self.header)

    def timing(self, given: float | None) -> tuple[float, str, float]:
        """The TR in seconds, where it came from, and the time of the first scan."""
        sidecar = _sidecar(self.name)
        if "VolumeTiming" in sidecar and "RepetitionTime" not in sidecar and given is None:
            sidecar = _from_volume_timing(sidecar["VolumeTiming"], self.name) | sidecar
        found = {
            "--tr": given,
            "the sidecar": sidecar.get("RepetitionTime"),
            "the header": round(float(_header_tr(self.name, self.header)), 6) or None,
        }
        known = {origin: tr for origin, tr in found.items() if tr is not None}
        if not known:
            raise InputError(f"{self.name} does not say its TR. Give it with --tr.")
        (origin, tr), start = next(iter(known.items())), sidecar.get("StartTime", 0.0)
        if not isinstance(tr, int | float) or not 0 < tr <= LONGEST_TR:
            raise InputError(
                f"{self.name}: a TR of {tr!r} from {origin} cannot be right. Give --tr in seconds."
            )
        if not isinstance(start, int | float):
            raise InputError(f"The sidecar of {self.name} has StartTime {start!r}. Write a number.")
        for other, value in known.items():
            if not isinstance(value, int | float) or abs(value - tr) > 1e-3 * tr:
                note = f"{self.name}: TR {tr:g} s from {origin}, though {other} says {value}."
                warnings.warn(note, FitWarning, stacklevel=2)
        return float(tr), origin, float(start)


def as_runs(bold: Any) -> list[Series]:
    """The runs in one image, or in a list. A list of 3D volumes is one run."""
    sources = list(bold) if isinstance(bold, list | tuple) else [bold]
    if not sources:
        raise InputError("There are no runs. Give at least one image.")
    runs = [source if isinstance(source, Series) else Series(source) for source in sources]
    return (
        [Series(sources)]
        if len(runs) > 1 and all(run.extent in ((), (1,)) for run in runs)
        else runs
    )


def _require_one_series(name: str, image: Any) -> None:
    """Refuse a volume whose further axis is known to be something other than time."""
    intent = image.header["intent_code"] if isinstance(image.header, nib.Nifti1Header) else 0
    has_components = intent in VECTOR_INTENTS and len(image.shape) > 3
    if has_components or "vector_dimension" in minc_dimensions(image):
        raise InputError(f"{name} is a vector field. Give a series of scans.")
    if isinstance(image.header, nib.parrec.PARRECHeader):
        varying = [key for key in image.header.get_volume_labels() if key != "dynamic scan number"]
        if varying:
            raise InputError(
                f"The volumes of {name} differ in {' and '.join(varying)}, so they are not one "
                "series in time. Split them, for instance with dcm2niix."
            )


def _header_tr(name: str, image: Any) -> float:
    """The TR in seconds, or zero if the header does not say."""
    header = image.header
    if isinstance(image, nib.GiftiImage):
        with reading(name):
            step = float({**image.darrays[0].meta, **image.meta}.get("TimeStep") or 0)
        return _from_freesurfer(step)
    if isinstance(image, nib.Cifti2Image):
        axis = header.get_axis(0)
        return axis.step if getattr(axis, "unit", None) == "SECOND" else 0
    if isinstance(image, nib.Minc1Image):  # MINC2 too
        time = minc_dimensions(image).get("time")
        return getattr(time, "step", 0) * MINC_SECONDS.get(bytes(getattr(time, "units", b"s")), 0)
    if not hasattr(header, "get_zooms"):  # ECAT, whose frames each have their own length
        return 0
    step = (*header.get_zooms()[3:], 0)[0]
    if isinstance(header, nib.Nifti1Header):
        return step * SECONDS.get(int(header["xyzt_units"]) & 56, 0)
    if isinstance(image, nib.MGHImage):
        return _from_freesurfer(step)
    if isinstance(header, nib.brikhead.AFNIHeader):
        codes = np.atleast_1d(header.info.get("TAXIS_NUMS", []))
        return step * AFNI_SECONDS.get(codes[2], 0) if len(codes) > 2 else step
    if isinstance(header, nib.parrec.PARRECHeader) and not header.general_info["dyn_scan"]:
        return 0
    return step


def _from_freesurfer(step: float) -> float:
    """FreeSurfer writes milliseconds, where other programs write seconds."""
    return step / 1000 if step > LONGEST_TR else step


def _from_volume_timing(onsets: Any, name: str) -> dict[str, float]:
    """BIDS lists each volume's onset in place of a TR for sparse sampling."""
    listed = isinstance(onsets, list) and all(isinstance(x, int | float) for x in onsets)
    if not listed or len(onsets) < 2 or np.ptp(gaps := np.diff(onsets)) > 1e-3 * gaps.mean():
        raise InputError(
            f"The VolumeTiming in the sidecar of {name} is not evenly spaced, so the run has no "
            "TR. Give a ready design, with any drifts among its columns."
        )
    return {"RepetitionTime": float(gaps.mean()), "StartTime": onsets[0]}


def _sidecar(name: str) -> dict[str, Any]:
    """The JSON beside an image, over what it inherits within a BIDS data set."""
    if not os.path.isfile(name):
        return {}
    path = Path(name).absolute()
    stem, folders = path.name.partition(".")[0], list(path.parents)[:4]
    root = next((i for i, f in enumerate(folders) if (f / "dataset_description.json").exists()), 0)
    *entities, suffix = stem.split("_")
    found: dict[str, Any] = {}
    for folder in folders[root::-1]:
        for file in sorted(folder.glob("*.json"), key=lambda file: len(file.name)):
            *own, kind = file.name.partition(".")[0].split("_")
            if kind == suffix and set(own) <= set(entities):
                try:
                    found |= json.loads(read_text(file))
                except (ValueError, TypeError) as error:
                    raise InputError(
                        f"{file} is not a JSON object ({error}). Mend or remove it."
                    ) from None
    return found
