"""Two full components under a flat prior, for which a sweep inverts no matrix.

Any two components can be made diagonal together, and so can their projections on the null space of
the design. The restricted likelihood is the plain likelihood of the data in that space, so it is a
sum over that space's nodes.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from vbjax.core.records import pytree
from vbjax.core.types import AnyArray
from vbjax.linear.design import Basis
from vbjax.linear.noise.base import Setup, stack_coefficients
from vbjax.linear.noise.components import ScaledComponents
from vbjax.linear.noise.quantities import Coefficients, Gram, Restricted, Statistics
from vbjax.linear.noise.spectral_components import SpectralComponents
from vbjax.linear.noise.spectrum import (
    Nodes,
    Spectrum,
    diagonalise,
    node_cross,
    node_products,
    node_squares,
)


@pytree
class TwoComponents(SpectralComponents):
    """V = w₁Q₁ + w₂Q₂, for ReML and ML.

    Attributes:
        null_nodes: The nodes in the null space of the design. A voxel's `squares` belong to these,
            and its `cross` to the `nodes` of the whole space.
    """

    null_nodes: Nodes

    @staticmethod
    def suits(basis: Basis, scaled: ScaledComponents) -> bool:
        """Whether to use this class. Diagonals are left alone, as it would fill in their zeros."""
        are_full = scaled.matrices.ndim == 3
        is_flat = not basis.precision.any()
        return len(scaled.matrices) == 2 and are_full and is_flat

    @classmethod
    def from_spectrum(cls, basis: Basis, scaled: ScaledComponents, spectrum: Spectrum) -> Setup:
        scans, rank = basis.columns.shape
        products, to_cross = node_products(spectrum, basis.columns)
        null_space = np.linalg.qr(basis.columns, mode="complete").Q[:, rank:]
        projected = diagonalise(null_space.T @ scaled.matrices @ null_space)
        assert projected is not None, "two components always have a spectrum"
        null_spectrum = projected._replace(rotation=projected.rotation @ null_space.T)

        def statistics(r: Float[np.ndarray, "scans voxels"]) -> Statistics:
            return Statistics(node_cross(to_cross, r), node_squares(null_spectrum, r))

        noise = cls(
            products=products,
            scans=float(scans),
            weight_scale=scaled.weight_scale,
            nodes=Nodes.of(spectrum),
            null_nodes=Nodes.of(null_spectrum),
        )
        return Setup(basis, noise, statistics, scaled.units)

    def gram(self, parameters: Float[AnyArray, " 2"], voxel: Statistics) -> Gram:
        """The `Gram` with NaN for rᵀV⁻¹r, which `squares` cannot give and nothing here needs."""
        return super().gram(parameters, voxel._replace(squares=jnp.asarray(jnp.nan)))

    def restricted(self, parameters: Float[AnyArray, " 2"], voxel: Statistics) -> Restricted:
        in_null_space = self.null_nodes.coefficients(parameters)
        return Restricted(
            misfit=jnp.sum(in_null_space.values * voxel.squares),
            log_det=self.coefficients(parameters).log_det,
            restricted_log_det=in_null_space.log_det,
        )

    @property
    def can_guess_delta(self) -> bool:
        return False

    def restricted_coefficients(self, grid: Float[np.ndarray, "grid 2"]) -> Coefficients:
        return stack_coefficients([self.null_nodes.coefficients(row) for row in grid])
