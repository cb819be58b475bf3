"""What all noise of the form V = Σᵢ wᵢ Qᵢ shares, however its likelihood is computed."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.arrays import namespace
from vbjax.core.matrices import diagonal_of
from vbjax.core.records import pytree
from vbjax.core.small_linalg import inverse_and_log_det, occam_penalty
from vbjax.core.types import AnyArray
from vbjax.linear.design import Basis
from vbjax.linear.identifiability import at_zero, residual_traces
from vbjax.linear.noise.base import GlmNoise
from vbjax.linear.noise.kinds import COMPONENTS
from vbjax.linear.noise.quantities import NoiseEstimate, Optimum


class ScaledComponents(NamedTuple):
    """A user's components, each scaled to a mean variance of 1.

    Attributes:
        matrices: The scaled components, all as diagonals or all in full.
        units: The factor by which each was multiplied.
        weight_scale: See `Components`.
    """

    matrices: Float[np.ndarray, "k scans ..."]
    units: Float[np.ndarray, " k"]
    weight_scale: Float[np.ndarray, " k"]


def scale_components(
    components: Float[np.ndarray, "k scans ..."], basis: Basis
) -> ScaledComponents:
    """Scale stacked components, so that the search does not depend on their units."""
    scans, rank = basis.columns.shape
    units = np.array([1 / diagonal_of(Q).mean() for Q in components])
    matrices = np.array([Q * unit for Q, unit in zip(components, units, strict=True)])
    # A component that lies within the design leaves no trace in the residuals.
    traces = np.maximum(residual_traces(matrices, basis.columns), 1e-12)
    return ScaledComponents(matrices, units, weight_scale=(scans - rank) / traces)


@pytree
class Components(GlmNoise):
    """V = Σᵢ wᵢ Qᵢ, with weights of zero or more.

    One weight has an empty shape. Two have an angle as their shape. Three or more have a shape of
    as many entries, whose squares are proportional to the weights.

    Attributes:
        weight_scale: The weight at which each component alone would explain residuals of unit
            variance. It is S of the Occam term.
    """

    name = COMPONENTS
    parameter_names: ClassVar[tuple[str, ...]] = ("weights",)

    weight_scale: Float[AnyArray, " k"]

    @classmethod
    def by_name(
        cls, values: Float[np.ndarray, "voxels k"]
    ) -> dict[str, Float[np.ndarray, "voxels ..."]]:
        return {"weights": values}

    @property
    def count(self) -> int:
        """The number of components."""
        return len(self.weight_scale)

    @property
    def is_scale(self) -> Bool[np.ndarray, " k"]:
        return np.ones(self.count, bool)

    def from_shape(self, shape: Float[AnyArray, " shape"]) -> Float[AnyArray, " k"]:
        xp = namespace(shape)
        if self.count == 1:
            return xp.ones(1)
        if self.count == 2:
            return xp.concatenate([xp.cos(shape / 2), xp.sin(shape / 2)]) ** 2
        return shape**2 / xp.sum(shape**2)

    def from_unbounded(self, unbounded: Float[Array, " k"]) -> Float[Array, " k"]:
        return jnp.exp(unbounded)

    def start_shapes(self) -> Float[np.ndarray, "grid shape"]:
        if self.count == 1:
            return np.empty((1, 0))
        if self.count == 2:
            # The log ratios of the weights lie closest together near zero, and reach about ±9.
            half_log_ratios = np.sinh(np.linspace(-2.2, 2.2, 80))
            return 2 * np.arctan(np.exp(half_log_ratios))[:, None]
        return np.full((1, self.count), 1 / self.count)

    def estimate(self, optimum: Optimum) -> NoiseEstimate:
        """The uncertainty comes from the expected information (Friston et al. 2007, A4.29)."""
        weights = jnp.asarray(optimum.parameters_at(optimum.point))
        # V is linear in the weights, so the log determinant's curvature is that information.
        information = jax.jacfwd(jax.jacfwd(lambda at: -optimum.log_det_at(at) / 2))(weights)
        on_boundary = at_zero(weights, information)
        weights = jnp.where(on_boundary, 0, weights)
        cov, _ = inverse_and_log_det(information)
        penalty = occam_penalty(information, self.weight_scale)
        return NoiseEstimate(weights, cov, penalty, on_boundary)
