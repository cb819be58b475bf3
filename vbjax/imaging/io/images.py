"""Read a volume, a surface or a CIFTI file as one series of values at each place."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import nibabel as nib
import numpy as np

from vbjax.errors import InputError
from vbjax.imaging.io.geometry import (
    Grayordinates,
    Parcels,
    Region,
    Space,
    Surface,
    Volume,
    require_same_space,
)
from vbjax.imaging.io.opening import is_image_path as is_image_path
from vbjax.imaging.io.opening import open_image, reading
from vbjax.imaging.io.values import require_real, space_first, stored_values


@dataclass(frozen=True)
class Image:
    """Values as stored, `raw[sample, place]`, perhaps on disk. `extent` shapes the samples.

    If `samples` or `places` are given, the image consists of only those rows or columns.
    """

    name: str
    space: Space
    raw: np.ndarray
    extent: tuple[int, ...]
    slope: float = 1.0
    intercept: float = 0.0
    samples: np.ndarray | None = None
    places: np.ndarray | None = None

    def read(self, places: Any = slice(None)) -> np.ndarray:
        """Samples by places, in their real units."""
        places = places if self.places is None else self.places[places]
        picked = self.raw[:, places] if isinstance(places, slice) else _take(self.raw, places)
        values = np.array(picked if self.samples is None else picked[self.samples], np.float64)
        if (self.slope, self.intercept) != (1, 0):
            values *= self.slope
            values += self.intercept
        return values

    def select(self, index: Any) -> "Image":
        """The image with `y[index]` at each place, for its samples y."""
        try:
            chosen = np.arange(len(self.raw)).reshape(self.extent, order="F")[index]
        except IndexError as error:
            raise InputError(
                f"samples does not fit {self.name}, of {self.extent} a voxel: {error}."
            ) from None
        return replace(self, samples=chosen.ravel("F"), extent=chosen.shape)

    def within(self, places: np.ndarray) -> "Image":
        """The image at some places alone. What is on disk stays there."""
        if isinstance(self.raw, np.memmap):
            return replace(self, places=places if self.places is None else self.places[places])
        return replace(self, raw=self.raw.take(places, axis=1))


def _take(raw: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Some columns. `take` is the faster, but would first copy an array that is not in C order."""
    return raw.take(places, axis=1) if raw.flags.c_contiguous else raw[:, places]


@dataclass(frozen=True)
class Voxels:
    """An image within a region, as an array with the places first that is read when sliced."""

    image: Image
    indices: np.ndarray
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.indices), *self.image.extent)

    def __getitem__(self, items: Any) -> np.ndarray:
        values = self.image.read(self.indices[items]).T
        return values.reshape((len(values), *self.image.extent), order="F")


def load_image(source: Any) -> Image:
    """Read a path or a nibabel image, or a list of them with one volume each."""
    if isinstance(source, Image):
        return source
    if isinstance(source, list | tuple):
        return _stack([load_image(volume) for volume in source])
    return read_image(*open_image(source))


def read_image(name: str, image: Any) -> Image:
    """Read what `open_image` opened."""
    with reading(name):
        if isinstance(image, nib.GiftiImage):
            return _surface(name, image)
        return (_cifti if isinstance(image, nib.Cifti2Image) else _volume)(name, image)


def cifti_space(name: str, image: Any) -> Grayordinates | Parcels:
    """Where the values of a CIFTI file lie."""
    maps = [image.header.get_index_map(axis) for axis in range(image.ndim)]
    kinds = [one.indices_map_to_data_type for one in maps]
    spatial = [kind.endswith(("BRAIN_MODELS", "PARCELS")) for kind in kinds]
    if spatial != [False, True]:
        axes = " by ".join(kind.removeprefix("CIFTI_INDEX_TYPE_").lower() for kind in kinds)
        what = "a connectivity matrix" if sum(spatial) > 1 else "a matrix"
        raise InputError(
            f"{name} is {what} of {axes.replace('_', ' ')}. "
            "Give a dtseries, ptseries, dscalar or pscalar file."
        )
    axis = image.header.get_axis(1)
    if len(axis) != image.shape[1]:
        raise ValueError(f"its header lists {len(axis)} places for {image.shape[1]} columns")
    kind = Parcels if isinstance(axis, nib.cifti2.ParcelsAxis) else Grayordinates
    return kind((len(axis),), axis)


def load_region(mask: Any, image: Image) -> Region:
    """The places of `image` where `mask` is neither zero nor NaN; without a mask, all."""
    if mask is None:
        return Region(image.space, np.arange(image.raw.shape[1]))
    loaded = load_image(mask)
    require_same_space(image.name, image.space, f"The mask {loaded.name}", loaded.space)
    if len(loaded.raw) != 1:
        raise InputError(
            f"The mask {loaded.name} has {len(loaded.raw)} volumes. Give a single one."
        )
    indices = np.flatnonzero(np.nan_to_num(loaded.read()[0]))
    if not indices.size:
        raise InputError(f"The mask {loaded.name} is empty. Give one that is not zero everywhere.")
    return Region(image.space, indices)


def _volume(name: str, image: Any) -> Image:
    raw, slope, intercept = stored_values(name, image)
    if not raw.size:
        raise InputError(f"{name} has shape {raw.shape}, and so no values. Give another image.")
    raw = raw.transpose(space_first(image))
    shape, extent = (*raw.shape, 1, 1)[:3], raw.shape[3:]
    affine = image.header.get_best_affine() if image.affine is None else image.affine
    if not np.isfinite(affine).all() or not affine[:3, :3].any(axis=0).all():
        raise InputError(
            f"{name} has the affine {affine[:3].tolist()}, which places no grid. Mend its header."
        )
    rows = raw.reshape((math.prod(shape), -1), order="F").T
    return Image(name, Volume(shape, affine, image.header), rows, extent, slope, intercept)


def _surface(name: str, image: Any) -> Image:
    geometry = {nib.nifti1.intent_codes.code[kind] for kind in ("pointset", "triangle")}
    arrays = [array for array in image.darrays if array.intent not in geometry]
    if image.darrays and not arrays:
        raise InputError(f"{name} holds only a surface's geometry. Give a functional GIFTI file.")
    if len({len(array.data) for array in arrays}) != 1:
        raise InputError(
            f"{name} must hold data arrays of one length. Give a functional GIFTI file."
        )
    for array in arrays:
        require_real(name, array.data.dtype)
    raw = np.vstack([array.data.reshape(len(array.data), -1).T for array in arrays])
    described = {**arrays[0].meta, **image.meta}
    meta = {key: value for key, value in described.items() if key == "AnatomicalStructurePrimary"}
    return Image(name, Surface(raw.shape[1:], meta), raw, raw.shape[:1] if len(raw) > 1 else ())


def _cifti(name: str, image: Any) -> Image:
    space = cifti_space(name, image)
    raw, slope, intercept = stored_values(name, image)
    extent = raw.shape[:1] if len(raw) > 1 else ()
    return Image(name, space, raw, extent, slope, intercept)


def _stack(volumes: Sequence[Image]) -> Image:
    if not volumes:
        raise InputError("The list of images is empty. Give at least one.")
    first = volumes[0]
    if len(volumes) == 1:
        return first
    for volume in volumes:
        require_same_space(first.name, first.space, volume.name, volume.space)
        if len(volume.raw) != 1:
            raise InputError(
                f"{volume.name} has {len(volume.raw)} volumes. In a list, each has one."
            )
    raw = np.vstack([volume.read() for volume in volumes])
    return Image(f"{first.name} and {len(volumes) - 1} more", first.space, raw, (len(raw),))
