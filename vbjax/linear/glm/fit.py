"""`fit_glm`: the general linear model at every voxel."""

from typing import Any, Unpack

import numpy as np

from vbjax.batch.jobs import Job, run_job
from vbjax.batch.options import JobOptions, check_options
from vbjax.core import records
from vbjax.core.fingerprint import digest
from vbjax.core.matrices import as_components, factor, stacked
from vbjax.core.status import Status
from vbjax.core.validation import refuse_bad_series
from vbjax.engine.options import MAX_ITERATIONS, Settings
from vbjax.errors import InputError, unknown_name
from vbjax.linear import design
from vbjax.linear.glm.kernel import Glm
from vbjax.linear.glm.pooling import pool_noise
from vbjax.linear.glm.result import GlmCovariance, GlmFit
from vbjax.linear.identifiability import needed, overlaps, restore
from vbjax.linear.noise.setup import set_up
from vbjax.priors.normal import Normal, moments
from vbjax.results.fit import make_info, warn_if_failed

METHODS = {"vb": "vb", "em": "em", "vml": "em", "reml": "reml", "ml": "ml"}
NOISES = {"white": ["variance"], "ar1": ["variance", "phi"], "arma11": ["variance", "phi", "theta"]}


def fit_glm(
    Y: Any,
    X: Any,
    *,
    noise: Any = "ar1",
    method: str = "reml",
    prior: Normal | None = None,
    hyperprior: Normal | None = None,
    pooled: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    **options: Unpack[JobOptions],
) -> GlmFit:
    """Fit y = Xβ + ε to each voxel, with its own exact estimate of the noise.

    Args:
        Y: Scans, or scans by voxels.
        X: Scans by regressors. A data frame's column names can be used in contrasts.
        noise: "white", "ar1", "arma11", or a list of covariance components, each a matrix or a
            diagonal. A single component is a covariance known up to scale.
        method: "reml" (Friston et al. 2007, A4.28), "ml", "em" (A4.23; or "vml") or "vb" (A4.13).
        prior: On β, for "em" and "vb". The default is weak, and scaled to each voxel's data.
        hyperprior: For "vb": on the log weights, or on (ln variance, atanh phi, atanh theta).
        pooled: Estimate one correlation structure from all voxels. Each keeps its own variance.
        options: Where and how the batch runs, as in `vbjax.fit_batch`.

    Examples:
        >>> fit = fit_glm([1.0, 2.0, 2.0, 3.0], [[1, 0], [1, 0], [1, 1], [1, 1]], noise="white")
        >>> fit.mean["beta"].round(8), round(float(fit.contrast([0, 1]).dof), 8)
        (array([1.5, 1. ]), 2.0)
    """
    settings, method = (
        Settings(tolerance=tolerance, max_iterations=max_iterations),
        _method(method, prior, hyperprior, pooled),
    )
    check_options(options, JobOptions)
    X, labels = design.as_design(X)
    source, single = design.as_voxels(Y, X)
    if single:
        refuse_bad_series(source.read(0, 1)[0], "Y")
    flat = design.flat_basis(X)
    design.residual_dof(X, len(flat.precision))
    prior_mean, prior_root = _prior(method, prior, X)
    basis = flat if prior_root is None else design.prior_basis(X, prior_root)
    if not len(basis.precision):
        raise InputError(
            "X is zero, or the prior fixes all of beta. For noise alone, use vbjax.reml."
        )
    kind, components, keep = _noise(noise, method, flat.columns)

    pool, given = None, (kind, components)
    if pooled:
        pool = pool_noise(source, set_up(kind, components, flat), components, method, settings)
        components = pool.covariance[None]
    setup = set_up(kind, components, basis)
    hyper = None if hyperprior is None else moments(hyperprior, "hyperprior", setup.units.shape)
    glm = Glm(method, X, setup, prior_mean, prior is None and prior_root is not None, hyper)
    identity = {
        "data": None if pool is None else [f"{value:.6g}" for value in pool.parameters],
        "design": X,
        "options": (
            vars(settings),
            method,
            pooled,
            hyper,
            None if prior is None else (prior_mean, prior_root),
        ),
        "noise model": given,
    }
    found, how = run_job(Job(lambda: glm.kernel(settings), [source], lambda: identity), options)

    values, status = found.parameters, found.status
    with np.errstate(invalid="ignore"):
        sd = np.sqrt(np.diagonal(found.parameter_cov, axis1=1, axis2=2))
    if pool is not None:
        sd = np.where(pool.is_scale, sd * pool.parameters, np.nan)
        values = np.where(pool.is_scale | np.isnan(values), values, 1) * pool.parameters
        status = np.where(status == Status.CONVERGED, pool.status, status).astype(np.int32)
    fit = GlmFit(
        mean={"beta": found.beta},
        sd={"beta": found.sd},
        free_energy=found.free_energy,
        adjusted_free_energy=found.adjusted_free_energy,
        status=status,
        iterations=found.iterations,
        info=make_info(
            method=method,
            parameters=["beta"],
            blocks={"vb": [["beta"], ["noise"]], "ml": []}.get(method, [["beta"]]),
            point={"vb": [], "ml": ["beta", "noise"]}.get(method, ["noise"]),
            noise=kind,
            pooled=bool(pooled),
            labels={"beta": labels} if labels else {},
            data=digest(found.checksums),
            design=digest(X),
            flat_prior=prior_root is None,
            **how,
        ),
        noise=_named(kind, values, keep, 0.0),
        noise_sd=_named(kind, np.where(sd > 0, sd, np.nan), keep, np.nan),
        _covariance=GlmCovariance(
            kind=kind,
            design=X,
            components=components,
            prior_root=prior_root,
            prior_scale=found.prior_scale,
            parameters=found.parameters,
            parameter_cov=found.parameter_cov,
        ),
    )
    return warn_if_failed(records.map_items(lambda array: array[0, ...], fit) if single else fit)


def _method(method: str, prior: Any, hyperprior: Any, pooled: bool) -> str:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if prior is not None and method in ("reml", "ml"):
        raise InputError(
            f"method={method!r} has no prior on beta. Drop prior, or use 'em' or 'vb'."
        )
    if hyperprior is not None and method != "vb":
        raise InputError(f"method={method!r} has no hyperprior. Drop it, or use method='vb'.")
    if hyperprior is not None and pooled:
        raise InputError(
            "Pooled noise is a point estimate, so it has no hyperprior. Drop one of them."
        )
    return METHODS[method]


def _prior(method: str, prior: Normal | None, X: np.ndarray) -> tuple[np.ndarray, Any]:
    """The prior's mean, and the root of its covariance, which is None if it is flat."""
    if method in ("reml", "ml"):
        return np.zeros(X.shape[1]), None
    if prior is None:
        return design.default_prior(X)
    mean, cov = moments(prior, "prior", X.shape[1:])
    return mean, factor(cov)


def _noise(noise: Any, method: str, fixed: np.ndarray) -> tuple[str, Any, np.ndarray]:
    """The kind of noise, its stacked components if it has any, and which of the user's they are."""
    if isinstance(noise, str):
        if noise not in NOISES:
            raise unknown_name("noise", noise, NOISES)
        return noise, np.ones((1, len(fixed))) if noise == "white" else None, np.ones(0, bool)
    components = as_components(noise, "noise", len(fixed))
    if not components:
        raise InputError("noise is an empty list. Give at least one covariance component.")
    whole = stacked(components)
    keep = needed(
        *overlaps(whole, fixed if method == "reml" else fixed[:, :0]), "noise", drop=method != "vb"
    )
    return "components", whole[keep], keep


def _named(kind: str, values: np.ndarray, keep: np.ndarray, fill: float) -> dict[str, np.ndarray]:
    if kind == "components":
        return {"weights": restore(values, keep, fill)}
    return {name: values[:, i].copy() for i, name in enumerate(NOISES[kind])}
