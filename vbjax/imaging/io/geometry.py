"""Where an image's values lie, and how to write a map there: a volume, a surface or parcels."""

import itertools
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from vbjax.errors import InputError, listing

SAME_GRID_MM = 0.01
LONGEST_NIFTI1_AXIS = 32767


@dataclass(frozen=True)
class Volume:
    """A grid of voxels. Flat arrays run through it with the first axis fastest, as NIfTI does."""

    shape: tuple[int, ...]
    affine: np.ndarray
    header: Any
    suffix = ".nii.gz"

    @property
    def millimetres(self) -> float:
        """The unit of the affine. NIfTI allows metres and microns, which nilearn takes for mm."""
        is_nifti = isinstance(self.header, nib.Nifti1Header)
        return {1: 1e3, 3: 1e-3}.get(int(self.header["xyzt_units"]) & 7, 1) if is_nifti else 1

    def image(self, values: np.ndarray) -> Any:
        """An image of `values`, which have a row for each voxel."""
        data = values.reshape(self.shape + values.shape[1:], order="F")
        is_long = max(data.shape) > LONGEST_NIFTI1_AXIS  # as a surface in an MGH file is
        was_nifti1 = type(self.header) in (nib.Nifti1Header, nib.nifti1.Nifti1PairHeader)
        needs_nifti2 = isinstance(self.header, nib.Nifti2Header) or (is_long and not was_nifti1)
        kind = nib.Nifti2Image if needs_nifti2 else nib.Nifti1Image
        image = kind(data, self.affine, dtype=data.dtype)
        if isinstance(self.header, nib.Nifti1Header):
            image.set_qform(*self.header.get_qform(coded=True), update_affine=False)
            image.set_sform(*self.header.get_sform(coded=True), update_affine=False)
            image.header["xyzt_units"] = self.header["xyzt_units"] & 7
        return image

    def matches(self, other: Any) -> bool:
        """Whether the grids differ by rounding at most, judged in millimetres at the corners."""
        if not isinstance(other, Volume) or other.shape != self.shape:
            return False
        corners = np.array([(*c, 1) for c in itertools.product(*((0, n) for n in self.shape))])
        apart = np.abs(corners @ (self.affine - other.affine).T).max()
        return bool(apart * max(self.millimetres, other.millimetres) < SAME_GRID_MM)

    def __str__(self) -> str:
        return f"the grid {self.shape} with affine {np.round(self.affine[:3], 3).tolist()}"


@dataclass(frozen=True)
class Surface:
    """The vertices of a GIFTI file."""

    shape: tuple[int, ...]
    meta: dict[str, str]
    suffix = ".func.gii"

    def image(self, values: np.ndarray) -> Any:
        """An image of `values`, which have a row for each vertex. GIFTI allows no float64."""
        kind = np.float32 if values.dtype.kind == "f" else np.int32
        columns = values.reshape(len(values), -1).T.astype(kind)
        arrays = [nib.gifti.GiftiDataArray(column) for column in columns]
        return nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(self.meta))

    def matches(self, other: Any) -> bool:
        """Whether both have as many vertices, and do not name different structures."""
        if not isinstance(other, Surface) or other.shape != self.shape:
            return False
        return all(other.meta.get(key, value) == value for key, value in self.meta.items())

    def __str__(self) -> str:
        return " ".join([f"a surface of {self.shape[0]} vertices", *self.meta.values()])


@dataclass(frozen=True)
class Grayordinates:
    """The brain models of a CIFTI file."""

    shape: tuple[int, ...]
    axis: Any
    suffix = ".dscalar.nii"

    def image(self, values: np.ndarray) -> Any:
        """An image of `values`, which have a row for each grayordinate."""
        return _cifti_scalars(values, self.axis, "ConnDenseScalar")

    def matches(self, other: Any) -> bool:
        """Whether both list the same vertices and voxels."""
        return isinstance(other, Grayordinates) and bool(other.axis == self.axis)

    def __str__(self) -> str:
        return f"{self.shape[0]} grayordinates in {len(set(self.axis.name))} structures"


@dataclass(frozen=True)
class Parcels:
    """The parcels of a CIFTI file."""

    shape: tuple[int, ...]
    axis: Any
    suffix = ".pscalar.nii"

    def image(self, values: np.ndarray) -> Any:
        """An image of `values`, which have a row for each parcel."""
        return _cifti_scalars(values, self.axis, "ConnParcelScalr")

    def matches(self, other: Any) -> bool:
        """Whether both list the same parcels, in the same order."""
        return isinstance(other, Parcels) and bool(other.axis == self.axis)

    def __str__(self) -> str:
        return f"{self.shape[0]} parcels ({listing(map(str, self.axis.name), 3)})"


def _cifti_scalars(values: np.ndarray, axis: Any, intent: str) -> Any:
    rows = values.reshape(len(values), -1).T
    names = nib.cifti2.ScalarAxis([f"#{i + 1}" for i in range(len(rows))])
    image = nib.Cifti2Image(rows, (names, axis))
    image.nifti_header.set_intent(intent, name=intent)
    return image


Space = Volume | Surface | Grayordinates | Parcels
MAP_SUFFIXES = (Volume.suffix, Surface.suffix, Grayordinates.suffix, Parcels.suffix)


@dataclass(frozen=True)
class Region:
    """The fitted part of a space, as flat indices."""

    space: Space
    indices: np.ndarray

    @property
    def noun(self) -> str:
        """What a report calls one item."""
        nouns = {Surface: "vertex", Grayordinates: "grayordinate", Parcels: "parcel"}
        return nouns.get(type(self.space), "voxel")

    @property
    def nouns(self) -> str:
        """What a report calls several items."""
        return "vertices" if isinstance(self.space, Surface) else f"{self.noun}s"

    def fill(self, values: np.ndarray, outside: float = 0) -> np.ndarray:
        """A row for each place in the space, from a row for each in the region."""
        full = np.full((np.prod(self.space.shape), *values.shape[1:]), outside, values.dtype)
        full[self.indices] = values
        return full

    def image(self, values: np.ndarray, dtype: type = np.float32) -> Any:
        """A map, zero outside the region. Values beyond the range of float32 keep float64."""
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if dtype is np.float32 and sizes.size and not 1e-30 < sizes.max() < 1e38:
            dtype = np.float64
        return self.space.image(self.fill(values.astype(dtype)))

    def place(self, item: int) -> tuple[int, ...]:
        """The voxel or vertex of one item."""
        return tuple(map(int, np.unravel_index(self.indices[item], self.space.shape, order="F")))

    def label(self, item: int) -> str:
        """What a report calls one item: its parcel's name, or else its place."""
        if isinstance(self.space, Parcels):
            return str(self.space.axis.name[self.indices[item]])
        return str(self.place(item))


def require_same_space(name: str, space: Space, other_name: str, other: Space) -> None:
    """Refuse two images whose values do not lie in the same places."""
    if space.matches(other):
        return
    remedy = "Resample one to the other, for instance with nilearn.image.resample_to_img."
    if isinstance(space, Parcels) or isinstance(other, Parcels):
        remedy = "Parcellate both with the same atlas."
    raise InputError(f"{other_name} is on {other}, but {name} is on {space}. {remedy}")
