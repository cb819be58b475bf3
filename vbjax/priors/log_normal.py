"""`LogNormal`, the prior of a positive parameter."""

from dataclasses import dataclass
from typing import final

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

    def _coordinates(self, name: str, shape: Shape | None) -> Coordinates:
        return normal_coordinates(Normal(self.log_mean, self.log_sd), name, shape, EXPONENTIAL)
