"""Mixed effects over subjects whose own variances are known, at every voxel.

Each voxel has its own between-subject variance, so this is a batch of small fits. Their energy goes
to `fit_batch`, as a user's would.
"""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from vbjax.batch.options import JobOptions
from vbjax.core.small_linalg import inner, inverse_and_log_det, times
from vbjax.core.status import Status
from vbjax.core.types import Scalar
from vbjax.energy.batched import fit_batch
from vbjax.linear.design import flat_basis, residual_dof

ZERO_SD = 1e-3
"""A between-subject SD below this many standard errors is zero."""


class MixedEffects(NamedTuple):
    """A group's fit at each voxel.

    Attributes:
        beta: The group's coefficients.
        cov: Their covariance.
        dof: The residual degrees of freedom.
        between: The between-subject variance τ².
        status: A `Status` code. It is BOUNDARY where τ² is zero.
    """

    beta: Float[np.ndarray, "voxels regressors"]
    cov: Float[np.ndarray, "voxels regressors regressors"]
    dof: int
    between: Float[np.ndarray, " voxels"]
    status: Int[np.ndarray, " voxels"]


class _Between(NamedTuple):
    """The between-subject variance at each voxel, and how its fit ended."""

    variance: Float[np.ndarray, " voxels"]
    converged: Bool[np.ndarray, " voxels"]
    status: Int[np.ndarray, " voxels"]


def fit_mixed(
    effects: Float[np.ndarray, "voxels subjects"],
    variances: Float[np.ndarray, "voxels subjects"],
    X: Float[np.ndarray, "subjects regressors"],
    **options: Unpack[JobOptions],
) -> MixedEffects:
    """Fit effect ~ N(Xβ, variance + τ²) at each voxel, with τ² by ReML.

    The covariance is scaled by the weighted residuals (Knapp and Hartung 2003). Without that,
    tests are too strict wherever τ² is near zero.
    """
    basis = flat_basis(X)
    U = basis.columns
    dof = residual_dof(X, basis.rank)
    # A bad voxel carries NaN through the arithmetic, and its status says so.
    with np.errstate(all="ignore"):
        between = _fit_between(effects, variances, U, dof, options)
        # Where the fit failed, equal weights keep the matrices invertible.
        total_variances = variances + between.variance[:, None]
        weights = np.where(between.converged[:, None], 1 / total_variances, 1)
        gamma_cov = np.linalg.inv(U.T * weights[:, None] @ U)
        projections = (weights * effects) @ U
        gamma = (gamma_cov @ projections[..., None])[..., 0]
        residuals = effects - gamma @ U.T
        knapp_hartung = np.sum(weights * residuals**2, axis=1) / dof
    return MixedEffects(
        beta=gamma @ basis.to_beta.T,
        cov=knapp_hartung[:, None, None] * (basis.to_beta @ gamma_cov @ basis.to_beta.T),
        dof=dof,
        between=between.variance,
        status=between.status,
    )


def _fit_between(
    effects: Float[np.ndarray, "voxels subjects"],
    variances: Float[np.ndarray, "voxels subjects"],
    U: Float[np.ndarray, "subjects rank"],
    dof: int,
    options: JobOptions,
) -> _Between:
    """Estimate τ² at each voxel, given the orthonormal design `U`."""
    residuals = effects - effects @ U @ U.T
    residual_variance = np.sum(residuals**2, axis=1) / dof
    exceeds_rounding = residual_variance > 1e-24 * np.mean(effects**2, axis=1)
    has_variances = (np.isfinite(variances) & (variances > 0)).all(axis=1)
    is_bad = ~(np.isfinite(residual_variance) & exceeds_rounding & has_variances)
    residual_variance[is_bad] = np.nan

    # Each voxel is fitted in units of its residual SD. Checkpoints hash these names.
    data = {
        "y": residuals / np.sqrt(residual_variance)[:, None],
        "v": variances / residual_variance[:, None],
        "U": U,
    }
    # The start is what the known variances leave. It stays clear of zero, where the slope vanishes.
    start = np.sqrt(np.maximum(1 - np.median(data["v"], axis=1), 0.1))
    fit = fit_batch(
        _restricted_likelihood,
        {"sd": start},
        data,
        in_axes={"y": 0, "v": 0, "U": None},
        init_axes=0,
        point="sd",
        **options,
    )
    is_zero = np.abs(fit.mean["sd"]) < ZERO_SD * fit.sd["sd"]
    status = np.where(fit.converged & is_zero, Status.BOUNDARY, fit.status)
    return _Between(
        variance=np.where(is_zero, 0, fit.mean["sd"] ** 2) * residual_variance,
        converged=fit.converged,
        status=np.where(is_bad, Status.BAD_DATA, status),
    )


def _restricted_likelihood(
    params: dict[str, Scalar], data: dict[str, Float[Array, "subjects ..."]]
) -> Scalar:
    """Return one voxel's restricted log likelihood, up to a constant.

    The parameter is τ and not τ², so that zero is an ordinary maximum.
    """
    y = data["y"]
    U = data["U"]
    weights = 1 / (data["v"] + params["sd"] ** 2)
    precision = jnp.tensordot(weights, U[:, :, None] * U[:, None], 1)
    cov, log_det = inverse_and_log_det(precision)
    projection = (weights * y) @ U
    without_design = jnp.sum(jnp.log(weights) - weights * y**2)
    return (without_design - log_det + inner(projection, times(cov, projection))) / 2
