"""The section of a report on one contrast: its thresholded map and its peaks."""

from collections.abc import Sequence

import nibabel as nib
import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.figure import Figure

from vbjax.imaging.fmri.inference import Finding, discoveries
from vbjax.imaging.io.geometry import Parcels, Region, Volume
from vbjax.imaging.report.figures import draw_map, panels
from vbjax.imaging.report.page import Section
from vbjax.linear.contrasts.estimate import Contrast

FALSE_DISCOVERY_RATE = 0.05
MOST_PEAKS = 10

_PEAK_WINDOW = 5
"""A peak is the highest voxel within a box of this many voxels along each axis."""


def contrast_section(
    title: str,
    finding: Finding,
    region: Region,
    in_percent: bool,
    further_figures: Sequence[Figure] = (),
) -> Section:
    """Show the z map under the false discovery rate, the posterior probabilities and the peaks."""
    contrast = finding.contrast
    passed = discoveries(contrast, FALSE_DISCOVERY_RATE)
    unit = "%" if in_percent else ""
    test = ", two-sided" if contrast.kind == "t" else " the F test"
    text = f"{passed.sum():,} of {len(passed):,} {region.nouns} pass{test}."
    if finding.posterior is not None:
        prior_sd = finding.posterior.prior_sd
        text += f" The prior over {region.nouns} has an SD of {prior_sd:.3g}{unit}."

    # The colours span at least ±3, so that a map in which nothing passes has a scale too.
    z_limit = max(np.abs(contrast.z[passed]).max(initial=0), 3)
    figures = [_maps_figure(finding, region, passed, z_limit, unit), *further_figures]
    space = region.space
    if isinstance(space, Volume) and min(space.shape) > 8 and passed.any():
        passing_z = np.where(passed, contrast.z, 0)
        figures.insert(0, _slices_through_peak(region, space, passing_z, z_limit))
    return Section(title, text, figures, _peak_table(contrast, region, passed))


def find_peaks(
    contrast: Contrast, region: Region, eligible: Bool[np.ndarray, " voxels"]
) -> Int[np.ndarray, " peaks"]:
    """Return the local maxima of |z| among the `eligible` voxels, the highest first."""
    from scipy.ndimage import maximum_filter

    # A negative z of an F test only means that F is small, so it makes no peak.
    strength = np.abs(contrast.z) if contrast.kind == "t" else contrast.z
    height = np.where(eligible, strength, -np.inf)
    # Parcels that follow each other in a file need not be neighbours.
    window = 1 if isinstance(region.space, Parcels) else _PEAK_WINDOW
    grid = region.fill(height, -np.inf).reshape(region.space.shape, order="F")
    highest_nearby = maximum_filter(grid, size=window).ravel("F")[region.indices]
    peaks = np.flatnonzero(eligible & (height == highest_nearby))
    return peaks[np.argsort(-height[peaks], kind="stable")]


def _maps_figure(
    finding: Finding, region: Region, passed: Bool[np.ndarray, " voxels"], z_limit: float, unit: str
) -> Figure:
    """Draw the z of the voxels that `passed` and, beside it, any posterior probabilities."""
    posterior = finding.posterior
    figure, axes = panels(1 if posterior is None else 2, height=4.2)
    figure.set_figwidth(5.4 * len(axes))

    z = finding.contrast.z
    z_ax = axes[0]
    # Failed fits stay NaN, so that they do not look like voxels without an effect.
    shown = np.where(passed | np.isnan(z), z, 0)
    drawn = draw_map(z_ax, region, shown, "coolwarm", vmin=-z_limit, vmax=z_limit)
    figure.colorbar(drawn, ax=z_ax, shrink=0.8)
    z_ax.set_title(f"z, at a false discovery rate of {FALSE_DISCOVERY_RATE}")

    if posterior is not None:
        posterior_ax = axes[1]
        drawn = draw_map(posterior_ax, region, posterior.probability, "magma", vmin=0, vmax=1)
        figure.colorbar(drawn, ax=posterior_ax, shrink=0.8)
        threshold = f"{posterior.threshold:.3g}{unit}"
        posterior_ax.set_title(f"probability of a signal change above {threshold}")
    return figure


def _slices_through_peak(
    region: Region, volume: Volume, z: Float[np.ndarray, " voxels"], z_limit: float
) -> Figure:
    """Draw nilearn's slices through the highest |z|, with the outline of the mask."""
    from nilearn.plotting import plot_stat_map

    figure = Figure(figsize=(10, 3.2))
    peak = region.place(int(np.abs(z).argmax()))
    slices = plot_stat_map(
        region.image(z),
        bg_img=None,
        cut_coords=nib.affines.apply_affine(volume.affine, peak).tolist(),
        figure=figure,
        vmax=z_limit,
        draw_cross=False,
    )
    mask = region.image(np.ones(len(z)))
    slices.add_contours(mask, levels=[0.5], colors="0.4", linewidths=0.7)
    return figure


def _peak_table(
    contrast: Contrast, region: Region, passed: Bool[np.ndarray, " voxels"]
) -> list[Sequence[object]]:
    """Return a header and a row for each of the highest peaks, or nothing if there is no peak."""
    peaks = find_peaks(contrast, region, passed)[:MOST_PEAKS]
    if not peaks.size:
        return []
    columns: dict[str, Sequence[object]] = {region.noun: [region.label(peak) for peak in peaks]}
    if isinstance(region.space, Volume):
        places = [region.place(peak) for peak in peaks]
        positions = nib.affines.apply_affine(region.space.affine, places).round().astype(int)
        columns["mm"] = [", ".join(map(str, position)) for position in positions]
    columns[contrast.kind] = list(contrast.stat[peaks])
    columns["dof"] = list(contrast.dof[peaks])
    columns["z"] = list(contrast.z[peaks])
    columns["p"] = list(contrast.p_value[peaks])
    return [list(columns), *zip(*columns.values(), strict=True)]
