"""What `Precisions` and `Covariances` share: their arguments, and the checks of these."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.arrays import is_tracer
from vbjax.core.matrices import as_components, stacked, whitener
from vbjax.core.types import HostArray, Shape
from vbjax.core.validation import as_finite, one_of
from vbjax.errors import InputError
from vbjax.nonlinear.noise.gaussian import GaussianChoice, ModelNoise
from vbjax.priors.base import coordinates
from vbjax.priors.coordinates import Coordinates
from vbjax.priors.flat import Flat
from vbjax.priors.normal import Normal

DEFAULT_SD = 8.0
"""The SD of the default hyperprior on a log weight, around what the data's variance suggests."""


@dataclass(frozen=True, eq=False)
class Mixture(GaussianChoice):
    """A weighted sum of components. `Precisions` describes the arguments."""

    components: Sequence[ArrayLike] | ArrayLike
    prior: Normal | Flat | None = None
    _: KW_ONLY
    weights: str = "log"

    def __post_init__(self) -> None:
        one_of(self.weights, ("log", "linear"), "kind of weights")
        if not isinstance(self.prior, Normal | Flat | None):
            raise InputError(
                f"The prior of the noise must be a Normal or Flat, not {self.prior!r}."
            )

    def _set_up_as(self, kind: type[ModelNoise], shape: Shape, method: str) -> ModelNoise:
        if method == "em" and isinstance(self.prior, Normal):
            raise InputError("method='em' has no hyperprior. Drop the noise's prior, or use 'vb'.")
        components = _checked_components(self.components, shape)
        linear = self.weights == "linear"
        weights_shape = (len(components),)
        if self.prior is None:
            hyperprior = default_hyperprior(weights_shape, method, linear=linear)
        else:
            hyperprior = coordinates(self.prior, "the noise's prior", weights_shape)
        return kind.of(components, hyperprior, linear=linear, scaled=self.prior is None)


def default_hyperprior(shape: Shape, method: str, *, linear: bool) -> Coordinates:
    """Return the default prior of weights of this `shape`. Each item's data give it its mean."""
    prior = Flat(0.0) if linear or method == "em" else Normal(0.0, DEFAULT_SD)
    return coordinates(prior, "the noise's prior", shape)


def _checked_components(given: object, shape: Shape) -> list[Float[HostArray, "n ..."]]:
    """The components as matrices or diagonals over the flattened y."""
    if isinstance(given, list | tuple):
        arrays = [as_finite(Q, f"The noise's components[{i}]") for i, Q in enumerate(given)]
        # A diagonal may come in the shape of y.
        given = [Q.ravel() if Q.shape == shape else Q for Q in arrays]
    components = as_components(given, "The noise's components", math.prod(shape))
    if not components:
        raise InputError("The noise has no components. Give at least one.")
    if not is_tracer(components):
        # This refuses a singular sum. The components are scaled alike, so that none is lost in it.
        total = stacked([Q / Q.max() for Q in components]).sum(0)
        whitener(total, "The sum of the noise's components")
    return components
