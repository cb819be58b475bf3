"""Gaussian noise of known covariance, which a user gives as a `Normal`."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.matrices import whitener
from vbjax.core.records import pytree
from vbjax.core.types import AnyArray, GivenParams, Shape
from vbjax.errors import InputError
from vbjax.nonlinear.noise.base import NoiseDraws, NoiseEstimate
from vbjax.nonlinear.noise.gaussian import GaussianChoice, ModelNoise
from vbjax.priors.base import coordinates
from vbjax.priors.normal import Normal, moments


@dataclass(frozen=True)
class Known(GaussianChoice):
    """What `noise=Normal(0, sd)` stands for."""

    distribution: Normal

    def _set_up(self, shape: Shape, method: str) -> ModelNoise:
        mean, cov = moments(self.distribution, "the known noise", shape)
        if not is_tracer(mean) and mean.any():
            raise InputError("Known noise has a mean of zero. Add its mean to the prediction.")
        if not is_tracer(cov):
            whitener(cov, "The known noise")  # This refuses a singular covariance.
        precision = 1 / cov if cov.ndim == 1 else namespace(cov).linalg.inv(cov)
        fixed_log_weight = coordinates(Normal([0.0], 0.0), "the noise's prior")
        return KnownNoise.of([precision], fixed_log_weight, linear=False, scaled=False)


@pytree
class KnownNoise(ModelNoise):
    """One precision component, whose weight is fixed at 1."""

    kind = "known"

    def estimate(
        self, unconstrained: NoiseEstimate, weight_cov: Float[AnyArray, "*batch k k"] | None
    ) -> None:
        return None

    def draw_parameters(self, given: GivenParams | None, key: Array, count: int) -> NoiseDraws:
        if given:
            raise InputError("This model's noise is known. Drop the argument noise.")
        return NoiseDraws(jnp.ones((count, 1)), None)
