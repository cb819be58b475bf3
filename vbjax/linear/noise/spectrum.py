"""Reduce components with common eigenvectors to a few of their eigenvalues.

Where V = Σ wᵢ Qᵢ is diagonal, the likelihood is a sum over its eigenvalues v of the smooth
functions z²/v and ln v. For every w these lie in one space of low dimension. So a few eigenvalues
serve as *nodes*, all others are interpolated from them, and the cost of a voxel's sweep does not
grow with the scans.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vbjax.core.arrays import namespace
from vbjax.core.blas import one_blas_thread
from vbjax.core.matrices import multiply, whitener
from vbjax.core.types import AnyArray
from vbjax.linear.noise.quantities import Coefficients

ACCURACY = 1e-10
"""The relative error of the interpolation, at which no further node is added."""
MOST_OFF_DIAGONAL = 1e-9
"""A whitened component counts as diagonal if no other entry is larger than this."""


class Spectrum(NamedTuple):
    """Components in the basis that makes them all diagonal.

    For any aⱼ, and for the eigenvalues vⱼ of V at any weights w,

        Σⱼ f(vⱼ) aⱼ = Σₖ f(`nodes`ₖ · w) (`interpolation`ᵀ a)ₖ.

    Attributes:
        rotation: Takes the scans to that basis, in which the components add up to the identity.
            It is a vector if the components are diagonals.
        nodes: Each component's eigenvalue at each node.
        interpolation: The share of each node in each eigenvalue.
        log_det: What the rotation takes from ln|V|.
    """

    rotation: Float[np.ndarray, "eigenvalues ..."]
    nodes: Float[np.ndarray, "nodes k"]
    interpolation: Float[np.ndarray, "eigenvalues nodes"]
    log_det: float


class Nodes(NamedTuple):
    """The part of a `Spectrum` that compiled code needs.

    Attributes:
        eigenvalues: Each component's eigenvalue at each node.
        counts: How many scans each node stands for.
        log_det: What the rotation takes from ln|V|.
    """

    eigenvalues: Float[AnyArray, "k nodes"]
    counts: Float[AnyArray, " nodes"]
    log_det: float | Float[AnyArray, ""]

    @staticmethod
    def of(spectrum: Spectrum) -> "Nodes":
        """The nodes of a spectrum."""
        return Nodes(spectrum.nodes.T, spectrum.interpolation.sum(0), spectrum.log_det)

    def coefficients(self, weights: Float[AnyArray, " k"]) -> Coefficients:
        """1/v at each node, and the log determinant."""
        xp = namespace(weights)
        # The floor keeps v positive where a weight is zero and the other components are singular.
        floored = weights + 1e-15 * xp.sum(weights)
        variances = xp.sum(self.eigenvalues * floored[:, None], 0)
        return Coefficients(1 / variances, self.log_det + xp.sum(self.counts * xp.log(variances)))


def diagonalise(components: Float[np.ndarray, "k scans ..."]) -> Spectrum | None:
    """The spectrum of stacked components, or None if no one basis makes them all diagonal."""
    count = len(components)
    whiten, log_det = whitener(components.sum(0), "The sum of the noise components")
    if count == 1:
        return Spectrum(whiten, np.ones((1, 1)), np.ones((len(whiten), 1)), log_det)
    if components.ndim == 2:
        nodes, interpolation = choose_nodes((components * whiten**2).T)
        return Spectrum(whiten, nodes, interpolation, log_det)

    whitened = whiten @ components @ whiten.T
    # If there are common eigenvectors, they are those of a mixture with unrelated weights.
    mixture = np.tensordot(np.sqrt(np.arange(count)), whitened, 1)
    vectors = np.linalg.eigh(mixture).eigenvectors
    turned = vectors.T @ whitened @ vectors
    eigenvalues = np.diagonal(turned, axis1=1, axis2=2)
    # Two components that add up to the identity always have common eigenvectors.
    if count > 2:
        off_diagonal = turned - eigenvalues[:, None] * np.eye(len(vectors))
        if np.abs(off_diagonal).max() > MOST_OFF_DIAGONAL:
            return None
    nodes, interpolation = choose_nodes(eigenvalues.T)
    return Spectrum(vectors.T @ whiten, nodes, interpolation, log_det)


def choose_nodes(
    eigenvalues: Float[np.ndarray, "eigenvalues k"],
) -> tuple[Float[np.ndarray, "nodes k"], Float[np.ndarray, "eigenvalues nodes"]]:
    """Some rows of `eigenvalues` as nodes, and the matrix that interpolates each row from them.

    This is an interpolative decomposition of 1/v, by pivoted QR, over a wide sample of weights.
    """
    from scipy.linalg import qr, solve_triangular

    # Rounding leaves the zeros of a singular component slightly positive or negative.
    eigenvalues = np.where(eigenvalues > 1e-13, eigenvalues, 0)
    _, firsts, to_distinct = np.unique(
        eigenvalues.round(14), axis=0, return_index=True, return_inverse=True
    )
    distinct = eigenvalues[firsts]
    to_distinct = to_distinct.ravel()

    weights = _sample_weights(eigenvalues.shape[1])
    samples = 1 / (weights @ distinct.T)
    # SciPy's threads would contend with NumPy's, which are still spinning.
    with one_blas_thread():
        triangle, order = qr(samples / samples.max(1, keepdims=True), mode="r", pivoting=True)
        rank = int(np.sum(np.abs(np.diagonal(triangle)) > ACCURACY))
        if rank > len(weights) // 2 + 20:
            # The samples are too few to vouch for so many nodes, so every eigenvalue is one.
            return distinct, np.eye(len(distinct))[to_distinct]
        pivoted = solve_triangular(triangle[:rank, :rank], triangle[:rank])
    interpolation = pivoted[:, np.argsort(order)].T
    return distinct[order[:rank]], interpolation[to_distinct]


def _sample_weights(count: int) -> Float[np.ndarray, "samples k"]:
    """Weights of `count` components, from equal ones to ratios of 10¹¹ and more."""
    if count == 2:
        return np.exp(np.outer(np.sinh(np.linspace(-3, 3, 161)), [1.3, -1.3]))
    # The seed is fixed, so that a fit and its later contrasts choose the same nodes.
    rng = np.random.default_rng(0)
    directions = rng.uniform(-1, 1, (400 * count, count))
    lengths = rng.uniform(0, 16, (400 * count, 1))
    return np.exp(directions * lengths)


def node_products(
    spectrum: Spectrum, U: Float[np.ndarray, "scans rank"]
) -> tuple[Float[np.ndarray, "nodes rank rank"], Float[np.ndarray, "rank nodes scans"]]:
    """UᵀBₖU and UᵀBₖ, for the matrix Bₖ of each node."""
    scans, rank = U.shape
    nodes = len(spectrum.nodes)
    turned = multiply(spectrum.rotation, U)
    # With each column's nodes end to end, one product of matrices serves all nodes.
    by_node = (spectrum.interpolation[:, None] * turned[:, :, None]).reshape(len(turned), -1)
    products = (by_node.T @ turned).reshape(rank, nodes, rank)
    to_cross = multiply(spectrum.rotation.T, by_node).T.reshape(rank, nodes, scans)
    return np.ascontiguousarray(products.swapaxes(0, 1)), to_cross


def node_cross(
    to_cross: Float[np.ndarray, "rows nodes scans"], r: Float[np.ndarray, "scans voxels"]
) -> Float[np.ndarray, "voxels rows nodes"]:
    """Each voxel's product of `to_cross`, such as UᵀBₖ, with its residuals."""
    rows, nodes, scans = to_cross.shape
    return (r.T @ to_cross.reshape(-1, scans).T).reshape(-1, rows, nodes)


def node_squares(
    spectrum: Spectrum, r: Float[np.ndarray, "scans voxels"]
) -> Float[np.ndarray, "voxels nodes"]:
    """Each voxel's rᵀBₖr."""
    return np.square(multiply(spectrum.rotation, r)).T @ spectrum.interpolation
