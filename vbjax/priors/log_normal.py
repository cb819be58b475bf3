"""`LogNormal`, the prior of a positive parameter."""

from dataclasses import dataclass
from typing import final

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from vbjax.core.types import Shape
from vbjax.priors.base import Prior
from vbjax.priors.coordinates import Coordinates, normal_coordinates
from vbjax.priors.normal import Normal
from vbjax.priors.transforms import EXPONENTIAL


@final
@dataclass(frozen=True, eq=False)
class LogNormal(Prior):
    """The prior of a positive parameter whose logarithm is normal. The logarithm is fitted.

    Args:
        log_mean: The mean of the logarithm, which is the logarithm of the median.
        log_sd: The SD of the logarithm. Zero fixes an entry. The two arguments broadcast.

    Raises:
        InputError: When a model is given the prior, if an argument is not finite, if the SD is
            negative, or if the shapes do not broadcast.

    Examples:
        >>> import vbjax as vb
        >>> model = vb.Model(lambda params: params["rate"], {"rate": vb.LogNormal(0.0, 1.0)})
        >>> model.prior["rate"]
        LogNormal(log_mean=0.0, log_sd=1.0)
    """

    log_mean: ArrayLike
    log_sd: ArrayLike

    def normal(self) -> Normal:
        """Return the prior of the logarithm. See `Prior.normal`."""
        return Normal(self.log_mean, self.log_sd)

    def forward(self, u: Array) -> Array:
        """Return exp(u). See `Prior.forward`."""
        return jnp.exp(u)

    def inverse(self, value: Array) -> Array:
        """Return the logarithm. See `Prior.inverse`."""
        return jnp.log(value)

    def _coordinates(self, name: str, shape: Shape | None) -> Coordinates:
        return normal_coordinates(self.normal(), name, shape, EXPONENTIAL)
