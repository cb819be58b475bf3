"""`reml`: one set of covariance weights for many realisations."""

from typing import Any

import numpy as np

from vbjax.core.fingerprint import checksums, digest
from vbjax.core.layout import make_layout
from vbjax.core.matrices import (
    as_components,
    as_semidefinite,
    factor,
    multiply,
    stacked,
    whitener,
)
from vbjax.core.validation import as_finite, positive_integer
from vbjax.engine.options import MAX_ITERATIONS, Settings
from vbjax.errors import InputError
from vbjax.linear import design
from vbjax.linear.variance.problem import Mixed, Weights, compress, estimate_weights
from vbjax.results.covariance import BlockCovariance
from vbjax.results.fit import Fit, make_info, warn_if_failed


def reml(
    Y: Any,
    components: Any,
    X: Any = None,
    *,
    count: int | None = None,
    correlation: Any = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """Find w ≥ 0 for columns y ~ N(Xβ, Σ wᵢQᵢ), each with its own β (Friston et al. 2007, A4.39).

    The weights are in `noise["weights"]`, and their covariance in `cov("weights")`.

    Args:
        Y: Scans, or scans by realisations. With `count`, the matrix Y Yᵀ in their place.
        components: The Qᵢ, each a matrix or a diagonal.
        X: The fixed effects, if there are any.
        count: The number of realisations that Y Yᵀ sums.
        correlation: A known correlation between the realisations.

    Examples:
        >>> reml([1.0, 2.0, 3.0], [np.eye(3)], np.ones(3)).noise["weights"].round(6)
        array([1.])
    """
    settings = Settings(tolerance=tolerance, max_iterations=max_iterations)
    X, _ = design.as_design(np.zeros((len(Y), 0)) if X is None else X)
    Y = given = as_realisations(Y, X)
    basis, log_det = design.flat_basis(X), 0.0
    dof = design.residual_dof(X, len(basis.precision))
    if count is not None and correlation is not None:
        raise InputError("With count, Y is a second moment. Give Y V⁻¹ Yᵀ, and drop correlation.")
    if correlation is not None:
        root, log_det = whitener(
            as_semidefinite(correlation, "correlation", Y.shape[1]), "correlation"
        )
        Y = multiply(root, Y.T).T
    realisations = Y.shape[1] if count is None else positive_integer(count, "count")
    Y = Y if count is None else factor(as_semidefinite(Y, "With count, Y", len(X)))
    listed = as_components(components, "components", len(X))
    if not listed:
        raise InputError("components is empty. Give at least one, such as the identity.")
    Q = stacked(listed)
    whitener(np.sum([q / q.max() for q in Q], axis=0), "The sum of the components")

    found = weigh(Y, Q, settings, basis.columns, realisations)
    layout = make_layout({"weights": found.values.shape}, (), "weights")
    fields = shared_fields(found, realisations * basis.log_volume - dof * log_det / 2)
    info = make_info(
        method="reml",
        parameters=["weights"],
        blocks=[],
        point=["weights"],
        data=digest(checksums(given)),
        design=digest(X),
        flat_prior=bool(X.any()),
    )
    covariance = BlockCovariance(layout=layout, matrices=(found.cov,))
    return warn_if_failed(
        Fit(
            mean=dict(fields["noise"]),
            sd=dict(fields["noise_sd"]),
            info=info,
            _covariance=covariance,
            **fields,
        )
    )


def weigh(
    Y: np.ndarray, Q: np.ndarray, settings: Settings, fixed: Any = None, count: int | None = None
) -> Weights:
    """The weights of the stacked `Q`, for checked data and orthonormal `fixed` effects."""
    no_effects = np.zeros((len(Y), 0)), np.zeros((0, 0)), np.zeros(0)
    fixed, count = no_effects[0] if fixed is None else fixed, count or Y.shape[1]
    model = Mixed(Q, 0 * Q[0], *no_effects, fixed, compress(Y, fixed), float(count))
    return estimate_weights(model, settings)


def as_realisations(Y: Any, X: np.ndarray) -> np.ndarray:
    """Finite data, scans by realisations."""
    source, _ = design.as_voxels(as_finite(Y, "Y"), X)
    if not len(source):
        raise InputError(f"Y has shape {source.array.shape}. Give at least one column.")
    return source.array


def shared_fields(found: Weights, constant: float) -> dict[str, Any]:
    """The fields of a `Fit` that describe the weights. `constant` is added to the free energies."""
    return {
        "free_energy": np.asarray(found.free_energy + constant),
        "adjusted_free_energy": np.asarray(found.adjusted_free_energy + constant),
        "status": np.asarray(found.status, np.int32),
        "iterations": np.asarray(found.iterations, np.int32),
        "noise": {"weights": found.values},
        "noise_sd": {"weights": np.sqrt(np.diagonal(found.cov))},
    }
