"""A second solver, in NumPy, for AR(1) noise under ReML or ML.

The loop can fit this model too, and does so on an accelerator. This solver is kept because the
model is the commonest GLM, and because it is measurably faster on a CPU and compiles nothing. Its
results are those of the loop on `glm.problem.Collapsed`, and a test holds the two equal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from vbjax.core.status import Status
from vbjax.engine.options import Settings
from vbjax.linear.noise.ar1_numpy_precision import Ar1Design, Precision, Profile
from vbjax.linear.noise.quantities import (
    LOG_2PI,
    ContrastCovariance,
    Estimate,
    Solved,
    Statistics,
)
from vbjax.linear.noise.serial import BOUNDARY, PHI_LIMIT

DIFFERENCE = 2e-3
"""The step of the central differences in the arcsine of φ, at φ = 0. It shrinks toward ±1."""
LONGEST_STEP = 0.25
NARROWEST_BRACKET = 1e-8


@dataclass(frozen=True)
class Ar1NumpySolver:
    """The `NumpySolver` of AR(1) noise."""

    design: Ar1Design

    def fit(
        self,
        starts: Float[np.ndarray, "voxels 1"],
        voxels: Statistics,
        to_beta: Float[np.ndarray, "regressors rank"],
        settings: Settings,
        is_restricted: bool,
    ) -> Solved:
        """Fit each voxel by ReML if `is_restricted`, and else by ML."""
        profile = Profile.of(self.design, voxels, is_restricted)
        maximum = _maximise(profile, starts[:, 0], settings)
        return Solved(_estimate(profile, maximum, to_beta), maximum.status, maximum.iterations)

    def contrast_covariance(
        self,
        weights: Float[np.ndarray, "rows rank"],
        parameters: Float[np.ndarray, "voxels 2"],
        parameter_cov: Float[np.ndarray, "voxels 2 2"],
        with_dof: bool,
    ) -> ContrastCovariance:
        """What `glm.covariance` gets by autodiff for any noise. The formula is given there."""
        variance, phi = np.ascontiguousarray(parameters.T)
        solved = Precision(self.design, phi).solve(weights[..., None])
        unit_cov = np.moveaxis(weights @ solved, -1, 0)
        cov = unit_cov * (variance * (1 - phi**2))[:, None, None]
        if not with_dof:
            return ContrastCovariance(cov, np.full(len(phi), np.inf))

        # Each `by_` is minus cov⁻¹ times the derivative of cov. The signs cancel in the traces.
        rows = len(weights)
        identity = np.eye(rows)
        change = self.design.slope_forms(phi, solved)
        if rows == 1:
            by_phi = change / unit_cov
        else:
            # Failed voxels hold NaN, which is kept away from LAPACK.
            is_fitted = np.isfinite(phi)[:, None, None]
            by_phi = np.linalg.solve(np.where(is_fitted, unit_cov, identity), change)
        by_phi += (2 * phi / (1 - phi**2))[:, None, None] * identity
        by_variance = -identity / variance[:, None, None]
        relative = np.stack([by_variance, by_phi], -1)
        traces = np.einsum("vabi,vbaj->vij", relative, relative)
        return ContrastCovariance(cov, 2 * rows / np.einsum("vij,vij->v", traces, parameter_cov))


class _Maximum(NamedTuple):
    """Where each voxel's search ended. `precision` is minus the curvature by the shape."""

    shape: Float[np.ndarray, " voxels"]
    precision: Float[np.ndarray, " voxels"]
    status: Int[np.ndarray, " voxels"]
    iterations: Int[np.ndarray, " voxels"]


def _maximise(
    profile: Profile, starts: Float[np.ndarray, " voxels"], settings: Settings
) -> _Maximum:
    """Newton's method, kept inside the bracket that the slopes so far give the maximum."""
    count = len(starts)
    found = _Maximum(
        shape=starts.copy(),
        precision=np.full(count, np.nan),
        status=np.full(count, Status.MAX_ITERATIONS.value),
        iterations=np.zeros(count, np.int32),
    )
    # The profile and the bracket hold only the voxels that are still running.
    running = np.arange(count)
    low = np.full(count, -np.inf)
    high = np.full(count, np.inf)
    for iteration in range(1, settings.max_iterations + 1):
        shape = found.shape[running]
        slope, precision = _differences(profile, shape)
        is_rising = slope > 0
        low = np.where(is_rising, shape, low)
        high = np.where(is_rising, high, shape)

        # Where the likelihood is convex, the step is the longest one uphill.
        uphill = np.where(is_rising, np.inf, -np.inf)
        step = np.where(precision > 0, slope / precision, uphill)
        trial = shape + np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        is_converged = slope**2 < settings.tolerance_in_force * precision
        # A converged voxel takes this last step too, since that squares its error.
        is_accepted = ((low < trial) & (trial < high)) | is_converged
        found.shape[running] = np.where(is_accepted, trial, (low + high) / 2)
        found.precision[running] = precision
        found.iterations[running] = iteration

        is_done = is_converged | (high - low < NARROWEST_BRACKET)
        is_finite = np.isfinite(precision)
        found.status[running[is_done]] = np.where(
            precision[is_done] > 0, Status.CONVERGED, Status.INDEFINITE
        )
        found.status[running[~is_finite]] = Status.NON_FINITE
        goes_on = ~is_done & is_finite
        if not goes_on.any():
            break
        if not goes_on.all():
            profile = profile.select(goes_on)
            running = running[goes_on]
            low = low[goes_on]
            high = high[goes_on]
    return found


def _differences(
    profile: Profile, shape: Float[np.ndarray, " voxels"]
) -> tuple[Float[np.ndarray, " voxels"], Float[np.ndarray, " voxels"]]:
    """The free energy's slope and minus its curvature, by central differences."""
    h = DIFFERENCE * np.sqrt(1 - (PHI_LIMIT * np.sin(shape)) ** 2)
    below = profile.free_energy(shape - h)
    value = profile.free_energy(shape)
    above = profile.free_energy(shape + h)
    slope = (above - below) / (2 * h)
    precision = (2 * value - above - below) / h**2
    return slope, precision


def _estimate(
    profile: Profile, maximum: _Maximum, to_beta: Float[np.ndarray, "regressors rank"]
) -> Estimate:
    """The results at the maximum, as `glm.estimates.estimate_points` gives them for any noise."""
    dimensions = profile.dimensions
    phi = PHI_LIMIT * np.sin(maximum.shape)
    precision = Precision(profile.design, phi)
    delta = precision.solve(profile.weighted_cross(phi))
    misfit = profile.misfit(phi, precision)
    innovation = misfit / dimensions
    # This is the innovations' share of the marginal variance, and also the slope of φ by atanh φ.
    share = 1 - phi**2
    variance = innovation / share

    # The variance is uncertain at a given φ, and it also moves with φ.
    var_given_phi = 2 * variance**2 / dimensions
    var_of_phi = (PHI_LIMIT * np.cos(maximum.shape)) ** 2 / maximum.precision
    slope = variance * (profile.misfit_slope(phi, delta) / misfit + 2 * phi / share)
    var_of_variance = var_given_phi + slope**2 * var_of_phi
    # On the boundary, φ counts as known.
    on_boundary = np.abs(phi) > BOUNDARY
    between = np.where(on_boundary, 0, slope * var_of_phi)
    cov = np.array([[var_of_variance, between], [between, np.where(on_boundary, 0, var_of_phi)]])

    # The Occam term is the log volume of the Gaussian, in ln variance and atanh φ.
    with_phi = var_given_phi * var_of_phi * 2 * np.pi / share**2
    occam = (LOG_2PI + np.log(np.where(on_boundary, var_of_variance, with_phi) / variance**2)) / 2

    rank = len(delta)
    design_log_det = precision.log_det() - rank * np.log(innovation)
    deviance = (
        dimensions * (1 + LOG_2PI) + profile.design.scans * np.log(innovation) - np.log(share)
    )
    if profile.is_restricted:
        deviance += design_log_det
    else:
        occam += (rank * LOG_2PI - design_log_det) / 2
    free_energy = -deviance / 2
    return Estimate(
        beta_shift=(to_beta @ delta).T,
        beta_variance=(innovation * precision.variances(to_beta)).T,
        parameters=np.column_stack([variance, phi]),
        parameter_cov=cov.T,
        free_energy=free_energy,
        adjusted_free_energy=free_energy + occam,
        on_boundary=np.column_stack([np.zeros_like(on_boundary), on_boundary]),
    )
