"""Trace a user's energy, and present it to the loop as a `Problem`."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from jax.typing import ArrayLike
from jaxtyping import Shaped

from vbjax.core.data_tree import Skeleton, interleave
from vbjax.core.layout import Layout
from vbjax.core.types import AnyArray, ArrayTree, Params, Scalar
from vbjax.engine.problem import Args, Parts
from vbjax.errors import EnergyError
from vbjax.tracing.checked import trace_checked
from vbjax.tracing.trace import Traced

EnergyFunction: TypeAlias = Callable[..., ArrayLike]
"""A user's `energy(params, data)`, or `energy(params)` if there are no data."""


class EnergyShared(NamedTuple):
    """The arrays of a traced function that all items share.

    Attributes:
        constants: The arrays that the function closed over.
        data: The arrays of the data that have no axis of items.
    """

    constants: list[ArrayTree]
    data: Sequence[Shaped[AnyArray, "..."]]


@dataclass(frozen=True)
class EnergyProblem:
    """A user's energy as a `Problem`. Its `Args` hold an item's own arrays and an `EnergyShared`.

    Attributes:
        function: The traced energy.
        layout: The shapes and the blocks of the parameters.
        per_item: For each array of the data, whether each item has its own.
    """

    function: Traced
    layout: Layout
    per_item: tuple[bool, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of parameters in each block."""
        return self.layout.sizes

    @property
    def points(self) -> tuple[bool, ...]:
        """Which blocks are points, and not Gaussians."""
        return self.layout.points

    def expand(self, parts: Parts, args: Args) -> None:
        """Return no expansion, since nothing is known of the energy's structure."""
        return None

    def energy(self, parts: Parts, args: Args, expansion: None = None) -> Scalar:
        """Evaluate the user's energy for one item."""
        shared: EnergyShared = args.shared
        arrays = interleave(self.per_item, args.item, shared.data)
        return self.function(shared.constants, self.layout.unflatten(parts), arrays)


def trace_energy(
    energy: EnergyFunction,
    params: Params,
    skeleton: Skeleton,
    arrays: Sequence[Shaped[AnyArray, "..."]],
    per_item: Sequence[bool] | None = None,
) -> tuple[Traced, list[ArrayTree]]:
    """Trace an energy, and check that it takes these arguments and returns a scalar.

    Args:
        energy: The user's function.
        params: An example of its parameters.
        skeleton: Its data, without their arrays.
        arrays: An example of those arrays.
        per_item: Which of them will change from call to call. By default all may.

    Returns:
        The traced energy, and the arrays that it closed over.
    """
    if per_item is None:
        per_item = [True] * len(arrays)
    has_data = len(arrays) > 0 or skeleton.fill(arrays) is not None
    _check_signature(energy, has_data)
    function, constants = trace_checked(energy, params, skeleton, arrays, "energy", per_item)
    if function.shape != ():
        raise EnergyError(
            f"The energy must return a scalar, but it returned shape {function.shape}. "
            "Add up its terms with jnp.sum."
        )
    return function, constants


def _check_signature(energy: EnergyFunction, has_data: bool) -> None:
    """Refuse an energy that does not take the parameters, and the data if there are any."""
    if has_data:
        arguments = ["params", "data"]
        advice = "It must be energy(params, data)"
    else:
        arguments = ["params"]
        advice = "Without data it is energy(params)"
    try:
        inspect.signature(energy).bind(*arguments)
    except TypeError as error:
        raise EnergyError(f"The energy cannot be called: {error}. {advice}.") from None
    except ValueError:
        pass  # some compiled functions do not tell their signature
