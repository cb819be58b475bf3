"""Set up a noise model for a design, with the one pass over the data that it needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vbjax.core.matrices import diagonal_of, multiply, whitener
from vbjax.linear.design import Basis
from vbjax.linear.identifiability import residual_traces
from vbjax.linear.noise import base as models
from vbjax.linear.noise.arma import Arma11
from vbjax.linear.noise.base import GlmNoise, Statistics
from vbjax.linear.noise.dense import DenseComponents
from vbjax.linear.noise.spectrum import Spectrum, choose_nodes, diagonalise, node_products


class Setup(NamedTuple):
    """`statistics` takes residuals, scans by voxels, and puts the voxels first.

    The noise model's parameters times `units` are the user's.
    """

    basis: Basis
    noise: GlmNoise
    statistics: Callable[[np.ndarray], Statistics]
    units: np.ndarray


def set_up(kind: str, components: np.ndarray | None, basis: Basis) -> Setup:
    """`kind` is "ar1" or "arma11", or else there are stacked `components`."""
    if components is not None:
        return _components(components, basis)
    return _ar1(basis) if kind == "ar1" else _arma11(basis)


def _components(components: np.ndarray, basis: Basis) -> Setup:
    U, count = basis.columns, len(components)
    units = np.array([1 / diagonal_of(Q).mean() for Q in components])
    components = np.array([Q * unit for Q, unit in zip(components, units, strict=True)])
    traces = np.maximum(residual_traces(components, U), 1e-12)
    common: Any = {"scans": float(len(U)), "reach": (len(U) - U.shape[1]) / traces}
    spectrum = diagonalise(components)
    if spectrum is None:
        rotation, log_det = whitener(components.sum(0), "The sum of the noise components")
        rotation = np.linalg.eigh(rotation @ components[0] @ rotation.T)[1].T @ rotation
        dense = DenseComponents(
            products=None,
            nodes=None,
            matrices=rotation @ components @ rotation.T,
            columns=rotation @ U,
            log_det=log_det,
            **common,
        )
        return Setup(basis, dense, lambda r: Statistics(None, None, r.T @ rotation.T), units)

    products, to_cross = node_products(spectrum, U)
    common |= {"products": products, "nodes": _nodes(spectrum)}
    noise, squared = models.Components(**common), spectrum
    if count == 2 and components.ndim == 3 and not basis.precision.any():
        null = np.linalg.qr(U, mode="complete")[0][:, U.shape[1] :]
        within = diagonalise(null.T @ components @ null)
        assert within is not None
        noise = models.TwoComponents(null_nodes=_nodes(within), **common)
        squared = within._replace(rotation=within.rotation @ null.T)

    def statistics(r: np.ndarray) -> Statistics:
        squares = np.square(multiply(squared.rotation, r)).T @ squared.weights
        return Statistics(_cross(r, to_cross, len(products)), squares)

    return Setup(basis, noise, statistics, units)


def _ar1(basis: Basis) -> Setup:
    if not basis.precision.any():
        turn = np.linalg.eigh(basis.columns.T @ _neighbours(basis.columns))[1]
        basis = basis._replace(columns=basis.columns @ turn, to_beta=basis.to_beta @ turn)
    U = basis.columns
    lagged, ends = _neighbours(U), U[[0, -1]]
    products = np.array([np.eye(U.shape[1]), U.T @ lagged, ends.T @ ends])

    def statistics(r: np.ndarray) -> Statistics:
        cross = np.zeros((r.shape[1], U.shape[1], 3))
        cross[..., 1], cross[..., 2] = r.T @ lagged, r[[0, -1]].T @ ends
        sums = np.einsum("ij,ij->j", r, r), 2 * np.einsum("ij,ij->j", r[1:], r[:-1])
        return Statistics(cross, np.column_stack([*sums, r[0] ** 2 + r[-1] ** 2]))

    return Setup(
        basis, models.Ar1(products=products, scans=float(len(U)), ends=ends), statistics, np.ones(2)
    )


def _arma11(basis: Basis) -> Setup:
    U, scans = basis.columns, len(basis.columns)
    angles = np.pi * np.arange(1, scans + 1) / (scans + 1)
    sines = np.sqrt(2 / (scans + 1)) * np.sin(np.outer(angles, np.arange(1, scans + 1)))
    # 1 + θ² + θs is a mixture of two components, with the eigenvalues (2 ± s) / 4.
    nodes, weights = choose_nodes(np.column_stack([np.cos(angles / 2), np.sin(angles / 2)]) ** 2)
    products, to_cross = node_products(Spectrum(sines, nodes, weights, 0.0), U)
    ends = np.array([sines[:, 0] + sines[:, -1], sines[:, 0] - sines[:, -1]]) / np.sqrt(2)
    to_edges = ends[:, None] * weights.T @ sines
    noise = Arma11(
        products=products,
        scans=float(scans),
        eigenvalues=2 * (nodes[:, 0] - nodes[:, 1]),
        counts=weights.sum(0),
        edges=(to_edges @ U).swapaxes(0, 1),
        edge_counts=ends**2 @ weights,
    )

    def statistics(r: np.ndarray) -> Statistics:
        squares = np.square(sines @ r).T @ weights
        edges = _cross(r, to_edges.reshape(-1, scans), len(nodes))
        return Statistics(_cross(r, to_cross, len(nodes)), squares, edges)

    return Setup(basis, noise, statistics, np.ones(3))


def _cross(r: np.ndarray, to_cross: np.ndarray, nodes: int) -> np.ndarray:
    return (r.T @ to_cross.T).reshape(r.shape[1], -1, nodes)


def _nodes(spectrum: Spectrum) -> models.Nodes:
    return models.Nodes(spectrum.nodes.T, spectrum.weights.sum(0), spectrum.log_det)


def _neighbours(columns: np.ndarray) -> np.ndarray:
    padded = np.pad(columns, ((1, 1), (0, 0)))
    return padded[:-2] + padded[2:]
