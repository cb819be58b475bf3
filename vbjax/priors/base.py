"""`Prior`, the base class of priors, and the check that turns a prior into `Coordinates`."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TypeAlias

from jax import Array
from jax.typing import ArrayLike

from vbjax.core.types import Shape
from vbjax.errors import InputError
from vbjax.priors.coordinates import Coordinates, normal_coordinates
from vbjax.priors.normal import Normal
from vbjax.priors.traced import trace_transform
from vbjax.priors.transform_checks import check_transform


class Prior(ABC):
    """The base class of priors. Subclass it to give a parameter a prior of your own.

    A prior is the distribution of `forward(u)`, where the unconstrained u has the distribution
    `normal()`. It is u that is fitted. For a distribution with the quantile function Q, take a
    standard normal u and the transform Q(Φ(u)).

    A model reads the three methods anew in each call, so an edit of the object takes effect. A fit
    keeps the transform as a table, so a saved fit opens without the class.

    Raises:
        InputError: When a model is given the prior, if `forward` does not increase or does not act
            entry by entry, or if `inverse` does not invert it.

    Examples:
        >>> import jax.numpy as jnp
        >>> import vbjax as vb
        >>> class Softplus(vb.Prior):
        ...     def normal(self):
        ...         return vb.Normal(0.0, 2.0)
        ...
        ...     def forward(self, u):
        ...         return jnp.logaddexp(u, 0.0)
        ...
        ...     def inverse(self, value):
        ...         return value + jnp.log(-jnp.expm1(-value))
        >>> model = vb.Model(lambda params, t: params["rate"] * t, {"rate": Softplus()})
        >>> model.prior["rate"].normal()
        Normal(0.0, 2.0)
    """

    @abstractmethod
    def normal(self) -> Normal:
        """Return the prior of the unconstrained u.

        Returns:
            A `Normal`, whose shape is that of the parameter.
        """

    @abstractmethod
    def forward(self, u: Array) -> ArrayLike:
        """Return the parameter in your units. Write it in jax.numpy.

        Args:
            u: The unconstrained coordinate, in the parameter's shape.

        Returns:
            An array of the same shape. Each entry increases with its own entry of `u`, and depends
            on no other.
        """

    @abstractmethod
    def inverse(self, value: Array) -> ArrayLike:
        """Return the u at which `forward` gives a value. Write it in jax.numpy.

        Args:
            value: The parameter in your units.

        Returns:
            An array of the same shape, which is NaN or infinite where no u gives the value.
        """

    def _coordinates(self, name: str, shape: Shape | None) -> Coordinates:
        """Check the prior as it is at this moment. Messages call it `name`.

        The built-in priors replace this, since their transforms have closed forms.
        """
        unconstrained = normal_coordinates(self.normal(), f"normal() of {name}", shape)
        transform = trace_transform(self.forward, self.inverse, unconstrained.mean, name)
        check_transform(transform, unconstrained.mean, unconstrained.sd, name)
        return dataclasses.replace(unconstrained, transform=transform)


AnyPrior: TypeAlias = Prior | Normal
"""What a parameter's prior may be. `Normal` is no `Prior`, since it also serves as a posterior."""


def coordinates(prior: object, name: str, shape: Shape | None = None) -> Coordinates:
    """Check a prior, broadcast to `shape` if one is given. Messages call it `name`."""
    if isinstance(prior, Normal):
        return normal_coordinates(prior, name, shape)
    if not isinstance(prior, Prior):
        raise InputError(
            f"{name} must be a Normal, LogNormal, Bounded or Flat, not {prior!r}. For a prior of "
            "your own, give an instance of a subclass of vbjax.Prior."
        )
    if _has_replaced_closed_form(type(prior)):
        return Prior._coordinates(prior, name, shape)
    return prior._coordinates(name, shape)


def _has_replaced_closed_form(kind: type[Prior]) -> bool:
    """Whether a subclass of a built-in prior has methods of its own, which that would ignore."""
    built_in = next(base for base in kind.__mro__ if "_coordinates" in vars(base))
    methods = ("normal", "forward", "inverse")
    return any(getattr(kind, name) is not getattr(built_in, name) for name in methods)


def coordinates_by_name(priors: Mapping[str, AnyPrior]) -> dict[str, Coordinates]:
    """Check the priors of a model's parameters."""
    is_dict = isinstance(priors, Mapping) and all(isinstance(name, str) for name in priors)
    if not is_dict or not priors:
        raise InputError("prior must be a dict of priors by name, such as {'a': Normal(0, 1)}.")
    return {name: coordinates(prior, f"the prior of {name!r}") for name, prior in priors.items()}
