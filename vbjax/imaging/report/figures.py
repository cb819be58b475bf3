"""Pictures of maps, for reports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from vbjax.core.status import Status
from vbjax.imaging.io.geometry import Parcels, Region, Volume

MOST_SLICES = 9
STATUS_COLOURS = (
    "#dddddd",
    "#009e73",
    "#56b4e9",
    "#f0e442",
    "#e69f00",
    "#cc79a7",
    "#d55e00",
    "#000000",
)


def panels(count: int, columns: int = 3, height: float = 3.0) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes in rows."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(3.7 * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def map_figure(
    region: Region, maps: Mapping[str, np.ndarray], shared: int = 0, **style: Any
) -> Figure:
    """One panel for each map. The first `shared` have the same colour scale."""
    figure, axes = panels(len(maps))
    common = colour_limits(np.array(list(maps.values())[:shared]))
    for index, (ax, (title, values)) in enumerate(zip(axes, maps.items(), strict=True)):
        limits = common if index < shared else colour_limits(values)
        figure.colorbar(draw_map(ax, region, values, **limits | style), ax=ax, shrink=0.8)
        ax.set_title(title)
    return figure


def category_figure(
    region: Region, codes: np.ndarray, names: Sequence[str], colours: Any = None
) -> Figure:
    """A map whose `codes` count through the `names`."""
    figure, (ax,) = panels(1)
    figure.set_figwidth(5.5)
    usual = colormaps["tab10"] if len(names) <= 10 else colormaps["turbo"].resampled(len(names))
    listed = ListedColormap(colours or usual(np.arange(len(names))))
    drawn = draw_map(ax, region, codes, cmap=listed, vmin=-0.5, vmax=len(names) - 0.5)
    figure.colorbar(drawn, ax=ax).set_ticks(range(len(names)), labels=names)
    return figure


def status_figure(region: Region, status: np.ndarray) -> Figure:
    """The status of each fit."""
    return category_figure(region, status, [s.name for s in Status], STATUS_COLOURS)


def colour_limits(values: np.ndarray) -> dict[str, Any]:
    """A colour scale that a few extreme values do not spoil."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [1, 99]) if finite.size else (0, 1)
    return {"vmin": low, "vmax": high}


def draw_map(
    ax: Any, region: Region, values: np.ndarray, cmap: Any = "viridis", **limits: Any
) -> Any:
    """Slices of a volume. Vertices and parcels have no geometry here, so they go by number."""
    if isinstance(region.space, Parcels):
        ax.set_xlabel("parcel")
        ax.locator_params(axis="x", integer=True)
        return ax.scatter(region.indices, values, c=values, s=16, cmap=cmap, **limits)
    if not isinstance(region.space, Volume):
        ax.set_xlabel("vertex")
        return ax.scatter(region.indices, values, c=values, s=4, cmap=cmap, **limits)
    full = region.fill(values.astype(float), np.nan).reshape(region.space.shape, order="F")
    inside = np.unravel_index(region.indices, region.space.shape, order="F")
    picture, aspect = _mosaic(
        full[tuple(slice(i.min(), i.max() + 1) for i in inside)], region.space
    )
    colours = (colormaps[cmap] if isinstance(cmap, str) else cmap).with_extremes(bad="#f0f0f0")
    ax.set_axis_off()
    return ax.imshow(picture, colours, aspect=aspect, interpolation="nearest", **limits)


def _mosaic(volume: np.ndarray, space: Volume) -> tuple[np.ndarray, float]:
    """Slices across the thinnest axis, with right, front and top to the right and up."""
    sizes = nib.affines.voxel_sizes(space.affine)
    orientation = nib.io_orientation(space.affine)
    if np.isfinite(orientation).all():
        volume, sizes = (
            nib.apply_orientation(volume, orientation),
            sizes[np.argsort(orientation[:, 0])],
        )
    across = 2 - int(np.argmin(volume.shape[::-1]))
    slices, (width, height) = np.moveaxis(volume, across, 0), np.delete(sizes, across)
    count = min(len(slices), MOST_SLICES)
    chosen = slices[((np.arange(count) + 0.5) * len(slices) / count).astype(int)]
    side = math.ceil(math.sqrt(count))
    padding = ((0, -count % side), (0, 1), (0, 1))
    tiles = np.pad(chosen.swapaxes(1, 2)[:, ::-1], padding, constant_values=np.nan)
    picture = np.block([list(tiles[row : row + side]) for row in range(0, len(tiles), side)])
    return picture[:-1, :-1], height / width if width * height > 0 else 1.0
