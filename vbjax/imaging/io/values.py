"""Read the values of a nibabel image, whichever way its format stores and scales them."""

import math
import os
from typing import NamedTuple

import nibabel as nib
import numpy as np
from jaxtyping import Shaped
from nibabel.arrayproxy import ArrayProxy

from vbjax.errors import InputError
from vbjax.files.memory import require_memory
from vbjax.files.streams import (
    MAX_DEFLATE_RATIO,
    CheckedFile,
    capacity,
    is_compressed,
    require_bytes,
)
from vbjax.imaging.io.opening import ArrayImage, stored_bytes, stored_type


class StoredValues(NamedTuple):
    """The values of an image, which in their real units are `raw * slope + intercept`."""

    raw: Shaped[np.ndarray, "..."]
    slope: float = 1.0
    intercept: float = 0.0


def stored_values(name: str, image: ArrayImage) -> StoredValues:
    """Return the values of an image, unscaled and mapped from disk where that is possible."""
    data = image.dataobj
    require_real(name, data.dtype if hasattr(data, "dtype") else stored_type(image))
    if not nib.is_proxy(data):
        return StoredValues(np.asanyarray(data))
    if not isinstance(data, ArrayProxy):
        return StoredValues(_read_scaled(name, image))
    raw = _read_unscaled(name, data)
    # AFNI has a factor for each volume, for which one slope cannot stand.
    factors = getattr(data, "scaling", None)
    if factors is None:
        return StoredValues(raw, float(data.slope), float(data.inter))
    _require_room_for_floats(name, raw.shape)
    return StoredValues(raw * factors)


def require_real(name: str, dtype: np.dtype) -> None:
    """Refuse an image of colours or of complex numbers."""
    # nibabel gives a colour as a structure with a field for each channel.
    if dtype.names:
        raise InputError(f"{name} holds RGB colours. Give an image of the measured values.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds {dtype} values. Save its magnitude or one real part.")


def minc_dimensions(image: ArrayImage) -> dict[str, object]:
    """Return a MINC file's dimensions by name, in the order of its axes. Others have none."""
    file = getattr(image.dataobj, "minc_file", None)
    if file is None:
        return {}
    # nibabel has no public way to tell which axis is time.
    return dict(zip(file._dim_names, file._dims, strict=True))


def space_first(image: ArrayImage) -> list[int]:
    """Return the axes of a volume, with those of space first. MINC usually begins with time."""
    names = list(minc_dimensions(image))
    if not names:
        return list(range(len(image.shape)))
    # MINC calls them xspace, yspace and zspace.
    spatial = [axis for axis, name in enumerate(names) if name.endswith("space")]
    others = [axis for axis in range(len(names)) if axis not in spatial]
    return spatial + others


def _read_unscaled(name: str, proxy: ArrayProxy) -> Shaped[np.ndarray, "..."]:
    """Return the stored values: mapped from a plain file, and otherwise read into memory."""
    shape = tuple(map(int, proxy.shape))
    if min(shape, default=0) < 0:
        raise ValueError(f"its header gives the shape {shape}")
    size = math.prod(shape) * proxy.dtype.itemsize
    path = _data_path(proxy)
    if path is not None:
        require_bytes(proxy.offset + size, capacity(path))
        if size > 0 and not is_compressed(path):
            # Mode "c" copies on write, so nothing can change the user's file.
            return np.memmap(
                path, proxy.dtype, mode="c", offset=proxy.offset, shape=shape, order=proxy.order
            )
    require_memory(size, f"{name}, of shape {shape},", "Uncompress it, to be read in parts.")
    if path is None:
        return proxy.get_unscaled()
    with CheckedFile(path) as file:
        file.seek(proxy.offset)
        content = file.read_buffer(size)
        require_bytes(size, len(content))
        file.verify()
    return np.ndarray(shape, proxy.dtype, content, order=proxy.order)


def _data_path(proxy: ArrayProxy) -> str | None:
    """Return the file from which a proxy reads, or None if it was given a stream."""
    source = proxy.file_like
    if isinstance(source, CheckedFile):
        return source.name
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return None


def _read_scaled(name: str, image: ArrayImage) -> Shaped[np.ndarray, "..."]:
    """Return all the values in their real units, as nibabel scales them.

    MINC, PAR/REC and ECAT scale each slice or frame by itself, so they are read whole.
    """
    path = image.get_filename()
    if path is not None:
        # MINC2 compresses within the file.
        expansion = MAX_DEFLATE_RATIO if isinstance(image, nib.Minc2Image) else 1
        require_bytes(stored_bytes(image), capacity(path) * expansion)
    _require_room_for_floats(name, image.shape)
    return np.asarray(image.dataobj)


def _require_room_for_floats(name: str, shape: tuple[int | np.integer, ...]) -> None:
    """Refuse an image that does not fit in memory as float64."""
    size = math.prod(map(int, shape)) * np.dtype(np.float64).itemsize
    require_memory(size, f"{name}, of shape {shape},", "Convert it to .nii, to be read in parts.")
