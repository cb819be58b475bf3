"""One correlation structure for all voxels, each with its own variance."""

from typing import NamedTuple

import numpy as np

from vbjax.batch.items import Source
from vbjax.core import runtime
from vbjax.core.matrices import factor, multiply, whitener
from vbjax.core.status import Status
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args
from vbjax.engine.solve import solve
from vbjax.errors import InputError
from vbjax.linear.glm.kernel import least_squares
from vbjax.linear.glm.problem import GlmShared, Pooled, Voxel
from vbjax.linear.noise.setup import Setup

VOXELS_A_READ = 2048


class Pool(NamedTuple):
    """The shared covariance, its parameters in the user's units, and how their search ended."""

    covariance: np.ndarray
    parameters: np.ndarray
    is_scale: np.ndarray
    status: Status


def pool_noise(
    source: Source, setup: Setup, components: np.ndarray | None, method: str, settings: Settings
) -> Pool:
    """Fit one shape to the second moment of the voxels' standardised residuals (A4.39).

    The first pass standardises them as if the noise were white, which biases the shape by about
    2/scans. The second does it under the first one's shape.
    """
    scans, noise = len(setup.basis.columns), setup.noise
    shape, status, covariance = noise.shapes().mean(0), Status.CONVERGED, np.ones(scans)
    for _ in range(2):
        if shape.size:
            moment = _second_moment(source, setup.basis.columns, covariance)
            args = Args(
                Voxel(setup.statistics(factor(moment))), GlmShared(noise, setup.basis.to_beta)
            )
            problem = Pooled("ml" if method == "ml" else "reml", shape.shape)
            with runtime.precision():
                found, _ = solve(problem, settings, shape, args)
            shape, status = np.asarray(found.mean), Status(int(found.status))
        parameters = noise.from_shape(shape) * setup.units
        if components is None:
            covariance = arma_correlation(scans, *parameters[1:])
        else:
            covariance = np.tensordot(parameters, components, 1)
    return Pool(covariance, parameters, noise.is_scale, status)


def _second_moment(source: Source, U: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Σ r rᵀ over the usable voxels, each scaled to unit misfit under this `covariance`."""
    root, moment = whitener(covariance, "The pooled noise")[0], np.zeros((len(U), len(U)))
    white = np.linalg.qr(multiply(root, U))[0]
    for first in range(0, len(source), VOXELS_A_READ):
        with np.errstate(all="ignore"):
            fitted = least_squares(source.read(first, first + VOXELS_A_READ).T, U)
        r = fitted.residuals[:, np.isfinite(fitted.scale) & ~fitted.exact]
        z = multiply(root, r)
        r /= np.linalg.norm(z - white @ (white.T @ z), axis=0)
        moment += r @ r.T
    if not moment.any():
        raise InputError("No voxel has noise to pool: all are constant or not finite. Check Y.")
    return moment


def arma_correlation(scans: int, phi: float, theta: float = 0.0) -> np.ndarray:
    """The correlation matrix of a stationary ARMA(1,1) process."""
    lag = np.abs(np.subtract.outer(np.arange(scans), np.arange(scans)))
    first = (1 + phi * theta) * (phi + theta) / (1 + 2 * phi * theta + theta**2)
    return np.where(lag > 0, first * phi ** np.maximum(lag - 1, 0), 1.0)
