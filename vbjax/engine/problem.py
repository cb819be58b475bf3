"""What the loop needs to know of a model."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from jax import Array

Parts = tuple[Array, ...]
"""The parameters, as one flat vector for each block."""


class Problem(Hashable, Protocol):
    """What the loop needs to know of a model. All its arrays travel in `args`."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of parameters in each block, in the order of a sweep."""

    @property
    def points(self) -> tuple[bool, ...]:
        """Which blocks are points, and not Gaussians."""

    def expand(self, parts: Parts, args: Any) -> Any:
        """Arrays that make L cheaper to differentiate near `parts`, or None."""

    def energy(self, parts: Parts, args: Any, expansion: Any) -> Array:
        """L, the log joint density.

        Given an `expansion`, this may approximate L, but it keeps the value and gradient of L
        as long as the last block stays where it was expanded.
        """


class Args(NamedTuple):
    """A problem's arrays: those of one `item`, and the `shared`."""

    item: Any
    shared: Any
