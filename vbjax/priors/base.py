"""`Prior`, the base class of priors, and the check that turns a prior into `Coordinates`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TypeAlias

from vbjax.core.types import Shape
from vbjax.errors import InputError
from vbjax.priors.coordinates import Coordinates, normal_coordinates
from vbjax.priors.normal import Normal


class Prior(ABC):
    """The base class of priors."""

    @abstractmethod
    def _coordinates(self, name: str, shape: Shape | None) -> Coordinates:
        """Check the prior as it is at this moment. Messages call it `name`."""


AnyPrior: TypeAlias = Prior | Normal
"""What a parameter's prior may be. `Normal` is no `Prior`, since it also serves as a posterior."""


def coordinates(prior: object, name: str, shape: Shape | None = None) -> Coordinates:
    """Check a prior, broadcast to `shape` if one is given. Messages call it `name`."""
    if isinstance(prior, Normal):
        return normal_coordinates(prior, name, shape)
    if not isinstance(prior, Prior):
        raise InputError(f"{name} must be a Normal, LogNormal, Bounded or Flat, not {prior!r}.")
    return prior._coordinates(name, shape)


def coordinates_by_name(priors: Mapping[str, AnyPrior]) -> dict[str, Coordinates]:
    """Check the priors of a model's parameters."""
    is_dict = isinstance(priors, Mapping) and all(isinstance(name, str) for name in priors)
    if not is_dict or not priors:
        raise InputError("prior must be a dict of priors by name, such as {'a': Normal(0, 1)}.")
    return {name: coordinates(prior, f"the prior of {name!r}") for name, prior in priors.items()}
