"""The report's section on one contrast: its thresholded map and its peaks."""

from typing import Any

import nibabel as nib
import numpy as np

from vbjax.imaging.fmri.inference import Finding, discoveries
from vbjax.imaging.io.geometry import Parcels, Region, Volume
from vbjax.imaging.report.figures import draw_map, panels
from vbjax.imaging.report.page import Section

FDR, MOST_PEAKS = 0.05, 10


def contrast_section(
    title: str, finding: Finding, region: Region, in_percent: bool, more: tuple[Any, ...] = ()
) -> Section:
    """The z map under the false discovery rate, the posterior probabilities, and the peaks."""
    contrast, passed = finding.contrast, discoveries(finding.contrast, FDR)
    limit = max(np.abs(contrast.z[passed]).max(initial=0), 3)
    figure, axes = panels(1 + (finding.probability is not None), height=4.2)
    figure.set_figwidth(5.4 * len(axes))
    shown = np.where(passed | np.isnan(contrast.z), contrast.z, 0)
    figure.colorbar(
        draw_map(axes[0], region, shown, "coolwarm", vmin=-limit, vmax=limit),
        ax=axes[0],
        shrink=0.8,
    )
    axes[0].set_title(f"z, at a false discovery rate of {FDR}")
    text = f"{passed.sum():,} of {len(passed):,} {region.nouns} pass" + (
        ", two-sided." if contrast.kind == "t" else " the F test."
    )
    if finding.probability is not None:
        figure.colorbar(
            draw_map(axes[1], region, finding.probability, "magma", vmin=0, vmax=1),
            ax=axes[1],
            shrink=0.8,
        )
        unit = "%" if in_percent else ""
        axes[1].set_title(f"probability of a signal change above {finding.threshold:.3g}{unit}")
        text += f" The prior over {region.nouns} has an SD of {finding.prior_sd:.3g}{unit}."
    figures = [figure, *more]
    if isinstance(region.space, Volume) and min(region.space.shape) > 8 and passed.any():
        figures.insert(0, _through_the_peak(region, np.where(passed, contrast.z, 0), limit))

    space = region.space
    position = ["mm"] if isinstance(space, Volume) else []
    rows: list[list[Any]] = [[region.noun, *position, contrast.kind, "dof", "z", "p"]]
    for item in peaks(finding, region, passed)[:MOST_PEAKS]:
        row = [region.label(item)]
        if isinstance(space, Volume):
            mm = nib.affines.apply_affine(space.affine, region.place(item))
            row.append(", ".join(map(str, mm.round().astype(int))))
        statistics = (contrast.stat, contrast.dof, contrast.z, contrast.p_value)
        rows.append([*row, *(values[item] for values in statistics)])
    return Section(title, text, figures, rows if len(rows) > 1 else [])


def peaks(finding: Finding, region: Region, passed: np.ndarray) -> np.ndarray:
    """The local maxima of |z| among the voxels that `passed`, the highest first."""
    from scipy.ndimage import maximum_filter

    z = finding.contrast.z
    height = np.where(passed, np.abs(z) if finding.contrast.kind == "t" else z, -np.inf)
    # Parcels that follow each other in a file need not be neighbours.
    size = 1 if isinstance(region.space, Parcels) else 5
    around = maximum_filter(
        region.fill(height, -np.inf).reshape(region.space.shape, order="F"), size=size
    )
    found = np.flatnonzero(passed & (height == around.ravel("F")[region.indices]))
    return found[np.argsort(-height[found], kind="stable")]


def _through_the_peak(region: Region, z: np.ndarray, limit: float) -> Any:
    """Slices through the peak, by nilearn, with the outline of the mask."""
    from matplotlib.figure import Figure
    from nilearn.plotting import plot_stat_map

    assert isinstance(region.space, Volume)
    figure, peak = Figure(figsize=(10, 3.2)), region.place(int(np.abs(z).argmax()))
    where = nib.affines.apply_affine(region.space.affine, peak).tolist()
    slices = plot_stat_map(
        region.image(z), None, where, figure=figure, vmax=limit, draw_cross=False
    )
    slices.add_contours(region.image(np.ones(len(z))), levels=[0.5], colors="0.4", linewidths=0.7)
    return figure
