"""`Bounded`, the uniform prior of a parameter between two bounds."""

from dataclasses import dataclass
from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.types import Shape
from vbjax.core.validation import as_finite
from vbjax.errors import InputError
from vbjax.priors.base import Prior
from vbjax.priors.coordinates import Coordinates, normal_coordinates
from vbjax.priors.normal import Normal
from vbjax.priors.transforms import Transform


@final
@dataclass(frozen=True, eq=False)
class Bounded(Prior):
    """The prior of a parameter that is uniform between two bounds.

    The value is `low` + (`high` - `low`) Φ(u), and the standard normal u is fitted.

    Args:
        low: The lower bound.
        high: The upper bound. The two arguments broadcast.

    Raises:
        InputError: When a model is given the prior, if a bound is not finite, or if `low` is not
            below `high`.

    Examples:
        >>> import vbjax as vb
        >>> model = vb.Model(lambda params: params["share"], {"share": vb.Bounded(0.0, 1.0)})
        >>> model.prior["share"]
        Bounded(low=0.0, high=1.0)
    """

    low: ArrayLike
    high: ArrayLike

    def normal(self) -> Normal:
        """Return the standard normal in the shape of the bounds. See `Prior.normal`."""
        low, _ = self._transform("Bounded").probit_range
        return Normal(np.zeros(low.shape), 1)

    def forward(self, u: Array) -> Array:
        """Return `low` + (`high` - `low`) Φ(u). See `Prior.forward`."""
        return jnp.asarray(self._transform("Bounded").forward(u))

    def inverse(self, value: Array) -> Array:
        """Return the probit of the value's share of the range. See `Prior.inverse`."""
        return jnp.asarray(self._transform("Bounded").inverse(value))

    def _coordinates(self, name: str, shape: Shape | None) -> Coordinates:
        transform = self._transform(name)
        return normal_coordinates(self.normal(), name, shape, transform)

    def _transform(self, name: str) -> Transform:
        low = as_finite(self.low, f"A bound of {name}")
        high = as_finite(self.high, f"A bound of {name}")
        if not is_tracer((low, high)) and not (low < high).all():
            raise InputError(
                f"The lower bound of {name} is not below its upper. Swap or widen them."
            )
        # A fit keeps the bounds, and must not change when the user's array does.
        low, width = namespace(low, high).broadcast_arrays(low.copy(), high - low)
        return Transform(kind="probit", low=low, width=width)
