"""Data frames and text as a user's function sees them.

JAX traces only numbers, so a frame or an array of text travels as one array of numbers, with a
`Schema` that says what they stand for. `frame_encoding` makes the two. Here they are joined again,
into objects that offer a small part of pandas.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, Shaped
from numpy.typing import DTypeLike

from vbjax.core.arrays import namespace
from vbjax.core.types import AnyArray, Shape
from vbjax.errors import InputError, listing, unknown_name

TEXT_KIND = "O"
TIME_KINDS = ("M", "m")
"""NumPy's kinds of dates and of durations."""


@dataclass(frozen=True)
class Column:
    """What the numbers of one column stand for.

    Attributes:
        name: The column's name.
        kind: The NumPy kind of its type, such as "f". Text and categories have `TEXT_KIND`.
        levels: The labels of text. Its numbers are positions among these, or -1 if missing.
        has_missing: Whether any label is missing.
    """

    name: Hashable
    kind: str
    levels: tuple[Hashable, ...] = ()
    has_missing: bool = False

    @property
    def is_text(self) -> bool:
        """Whether the column holds text or categories."""
        return self.kind == TEXT_KIND

    @property
    def is_numeric(self) -> bool:
        """Whether the column's numbers are its own values."""
        return not self.is_text and self.kind not in TIME_KINDS

    def restore(self, numbers: Shaped[AnyArray, "..."]) -> "Shaped[AnyArray, '...'] | TextColumn":
        """Return the column in its own type, from the numbers that stand for it."""
        if self.is_text:
            return TextColumn(numbers.astype(int), self)
        if self.kind in TIME_KINDS:
            raise self._time_error()
        if self.kind == "f":
            # One complex column makes the numbers of the whole frame complex.
            return numbers.real
        if self.kind == "c":
            return numbers.astype(complex)
        if self.kind == "b":
            return numbers.astype(bool)
        return numbers.astype(int)

    def as_numbers(self, numbers: Shaped[AnyArray, "*rows"]) -> Shaped[AnyArray, "*rows"]:
        """Return the column as part of a matrix, for which text must spell numbers."""
        if self.is_numeric:
            return numbers
        if self.kind in TIME_KINDS:
            raise self._time_error()
        codes = numbers.astype(int)
        try:
            # A missing label has the code -1, and so takes the last value.
            values = np.array([*self.levels, np.nan], float)
        except (TypeError, ValueError):
            raise self.text_error() from None
        if isinstance(numbers, jax.Array):
            return jnp.asarray(values)[codes]
        return values[codes]

    def text_error(self) -> InputError:
        """Return the error for text that is used as numbers."""
        return InputError(
            f"{self.name!r} holds text ({listing(self.levels, 3)}), and is used as numbers. "
            "Index with its .cat.codes, compare it with a label, or leave it out."
        )

    def _time_error(self) -> InputError:
        return InputError(
            f"The column {self.name!r} holds dates or durations. Give them as numbers, such "
            "as (dates - dates.min()).dt.total_seconds()."
        )


Schema: TypeAlias = Column | tuple[Column, ...]
"""What the numbers of one array stand for: text, or the columns of a frame."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TextColumn:
    """Text or categories, which can be compared with a label or turned into `codes`."""

    numbers: Int[AnyArray, "*rows"]
    column: Column = field(metadata={"static": True})

    # As in pandas, a comparison gives an array, where `object` promises a bool.
    def __eq__(self, label: object) -> Bool[AnyArray, "*rows"]:  # type: ignore[override]
        return self.isin([label])

    def __ne__(self, label: object) -> Bool[AnyArray, "*rows"]:  # type: ignore[override]
        return ~self.isin([label])

    def isin(self, labels: Iterable[object]) -> Bool[AnyArray, "*rows"]:
        """Return where the text is one of `labels`."""
        wanted = list(labels)
        if any(isinstance(label, TextColumn | jax.Array | np.ndarray) for label in wanted):
            raise self.column.text_error()
        codes = [code for code, level in enumerate(self.column.levels) if level in wanted]
        matches = self.numbers[..., None] == np.array(codes, int)
        return matches.any(axis=-1)

    @property
    def cat(self) -> "TextColumn":
        """The column itself, so that `.cat.codes` works as in pandas."""
        return self

    @property
    def codes(self) -> Int[AnyArray, "*rows"]:
        """The position of each entry among the categories, or among the sorted labels."""
        # As an index, the code -1 would silently pick the last entry.
        if self.column.has_missing:
            raise InputError(
                f"{self.column.name!r} has missing labels, which have no code. Drop those rows, "
                "or give them a label."
            )
        return self.numbers

    def _refuse_conversion(self, *args: object, **kwargs: object) -> NoReturn:
        raise self.column.text_error()

    __array__ = __jax_array__ = __index__ = _refuse_conversion


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NamedColumns:
    """A data frame, or one of its rows.

    Columns can be read as attributes, so each public name of this class hides a column.
    """

    numbers: Shaped[AnyArray, "*rows columns"]
    schema: tuple[Column, ...] = field(metadata={"static": True})

    def __getitem__(self, name: object) -> Shaped[AnyArray, "..."] | TextColumn:
        """Return one column in its own type, or a list of columns as a matrix."""
        if isinstance(name, list):
            positions = [self._position(one) for one in name]
            schema = tuple(self.schema[position] for position in positions)
            return NamedColumns(self.numbers[..., np.array(positions)], schema).to_numpy()
        # A tuple can be a name of several levels. Any other index is meant for a matrix.
        is_name = isinstance(name, str) or (isinstance(name, tuple) and name in self.columns)
        if not is_name:
            raise TypeError("NamedColumns takes only the names of columns.")
        position = self._position(name)
        return self.schema[position].restore(self.numbers[..., position])

    def __getattr__(self, name: str) -> Shaped[AnyArray, "..."] | TextColumn:
        # A copy has no schema yet while it is made, and looking for the columns would recurse.
        if name.startswith("_") or name == "schema" or name not in self.columns:
            raise AttributeError(f"NamedColumns has no column or attribute {name!r}.")
        return self[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.numbers)

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> Shaped[np.ndarray, "*rows columns"]:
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
    def shape(self) -> Shape:
        """The shape as a matrix."""
        return self.numbers.shape

    @property
    def values(self) -> Shaped[AnyArray, "*rows columns"]:
        """All columns as one matrix, as from `to_numpy`."""
        return self.to_numpy()

    def to_numpy(self) -> Shaped[AnyArray, "*rows columns"]:
        """Return all columns as one matrix."""
        if all(column.is_numeric for column in self.schema):
            return self.numbers
        columns = [column.as_numbers(self.numbers[..., i]) for i, column in enumerate(self.schema)]
        return namespace(self.numbers).stack(columns, axis=-1)

    def _position(self, name: object) -> int:
        names = self.columns
        if name not in names:
            raise unknown_name("column", name, map(str, names))
        if names.count(name) > 1:
            raise InputError(f"Several columns are named {name!r}. Give each its own name.")
        return names.index(name)


def view(
    numbers: Shaped[AnyArray, "..."], schema: Schema, by_name: bool
) -> Shaped[AnyArray, "..."] | TextColumn | NamedColumns:
    """Return what a function gets for these numbers: their columns and labels, or a matrix."""
    if isinstance(schema, Column):
        return schema.restore(numbers) if by_name else schema.as_numbers(numbers)
    frame = NamedColumns(numbers, schema)
    return frame if by_name else frame.to_numpy()


def can_be_matrix(schema: Schema) -> bool:
    """Whether all that the schema describes can be read as numbers."""
    width = 1 if isinstance(schema, Column) else len(schema)
    try:
        view(np.zeros(width), schema, by_name=False)
    except InputError:
        return False
    return True
