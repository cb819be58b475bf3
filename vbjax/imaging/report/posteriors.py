"""The report of `vbjax fit`: maps, counts by status, and a few voxels' posteriors."""

from typing import Any

import numpy as np
from matplotlib.colors import TwoSlopeNorm

from vbjax.imaging.io.geometry import Region
from vbjax.imaging.io.images import Voxels
from vbjax.imaging.io.maps import usable_only
from vbjax.imaging.report.figures import draw_map, map_figure, panels
from vbjax.imaging.report.page import Section, status_section
from vbjax.nonlinear.model import Model
from vbjax.nonlinear.predictive import Prediction
from vbjax.plot.fits import band
from vbjax.results.fit import MOST_NON_GAUSSIANITY, Fit
from vbjax.results.summary import entries

SHOWN = 12
"""The most entries of the parameters that the report draws."""


def fit_sections(fit: Fit, region: Region) -> list[Section]:
    """What the report says of any batch of fits."""
    sections = [status_section(region, fit.status)]
    if fit.converged.any():
        sections.append(_maps(fit, region))
        if fit.non_gaussianity is not None:
            sections.append(_gaussianity(fit, region))
        sections.append(_posteriors(fit, region))
    return sections


def curves_section(model: Model, fit: Any, region: Region, data: dict[str, Any]) -> Section:
    """A few voxels' data, with the fitted curve and its credible band."""
    items = example_items(fit)
    few = {k: v[items] if isinstance(v, Voxels) else v for k, v in data.items()}
    axes = {k: 0 if isinstance(v, Voxels) else None for k, v in data.items() if k != "y"}
    observed = few.pop("y").reshape(len(items), -1)
    curves = [
        part.reshape(observed.shape) for part in model.predict(fit[items], few, input_axes=axes)
    ]
    figure, plots = panels(len(items))
    for ax, item, y, *curve in zip(plots, items, observed, *curves, strict=True):
        band(Prediction(*curve), y=y, ax=ax)
        ax.set(title=region.label(item), xlabel="sample")
    plots[0].legend()
    return Section(
        "Fitted curves", "The 95% band is that of the curve, without the noise.", [figure]
    )


def example_items(fit: Fit) -> np.ndarray:
    """The usable fits at the 10th, 50th and 90th percentile of the free energy."""
    usable = np.flatnonzero(fit.converged)
    ranked = usable[np.argsort(fit.free_energy[usable])]
    return ranked[np.unique((np.array([0.1, 0.5, 0.9]) * len(ranked)).astype(int))]


def _shown(fit: Fit) -> list[tuple[str, str, Any]]:
    return list(entries(fit, fit.mean, max(SHOWN // len(fit.mean), 4)))[:SHOWN]


def _maps(fit: Fit, region: Region) -> Section:
    maps: dict[str, np.ndarray] = {}
    rows = [["parameter", "25%", "median", "75%", "median SD"]]
    for label, name, index in _shown(fit):
        mean, sd = fit.mean[name][index], fit.sd[name][index]
        maps |= {f"{label}: mean": mean, f"{label}: SD": sd}
        quartiles = np.percentile(mean[fit.converged], [25, 50, 75])
        rows.append([label, *quartiles, np.median(sd[fit.converged])])
    extras = {"free energy": fit.free_energy, "optima": fit.optima, "Pareto k": fit.pareto_k}
    maps |= {title: values for title, values in extras.items() if values is not None}
    figure = map_figure(region, {k: usable_only(v, fit.converged) for k, v in maps.items()})
    text = f"Colours span the 1st to the 99th percentile. Up to {SHOWN} parameters are shown."
    return Section("Maps", text, [figure], rows)


def _gaussianity(fit: Fit, region: Region) -> Section:
    limit = MOST_NON_GAUSSIANITY
    figure, (ax,) = panels(1)
    figure.set_figwidth(5.5)
    # The scale is fixed, so that a good image looks calm. An infinite value would be left blank.
    shown = usable_only(np.minimum(fit.non_gaussianity, 2 * limit), fit.converged)
    drawn = draw_map(ax, region, shown, cmap="coolwarm", norm=TwoSlopeNorm(limit, 1, 2 * limit))
    figure.colorbar(drawn, ax=ax, extend="max")
    ax.set_title("non-Gaussianity")

    factors = fit.non_gaussianity[fit.converged]
    groups = {f"up to {limit:g}": factors <= limit, f"above {limit:g}": factors > limit}
    rows: list[list[Any]] = [["non-Gaussianity", "usable fits", "share"]]
    rows += [[label, f"{where.sum():,}", f"{where.mean():.1%}"] for label, where in groups.items()]
    text = (
        "The factor by which the energy's fall at ±2 SD differs from a Gaussian's; 1 is exact. "
        f"Above {limit:g}, in red, the SDs and the free energy may be wrong: try a transform or a "
        "tighter prior. The check cannot see another optimum; --starts looks for those."
    )
    return Section("Is the posterior Gaussian?", text, [figure], rows)


def _posteriors(fit: Fit, region: Region) -> Section:
    items, shown = example_items(fit), _shown(fit)
    few, places = fit[items], [region.label(item) for item in items]
    wide, narrow = few.interval(0.95), few.interval(0.5)
    figure, axes = panels(len(shown), height=1.7)
    rows = [["parameter", *(f"mean ± SD at {place}" for place in places)]]
    for ax, (label, name, index) in zip(axes, shown, strict=True):
        mean, sd = few.mean[name][index], few.sd[name][index]
        for interval, width in ((wide, 1.2), (narrow, 4)):
            ax.hlines(places, *(end[index] for end in interval[name]), linewidth=width)
        ax.plot(mean, places, "o", color="black", markersize=4)
        ax.set(title=label, ymargin=0.25)
        ax.locator_params(axis="x", nbins=4)
        rows.append([label, *(f"{m:.4g} ± {s:.2g}" for m, s in zip(mean, sd, strict=True))])
    text = (
        "The mean and the 50% and 95% credible intervals, for the fits at the 10th, 50th and 90th "
        "percentile of the free energy."
    )
    return Section("Posteriors", text, [figure], rows)
