"""`Flat`, the improper prior of a parameter of which nothing is assumed."""

from dataclasses import dataclass
from typing import final

from jax import Array
from numpy.typing import ArrayLike

from vbjax.core.types import Shape
from vbjax.core.validation import as_finite
from vbjax.errors import InputError
from vbjax.priors.base import Prior
from vbjax.priors.coordinates import Coordinates
from vbjax.priors.normal import Normal, moments
from vbjax.priors.transforms import IDENTITY


@final
@dataclass(frozen=True, eq=False)
class Flat(Prior):
    """An improper prior of density 1. With it, the free energy has an arbitrary constant.

    Args:
        start: Where the fit begins. It also gives the parameter's shape.

    Raises:
        InputError: When a model is given the prior, if the start is not finite.

    Examples:
        >>> import vbjax as vb
        >>> model = vb.Model(lambda params: params["offset"], {"offset": vb.Flat(100.0)})
        >>> model.prior["offset"]
        Flat(start=100.0)
    """

    start: ArrayLike

    def normal(self) -> Normal:
        """Raise an `InputError`, since a flat prior has no normal form."""
        raise InputError("A flat prior has no normal form. Use a wide Normal in its place.")

    def forward(self, u: Array) -> Array:
        """Return `u`, since the parameter itself is fitted. See `Prior.forward`."""
        return u

    def inverse(self, value: Array) -> Array:
        """Return `value`. See `Prior.inverse`."""
        return value

    def _coordinates(self, name: str, shape: Shape | None) -> Coordinates:
        start = as_finite(self.start, f"The start of {name}")
        # The start is broadcast and checked as the mean of a normal is.
        mean, _ = moments(Normal(start, 1), name, shape)
        return Coordinates(transform=IDENTITY, mean=mean)
