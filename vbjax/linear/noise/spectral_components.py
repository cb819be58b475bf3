"""Components with common eigenvectors: any one or two, or more if they are diagonals or the like.

One basis makes V diagonal for all weights. `spectrum` reduces its eigenvalues to a few nodes, and
each node has one fixed matrix Bₖ, whose coefficient is 1 over the node's eigenvalue of V.
"""

import numpy as np
from jaxtyping import Float

from vbjax.core.records import pytree
from vbjax.core.types import AnyArray
from vbjax.linear.design import Basis
from vbjax.linear.noise.base import Setup
from vbjax.linear.noise.components import Components, ScaledComponents
from vbjax.linear.noise.quantities import Coefficients, Statistics
from vbjax.linear.noise.spectrum import Nodes, Spectrum, node_cross, node_products, node_squares


@pytree
class SpectralComponents(Components):
    """V = Σᵢ wᵢ Qᵢ, where all Qᵢ are diagonal in one basis."""

    nodes: Nodes

    @classmethod
    def from_spectrum(cls, basis: Basis, scaled: ScaledComponents, spectrum: Spectrum) -> Setup:
        """Make the noise for a design, with its pass over the data."""
        products, to_cross = node_products(spectrum, basis.columns)

        def statistics(r: Float[np.ndarray, "scans voxels"]) -> Statistics:
            return Statistics(node_cross(to_cross, r), node_squares(spectrum, r))

        noise = cls(
            products=products,
            scans=float(len(basis.columns)),
            weight_scale=scaled.weight_scale,
            nodes=Nodes.of(spectrum),
        )
        return Setup(basis, noise, statistics, scaled.units)

    def coefficients(self, parameters: Float[AnyArray, " k"]) -> Coefficients:
        return self.nodes.coefficients(parameters)
