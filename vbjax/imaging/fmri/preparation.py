"""From BOLD images to the series that are fitted: a mask, smoothing and percent signal change."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vbjax.errors import FitWarning, InputError
from vbjax.imaging.io.bold_run import Series
from vbjax.imaging.io.geometry import Region, Volume, require_same_space
from vbjax.imaging.io.images import Image, load_region

VOLUMES_AT_ONCE = 32


@dataclass(frozen=True)
class Run:
    """A run's stored values within the region, each voxel's mean, and the scans to leave out."""

    image: Image
    mean: np.ndarray
    censored: np.ndarray
    in_percent: bool = False


@dataclass(frozen=True)
class Scans:
    """Runs end to end, as an array of scans by voxels that is converted when sliced."""

    runs: Sequence[Run]
    dtype, ndim = np.dtype(np.float64), 2

    @property
    def shape(self) -> tuple[int, int]:
        return sum(len(run.image.raw) for run in self.runs), len(self.runs[0].mean)

    def __getitem__(self, index: tuple[slice, Any]) -> np.ndarray:
        parts = []
        for run in self.runs:
            values, mean = run.image.read(index[1]), run.mean[index[1]]
            # The design absorbs a censored scan, so any finite stand-in will do.
            values[run.censored] = values[np.setdiff1d(range(len(values)), run.censored)[0]]
            if run.in_percent:
                values *= 100 / np.where(mean > 0, mean, np.nan)
            parts.append(values)
        return (parts[0] if len(parts) == 1 else np.vstack(parts))[index[0]]


def prepare(
    series: Sequence[Series],
    censored: Sequence[np.ndarray],
    mask: Any,
    smoothing: float | None,
    scale: bool,
) -> tuple[Region, list[Run]]:
    """Read the runs. Without a `mask`, the region is where every run has brain."""
    regions: list[Region] = []
    runs, steady = [], []
    for i, (one, left_out) in enumerate(zip(series, censored, strict=True)):
        image = one.load()
        for following in series[i + 1 : i + 2]:
            following.read_ahead()
        if regions:
            require_same_space(series[0].name, regions[0].space, image.name, image.space)
        region = _automatic_mask(image, left_out) if mask is None else load_region(mask, image)
        if smoothing:
            image = replace(image, raw=_smooth(image, region, smoothing), slope=1.0, intercept=0.0)
        else:
            image = image.within(region.indices)
        mean, sample = (
            _mean(image, left_out),
            np.delete(image.read(slice(None, None, len(region.indices) // 500 + 1)), left_out, 0),
        )
        with np.errstate(all="ignore"):
            varies = np.isfinite(sample).all(0) & (np.ptp(sample, axis=0) > 0)
            steady.append(
                not varies.any() or np.median((sample.mean(0) / sample.std(0))[varies]) > 1
            )
        runs.append(Run(image, mean, left_out))
        regions.append(region)
    if scale and not all(steady):
        note = (
            "The data have no steady positive mean, so effects are in their own units, not percent."
        )
        warnings.warn(note, FitWarning, stacklevel=2)

    common = regions[0].indices
    for region in regions:
        common = np.intersect1d(common, region.indices, assume_unique=True)
    if not common.size:
        raise InputError("The automatic mask is empty. Give one with --mask.")
    for i, (run, region) in enumerate(zip(runs, regions, strict=True)):
        if len(region.indices) > len(common):
            kept = np.isin(region.indices, common)
            run = replace(run, image=run.image.within(np.flatnonzero(kept)), mean=run.mean[kept])
        runs[i] = replace(run, in_percent=scale and all(steady))
    return Region(regions[0].space, common), runs


def _mean(image: Image, censored: np.ndarray) -> np.ndarray:
    kept = ~np.isin(np.arange(len(image.raw)), censored)[:, None] if censored.size else True
    with np.errstate(invalid="ignore"):
        mean = np.asarray(image.raw).mean(0, np.float64, where=kept) * image.slope + image.intercept
    return mean if image.places is None else mean[image.places]


def _automatic_mask(image: Image, censored: np.ndarray) -> Region:
    """nilearn's mask for a volume that has a background. Otherwise, wherever the signal varies."""
    mean = _mean(image, censored)
    inside = np.fmin.reduce(image.raw) < np.fmax.reduce(image.raw)
    levels = mean[inside & np.isfinite(mean)]
    if (
        isinstance(image.space, Volume)
        and inside.mean() > 0.9
        and levels.size
        and levels.min() >= 0
    ):
        low, high = np.percentile(levels, [10, 90])
        if low < high / 3:
            from nilearn.masking import compute_epi_mask

            picture = image.space.image(np.nan_to_num(mean, posinf=0, neginf=0))
            brain = compute_epi_mask(picture, opening=2 if min(image.space.shape) > 8 else 0)
            inside &= np.asarray(brain.dataobj).ravel("F") > 0
    if not inside.any():
        raise InputError(f"The automatic mask of {image.name} is empty. Give one with --mask.")
    return Region(image.space, np.flatnonzero(inside))


def _smooth(image: Image, region: Region, fwhm: float) -> np.ndarray:
    """The region's smoothed values. A sample that was not finite stays so, and does not spread."""
    from nilearn.image import smooth_img

    if not isinstance(image.space, Volume):
        raise InputError(
            f"{image.name} has no geometry to smooth over. Smooth it first, or drop --smooth."
        )
    fwhm /= image.space.millimetres
    smoothed = np.empty((len(image.raw), len(region.indices)), np.float32)
    for start in range(0, len(smoothed), VOLUMES_AT_ONCE):
        rows = slice(start, start + VOLUMES_AT_ONCE)
        values = replace(image, raw=image.raw[rows]).read()
        finite = np.isfinite(values)
        blurred = smooth_img(image.space.image(np.where(finite, values, 0).T), fwhm).get_fdata()
        smoothed[rows] = np.where(finite, blurred.reshape((-1, len(values)), order="F").T, np.nan)[
            :, region.indices
        ]
    return smoothed
