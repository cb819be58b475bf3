"""`fit_peb`: a linear model of subjects' posteriors (Friston et al. 2016).

Each posterior divided by its prior is a Gaussian likelihood. In coordinates z where that prior is
standard normal, subject i has zᵢ = Bᵀxᵢ + sεᵢ. Both zᵢ and B integrate out in closed form, which
leaves the loop the log precisions γ of the between-subject SDs s.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal

from vbjax.core import runtime
from vbjax.core.fingerprint import digest
from vbjax.core.layout import make_layout, split
from vbjax.core.matrices import dense, whitener
from vbjax.core.records import record
from vbjax.core.small_linalg import inverse_and_log_det
from vbjax.energy.single import fit as fit_energy
from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.linear.design import as_design, flat_basis
from vbjax.models.dcm.result import DcmFit, sign_probability
from vbjax.priors.families import coordinates
from vbjax.priors.normal import Normal, moments
from vbjax.results.covariance import BlockCovariance
from vbjax.results.fit import Fit, as_single, make_info
from vbjax.results.summary import labels_of
from vbjax.selection.averaging import average_reductions
from vbjax.tracing.jit import compiled

BETWEEN = 0.25
"""The between-subject SD that is expected, as a share of the first-level prior's."""


@record
class PebFit(Fit):
    """A `Fit` of group effects: `mean[name][k]` is that of column k of the design.

    `noise["variance"]` holds the between-subject variance of each entry, flattened and joined.

    Attributes:
        included: For each subject, whether the first-level fit could be used.
        inclusion: After `prune`, the probability that each effect is present.
    """

    included: np.ndarray
    inclusion: dict[str, Any] | None = None
    _prior: tuple[np.ndarray, np.ndarray]

    @property
    def posterior(self) -> Normal:
        """All the effects, flattened and joined, for `vbjax.reduce_model`."""
        means = [self.mean[name].ravel() for name in self.info["parameters"]]
        return Normal(np.concatenate(means), cov=self.cov())

    @property
    def prior(self) -> Normal:
        """The prior of the same vector."""
        return Normal(self._prior[0], cov=self._prior[1])

    @property
    def probability(self) -> dict[str, Any]:
        """For each effect, the probability of its mean's sign; 0 if it is absent."""
        return sign_probability(self, self.mean)

    def prune(self) -> "PebFit":
        """Switch off the effects that the evidence does not need, and average over the doubtful.

        The free energy becomes that of the best reduced model.
        """
        if self.inclusion is not None or not self.converged:
            raise InputError("Only a full group model that has converged can be pruned.")
        free = self.prior.sd > 0
        found = average_reductions(
            *(
                Normal(p.mean[free], cov=p.cov[np.ix_(free, free)])
                for p in (self.posterior, self.prior)
            )
        )
        back, F = np.eye(len(free))[:, free], self.free_energy + found.delta_free_energy
        mean = np.where(free, back @ found.posterior.mean, self.prior.mean)
        shapes = {name: self.mean[name].shape for name in self.info["parameters"]}
        return dataclasses.replace(
            self,
            **_gaussian(shapes, mean, back @ found.posterior.cov @ back.T),
            inclusion=make_layout(shapes, (), ()).unflatten([back @ found.inclusion]),
            free_energy=F,
            adjusted_free_energy=F,
        )


def fit_peb(
    fits: Fit | Sequence[Fit],
    X: Any = None,
    *,
    parameters: str | Sequence[str] | None = None,
    prior: Mapping[str, Any] | None = None,
    hyperprior: Normal | None = None,
) -> PebFit:
    """Explain subjects' parameters by a design, with each subject's posterior covariance.

    Args:
        fits: A batch or a list of fits. Those that failed are left out, with a warning.
        X: Subjects by columns, with a constant; by default that alone. Centre the covariates to
            make the constant's effect the group's mean. A data frame names the columns.
        parameters: Those to model. The default is A, B and C of a DCM, or all of `prior`.
        prior: The priors of the first level, such as `model.prior`. A DCM's fit knows its own.
        hyperprior: On the log of each between-subject precision over 16 times the prior's. The
            default is Normal(0, 1/4) for a DCM, as in SPM, and otherwise Normal(0, 4).
    """
    each = _subjects(fits)
    is_dcm = isinstance(each[0], DcmFit)
    names, centre, root = _first_level(each, parameters, prior)
    X, columns, included = _design(X, each)
    used = [
        getattr(fit, "unconstrained", fit) for fit, ok in zip(each, included, strict=True) if ok
    ]

    size = np.sqrt(np.mean(X**2, 0))
    hyper = moments(hyperprior or Normal(0, 0.25 if is_dcm else 4), "hyperprior", root.shape[1:])
    whitener(hyper[1], "hyperprior")
    data = (X / size, *_likelihoods(used, names, centre, root), (hyper[0], dense(hyper[1])))
    found = fit_energy(_energy, {"gamma": hyper[0]}, data, check=False)
    with runtime.precision():
        _, effects, cov = map(np.asarray, compiled(_given)(found.mean["gamma"], data))

    # From the design's columns by z to each parameter's columns by entries.
    shapes = {name: (X.shape[1], *np.shape(used[0].mean[name])) for name in names}
    sizes = [np.size(used[0].mean[name]) for name in names]
    level = (basis := flat_basis(X)).to_beta @ basis.columns.sum(0)
    start = np.concatenate([np.kron(level, part) for part in split(centre, sizes)])
    back = np.vstack([np.kron(np.diag(1 / size), part.T) for part in split(root.T, sizes)])
    variances = root**2 * BETWEEN**2 * np.exp(-found.mean["gamma"])
    entries = {name: labels_of(each[0], name, np.shape(used[0].mean[name])) for name in names}
    labels = {k: [f"{c}: {e}" if e else c for c in columns for e in v] for k, v in entries.items()}
    labels["variance"] = [f"{name} {e}".strip() for name in names for e in entries[name]]
    F = found.free_energy + sum(fit.adjusted_free_energy for fit in used)
    return as_single(
        PebFit(
            **_gaussian(shapes, start + back @ effects, back @ cov @ back.T),
            free_energy=F,
            adjusted_free_energy=F,
            status=found.status,
            iterations=found.iterations,
            info=make_info(
                method="peb",
                parameters=names,
                blocks=[names, ["noise"]],
                point=[],
                labels=labels,
                columns=columns,
                data=digest(*(fit.info.get("data") or "" for fit in used), included),
                design=digest(X),
                flat_prior=False,
            ),
            noise={"variance": variances.sum(1)},
            noise_sd={"variance": np.sqrt(np.sum(variances @ found.cov() * variances, 1))},
            included=included,
            _prior=(start, back @ back.T),
        )
    )


def _energy(params: dict[str, Any], data: Any) -> Any:
    return _given(params["gamma"], data)[0] + multivariate_normal.logpdf(params["gamma"], *data[-1])


def _given(gamma: Any, data: Any) -> tuple[Any, Any, Any]:
    """ln p(data | γ) less the subjects' own evidences, and the mean and covariance of B."""
    X, means, precisions, constants, _ = data
    s, identity = BETWEEN * jnp.exp(-gamma / 2), jnp.eye(len(gamma))

    def subject(m: Any, precision: Any) -> tuple[Any, Any, Any]:
        """The log likelihood of Bᵀx, a quadratic: its value, slope and precision at zero."""
        inverse, log_det = inverse_and_log_det(identity + precision * jnp.outer(s, s))
        spread, pull = (identity - inverse) / jnp.outer(s, s), inverse @ (s * m) / s
        value = (s**2 * m) @ pull - log_det - m @ spread @ m - 2 * pull @ m
        return value / 2, pull + spread @ m, spread

    values, slopes, spreads = jax.vmap(subject)(means, precisions)
    slope = (X.T @ slopes).ravel()
    precision = jnp.einsum("ik,il,iab->kalb", X, X, spreads).reshape(len(slope), -1)
    cov, log_det = inverse_and_log_det(jnp.eye(len(slope)) + precision)
    return jnp.sum(constants + values) + (slope @ cov @ slope - log_det) / 2, cov @ slope, cov


def _likelihoods(
    fits: list[Fit], names: list[str], centre: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each posterior's mean m in z, its precision less the prior's, and ln q(m) - ln p(m)."""
    unit = np.linalg.norm(root, axis=1) + ~root.any(1)
    to_z = np.linalg.pinv(root / unit[:, None]) / unit
    flat = np.array([np.concatenate([np.ravel(fit.mean[k]) for k in names]) for fit in fits])
    means, covs = (flat - centre) @ to_z.T, to_z @ np.array([f.cov(*names) for f in fits]) @ to_z.T
    values = np.linalg.eigvalsh(covs)
    moved = np.abs(flat - centre - means @ root.T) > 1e-6 * (unit + np.abs(flat))
    if moved.any() or not ((values > 0) & (values < 4)).all():
        raise InputError(
            "Some posterior is much wider than the prior, or they fix different entries. Give the "
            "prior under which every subject was fitted."
        )
    constants = (np.sum(means**2, 1) - np.log(values).sum(1)) / 2
    return means, np.linalg.inv(covs) - np.eye(len(to_z)), constants


def _first_level(
    fits: Sequence[Fit], parameters: Any, prior: Mapping[str, Any] | None
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The parameters' names, their prior mean, and the root of their prior covariance."""
    from scipy.linalg import block_diag

    first = fits[0]
    if isinstance(first, DcmFit):
        if prior is not None:
            raise InputError("A DCM's fit knows its own prior. Drop prior.")
        if len({digest(*jax.tree.leaves(getattr(fit, "_prior", ()))) for fit in fits}) > 1:
            raise InputError("The subjects were fitted with different networks. Fit one to all.")
        prior, parameters = first.prior, parameters or list("ABC")
    if not isinstance(prior, Mapping):
        raise InputError("Give the priors of the first level by name, as prior=model.prior.")
    names = (
        [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters or prior))
    )
    parts = []
    for name in names:
        for known in (prior, *(fit.mean for fit in fits)):
            if name not in known:
                raise unknown_name("parameter", name, known)
        own = coordinates(prior[name], f"the prior of {name!r}", np.shape(first.mean[name]))
        if own.whitener is None or name in first.info["point"]:
            raise InputError(f"{name!r} is a point or has a flat prior. Give it a Gaussian one.")
        root = own.offsets(np.eye(own.size)).T if own.root is None else own.root
        parts.append((own.mean.ravel(), root))
    root = block_diag(*(root for _, root in parts))
    if not root.size:
        raise InputError(f"The prior fixes all of {listing(names)}. Choose other parameters.")
    return names, np.concatenate([mean for mean, _ in parts]), root


def _design(X: Any, fits: Sequence[Fit]) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The rows of the subjects who can be used, the columns' names, and who they are."""
    X, names = (np.ones((len(fits), 1)), ["mean"]) if X is None else as_design(X)
    names = names or [f"column{i + 1}" for i in range(X.shape[1])]
    if len(X) != len(fits):
        raise InputError(f"X has shape {X.shape} for {len(fits)} subjects. Give a row for each.")
    included = np.array([fit.converged for fit in fits])
    if included.sum() < 2:
        raise InputError("Fewer than two subjects' fits can be used. See their status.")
    if not included.all():
        note = (
            f"The subjects {listing(np.flatnonzero(~included).tolist())} failed, and are left out."
        )
        warnings.warn(note, FitWarning, stacklevel=3)
    X, span = X[included], flat_basis(X[included]).columns
    if empty := [name for name, column in zip(names, X.T, strict=True) if not column.any()]:
        raise InputError(f"The column {listing(empty)} of X is zero. Remove it.")
    if not np.allclose(span @ span.sum(0), 1):
        raise InputError("X cannot make a constant, for the group's mean. Add a column of ones.")
    return X, names, included


def _gaussian(shapes: dict[str, Any], mean: np.ndarray, cov: np.ndarray) -> dict[str, Any]:
    covariance = BlockCovariance(layout=make_layout(shapes, (), ()), matrices=(cov,))
    return {
        "mean": covariance.layout.unflatten([mean]),
        "sd": covariance.sd(),
        "_covariance": covariance,
    }


def _subjects(fits: Any) -> list[Fit]:
    if isinstance(fits, Fit) and np.ndim(fits.status) == 1:
        return [fits[i] for i in range(len(fits.status))]
    if (
        isinstance(fits, list | tuple)
        and fits
        and all(np.ndim(getattr(f, "status", [])) == 0 for f in fits)
    ):
        return list(fits)
    raise InputError("fits must be a batch of subjects, or a list with one fit for each.")
