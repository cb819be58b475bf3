"""What the loop needs to know of a model, and how the model's arrays reach it."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from jax import Array
from jaxtyping import Float

from vbjax.core.layout import split
from vbjax.core.types import ArrayTree, Scalar

Result = TypeVar("Result")

Parts: TypeAlias = tuple[Float[Array, " _"], ...]
"""The parameters, as one flat vector for each block."""


class Args(NamedTuple):
    """A problem's arrays.

    Attributes:
        item: Those of one fit, such as a voxel's samples.
        shared: Those that are the same for all fits of a batch.
    """

    item: ArrayTree
    shared: ArrayTree


class Problem(Hashable, Protocol):
    """What the loop needs to know of a model.

    Equal problems share their compilations, so all arrays travel in `args`.
    """

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of parameters in each block, in the order of a sweep.

        The costly block comes last: `expand` and the speedups hold it fixed while the others step.
        """

    @property
    def points(self) -> tuple[bool, ...]:
        """Which blocks are points, and not Gaussians. At most one is."""

    def expand(self, parts: Parts, args: Args) -> ArrayTree:
        """Arrays that make L cheaper to differentiate near `parts`, or None."""

    def energy(self, parts: Parts, args: Args, expansion: ArrayTree) -> Scalar:
        """L, the log joint density.

        Given an `expansion`, this may approximate L, but it keeps the value and gradient of L
        as long as the last block stays where it was expanded.
        """


def exact_energy(problem: Problem, args: Args, mean: Float[Array, " parameters"]) -> Scalar:
    """L without any approximation, at a `mean` that holds the blocks end to end."""
    return problem.energy(split(mean, problem.sizes), args, None)


def pack(
    args: Args, own: Mapping[str, ArrayTree], shared: Mapping[str, ArrayTree] | None = None
) -> Args:
    """Add arrays to `args` by name: some that are each fit's `own`, and some that are `shared`.

    A batch maps functions of one `Args` over its items. With `call_packed`, such a function can
    take further arguments.
    """
    return Args(item=(args.item, own), shared=(args.shared, shared or {}))


def call_packed(static: tuple[Problem, Callable[..., Result]], packed: Args) -> Result:
    """Call `function(problem, args, ...)`, with the arrays that `pack` added as keywords."""
    problem, function = static
    item, added_to_item = packed.item
    shared, added_to_shared = packed.shared
    return function(problem, Args(item, shared), **added_to_item, **added_to_shared)
