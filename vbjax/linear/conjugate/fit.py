"""`conjugate_glm`: the exact posterior and evidence of a GLM with a normal-gamma prior.

The prior on β is as good as further scans, whose design is a root of its precision. So the
posterior is a least-squares problem, and all voxels share its decomposition.
"""

from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
from jaxtyping import Float, Shaped, UInt64
from numpy.typing import ArrayLike

from vbjax.batch.chunks import run_chunks
from vbjax.batch.items import Sliceable, Source
from vbjax.batch.kernels import array_kernel
from vbjax.batch.options import BatchOptions
from vbjax.core import records
from vbjax.core.fingerprint import checksums, digest, is_bad_series
from vbjax.core.matrices import as_semidefinite, dense, multiply, whitener
from vbjax.core.status import Status
from vbjax.core.validation import refuse_bad_series
from vbjax.errors import InputError
from vbjax.linear import design
from vbjax.linear.conjugate.prior import CheckedPrior, NormalGamma, check_prior
from vbjax.linear.conjugate.result import ConjugateFit, StudentCovariance
from vbjax.results.builder import build_fit
from vbjax.results.fit import warn_if_failed
from vbjax.results.info import FitInfo


class _Model(NamedTuple):
    """What is known before the data are read.

    Attributes:
        X: The design.
        prior: The prior.
        whitening: W, with W V Wᵀ = I for the noise covariance V.
        noise_log_det: ln|V|.
        basis: That of the whitened design, with the prior's rows below it.
        precision: The posterior precision of β for a noise variance of 1.
        shape: The posterior shape of the noise precision.
    """

    X: Float[np.ndarray, "scans regressors"]
    prior: CheckedPrior
    whitening: Float[np.ndarray, "scans ..."]
    noise_log_det: float
    basis: design.Basis
    precision: Float[np.ndarray, "regressors regressors"]
    shape: np.float64


class _Update(NamedTuple):
    """What the data give: the posterior mean, what they add to the rate, and their checksums."""

    beta: Float[np.ndarray, "voxels regressors"]
    added_rate: Float[np.ndarray, " voxels"]
    checksums: UInt64[np.ndarray, "voxels 3"]


def conjugate_glm(
    Y: ArrayLike | Sliceable,
    X: ArrayLike,
    V: ArrayLike | None = None,
    *,
    prior: NormalGamma | None = None,
    **options: Unpack[BatchOptions],
) -> ConjugateFit:
    """Fit y = Xβ + ε with ε ~ N(0, V/τ) to each voxel, in closed form.

    Args:
        Y: Scans by voxels, or a single series, as in `vbjax.fit_glm`.
        X: The design, as scans by regressors. A data frame gives the regressors names.
        V: The noise covariance up to scale, or its diagonal. The default is the identity.
        prior: A `vbjax.NormalGamma`. The default has zero precision, shape and rate, so it gives
            no evidence.
        **options: `chunk_size`, `threads` and `progress`, as in `vbjax.fit_batch`.

    Returns:
        The posterior and the log evidence, with the voxels first. A voxel whose data are constant
        or not finite has NaN and the status BAD_DATA.

    Raises:
        InputError: If the shapes disagree, V is not positive definite, the posterior would be
            improper, or a single series is constant or not finite.

    References:
        Soch and Allefeld (2018).

    Examples:
        >>> import numpy as np
        >>> import vbjax as vb
        >>> fit = vb.conjugate_glm([1.0, 2.0, 5.0], np.ones(3), prior=vb.NormalGamma(0, 1, 1, 1))
        >>> print(fit.posterior.mean.round(8), fit.posterior.shape, fit.posterior.rate.round(8))
        [2.] 2.5 8.0
    """
    X, labels = design.as_design(X)
    source, is_single = design.as_voxels(Y, X)
    if is_single:
        refuse_bad_series(np.asarray(source.read(0, 1)[0]), "Y")
    model = _make_model(X, V, check_prior(prior, regressors=X.shape[1], voxels=len(source)))

    kernel = array_kernel(partial(_update, model), len(X))
    prior_means = Source("prior", model.prior.mean, axis=0)
    update = run_chunks(lambda: kernel, [source, prior_means], options)

    fit = _build_result(model, update, labels)
    if is_single:
        fit = records.map_items(lambda array: array[0, ...], fit)
    return warn_if_failed(fit)


def _make_model(
    X: Float[np.ndarray, "scans regressors"], V: ArrayLike | None, prior: CheckedPrior
) -> _Model:
    """Decompose the design, and refuse one that leaves the posterior improper."""
    scans, regressors = X.shape
    V = np.ones(scans) if V is None else as_semidefinite(V, "V", scans)
    whitening, noise_log_det = whitener(V, "V")
    whitened = multiply(whitening, X)
    basis = design.flat_basis(np.vstack([whitened, prior.root.T]))
    shape = np.float64(prior.shape + scans / 2)
    if basis.rank < regressors or shape <= 0:
        raise InputError(
            "X has deficient rank or too few scans, and the prior does not make up for it, so the "
            "posterior is improper. Give a proper prior, or use vbjax.fit_glm."
        )
    if not prior.rate.all():
        # The posterior rate then comes from the residuals alone, so there must be some.
        design.residual_dof(X, prior.flat_directions)
    precision = whitened.T @ whitened + dense(prior.precision)
    return _Model(X, prior, whitening, noise_log_det, basis, precision, shape)


def _update(
    model: _Model,
    block: Shaped[np.ndarray, "voxels scans"],
    prior_mean: Float[np.ndarray, "voxels regressors"],
) -> _Update:
    """Solve the least-squares problem for a block of voxels."""
    # Checksums read the bits of floats, and the data may be integers.
    Y = np.asarray(block, float).T
    U = model.basis.columns
    residuals = np.vstack([multiply(model.whitening, Y), model.prior.root.T @ prior_mean.T])
    coefficients = U.T @ residuals
    # A difference of sums of squares would lose its digits for data with a large offset.
    residuals -= U @ coefficients
    return _Update(
        beta=(model.basis.to_beta @ coefficients).T,
        added_rate=np.einsum("ij,ij->j", residuals, residuals) / 2,
        checksums=checksums(Y),
    )


def _log_evidence(
    model: _Model, rate: Float[np.ndarray, " voxels"]
) -> Float[np.ndarray, " voxels"]:
    """Return the log evidence, given the posterior `rate`. It is NaN for an improper prior."""
    from scipy.special import gammaln

    prior = model.prior
    if not prior.is_proper:
        return np.full(len(rate), np.nan)
    _, prior_log_det = whitener(prior.precision, "prior")
    normalisers = prior_log_det - model.noise_log_det - len(model.X) * np.log(2 * np.pi)
    # The basis's log volume is -½ ln of the posterior precision's determinant.
    of_normal = model.basis.log_volume + normalisers / 2
    of_gamma = (
        gammaln(model.shape)
        - gammaln(prior.shape)
        + prior.shape * np.log(prior.rate)
        - model.shape * np.log(rate)
    )
    return of_normal + of_gamma


def _build_result(model: _Model, update: _Update, labels: list[str] | None) -> ConjugateFit:
    """Return the fit of all voxels, with NaN at the bad ones."""
    bad = is_bad_series(update.checksums)
    update.beta[bad] = np.nan
    rate = np.where(bad, np.nan, model.prior.rate + update.added_rate)
    inverse = model.basis.to_beta @ model.basis.to_beta.T
    covariance = StudentCovariance(
        precision=model.precision, inverse=inverse, shape=model.shape, rate=rate
    )
    variance = covariance.variance
    info = FitInfo(
        method="conjugate",
        parameters=["beta"],
        blocks=[["beta", "noise"]],
        point=[],
        labels={"beta": labels} if labels else {},
        data=digest(update.checksums),
        design=digest(model.X),
        flat_prior=not model.prior.is_proper,
    )
    return build_fit(
        ConjugateFit,
        info,
        mean={"beta": update.beta},
        sd={"beta": np.sqrt(np.outer(variance, np.diagonal(inverse)))},
        covariance=covariance,
        free_energy=_log_evidence(model, rate),
        status=np.where(bad, Status.BAD_DATA, Status.CONVERGED),
        iterations=np.zeros(len(bad), np.int32),
        noise={"variance": variance},
        noise_sd={"variance": covariance.variance_sd},
    )
