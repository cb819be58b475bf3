"""Covariance components that share their eigenvectors, reduced to a few of their eigenvalues.

With V = Σ wᵢ Qᵢ diagonal, the likelihood is a sum over eigenvalues v of smooth functions: z²/v
and ln v. For every w these lie in one space of low dimension. So a few eigenvalues serve as
nodes, all others are interpolated from them, and a voxel's cost no longer grows with the scans.
"""

from typing import NamedTuple

import numpy as np

from vbjax.batch.local import one_blas_thread
from vbjax.core.matrices import multiply, whitener

ACCURACY = 1e-10


class Spectrum(NamedTuple):
    """`rotation` makes V diagonal, and Σⱼ f(vⱼ) aⱼ = Σₖ f(`nodes`ₖ · w) (`weights`ᵀ a)ₖ."""

    rotation: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    log_det: float


def diagonalise(components: np.ndarray) -> Spectrum | None:
    """The spectrum of stacked components, or None if no one basis makes them all diagonal."""
    rotation, log_det = whitener(components.sum(0), "The sum of the noise components")
    if len(components) == 1:
        return Spectrum(rotation, np.ones((1, 1)), np.ones((len(rotation), 1)), log_det)
    if components.ndim == 2:
        return Spectrum(rotation, *choose_nodes((components * rotation**2).T), log_det)
    whitened = rotation @ components @ rotation.T
    vectors = np.linalg.eigh(np.tensordot(np.sqrt(np.arange(len(components))), whitened, 1))[1]
    turned = vectors.T @ whitened @ vectors
    values = np.diagonal(turned, axis1=1, axis2=2)
    if len(components) > 2 and np.abs(turned - values[:, None] * np.eye(len(vectors))).max() > 1e-9:
        return None
    return Spectrum(vectors.T @ rotation, *choose_nodes(values.T), log_det)


def choose_nodes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of `values` as nodes, and the weights that interpolate each row from them.

    This is an interpolative decomposition of 1/v, by pivoted QR, over a wide sample of weights.
    """
    from scipy.linalg import qr, solve_triangular

    values = np.where(values > 1e-13, values, 0)
    _, first, which = np.unique(values.round(14), axis=0, return_index=True, return_inverse=True)
    distinct, count = values[first], values.shape[1]
    if count == 2:
        logs = np.outer(np.sinh(np.linspace(-3, 3, 161)), [1.3, -1.3])
    else:
        rng = np.random.default_rng(0)
        logs = rng.uniform(-1, 1, (400 * count, count)) * rng.uniform(0, 16, (400 * count, 1))
    samples = 1 / (np.exp(logs) @ distinct.T)
    with one_blas_thread():  # SciPy's threads would contend with NumPy's, which are still spinning
        triangle, order = qr(samples / samples.max(1, keepdims=True), mode="r", pivoting=True)
        rank = int(np.sum(np.abs(np.diagonal(triangle)) > ACCURACY))
        if rank > len(logs) // 2 + 20:  # too few samples to vouch for so many nodes
            return distinct, np.eye(len(distinct))[which.ravel()]
        weights = solve_triangular(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)]
    return distinct[order[:rank]], weights.T[which.ravel()]


def node_products(spectrum: Spectrum, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each node's matrix Bₖ: Uᵀ Bₖ U, and Uᵀ Bₖ with each column's nodes end to end."""
    turned = multiply(spectrum.rotation, columns)
    spread = (spectrum.weights[:, None] * turned[:, :, None]).reshape(len(turned), -1)
    products = (spread.T @ turned).reshape(columns.shape[1], len(spectrum.nodes), -1)
    return np.ascontiguousarray(products.swapaxes(0, 1)), multiply(spectrum.rotation.T, spread).T
