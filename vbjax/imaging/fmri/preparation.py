"""Turn BOLD images into the series that are fitted, by masking, smoothing and scaling them.

Runs are large, so their values stay in the type in which they were stored. They become float64, and
percent of their mean, only a chunk of voxels at a time.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from vbjax.errors import FitWarning, InputError
from vbjax.imaging.io.bold_run import BoldRun
from vbjax.imaging.io.geometry import Region, Volume, require_same_space
from vbjax.imaging.io.images import Image, load_region
from vbjax.imaging.io.opening import ImageLike

VOLUMES_AT_ONCE = 32
"""How many volumes are smoothed together, which bounds the memory of their float64 copies."""

SAMPLED_VOXELS = 500
"""The most voxels that are read to judge whether a run has a steady mean."""


@dataclass(frozen=True)
class Run:
    """One run, ready to be fitted.

    Attributes:
        image: The stored values within the region.
        mean: Each voxel's mean over the scans that are kept.
        censored: The scans to leave out.
        in_percent: Whether `read` gives percent of each voxel's mean.
    """

    image: Image
    mean: Float[np.ndarray, " voxels"]
    censored: Int[np.ndarray, " censored"]
    in_percent: bool = False

    @property
    def scans(self) -> int:
        """The number of scans, with the censored ones."""
        return len(self.image.raw)

    def read(self, voxels: slice | Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "scans chosen"]:
        """Return the series of some voxels, as they are fitted."""
        values = self.image.read(voxels)
        # The design absorbs a censored scan, so any finite stand-in will do.
        first_kept = np.setdiff1d(range(self.scans), self.censored)[0]
        values[self.censored] = values[first_kept]
        if self.in_percent:
            mean = self.mean[voxels]
            # Without a positive mean there is no percent, so the fit of that voxel is to fail.
            values *= 100 / np.where(mean > 0, mean, np.nan)
        return values


@dataclass(frozen=True)
class Scans:
    """Runs end to end, as an array of scans by voxels that is converted when sliced."""

    runs: Sequence[Run]
    dtype = np.dtype(np.float64)
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of scans and of voxels."""
        return sum(run.scans for run in self.runs), len(self.runs[0].mean)

    def __getitem__(
        self, index: tuple[slice, slice | Int[np.ndarray, " chosen"]]
    ) -> Float[np.ndarray, "scans chosen"]:
        scans, voxels = index
        parts = [run.read(voxels) for run in self.runs]
        # Stacking a single run would copy it.
        values = parts[0] if len(parts) == 1 else np.vstack(parts)
        return values[scans]


def prepare_runs(
    series: Sequence[BoldRun],
    censored_by_run: Sequence[Int[np.ndarray, " _censored"]],
    *,
    mask: ImageLike | None,
    smoothing: float | None,
    scale: bool,
) -> tuple[Region, list[Run]]:
    """Read the runs, and return the region that is fitted and the runs within it.

    Without a `mask`, the region is where every run has brain.
    """
    regions: list[Region] = []
    runs = []
    are_steady = []
    for index, censored in enumerate(censored_by_run):
        image = series[index].load()
        # The next run is decompressed while this one is masked and smoothed.
        if index + 1 < len(series):
            series[index + 1].read_ahead()
        if regions:
            require_same_space(series[0].name, regions[0].space, image.name, image.space)
        region = _automatic_mask(image, censored) if mask is None else load_region(mask, image)
        # Rebinding `image` lets go of the values outside the region.
        if smoothing:
            image = replace(image, raw=_smooth(image, region, smoothing), slope=1.0, intercept=0.0)
        else:
            image = image.within(region.indices)
        run = Run(image, _temporal_mean(image, censored), censored)
        are_steady.append(_has_steady_mean(run))
        runs.append(run)
        regions.append(region)

    in_percent = scale and all(are_steady)
    if scale and not in_percent:
        note = (
            "The data have no steady positive mean, so effects are in their own units, not percent."
        )
        warnings.warn(note, FitWarning, stacklevel=2)
    common = _intersection(regions)
    # The runs are replaced one by one, so that only one is ever held twice.
    for index, region in enumerate(regions):
        runs[index] = replace(_crop(runs[index], region, common), in_percent=in_percent)
    return common, runs


def _intersection(regions: Sequence[Region]) -> Region:
    """Return the part of their space that all the regions have."""
    indices = regions[0].indices
    for region in regions:
        indices = np.intersect1d(indices, region.indices, assume_unique=True)
    if not indices.size:
        raise InputError("The automatic mask is empty. Give one with --mask.")
    return Region(regions[0].space, indices)


def _crop(run: Run, region: Region, part: Region) -> Run:
    """Return a run, whose voxels are those of `region`, within a `part` of that region."""
    if len(part.indices) == len(region.indices):
        return run
    is_kept = np.isin(region.indices, part.indices)
    return replace(run, image=run.image.within(np.flatnonzero(is_kept)), mean=run.mean[is_kept])


def _has_steady_mean(run: Run) -> bool:
    """Tell whether a typical voxel's mean exceeds its SD, which that of centred data does not."""
    step = len(run.mean) // SAMPLED_VOXELS + 1
    sample = np.delete(run.image.read(slice(None, None, step)), run.censored, axis=0)
    with np.errstate(all="ignore"):
        varies = np.isfinite(sample).all(axis=0) & (np.ptp(sample, axis=0) > 0)
        if not varies.any():
            return True
        mean_over_sd = sample.mean(axis=0) / sample.std(axis=0)
        return bool(np.median(mean_over_sd[varies]) > 1)


def _temporal_mean(
    image: Image, censored: Int[np.ndarray, " censored"]
) -> Float[np.ndarray, " voxels"]:
    """Return each voxel's mean over the scans that are not censored, in its real units."""
    # With `where`, and by scaling only the mean, the stored values need not be copied.
    is_kept: bool | Bool[np.ndarray, "scans 1"] = True
    if censored.size:
        is_kept = ~np.isin(np.arange(len(image.raw)), censored)[:, None]
    with np.errstate(invalid="ignore"):
        stored_mean = np.asarray(image.raw).mean(axis=0, dtype=np.float64, where=is_kept)
        mean = stored_mean * image.slope + image.intercept
    return mean if image.places is None else mean[image.places]


def _automatic_mask(image: Image, censored: Int[np.ndarray, " censored"]) -> Region:
    """Return where the signal varies, and within nilearn's mask if the volume has a background."""
    mean = _temporal_mean(image, censored)
    # Unlike `min` and `max`, these pass over NaN.
    is_inside = np.fmin.reduce(image.raw) < np.fmax.reduce(image.raw)
    if isinstance(image.space, Volume) and _has_background(mean, is_inside):
        from nilearn.masking import compute_epi_mask

        mean_image = image.space.image(np.nan_to_num(mean, posinf=0, neginf=0))
        # The opening erodes the mask first, which would leave nothing of a thin slab.
        opening = 2 if min(image.space.shape) > 8 else 0
        brain = compute_epi_mask(mean_image, opening=opening)
        is_inside &= np.asarray(brain.dataobj).ravel("F") > 0
    if not is_inside.any():
        raise InputError(f"The automatic mask of {image.name} is empty. Give one with --mask.")
    return Region(image.space, np.flatnonzero(is_inside))


def _has_background(
    mean: Float[np.ndarray, " voxels"], varies: Bool[np.ndarray, " voxels"]
) -> bool:
    """Tell whether a volume has dark voxels around a bright head, as it comes from the scanner."""
    # A volume that is constant in many voxels has been masked already.
    if varies.mean() <= 0.9:
        return False
    levels = mean[varies & np.isfinite(mean)]
    if not levels.size or levels.min() < 0:
        return False
    dark, bright = np.percentile(levels, [10, 90])
    return bool(dark < bright / 3)


def _smooth(image: Image, region: Region, fwhm_mm: float) -> Float[np.ndarray, "scans voxels"]:
    """Return the region's smoothed values. A sample that is not finite stays so, and no other."""
    from nilearn.image import smooth_img

    space = image.space
    if not isinstance(space, Volume):
        raise InputError(
            f"{image.name} has no geometry to smooth over. Smooth it first, or drop --smooth."
        )
    # nilearn takes the width in the unit of the affine, which need not be millimetres.
    fwhm = fwhm_mm / space.millimetres
    smoothed = np.empty((len(image.raw), len(region.indices)), np.float32)
    for start in range(0, len(smoothed), VOLUMES_AT_ONCE):
        scans = slice(start, start + VOLUMES_AT_ONCE)
        values = replace(image, raw=image.raw[scans]).read()
        is_finite = np.isfinite(values)
        volumes = smooth_img(space.image(np.where(is_finite, values, 0).T), fwhm).get_fdata()
        blurred = volumes.reshape((-1, len(values)), order="F").T
        smoothed[scans] = np.where(is_finite, blurred, np.nan)[:, region.indices]
    return smoothed
