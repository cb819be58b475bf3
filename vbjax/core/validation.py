"""Users' values as arrays: lists, pandas objects, integers and float32 all come in here."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import is_tracer
from vbjax.errors import InputError, listing, unknown_name

_WIDE = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}


def as_array(value: Any, name: str) -> Any:
    """A 64-bit array. Integers stay integers, since they may be indices; masked entries are NaN."""
    if is_tracer(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(_unmasked(value))
        if array.dtype == object and hasattr(value, "to_numpy"):
            array = value.to_numpy(dtype=float, na_value=np.nan)
        if array.dtype.kind in "SUMm" or value is None:
            raise ValueError(f"it holds {array.dtype.name}")
        # A view, so that JAX does not take it for an array that it has converted before.
        return array.astype(_WIDE.get(array.dtype.kind, np.float64), copy=False).view()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers, but {str(error).rstrip('.')}."
        ) from None


def _unmasked(value: Any) -> Any:
    """NaN in place of masked entries, also within lists, where NumPy would drop the masks."""
    if isinstance(value, list | tuple):
        return [_unmasked(entry) for entry in value]
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.ma.filled(value.astype(complex if value.dtype.kind == "c" else float), np.nan)
    return value


def as_float(value: Any, name: str) -> Any:
    """An array of real floating-point numbers."""
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. Give its real and imaginary parts apart.")
    return array.astype(float, copy=False)


def as_finite(value: Any, name: str) -> Any:
    """An array of finite floating-point numbers."""
    array = as_float(value, name)
    if not is_tracer(array) and not np.isfinite(array).all():
        where = f" at {places(~np.isfinite(array))}" if array.ndim else ""
        raise InputError(f"{name} is NaN or infinite{where}. Give finite values.")
    return array


def places(where: np.ndarray) -> str:
    """The indices of the true entries, for a message."""
    found = [i[0] if len(i) == 1 else tuple(i) for i in np.argwhere(where).tolist()]
    return f"index {listing(found, limit=8)}"


def positive_integer(value: Any, name: str) -> int:
    """`value`, if it counts something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def one_of(value: object, choices: Collection[str], kind: str) -> str:
    """`value`, if it is among the `choices` of an option. `kind` names the option in the error."""
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(kind, value, choices)
    return value


def as_params(params: Any, name: str) -> dict[str, Any]:
    """A dict of float arrays."""
    if not isinstance(params, Mapping) or not params:
        raise InputError(f"{name} must be a dict of named arrays, such as {{'rate': 1.0}}.")
    for key, value in params.items():
        if not isinstance(key, str) or isinstance(value, Mapping):
            raise InputError(f"{name}[{key!r}] must be an array under a string name, not nested.")
    arrays = {key: as_float(value, f"{name}[{key!r}]") for key, value in params.items()}
    if empty := [key for key, array in arrays.items() if array.size == 0]:
        raise InputError(f"{name} has no entries for {listing(empty)}. Remove it, or give it some.")
    return arrays


def refuse_bad_series(samples: np.ndarray, name: str) -> None:
    """Refuse one series that could not give a noise level."""
    as_finite(samples, name)
    if samples.min() == samples.max():
        raise InputError(
            f"{name} is constant: all {samples.size} samples are {samples.flat[0]:g}, so there is "
            "no noise to estimate. Check the data."
        )
