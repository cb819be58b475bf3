"""`reml`, which estimates one set of covariance weights from many realisations."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from vbjax.core.fingerprint import checksums, digest
from vbjax.core.layout import make_layout
from vbjax.core.matrices import (
    as_components,
    as_semidefinite,
    low_rank_root,
    multiply,
    stacked,
    whitener,
)
from vbjax.core.validation import as_finite, positive_integer
from vbjax.engine.options import MAX_ITERATIONS, Settings
from vbjax.errors import InputError
from vbjax.linear import design
from vbjax.linear.identifiability import refuse_singular_sum
from vbjax.linear.variance.likelihood import MixedModel, compress
from vbjax.linear.variance.problem import Weights, estimate_weights
from vbjax.results.builder import build_fit
from vbjax.results.covariance import BlockCovariance
from vbjax.results.fit import Fit, warn_if_failed
from vbjax.results.info import FitInfo


def reml(
    Y: ArrayLike,
    components: Sequence[ArrayLike] | ArrayLike,
    X: ArrayLike | None = None,
    *,
    count: int | None = None,
    correlation: ArrayLike | None = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """Estimate the weights w ≥ 0 for columns y ~ N(Xβ, Σ wᵢQᵢ) by restricted maximum likelihood.

    All columns share the weights, and each has its own β under a flat prior.

    Args:
        Y: Scans, or scans by realisations. With `count`, the matrix Y Yᵀ in their place.
        components: The Qᵢ, each a matrix or a diagonal. One that the data cannot tell from the
            others is held at zero, with a warning.
        X: The fixed effects, as scans by regressors, if there are any.
        count: The number of realisations that Y Yᵀ sums.
        correlation: A known correlation between the realisations. It excludes `count`.
        tolerance: When to stop, as in `vbjax.fit`.
        max_iterations: The most sweeps that the fit may take.

    Returns:
        A `Fit` with the weights in `noise["weights"]` and their covariance in `cov("weights")`.
        Its `free_energy` is the restricted log likelihood.

    Raises:
        InputError: If the shapes disagree, a value is not finite, a component is not positive
            semi-definite, the sum of the components is singular, or X leaves no residuals.

    References:
        Friston et al. (2007), A4.39.

    Examples:
        With one component and a constant, the weight is the unbiased sample variance.

        >>> import numpy as np
        >>> import vbjax as vb
        >>> vb.reml([1.0, 2.0, 3.0], [np.eye(3)], np.ones(3)).noise["weights"].round(6)
        array([1.])
    """
    settings = Settings(tolerance=tolerance, max_iterations=max_iterations)
    Y = as_finite(Y, "Y")
    if X is None:
        X = np.zeros((len(np.atleast_1d(Y)), 0))
    X, _ = design.as_design(X)
    Y = as_realisations(Y, X)
    basis = design.flat_basis(X)
    dof = design.residual_dof(X, basis.rank)
    moment = _second_moment(Y, count, correlation)
    Q = _stack_components(components, scans=len(X))

    found = estimate_component_weights(moment.root, Q, settings, basis.columns, moment.realisations)

    # The fit saw orthonormal fixed effects and independent realisations. These are the log
    # Jacobians of the two changes.
    constant = moment.realisations * basis.log_volume - dof * moment.correlation_log_det / 2
    fields = weight_fields(found, constant)
    info = FitInfo(
        method="reml",
        parameters=["weights"],
        blocks=[],
        point=["weights"],
        data=digest(checksums(Y)),
        design=digest(X),
        flat_prior=bool(X.any()),
    )
    layout = make_layout({"weights": found.values.shape}, (), "weights")
    fit = build_fit(
        Fit,
        info,
        mean=dict(fields["noise"]),
        sd=dict(fields["noise_sd"]),
        covariance=BlockCovariance(layout=layout, matrices=(found.cov,)),
        **fields,
    )
    return warn_if_failed(fit)


class _SecondMoment(NamedTuple):
    """A `root` of the sum of y yᵀ over so many independent `realisations`."""

    root: Float[np.ndarray, "scans columns"]
    realisations: int
    correlation_log_det: float = 0.0


def _second_moment(
    Y: Float[np.ndarray, "scans columns"], count: int | None, correlation: ArrayLike | None
) -> _SecondMoment:
    """Bring the three ways to give the data into one."""
    scans, columns = Y.shape
    if count is not None and correlation is not None:
        raise InputError("With count, Y is a second moment. Give Y V⁻¹ Yᵀ, and drop correlation.")
    if count is not None:
        realisations = positive_integer(count, "count")
        return _SecondMoment(
            low_rank_root(as_semidefinite(Y, "With count, Y", scans)), realisations
        )
    if correlation is not None:
        V = as_semidefinite(correlation, "correlation", columns)
        whitening, log_det = whitener(V, "correlation")
        return _SecondMoment(multiply(whitening, Y.T).T, columns, log_det)
    return _SecondMoment(Y, columns)


def _stack_components(components: object, scans: int) -> Float[np.ndarray, "components scans ..."]:
    """Check a user's components, and stack them."""
    listed = as_components(components, "components", scans)
    if not listed:
        raise InputError("components is empty. Give at least one, such as the identity.")
    Q = stacked(listed)
    refuse_singular_sum(Q, "The sum of the components")
    return Q


def estimate_component_weights(
    Y: Float[np.ndarray, "scans columns"],
    Q: Float[np.ndarray, "components scans ..."],
    settings: Settings,
    fixed: Float[np.ndarray, "scans rank"] | None = None,
    count: int | None = None,
) -> Weights:
    """Estimate the weights of the stacked components `Q`, from data that are checked already.

    The `fixed` effects are orthonormal. Y Yᵀ sums `count` realisations, by default its columns.
    """
    scans, columns = Y.shape
    if fixed is None:
        fixed = np.zeros((scans, 0))
    model = MixedModel(
        components=Q,
        known=np.zeros(Q.shape[1:]),
        effects=np.zeros((scans, 0)),
        membership=np.zeros((0, 0)),
        known_variances=np.zeros(0),
        fixed=fixed,
        data=compress(Y, fixed),
        realisations=float(columns if count is None else count),
    )
    # A warning passes this function and the public one that called it.
    return estimate_weights(model, settings, stacklevel=4)


def as_realisations(
    Y: Float[np.ndarray, "..."], X: Float[np.ndarray, "scans regressors"]
) -> Float[np.ndarray, "scans realisations"]:
    """Return finite data as scans by realisations, if their shape suits the design."""
    source, _ = design.as_voxels(Y, X)
    if not len(source):
        raise InputError(f"Y has shape {source.array.shape}. Give at least one column.")
    return np.asarray(source.array)


class WeightFields(TypedDict):
    """The arguments of `build_fit` that follow from the weights alone."""

    free_energy: Float[np.ndarray, ""]
    adjusted_free_energy: Float[np.ndarray, ""]
    status: Int[np.ndarray, ""]
    iterations: Int[np.ndarray, ""]
    noise: dict[str, Float[np.ndarray, " weights"]]
    noise_sd: dict[str, Float[np.ndarray, " weights"]]


def weight_fields(found: Weights, constant: float) -> WeightFields:
    """Return the fields of a `Fit` that describe the weights.

    `constant` is added to both free energies.
    """
    return WeightFields(
        free_energy=np.asarray(found.free_energy + constant),
        adjusted_free_energy=np.asarray(found.adjusted_free_energy + constant),
        status=np.asarray(found.status, np.int32),
        iterations=np.asarray(found.iterations, np.int32),
        noise={"weights": found.values},
        noise_sd={"weights": np.sqrt(np.diagonal(found.cov))},
    )
