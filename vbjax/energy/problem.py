"""A user's energy as a problem for the loop."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from vbjax.core.data_tree import Skeleton
from vbjax.core.layout import Layout
from vbjax.engine.problem import Args, Parts
from vbjax.errors import EnergyError
from vbjax.tracing.checked import trace_checked
from vbjax.tracing.trace import Traced


@dataclasses.dataclass(frozen=True)
class EnergyProblem:
    """A user's energy. Its shared arguments are what it closed over, and the shared data."""

    function: Traced
    layout: Layout
    per_item: tuple[bool, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.layout.sizes

    @property
    def points(self) -> tuple[bool, ...]:
        return self.layout.points

    def expand(self, parts: Parts, args: Args) -> None:
        return None

    def energy(self, parts: Parts, args: Args, expansion: None = None) -> Any:
        constants, shared = args.shared
        arrays = interleave(self.per_item, args.item, shared)
        return self.function(constants, self.layout.unflatten(parts), arrays)


def trace_energy(
    energy: Callable[..., Any],
    params: dict[str, Any],
    skeleton: Skeleton,
    arrays: Sequence[Any],
    per_item: Sequence[bool] | None = None,
) -> tuple[Traced, list[Any]]:
    """Trace an energy, and check that it takes these arguments and gives a scalar.

    `per_item` tells which of `arrays` will change from call to call. By default all may.
    """
    own = [True] * len(arrays) if per_item is None else per_item
    no_data = not arrays and skeleton.fill(arrays) is None
    try:
        inspect.signature(energy).bind(*[params] * (1 if no_data else 2))
    except TypeError as error:
        form = "Without data it is energy(params)" if no_data else "It must be energy(params, data)"
        raise EnergyError(f"The energy cannot be called: {error}. {form}.") from None
    except ValueError:
        pass  # some compiled functions do not tell their signature
    function, constants = trace_checked(energy, params, skeleton, arrays, "energy", own)
    if function.shape != ():
        raise EnergyError(
            f"The energy must return a scalar, but it returned shape {function.shape}. "
            "Add up its terms with jnp.sum."
        )
    return function, constants


def interleave(per_item: Sequence[bool], item: Sequence[Any], shared: Sequence[Any]) -> list[Any]:
    """One item's arrays and the shared ones, back in the order of the data."""
    own, common = iter(item), iter(shared)
    return [next(own if is_own else common) for is_own in per_item]
