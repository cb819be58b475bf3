"""Mixed effects over subjects whose own variances are known, at every voxel."""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np

from vbjax.batch.options import JobOptions
from vbjax.core.small_linalg import inner, inverse_and_log_det, times
from vbjax.core.status import Status
from vbjax.energy.batched import fit_batch
from vbjax.linear.design import flat_basis, residual_dof


class MixedEffects(NamedTuple):
    """The group's coefficients, their covariance and dof, and the between-subject variance."""

    beta: np.ndarray
    cov: np.ndarray
    dof: int
    between: np.ndarray
    status: np.ndarray


def fit_mixed(
    effects: np.ndarray, variances: np.ndarray, X: np.ndarray, **options: Unpack[JobOptions]
) -> MixedEffects:
    """Fit effect ~ N(Xβ, variance + τ²), voxels by subjects, with τ² by ReML.

    The covariance is scaled by the weighted residuals (Knapp and Hartung 2003). Without that,
    tests are too strict wherever τ² is near zero.
    """
    basis = flat_basis(X)
    U, dof = basis.columns, residual_dof(X, len(basis.precision))
    with np.errstate(all="ignore"):
        residuals = effects - effects @ U @ U.T
        unit = np.sum(residuals**2, 1) / dof
        bad = ~(
            np.isfinite(unit)
            & (unit > 1e-24 * np.mean(effects**2, 1))
            & (np.isfinite(variances) & (variances > 0)).all(1)
        )
        unit[bad] = np.nan
        data = {"y": residuals / np.sqrt(unit)[:, None], "v": variances / unit[:, None], "U": U}
        start = np.sqrt(np.maximum(1 - np.median(data["v"], 1), 0.1))
        fit = fit_batch(
            _restricted,
            {"sd": start},
            data,
            in_axes={"y": 0, "v": 0, "U": None},
            init_axes=0,
            point="sd",
            **options,
        )
        zero = np.abs(fit.mean["sd"]) < 1e-3 * fit.sd["sd"]
        between = np.where(zero, 0, fit.mean["sd"] ** 2) * unit
        weights = np.where(fit.converged[:, None], 1 / (variances + between[:, None]), 1)
        inverse = np.linalg.inv(U.T * weights[:, None] @ U)
        gamma = (inverse @ ((weights * effects) @ U)[..., None])[..., 0]
        scale = np.sum(weights * (effects - gamma @ U.T) ** 2, 1) / dof
    status = np.where(
        bad, Status.BAD_DATA, np.where(fit.converged & zero, Status.BOUNDARY, fit.status)
    )
    cov = scale[:, None, None] * (basis.to_beta @ inverse @ basis.to_beta.T)
    return MixedEffects(gamma @ basis.to_beta.T, cov, dof, between, status)


def _restricted(params: dict[str, Any], data: dict[str, Any]) -> Any:
    y, U, weights = data["y"], data["U"], 1 / (data["v"] + params["sd"] ** 2)
    inverse, log_det = inverse_and_log_det(jnp.tensordot(weights, U[:, :, None] * U[:, None], 1))
    cross = (weights * y) @ U
    return (
        jnp.sum(jnp.log(weights) - weights * y**2) - log_det + inner(cross, times(inverse, cross))
    ) / 2
