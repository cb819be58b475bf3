"""`Covariances`: Gaussian noise whose covariance is a weighted sum of components."""

from vbjax.core.records import pytree
from vbjax.core.types import Shape
from vbjax.nonlinear.noise.gaussian import ModelNoise
from vbjax.nonlinear.noise.mixture import Mixture


class Covariances(Mixture):
    """Gaussian noise with the covariance Σ wᵢQᵢ. `Fit.noise` holds the `weights`.

    Args:
        components: The Qᵢ. Each is a positive semi-definite matrix over the flattened y, or its
            diagonal, as a vector or in the shape of y.
        prior: A `Normal` or `Flat` prior of the log weights. The default is weak, and scaled to
            the data.
        weights: "log", or "linear" to fit the weights themselves. The prior is then on those, and
            flat by default.

    Raises:
        InputError: If `prior` or `weights` is none of these. The components are checked in a fit.

    References:
        Friston et al. (2007), A4.25.

    Examples:
        White noise, and an offset that three samples share:

        >>> import numpy as np
        >>> import vbjax as vb
        >>> noise = vb.Covariances([np.eye(3), np.ones((3, 3))])
        >>> len(noise.components)
        2
    """

    def _set_up(self, shape: Shape, method: str) -> ModelNoise:
        return self._set_up_as(CovarianceNoise, shape, method)


@pytree
class CovarianceNoise(ModelNoise):
    """`Covariances` for one shape of y."""

    kind = "covariances"
    sign = -1
