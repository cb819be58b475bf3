"""Estimate one correlation structure from all voxels, each of which keeps its own variance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from vbjax.batch.items import Source
from vbjax.core import runtime
from vbjax.core.matrices import low_rank_root, multiply, whitener
from vbjax.core.status import Status
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args
from vbjax.engine.solve import solve
from vbjax.errors import InputError
from vbjax.linear.glm.least_squares import least_squares
from vbjax.linear.glm.problem import GlmShared, Pooled, Voxel
from vbjax.linear.noise.base import Setup

VOXELS_A_READ = 2048
PASSES = 2


class Pool(NamedTuple):
    """The noise that all voxels share, up to their scales.

    Attributes:
        covariance: The covariance, or its diagonal.
        parameters: Its parameters, in the user's units.
        is_scale: Which of them are multiplied by a voxel's own scale.
        status: How the search for them ended.
    """

    covariance: Float[np.ndarray, "scans ..."]
    parameters: Float[np.ndarray, " k"]
    is_scale: Bool[np.ndarray, " k"]
    status: Status

    def voxel_parameters(
        self, scales: Float[np.ndarray, "voxels 1"]
    ) -> Float[np.ndarray, "voxels k"]:
        """Each voxel's noise parameters. They are all NaN where its scale is."""
        return np.where(self.is_scale | np.isnan(scales), scales, 1) * self.parameters

    def voxel_sd(self, scale_sd: Float[np.ndarray, "voxels 1"]) -> Float[np.ndarray, "voxels k"]:
        """The SDs of each voxel's parameters. The correlations count as known, and get NaN."""
        return np.where(self.is_scale, scale_sd * self.parameters, np.nan)


def pool_noise(
    source: Source,
    setup: Setup,
    components: Float[np.ndarray, "k scans ..."] | None,
    method: str,
    settings: Settings,
) -> Pool:
    """Fit one shape to the second moment of the voxels' standardised residuals.

    This is A4.39 of Friston et al. (2007). The first pass standardises the residuals as if the
    noise were white, which biases the shape by about 2/scans. The second pass does it under the
    shape of the first.
    """
    noise = setup.noise
    scans = len(setup.basis.columns)
    shape = noise.start_shapes().mean(0)
    status = Status.CONVERGED
    covariance = np.ones(scans)
    for _ in range(PASSES):
        # A single component has no shape to fit.
        if shape.size:
            moment = _second_moment(source, setup.basis.columns, covariance)
            shape, status = _fit_shape(moment, shape, setup, method, settings)
        parameters = np.asarray(noise.from_shape(shape)) * setup.units
        if components is None:
            covariance = noise.correlation(parameters, scans)
        else:
            covariance = np.tensordot(parameters, components, 1)
    return Pool(covariance, parameters, noise.is_scale, status)


def _fit_shape(
    moment: Float[np.ndarray, "scans scans"],
    start: Float[np.ndarray, " shape"],
    setup: Setup,
    method: str,
    settings: Settings,
) -> tuple[Float[np.ndarray, " shape"], Status]:
    """The shape that best explains a second moment, and how its search ended."""
    # The columns of a root have the same second moment as all voxels, and so stand for them.
    series = Voxel(setup.statistics(low_rank_root(moment)))
    args = Args(series, GlmShared(setup.noise, setup.basis.to_beta))
    problem = Pooled("ml" if method == "ml" else "reml", start.shape)
    with runtime.precision():
        found, _ = solve(problem, settings, start, args)
    return np.asarray(found.mean), Status(int(found.status))


def _second_moment(
    source: Source, U: Float[np.ndarray, "scans rank"], covariance: Float[np.ndarray, "scans ..."]
) -> Float[np.ndarray, "scans scans"]:
    """Σ r rᵀ over the usable voxels, each scaled to unit misfit under this `covariance`."""
    whiten, _ = whitener(covariance, "The pooled noise")
    white_basis = np.linalg.qr(multiply(whiten, U)).Q
    moment = np.zeros((len(U), len(U)))
    for first in range(0, len(source), VOXELS_A_READ):
        # Bad voxels give NaN here, and are then left out.
        with np.errstate(all="ignore"):
            fitted, residuals = least_squares(source.read(first, first + VOXELS_A_READ).T, U)
        r = residuals[:, np.isfinite(fitted.scale) & ~fitted.is_exact]
        white = multiply(whiten, r)
        r /= np.linalg.norm(white - white_basis @ (white_basis.T @ white), axis=0)
        moment += r @ r.T
    if not moment.any():
        raise InputError("No voxel has noise to pool: all are constant or not finite. Check Y.")
    return moment
