"""`Precisions`: Gaussian noise whose precision is a weighted sum of components."""

from vbjax.core.records import pytree
from vbjax.core.types import Shape
from vbjax.nonlinear.noise.gaussian import ModelNoise
from vbjax.nonlinear.noise.mixture import Mixture


class Precisions(Mixture):
    """Gaussian noise with the precision Σ wᵢQᵢ. `Fit.noise` holds the `weights`.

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
        Friston et al. (2007), A4.24.

    Examples:
        Each half of four samples has a noise level of its own:

        >>> import vbjax as vb
        >>> noise = vb.Precisions([[1, 1, 0, 0], [0, 0, 1, 1]], vb.Normal(4.0, 1.0))
        >>> noise.weights
        'log'
    """

    def _set_up(self, shape: Shape, method: str) -> ModelNoise:
        return self._set_up_as(PrecisionNoise, shape, method)


@pytree
class PrecisionNoise(ModelNoise):
    """`Precisions` for one shape of y."""

    kind = "precisions"
