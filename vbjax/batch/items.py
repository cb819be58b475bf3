"""The arrays of a batch, which are read a chunk of items at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Shaped

from vbjax.batch.kernels import FLOAT64_BYTES, Chunk
from vbjax.core.arrays import namespace
from vbjax.core.data_tree import Leaf, take_apart
from vbjax.core.types import AnyArray, GivenParams, Shape
from vbjax.core.validation import as_array, as_finite, as_params
from vbjax.errors import InputError

NamedArrays: TypeAlias = dict[str, Shaped[AnyArray, "..."]]
"""The arrays of a batch's leaves, by the names of the leaves."""


class Sliceable(Protocol):
    """An array that need not be in memory, such as a memory map or one of HDF5 or Zarr."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> AnyArray: ...


@dataclass(frozen=True)
class Source:
    """An array that has items. It may live on disk.

    Attributes:
        name: What messages call it. Checkpoints store this too.
        array: The array as it was given, not yet read.
        axis: The axis of the items, counted from the front.
    """

    name: str
    array: Sliceable
    axis: int

    @classmethod
    def of(cls, leaf: Leaf) -> "Source":
        """Make the source of a leaf that has an axis of items."""
        array = leaf.value if _can_read_in_parts(leaf.value) else as_array(leaf.value, leaf.name)
        rank = len(array.shape)
        if leaf.axis is None or not -rank <= leaf.axis < rank:
            raise InputError(
                f"{leaf.name} has shape {array.shape}, so it has no axis {leaf.axis} of items. "
                "If all items share it, give it the axis None."
            )
        return cls(leaf.name, array, leaf.axis % rank)

    def __len__(self) -> int:
        return self.array.shape[self.axis]

    @property
    def item_bytes(self) -> int:
        """The size of one item, once it has been read."""
        return FLOAT64_BYTES * math.prod(self.array.shape) // len(self)

    def read(self, start: int, stop: int) -> Shaped[AnyArray, "items ..."]:
        """Read some items, as a 64-bit array with the items first."""
        earlier_axes = (slice(None),) * self.axis
        part = as_array(self.array[(*earlier_axes, slice(start, stop))], self.name)
        return namespace(part).moveaxis(part, self.axis, 0)


class Items:
    """The leaves of a batch's data, of which some have items and the others are shared.

    Attributes:
        sources: The leaves that have items.
        shared: The arrays of the other leaves, by name.
        example: Every leaf by name, as the first item sees it.
    """

    def __init__(self, leaves: Sequence[Leaf]) -> None:
        self.sources = [Source.of(leaf) for leaf in leaves if leaf.axis is not None]
        # The names are kept apart from the sources, which a pickled copy lacks.
        self._source_names = [source.name for source in self.sources]
        self.shared = {
            leaf.name: as_array(leaf.value, leaf.name) for leaf in leaves if leaf.axis is None
        }
        if self.sources:
            count_items(self.sources)  # raises unless they agree
        # The ellipsis keeps an item that is one number an array, and no NumPy scalar.
        self.example = self.arrays([source.read(0, 1)[0, ...] for source in self.sources])

    def __getstate__(self) -> dict[str, object]:
        """Leave the sources out of a pickle, since a worker gets its items a chunk at a time."""
        return vars(self) | {"sources": []}

    def arrays(self, chunk: Sequence[Shaped[AnyArray, "..."]]) -> NamedArrays:
        """Return every leaf by name, given one array for each source."""
        return self.shared | dict(zip(self._source_names, chunk, strict=True))

    def first(self) -> NamedArrays:
        """Return every leaf by name, with a chunk that holds only the first item."""
        return self.arrays([self.example[name][None] for name in self._source_names])

    def whole(self) -> NamedArrays:
        """Return every leaf by name, with all the items."""
        return self.arrays([source.read(0, len(source)) for source in self.sources])


def named_leaves(values: GivenParams, axes: object, name: str) -> dict[str, Leaf]:
    """Return a leaf for each parameter of a dict, in the dict's own order.

    A value that all items share must be finite. An item's own value need not be, since it costs
    only that item's fit.

    Args:
        values: The parameters, as the user gave them.
        axes: Their axes of items, as `in_axes` of `jax.vmap`.
        name: The argument that held them, for messages.
    """
    params = as_params(values, name)
    _, leaves = take_apart(params, axes, name, f"{name}_axes")
    for leaf in leaves:
        if leaf.axis is None:
            as_finite(leaf.value, leaf.name)
    # JAX flattens a dict in the order of its sorted keys.
    by_key = dict(zip(sorted(params), leaves, strict=True))
    return {key: by_key[key] for key in params}


def count_items(sources: Sequence[Source]) -> int:
    """Return the number of items, on which all sources must agree."""
    if not sources:
        raise InputError("Nothing has an axis of items. Give one, or make a single fit.")
    first, *others = sources
    for other in others:
        if len(other) != len(first):
            raise InputError(
                f"{first.name} of shape {first.array.shape} has {len(first)} items on axis "
                f"{first.axis}, but {other.name} of shape {other.array.shape} has {len(other)} on "
                f"axis {other.axis}. Name the axis of the items, or None for what they all share."
            )
    if len(first) == 0:
        raise InputError(f"{first.name} has shape {first.array.shape}: there are no items to fit.")
    return len(first)


def read_chunk(sources: Sequence[Source], span: slice) -> Chunk:
    """Read the items in `span` from each source. The sources must hold no tracers."""
    return [np.asarray(source.read(span.start, span.stop)) for source in sources]


def _can_read_in_parts(value: object) -> bool:
    """Whether `value` can stay as it is, and be converted a chunk at a time."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biu":
        # Masked entries become NaN, which only floats hold, and all chunks must have one type.
        return False
    is_pandas = hasattr(value, "iloc")
    return hasattr(value, "dtype") and not is_pandas
