"""Data frames and text as a user's function sees them. Each travels as one array of numbers."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.errors import InputError, listing, unknown_name


@dataclass(frozen=True)
class Column:
    """A column's name and NumPy kind. Text is held as the codes of its `levels`, -1 if missing."""

    name: Hashable
    kind: str
    levels: tuple[Any, ...] = ()
    has_gaps: bool = False

    def restore(self, numbers: Any) -> Any:
        """The column in its own type, from the numbers that stand for it."""
        if self.kind == "O":
            return TextColumn(numbers.astype(int), self)
        if self.kind in "Mm":
            raise InputError(
                f"The column {self.name!r} holds dates or durations. Give them as numbers, such "
                "as (dates - dates.min()).dt.total_seconds()."
            )
        if self.kind == "f":
            return numbers.real
        return numbers.astype({"b": bool, "c": complex}.get(self.kind, int))

    def as_numbers(self, numbers: Any) -> Any:
        """The column as part of a matrix, for which text must spell numbers."""
        if self.kind not in "OMm":
            return numbers
        column = self.restore(numbers)
        try:
            spelt = np.array([*self.levels, np.nan], float)
        except (TypeError, ValueError):
            column.refuse()
        return (jnp.asarray(spelt) if isinstance(numbers, jax.Array) else spelt)[column.numbers]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TextColumn:
    """Text or categories, which can be compared with a label or turned into `codes`."""

    numbers: Any
    column: Column = field(metadata={"static": True})

    def __eq__(self, label: Any) -> Any:
        return self.isin([label])

    def __ne__(self, label: Any) -> Any:
        return ~self.isin([label])

    def isin(self, labels: Iterable[Any]) -> Any:
        """Where the text is one of `labels`."""
        wanted = list(labels)
        if any(isinstance(label, TextColumn | jax.Array | np.ndarray) for label in wanted):
            self.refuse()
        codes = np.array([i for i, level in enumerate(self.column.levels) if level in wanted], int)
        return (self.numbers[..., None] == codes).any(axis=-1)

    @property
    def cat(self) -> "TextColumn":
        """So that `.cat.codes` works as in pandas."""
        return self

    @property
    def codes(self) -> Any:
        """The position of each entry among the categories, or among the sorted labels."""
        if self.column.has_gaps:
            raise InputError(
                f"{self.column.name!r} has missing labels, which have no code. Drop those rows, "
                "or give them a label."
            )
        return self.numbers

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Raise the error for text that is used as numbers."""
        name = self.column.name
        raise InputError(
            f"{name!r} holds text ({listing(self.column.levels, 3)}), and is used as numbers. "
            "Index with its .cat.codes, compare it with a label, or leave it out."
        )

    __array__ = __jax_array__ = __index__ = refuse


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NamedColumns:
    """A data frame, or one of its rows. The columns lie along the last axis of `numbers`."""

    numbers: Any
    schema: tuple[Column, ...] = field(metadata={"static": True})

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            places = [self._place(one) for one in name]
            schema = tuple(self.schema[place] for place in places)
            return NamedColumns(self.numbers[..., np.array(places)], schema).to_numpy()
        if not isinstance(name, str) and not (isinstance(name, tuple) and name in self):
            raise TypeError("NamedColumns takes only the names of columns.")
        place = self._place(name)
        return self.schema[place].restore(self.numbers[..., place])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "schema" or name not in self:
            raise AttributeError(f"NamedColumns has no column or attribute {name!r}.")
        return self[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.numbers)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # Without this, NumPy would iterate, and take the names of the columns for the values.
        matrix = self.to_numpy()
        if isinstance(matrix, jax.Array):
            raise TypeError("NamedColumns is not an array.")
        return np.array(matrix, dtype, copy=copy)

    @property
    def columns(self) -> list[Hashable]:
        """The names of the columns."""
        return [column.name for column in self.schema]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape as a matrix."""
        return self.numbers.shape

    @property
    def values(self) -> Any:
        """See `to_numpy`."""
        return self.to_numpy()

    def to_numpy(self) -> Any:
        """All columns as one matrix."""
        if all(column.kind not in "OMm" for column in self.schema):
            return self.numbers
        parts = [column.as_numbers(self.numbers[..., i]) for i, column in enumerate(self.schema)]
        return (jnp if isinstance(self.numbers, jax.Array) else np).stack(parts, axis=-1)

    def _place(self, name: Hashable) -> int:
        names = self.columns
        if name not in names:
            raise unknown_name("column", name, map(str, names))
        if names.count(name) > 1:
            raise InputError(f"Several columns are named {name!r}. Give each its own name.")
        return names.index(name)


Schema = Column | tuple[Column, ...]
"""What the numbers of one array stand for: text, or the columns of a frame."""


def encode(value: Any, name: str, axis: int | None) -> tuple[Any, Schema | None]:
    """The numbers of a frame, a labelled row or an array of text. Other values stay as they are."""
    is_pandas = hasattr(value, "iloc")
    if is_pandas and value.ndim == 2 and value.shape[1] and axis in (None, 0, -2):
        return _encode_frame(value)
    if is_pandas and value.ndim == 1 and axis is None and _is_row(value):
        row = value.to_frame().T
        numbers, schema = _encode_frame(row.infer_objects() if value.dtype == object else row)
        return numbers[0], schema
    if getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U", "S") and _is_text(value):
        return _encode_text(value, name)
    return value, None


def view(numbers: Any, schema: Schema, by_name: bool) -> Any:
    """What a function is given for these numbers: their columns and labels, or a plain array."""
    if isinstance(schema, Column):
        return schema.restore(numbers) if by_name else schema.as_numbers(numbers)
    table = NamedColumns(numbers, schema)
    return table if by_name else table.to_numpy()


def can_be_plain(schema: Schema) -> bool:
    """Whether all that the schema describes can be read as numbers."""
    try:
        view(np.zeros(1 if isinstance(schema, Column) else len(schema)), schema, by_name=False)
    except InputError:
        return False
    return True


def _is_row(series: Any) -> bool:
    """Whether a Series is labelled by names. One that is all text is rather a column."""
    named = series.index.inferred_type == "string"
    return named and (series.dtype.kind != "O" or not _is_all_text(series))


def _is_all_text(series: Any) -> bool:
    return all(isinstance(entry, str) for entry in series.dropna())


def _is_text(value: Any) -> bool:
    return any(isinstance(entry, str | bytes) for entry in np.asarray(value).flat)


def _encode_frame(frame: Any) -> tuple[np.ndarray, tuple[Column, ...]]:
    first, *others = set(frame.dtypes)
    if not others and isinstance(first, np.dtype) and first.kind in "biufc":
        return np.asarray(frame), tuple(Column(name, first.kind) for name in frame.columns)
    encoded = [_encode_column(series, name) for name, series in frame.items()]
    matrix = np.stack([numbers for numbers, _ in encoded], axis=-1)
    return matrix, tuple(column for _, column in encoded)


def _encode_column(series: Any, name: Hashable) -> tuple[np.ndarray, Column]:
    if series.dtype.kind in "Mm":
        return np.zeros(len(series)), Column(name, series.dtype.kind)
    numbers = np.asarray(series)
    if numbers.dtype == object:
        try:
            if _is_text(numbers):
                return _encode_text(series, name)
            numbers = series.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            return _encode_text(series.astype(str), name)
    return numbers, Column(name, numbers.dtype.kind)


def _encode_text(value: Any, name: Hashable) -> tuple[np.ndarray, Column]:
    import pandas as pd

    if np.ma.isMaskedArray(value):
        value = np.where(value.mask, np.array(None), value.data)
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = np.char.decode(value)
    labels = pd.Categorical(value if np.ndim(value) == 1 else np.ravel(value))
    codes = labels.codes.astype(np.int64).reshape(np.shape(value))
    return codes, Column(name, "O", tuple(labels.categories), bool((codes < 0).any()))
