"""The values in a nibabel image, whichever way its format stores and scales them."""

import math
from typing import Any

import nibabel as nib
import numpy as np

from vbjax.errors import InputError
from vbjax.files.memory import require_memory
from vbjax.files.streams import MOST_DEFLATED, CheckedFile, capacity, is_compressed, require_held
from vbjax.imaging.io.opening import data_path, stored_bytes, stored_type


def stored_values(name: str, image: Any) -> tuple[np.ndarray, float, float]:
    """The values, mapped from disk where possible, and the slope and intercept still to apply."""
    data = image.dataobj
    require_real(name, data.dtype if hasattr(data, "dtype") else stored_type(image))
    if not nib.is_proxy(data):
        return np.asanyarray(data), 1.0, 0.0
    if not isinstance(data, nib.arrayproxy.ArrayProxy):
        return _scaled_by_nibabel(name, image), 1.0, 0.0
    factors = getattr(data, "scaling", None)  # AFNI has one for each volume
    if factors is None:
        return _unscaled(name, data), float(data.slope), float(data.inter)
    raw = _unscaled(name, data)
    _require_room_for_floats(name, raw.shape)
    return raw * factors, 1.0, 0.0


def require_real(name: str, dtype: np.dtype) -> None:
    """Refuse colours and complex numbers."""
    if dtype.names:
        raise InputError(f"{name} holds RGB colours. Give an image of the measured values.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds {dtype} values. Save its magnitude or one real part.")


def minc_dimensions(image: Any) -> dict[str, Any]:
    """The dimensions of a MINC file by name, in the order of its axes. Other formats have none."""
    file = getattr(image.dataobj, "minc_file", None)
    # nibabel has no public way to tell which axis is time.
    return {} if file is None else dict(zip(file._dim_names, file._dims, strict=True))


def space_first(image: Any) -> list[int]:
    """The axes of a volume, with those of space first. MINC usually begins with time."""
    names = list(minc_dimensions(image))
    if not names:
        return list(range(len(image.shape)))
    return sorted(range(len(names)), key=lambda axis: not names[axis].endswith("space"))


def _unscaled(name: str, proxy: Any) -> np.ndarray:
    shape = tuple(map(int, proxy.shape))
    need = math.prod(shape) * proxy.dtype.itemsize
    if min(shape, default=0) < 0:
        raise ValueError(f"its header gives the shape {shape}")
    path = data_path(proxy)
    if path is not None:
        require_held(proxy.offset + need, capacity(path))
    if path is not None and need and not is_compressed(path):
        return np.memmap(path, proxy.dtype, "c", proxy.offset, shape, proxy.order)
    require_memory(need, f"{name}, of shape {shape},", "Uncompress it, to be read in parts.")
    if path is None:
        return proxy.get_unscaled()
    with CheckedFile(path) as file:
        file.seek(proxy.offset)
        content = file.read_buffer(need)
        require_held(need, len(content))
        file.verify()
    return np.ndarray(shape, proxy.dtype, content, order=proxy.order)


def _scaled_by_nibabel(name: str, image: Any) -> np.ndarray:
    """MINC, PAR/REC and ECAT scale each slice or frame by itself, so they are read whole."""
    path = image.get_filename()
    if path is not None:
        # MINC2 compresses within the file.
        expansion = MOST_DEFLATED if isinstance(image, nib.Minc2Image) else 1
        require_held(stored_bytes(image), capacity(path) * expansion)
    _require_room_for_floats(name, image.shape)
    return np.asarray(image.dataobj)


def _require_room_for_floats(name: str, shape: tuple[int, ...]) -> None:
    need = 8 * math.prod(map(int, shape))
    require_memory(need, f"{name}, of shape {shape},", "Convert it to .nii, to be read in parts.")
