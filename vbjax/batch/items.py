"""The arrays of a batch, read a chunk at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.data_tree import Leaf, take_apart
from vbjax.core.validation import as_array, as_finite, as_params
from vbjax.errors import InputError


@dataclass(frozen=True)
class Source:
    """An array whose `axis` holds the items. It may live on disk."""

    name: str
    array: Any
    axis: int

    @classmethod
    def of(cls, leaf: Leaf) -> "Source":
        """The source of a leaf that has an axis."""
        sliceable = hasattr(leaf.value, "dtype") and not hasattr(leaf.value, "iloc")
        if np.ma.isMaskedArray(leaf.value) and leaf.value.dtype.kind in "biu":
            sliceable = False  # only floats hold NaN, and all chunks must have one type
        array = leaf.value if sliceable else as_array(leaf.value, leaf.name)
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
        """The size of one item, once it is read."""
        return 8 * math.prod(self.array.shape) // len(self)

    def read(self, start: int, stop: int) -> Any:
        """Some items, as a 64-bit array with the items first."""
        part = as_array(self.array[(slice(None),) * self.axis + (slice(start, stop),)], self.name)
        return namespace(part).moveaxis(part, self.axis, 0)


class Items:
    """Leaves of data, some with an axis of items. `example` holds what the first item sees."""

    def __init__(self, leaves: Sequence[Leaf]) -> None:
        self.sources = [Source.of(leaf) for leaf in leaves if leaf.axis is not None]
        self._names = [source.name for source in self.sources]
        self.shared = {x.name: as_array(x.value, x.name) for x in leaves if x.axis is None}
        if self.sources:
            count_items(self.sources)
        self.example = self.arrays([source.read(0, 1)[0, ...] for source in self.sources])

    def arrays(self, chunk: Sequence[Any]) -> dict[str, Any]:
        """Every leaf by name, given a chunk of the sources."""
        return self.shared | dict(zip(self._names, chunk, strict=True))

    def first(self) -> dict[str, Any]:
        """Every leaf by name, as a chunk of one item."""
        return self.arrays([self.example[name][None] for name in self._names])

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the items a chunk at a time, and so not here."""
        return vars(self) | {"sources": []}

    def whole(self) -> dict[str, Any]:
        """Every leaf by name, with all the items."""
        return self.arrays([source.read(0, count_items(self.sources)) for source in self.sources])


def named_leaves(values: Any, axes: Any, name: str) -> dict[str, Leaf]:
    """The leaves of a dict of parameters, in its own order. Those that are shared are finite."""
    params = as_params(values, name)
    leaves = dict(
        zip(sorted(params), take_apart(params, axes, name, f"{name}_axes")[1], strict=True)
    )
    for leaf in leaves.values():
        if leaf.axis is None:
            as_finite(leaf.value, leaf.name)
    return {key: leaves[key] for key in params}


def count_items(sources: Sequence[Source]) -> int:
    """The number of items, on which all sources must agree."""
    if not sources:
        raise InputError("Nothing has an axis of items. Give one, or make a single fit.")
    first = sources[0]
    for other in sources[1:]:
        if len(other) != len(first):
            raise InputError(
                f"{first.name} of shape {first.array.shape} has {len(first)} items on axis "
                f"{first.axis}, but {other.name} of shape {other.array.shape} has {len(other)} on "
                f"axis {other.axis}. Name the axis of the items, or None for what they all share."
            )
    if not len(first):
        raise InputError(f"{first.name} has shape {first.array.shape}: there are no items to fit.")
    return len(first)
