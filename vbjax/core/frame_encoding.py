"""Turn a data frame, one of its rows or an array of text into numbers and their `Schema`."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Int, Shaped
from numpy.typing import ArrayLike

from vbjax.core.frames import TEXT_KIND, TIME_KINDS, Column, Schema

if TYPE_CHECKING:
    import pandas as pd


class Encoded(NamedTuple):
    """An array of numbers, and what they stand for."""

    numbers: Shaped[np.ndarray, "..."]
    schema: Schema


def is_pandas(value: object) -> TypeGuard["pd.DataFrame | pd.Series"]:
    """Whether `value` is a data frame or a series. This does not import pandas."""
    return hasattr(value, "iloc")


def encode_as_numbers(value: Any, name: str, axis: int | None) -> Encoded | None:
    """Encode a frame, a labelled row or an array of text. For any other value, return None.

    `axis` is that of the items of a batch. If the columns are the items, no item sees their names,
    so that frame is left to be read as an array.
    """
    if is_pandas(value):
        has_columns = value.ndim == 2 and value.shape[1] > 0
        if has_columns and axis in (None, 0, -2):
            return _encode_frame(value)
        if value.ndim == 1 and axis is None and _is_row(value):
            return _encode_row(value)
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("O", "U", "S") and _has_text(value):
        return Encoded(*_encode_text(value, name))
    return None


def _is_row(series: "pd.Series") -> bool:
    """Whether a series is a row of a frame, which is so if its entries have names.

    One that holds only text is taken for a column all the same.
    """
    if series.index.inferred_type != "string":
        return False
    if series.dtype.kind != "O":
        return True
    return not all(isinstance(entry, str) for entry in series.dropna())


def _has_text(value: ArrayLike) -> bool:
    return any(isinstance(entry, str | bytes) for entry in np.asarray(value).flat)


def _encode_row(series: "pd.Series") -> Encoded:
    frame = series.to_frame().T
    if series.dtype == object:
        # A row of mixed types has lost the type of each column.
        frame = frame.infer_objects()
    matrix, schema = _encode_frame(frame)
    return Encoded(matrix[0], schema)


def _encode_frame(frame: "pd.DataFrame") -> Encoded:
    dtype, *other_dtypes = set(frame.dtypes)
    # A frame of one numeric type is a matrix already, and needs no pass over its columns.
    if not other_dtypes and isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        schema = tuple(Column(name, dtype.kind) for name in frame.columns)
        return Encoded(np.asarray(frame), schema)
    encoded = [_encode_column(series, name) for name, series in frame.items()]
    matrix = np.stack([numbers for numbers, _ in encoded], axis=-1)
    return Encoded(matrix, tuple(column for _, column in encoded))


def _encode_column(
    series: "pd.Series", name: Hashable
) -> tuple[Shaped[np.ndarray, " rows"], Column]:
    if series.dtype.kind in TIME_KINDS:
        # Dates are refused only if a function uses them, so zeros hold their place.
        return np.zeros(len(series)), Column(name, series.dtype.kind)
    numbers = np.asarray(series)
    if numbers.dtype == object:
        try:
            if _has_text(numbers):
                return _encode_text(series, name)
            numbers = series.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            # Entries that are neither numbers nor labels count by how they print.
            return _encode_text(series.astype(str), name)
    return numbers, Column(name, numbers.dtype.kind)


def _encode_text(
    text: "np.ndarray | pd.Series", name: Hashable
) -> tuple[Int[np.ndarray, "..."], Column]:
    """The code of each entry, in the shape of `text`, and the column that holds the labels."""
    import pandas as pd

    if isinstance(text, np.ma.MaskedArray):
        text = np.where(text.mask, np.array(None), text.data)
    if isinstance(text, np.ndarray) and text.dtype.kind == "S":
        text = np.char.decode(text)
    # A series is passed as it is, since it may bring its own order of categories.
    labels = pd.Categorical(text if np.ndim(text) == 1 else np.ravel(text))
    codes = labels.codes.astype(np.int64).reshape(np.shape(text))
    has_missing = bool((codes < 0).any())
    return codes, Column(name, TEXT_KIND, tuple(labels.categories), has_missing)
