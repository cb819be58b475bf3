"""The GLM with a normal-gamma prior: an exact posterior and evidence (Soch and Allefeld 2018)."""

from dataclasses import dataclass
from typing import Any, Unpack

import jax
import numpy as np

from vbjax.batch.chunks import run_chunks
from vbjax.batch.items import Source
from vbjax.batch.kernels import array_kernel
from vbjax.batch.options import BatchOptions
from vbjax.core import records, runtime
from vbjax.core.fingerprint import checksums, digest, is_bad
from vbjax.core.matrices import as_semidefinite, dense, factor, multiply, whitener
from vbjax.core.records import record, shared
from vbjax.core.status import Status
from vbjax.core.validation import as_finite, positive_integer, refuse_bad_series
from vbjax.errors import InputError
from vbjax.linear import design
from vbjax.linear.contrasts.estimate import Contrast, as_weights, make_contrast
from vbjax.results.covariance import as_key, square_root
from vbjax.results.fit import Fit, make_info, normal_quantile, warn_if_failed


@dataclass(frozen=True, eq=False)
class NormalGamma:
    """β | τ ~ N(`mean`, (τ `precision`)⁻¹), and the noise precision τ ~ Gamma(`shape`, `rate`).

    `mean` and `rate` may have a first axis of voxels, as a posterior's do. A scalar `precision`
    multiplies the identity.
    """

    mean: Any
    precision: Any
    shape: Any
    rate: Any


@record
class StudentCovariance:
    """cov(β) = `rate` / (`shape` - 1) times `inverse`, the inverse of the posterior `precision`."""

    precision: np.ndarray = shared()
    inverse: np.ndarray = shared()
    shape: Any = shared()
    rate: np.ndarray

    def between(self, first: str, second: str) -> np.ndarray:
        return np.multiply.outer(self.variance, self.inverse)

    @property
    def variance(self) -> np.ndarray:
        """The posterior mean of the noise variance, which is infinite for too few scans."""
        return self.rate * (1 / (self.shape - 1) if self.shape > 1 else np.inf)


@record
class ConjugateFit(Fit):
    """A `Fit` of `mean["beta"]` whose intervals, draws and contrasts follow Student's t."""

    _covariance: StudentCovariance

    @property
    def posterior(self) -> NormalGamma:
        """The posterior, which can serve as the prior for more data."""
        own = self._covariance
        return NormalGamma(self.mean["beta"], own.precision, own.shape, own.rate)

    @property
    def log_evidence(self) -> Any:
        """The exact log evidence. An improper prior has none, and gives NaN."""
        return self.free_energy

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The central credible interval of each coefficient, as (lower, upper)."""
        from scipy.special import ndtr, stdtrit

        own, mean = self._covariance, self.mean["beta"]
        scale = np.sqrt(np.multiply.outer(own.rate / own.shape, np.diagonal(own.inverse)))
        half = scale * stdtrit(2 * own.shape, ndtr(normal_quantile(level)))
        return {"beta": (mean - half, mean + half)}

    def sample(self, key: Any, n: int = 1) -> dict[str, Any]:
        """`n` draws of β, on the axis after any batch axis. `key` may be a seed."""
        own, size = self._covariance, (*self._batch_shape, positive_integer(n, "n"))
        with runtime.precision():
            first, second = jax.random.split(as_key(key))
            white = jax.random.normal(first, (*size, len(own.inverse))) @ square_root(own.inverse).T
            variance = np.expand_dims(own.rate, -1) / np.asarray(
                jax.random.gamma(second, own.shape, size)
            )
        return {
            "beta": self.mean["beta"][..., None, :]
            + np.sqrt(variance)[..., None] * np.asarray(white)
        }

    def contrast(self, weights: Any, *, alternative: str = "two-sided") -> Contrast:
        """As `GlmFit.contrast`, from the posterior. `sd` is the scale of the t distribution."""
        own = self._covariance
        rows = as_weights(weights, np.eye(len(own.inverse)), self.info["labels"].get("beta"))
        cov = np.multiply.outer(
            own.rate / own.shape, rows.independent @ own.inverse @ rows.independent.T
        )
        dof = 2 * float(own.shape)
        return make_contrast(
            rows, self.mean["beta"], cov, dof, self.converged, alternative, _posterior_dof=dof
        )


def conjugate_glm(
    Y: Any,
    X: Any,
    V: Any = None,
    *,
    prior: NormalGamma | None = None,
    **options: Unpack[BatchOptions],
) -> ConjugateFit:
    """Fit y = Xβ + ε with ε ~ N(0, V/τ) to each voxel, in closed form.

    Args:
        Y, X: As in `vbjax.fit_glm`.
        V: The noise covariance up to scale, or its diagonal. The default is the identity.
        prior: The default has zero precision, shape and rate, so it gives no evidence.
        options: `chunk_size`, `threads` and `progress`, as in `vbjax.fit_batch`.

    Examples:
        >>> fit = conjugate_glm([1.0, 2.0, 5.0], np.ones(3), prior=NormalGamma(0, 1, 1, 1))
        >>> print(fit.posterior.mean.round(8), fit.posterior.shape, fit.posterior.rate.round(8))
        [2.] 2.5 8.0
    """
    from scipy.special import gammaln

    X, labels = design.as_design(X)
    (scans, size), (source, single) = X.shape, design.as_voxels(Y, X)
    if single:
        refuse_bad_series(source.read(0, 1)[0], "Y")
    means, precision, shape, rates = _read_prior(
        prior or NormalGamma(0, 0, 0, 0), size, len(source)
    )
    white, log_det = whitener(np.ones(scans) if V is None else as_semidefinite(V, "V", scans), "V")
    # The prior is as good as further scans, which makes the posterior a least-squares problem.
    root, whitened = factor(precision), multiply(white, X)
    basis = design.flat_basis(np.vstack([whitened, root.T]))
    if len(basis.precision) < size or shape + scans / 2 <= 0:
        raise InputError(
            "X has deficient rank or too few scans, and the prior does not make up for it, so the "
            "posterior is improper. Give a proper prior, or use vbjax.fit_glm."
        )
    if not rates.all():
        design.residual_dof(X, size - root.shape[1])

    def update(Y: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, ...]:
        r = np.vstack([multiply(white, Y.T), root.T @ mean.T])
        coefficients = basis.columns.T @ r
        r -= basis.columns @ coefficients
        return (basis.to_beta @ coefficients).T, np.einsum("ij,ij->j", r, r) / 2, checksums(Y.T)

    beta, gained, sums = run_chunks(
        lambda: array_kernel(update, scans), [source, Source("prior", means, 0)], options
    )
    bad, final_shape = is_bad(sums), np.float64(shape + scans / 2)
    beta[bad], rate, evidence = (
        np.nan,
        np.where(bad, np.nan, rates + gained),
        np.full(len(bad), np.nan),
    )
    proper = bool(root.shape[1] == size and shape > 0 and rates.all())
    if proper:
        evidence = (
            basis.log_volume
            + (whitener(precision, "prior")[1] - log_det - scans * np.log(2 * np.pi)) / 2
        )
        evidence += (
            gammaln(final_shape)
            - gammaln(shape)
            + shape * np.log(rates)
            - final_shape * np.log(rate)
        )

    covariance = StudentCovariance(
        precision=whitened.T @ whitened + dense(precision),
        inverse=basis.to_beta @ basis.to_beta.T,
        shape=final_shape,
        rate=rate,
    )
    variance = covariance.variance
    fit = ConjugateFit(
        mean={"beta": beta},
        sd={"beta": np.sqrt(np.outer(variance, np.diagonal(covariance.inverse)))},
        free_energy=evidence,
        adjusted_free_energy=evidence,
        status=np.where(bad, Status.BAD_DATA, Status.CONVERGED).astype(np.int32),
        iterations=np.zeros(len(bad), np.int32),
        info=make_info(
            method="conjugate",
            parameters=["beta"],
            blocks=[["beta", "noise"]],
            point=[],
            labels={"beta": labels} if labels else {},
            data=digest(sums),
            design=digest(X),
            flat_prior=not proper,
        ),
        noise={"variance": variance},
        noise_sd={
            "variance": variance * ((final_shape - 2) ** -0.5 if final_shape > 2 else np.inf)
        },
        _covariance=covariance,
    )
    return warn_if_failed(records.map_items(lambda array: array[0, ...], fit) if single else fit)


def _read_prior(
    prior: NormalGamma, size: int, voxels: int
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    if not isinstance(prior, NormalGamma):
        raise InputError(f"prior must be a vbjax.NormalGamma, not {type(prior).__name__}.")
    given = {name: as_finite(value, f"The prior's {name}") for name, value in vars(prior).items()}
    allowed: Any = {"mean": [(), (size,), (voxels, size)], "shape": [()], "rate": [(), (voxels,)]}
    for name, shapes in allowed.items():
        if given[name].shape not in shapes:
            raise InputError(
                f"The prior's {name} has shape {given[name].shape}. Give one of {shapes}."
            )
    if (given["rate"] < 0).any() or given["shape"] < -size / 2:
        raise InputError("The prior's shape or rate is negative. Give zero or more.")
    precision = (
        given["precision"] * np.ones(size) if given["precision"].ndim == 0 else given["precision"]
    )
    return (
        np.broadcast_to(given["mean"], (voxels, size)),
        as_semidefinite(precision, "The prior's precision", size),
        float(given["shape"]),
        np.broadcast_to(given["rate"], voxels),
    )
