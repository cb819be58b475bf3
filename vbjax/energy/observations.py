"""Read the observations of `fit_online`, from arrays or from an iterator."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from vbjax.core.data_tree import Skeleton, take_apart
from vbjax.core.types import AnyArray, DataTree
from vbjax.core.validation import as_array
from vbjax.errors import InputError

OBSERVATIONS_PER_CALL = 256
"""How many observations of an iterator are stacked for one call of the compiled pass."""


class Observations(NamedTuple):
    """Some observations: the tree that each of them is, and its arrays for all of them."""

    skeleton: Skeleton
    arrays: list[Shaped[AnyArray, "observations ..."]]

    @property
    def length(self) -> int:
        """The number of observations."""
        return len(self.arrays[0]) if self.arrays else 0


def read_observations(given: DataTree) -> tuple[Observations, Iterator[Observations]]:
    """Return the first group of observations, and an iterator of the later groups.

    Arrays are one group. An iterator is read only as far as its groups are asked for.
    """
    groups = _stacked_groups(given) if isinstance(given, Iterator) else iter([_from_arrays(given)])
    first = next(groups, None)
    if first is None or first.length == 0:
        raise InputError("There are no observations. Give at least one.")
    return first, groups


def _from_arrays(tree: DataTree) -> Observations:
    """Read a tree whose arrays all have the observations on their first axis."""
    skeleton, arrays = _skeleton_and_arrays(tree)
    first_axes = {array.shape[:1] for array in arrays}
    if len(first_axes) > 1 or any(array.ndim == 0 for array in arrays):
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise InputError(
            f"The observations have the shapes {shapes}. Give all a first axis of one length."
        )
    return Observations(skeleton, arrays)


def _stacked_groups(stream: Iterator[DataTree]) -> Iterator[Observations]:
    """Yield the observations of an iterator, stacked in groups."""
    while True:
        skeletons = []
        rows = []
        for observation in itertools.islice(stream, OBSERVATIONS_PER_CALL):
            skeleton, arrays = _skeleton_and_arrays(observation)
            skeletons.append(skeleton)
            # An iterator may fill one buffer again and again, so each observation is copied.
            rows.append([array.copy() for array in arrays])
        if not rows:
            return
        columns = zip(*rows, strict=True)
        yield Observations(skeletons[0], [np.stack(column) for column in columns])


def _skeleton_and_arrays(tree: DataTree) -> tuple[Skeleton, list[Shaped[AnyArray, "..."]]]:
    """Take a tree apart, and read its arrays."""
    # The axis is 0 even for one observation, since a shared integer would become a constant.
    skeleton, leaves = take_apart(tree, 0, "observations", "")
    return skeleton, [as_array(leaf.value, leaf.name) for leaf in leaves]
