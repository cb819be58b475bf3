"""Check what a user gives, and turn it into arrays.

Lists, pandas objects, integers and float32 all come in here. Each function takes the `name` by
which its `InputError` calls the value. A traced value stays traced, and its entries go unchecked.
"""

import numbers
from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Bool, Float, Shaped

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.types import HostArray, Params
from vbjax.errors import InputError, listing, unknown_name

_WIDEST_OF_KIND = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}
_TEXT_AND_TIME_KINDS = "SUMm"


def as_array(value: object, name: str) -> Shaped[HostArray, "..."]:
    """Return `value` as a 64-bit array, with NaN for masked entries.

    Integers stay integers, since they may be indices.
    """
    if is_tracer(value):
        return namespace(value).asarray(value)
    try:
        array = np.asarray(_nan_where_masked(value))
        if array.dtype == object and hasattr(value, "to_numpy"):
            # NumPy cannot convert the missing value of pandas.
            array = value.to_numpy(dtype=float, na_value=np.nan)
        # NumPy would turn the text "1.5", a date and None into floats without a word.
        if array.dtype.kind in _TEXT_AND_TIME_KINDS or value is None:
            raise ValueError(f"it holds {array.dtype.name}")
        widest = _WIDEST_OF_KIND.get(array.dtype.kind, np.float64)
        # A view, so that JAX does not take it for an array that it has converted before.
        return array.astype(widest, copy=False).view()
    except (TypeError, ValueError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"{name} must be a rectangular array of numbers, but {reason}.") from None


def _nan_where_masked(value: object) -> object:
    """Put NaN in place of masked entries, also within lists, where NumPy would drop the masks."""
    if isinstance(value, list | tuple):
        return [_nan_where_masked(entry) for entry in value]
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        type_with_nan = complex if value.dtype.kind == "c" else float
        return np.ma.filled(value.astype(type_with_nan), np.nan)
    return value


def as_float(value: object, name: str) -> Float[HostArray, "..."]:
    """Return `value` as an array of real floating-point numbers."""
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. Give its real and imaginary parts apart.")
    return array.astype(float, copy=False)


def as_finite(value: object, name: str) -> Float[HostArray, "..."]:
    """Return `value` as an array of finite floating-point numbers."""
    array = as_float(value, name)
    if not is_tracer(array) and not np.isfinite(array).all():
        where = f" at {list_indices(~np.isfinite(array))}" if array.ndim else ""
        raise InputError(f"{name} is NaN or infinite{where}. Give finite values.")
    return array


def list_indices(where: Bool[np.ndarray, "..."]) -> str:
    """List the indices of the first few true entries, for a message."""
    rows = np.argwhere(where).tolist()
    indices = [row[0] if where.ndim == 1 else tuple(row) for row in rows]
    return f"index {listing(indices, limit=8)}"


def positive_integer(value: object, name: str) -> int:
    """Return `value` as an int, if it is a whole number of at least 1 and not a bool."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def one_of(value: object, choices: Collection[str], kind: str) -> str:
    """Return `value`, if it is among the `choices` of the option that `kind` names."""
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(kind, value, choices)
    return value


def as_params(params: object, name: str) -> Params:
    """Return `params` as a dict of float arrays, which is neither nested nor empty anywhere."""
    if not isinstance(params, Mapping) or not params:
        raise InputError(f"{name} must be a dict of named arrays, such as {{'rate': 1.0}}.")
    for key, value in params.items():
        if not isinstance(key, str) or isinstance(value, Mapping):
            raise InputError(f"{name}[{key!r}] must be an array under a string name, not nested.")
    arrays: Params = {key: as_float(value, f"{name}[{key!r}]") for key, value in params.items()}
    empty = [key for key, array in arrays.items() if array.size == 0]
    if empty:
        raise InputError(f"{name} has no entries for {listing(empty)}. Remove it, or give it some.")
    return arrays


def refuse_bad_series(samples: Shaped[HostArray, "..."], name: str) -> None:
    """Raise if one series is constant or not finite, since it could not give a noise level."""
    as_finite(samples, name)
    if samples.min() == samples.max():
        raise InputError(
            f"{name} is constant: all {samples.size} samples are {samples.flat[0]:g}, so there is "
            "no noise to estimate. Check the data."
        )
