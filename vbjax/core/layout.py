"""Between a dict of named arrays and the flat blocks that the loop works on."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.records import record, static
from vbjax.errors import InputError, listing, unknown_name

Names = str | Sequence[str]


@record
class Layout:
    """The parameters' shapes, in the user's order, and their blocks, in the order of a sweep."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()
    blocks: tuple[tuple[str, ...], ...] = static()
    points: tuple[bool, ...] = static()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of parameters in each block."""
        return tuple(sum(self.size(name) for name in block) for block in self.blocks)

    def size(self, name: str) -> int:
        """The number of entries of one parameter."""
        return math.prod(dict(self.shapes)[name])

    def flatten(self, params: Mapping[str, Any], batch: tuple[int, ...] = ()) -> Any:
        """The blocks end to end, along the last axis."""
        rows = [params[name].reshape(*batch, self.size(name)) for b in self.blocks for name in b]
        return namespace(*rows).concatenate(rows, axis=-1)

    def unflatten(self, parts: Sequence[Any]) -> dict[str, Any]:
        """The named arrays in `parts`, which holds one array for each block."""
        found: dict[str, Any] = {}
        for block, part in zip(self.blocks, parts, strict=True):
            pieces = split(part, [self.size(name) for name in block])
            found.update(zip(block, pieces, strict=True))
        return {name: found[name].reshape(found[name].shape[:-1] + s) for name, s in self.shapes}


def split(flat: Any, sizes: Sequence[int], axis: int = -1) -> tuple[Any, ...]:
    """Cut the last axis, or with `axis=0` the first, into pieces of these sizes."""
    spans = map(slice, np.cumsum([0, *sizes])[:-1].tolist(), np.cumsum(sizes, dtype=int).tolist())
    return tuple(flat[..., span] if axis else flat[span] for span in spans)


def make_layout(
    shapes: Mapping[str, tuple[int, ...]], blocks: str | Sequence[Names], point: Names
) -> Layout:
    """Group the parameters. Names in neither `blocks` nor `point` share one more Gaussian block."""
    blocks, point = () if blocks is None else blocks, () if point is None else point
    gaussian = [_names(block) for block in ([blocks] if isinstance(blocks, str) else blocks)]
    counts = Counter(name for block in (*gaussian, _names(point)) for name in block)
    for name in counts:
        if name not in shapes:
            raise unknown_name("parameter", name, shapes)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"{listing(repeated)} is named more than once in blocks and point. "
            "Give each parameter one block."
        )
    if not all(gaussian):
        raise InputError("An item of blocks is empty. Give it a name, or remove it.")
    gaussian.append(tuple(name for name in shapes if name not in counts))
    groups = [(block, False) for block in gaussian] + [(_names(point), True)]
    # The largest block steps last, so that the others can share one evaluation of its terms.
    groups.sort(key=lambda group: sum(math.prod(shapes[name]) for name in group[0]))
    names, points = zip(*(group for group in groups if group[0]), strict=True)
    return Layout(shapes=tuple(shapes.items()), blocks=names, points=points)


def _names(names: Any) -> tuple[str, ...]:
    listed = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"A block is a name or a list of names, not {names!r}.")
    return listed
