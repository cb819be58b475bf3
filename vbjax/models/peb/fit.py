"""`fit_peb`: fit the group model, and express its effects in the units of the parameters."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from vbjax.core import runtime
from vbjax.core.fingerprint import digest
from vbjax.core.layout import split
from vbjax.core.matrices import dense, whitener
from vbjax.core.types import Shape
from vbjax.energy.single import fit as fit_energy
from vbjax.errors import FitWarning, InputError, listing
from vbjax.linear.design import as_design, flat_basis
from vbjax.models.dcm.result import DcmFit
from vbjax.models.names import numbered
from vbjax.models.peb import first_level, second_level
from vbjax.models.peb.first_level import FirstLevelPrior
from vbjax.models.peb.result import PebFit, one_block
from vbjax.models.peb.second_level import GroupData
from vbjax.nonlinear.result import ModelFit
from vbjax.priors.base import AnyPrior
from vbjax.priors.normal import Normal, moments
from vbjax.results.builder import build_fit
from vbjax.results.fit import Fit, as_single
from vbjax.results.info import FitInfo
from vbjax.results.summary import labels_of
from vbjax.tracing.jit import compiled


class _GroupDesign(NamedTuple):
    """The design of the subjects who can be used.

    Attributes:
        X: Their rows of the design.
        column_names: The names of its columns.
        column_sizes: The root mean square of each column.
        included: For each of all subjects, whether they are among those.
    """

    X: Float[np.ndarray, "used columns"]
    column_names: list[str]
    column_sizes: Float[np.ndarray, " columns"]
    included: Bool[np.ndarray, " subjects"]


def fit_peb(
    fits: Fit | Sequence[Fit],
    X: ArrayLike | None = None,
    *,
    parameters: str | Sequence[str] | None = None,
    prior: Mapping[str, AnyPrior] | None = None,
    hyperprior: Normal | None = None,
) -> PebFit:
    """Explain subjects' parameters by a design, taking account of each posterior's covariance.

    This is parametric empirical Bayes. Each effect has the first level's prior, scaled by the root
    mean square of its column. A transformed parameter is modelled in the coordinates in which it
    was fitted: for a `LogNormal`, its logarithm.

    Args:
        fits: A batch or a list of fits. Those that failed are left out, with a warning.
        X: Subjects by columns, with a constant; by default that alone. Centre the covariates to
            make the constant's effect the group's mean. A data frame names the columns.
        parameters: The names of those to model. The default is A, B and C for a DCM, and otherwise
            all of `prior`.
        prior: The priors of the first level, such as `model.prior`. A DCM's fit knows its own.
        hyperprior: The prior of γ = ln(between-subject precision / (16 × the prior's precision)).
            The default is Normal(0, 1/4) for a DCM, as in SPM, and otherwise Normal(0, 4).

    Returns:
        The effect of each column of `X` on each parameter, and the between-subject variances.

    Raises:
        InputError: If fewer than two fits can be used, `X` cannot make a constant, or the subjects
            were not all fitted under this Gaussian prior.

    References:
        Friston et al. (2016).

    Examples:
        The level of six subjects, and its slope on a covariate.

        >>> import numpy as np
        >>> import vbjax as vb
        >>> model = vb.Model(lambda p: p["level"], {"level": vb.Normal(0, 4)}, vb.Normal(0, 0.1))
        >>> fits = model.fit_batch([0.8, 1.2, 1.0, 3.0, 3.2, 2.8])
        >>> X = np.column_stack([np.ones(6), [-1, -1, -1, 1, 1, 1]])
        >>> print(vb.models.fit_peb(fits, X, prior=model.prior).mean["level"].round(1))
        [2. 1.]
    """
    everyone = first_level.as_single_fits(fits)
    shared_prior = first_level.first_level_prior(everyone, parameters, prior)
    design = _as_design(X, everyone)
    used = [_gaussian(everyone[subject]) for subject in np.flatnonzero(design.included)]
    data = _group_data(used, design, shared_prior, hyperprior or _default_hyperprior(everyone[0]))

    gamma_fit = fit_energy(second_level.energy, {"gamma": data.gamma_mean}, data, check=False)
    with runtime.precision():
        given_gamma = compiled(second_level.given_gamma)(gamma_fit.mean["gamma"], data)
    effects = np.asarray(given_gamma.effects)
    effects_cov = np.asarray(given_gamma.effects_cov)

    entry_shapes = {name: np.shape(used[0].mean[name]) for name in shared_prior.names}
    prior_mean, from_z = _effects_prior(design, shared_prior, entry_shapes)
    shapes = {name: (len(design.column_names), *shape) for name, shape in entry_shapes.items()}
    covariance = one_block(shapes, from_z @ effects_cov @ from_z.T)
    variance, variance_sd = _between_subject_variance(gamma_fit, shared_prior)
    info = FitInfo(
        method="peb",
        parameters=shared_prior.names,
        blocks=[shared_prior.names, ["noise"]],
        point=[],
        labels=_labels(everyone[0], entry_shapes, design.column_names),
        columns=design.column_names,
        data=digest(*(fit.info.get("data") or "" for fit in used), design.included),
        design=digest(design.X),
        flat_prior=False,
    )
    group_fit = build_fit(
        PebFit,
        info,
        mean=covariance.layout.unflatten([prior_mean + from_z @ effects]),
        sd=covariance.sd(),
        covariance=covariance,
        # The energy leaves out the subjects' own log evidences, which do not depend on γ.
        free_energy=gamma_fit.free_energy + sum(fit.adjusted_free_energy for fit in used),
        status=gamma_fit.status,
        iterations=gamma_fit.iterations,
        noise={"variance": variance},
        noise_sd={"variance": variance_sd},
        included=design.included,
        _prior=(prior_mean, from_z @ from_z.T),
    )
    return as_single(group_fit)


def _gaussian(fit: Fit) -> Fit:
    """Return the fit in the coordinates in which its posterior and its prior are Gaussian."""
    return fit.unconstrained if isinstance(fit, ModelFit) else fit


def _default_hyperprior(fit: Fit) -> Normal:
    """Return the prior of γ: SPM's firm one for a DCM, and otherwise one that the data overrule."""
    return Normal(0, 0.25) if isinstance(fit, DcmFit) else Normal(0, 4)


def _as_design(given: ArrayLike | None, fits: Sequence[Fit]) -> _GroupDesign:
    """Check the design, and drop the rows of the subjects whose fits failed, with a warning."""
    if given is None:
        X = np.ones((len(fits), 1))
        names = ["mean"]
    else:
        X, given_names = as_design(given)
        names = given_names or numbered("column", X.shape[1])
    if len(X) != len(fits):
        raise InputError(f"X has shape {X.shape} for {len(fits)} subjects. Give a row for each.")

    included = np.array([fit.converged for fit in fits])
    if included.sum() < 2:
        raise InputError("Fewer than two subjects' fits can be used. See their status.")
    if not included.all():
        failed = listing(np.flatnonzero(~included).tolist())
        warnings.warn(f"The subjects {failed} failed, and are left out.", FitWarning, stacklevel=3)
    X = X[included]

    empty = [name for name, column in zip(names, X.T, strict=True) if not column.any()]
    if empty:
        raise InputError(f"The column {listing(empty)} of X is zero. Remove it.")
    basis = flat_basis(X).columns
    fitted_constant = basis @ basis.sum(axis=0)
    if not np.allclose(fitted_constant, 1):
        raise InputError("X cannot make a constant, for the group's mean. Add a column of ones.")
    column_sizes = np.sqrt(np.mean(X**2, axis=0))
    return _GroupDesign(X=X, column_names=names, column_sizes=column_sizes, included=included)


def _group_data(
    fits: Sequence[Fit], design: _GroupDesign, prior: FirstLevelPrior, hyperprior: Normal
) -> GroupData:
    """Check the hyperprior, and gather what the energy needs."""
    _, z_count = prior.root.shape
    gamma_mean, gamma_cov = moments(hyperprior, "hyperprior", (z_count,))
    whitener(gamma_cov, "hyperprior")  # This refuses a singular one, which has no density.
    return GroupData(
        X=design.X / design.column_sizes,
        likelihoods=first_level.likelihoods(fits, prior),
        gamma_mean=gamma_mean,
        gamma_cov=dense(gamma_cov),
    )


def _effects_prior(
    design: _GroupDesign, prior: FirstLevelPrior, entry_shapes: Mapping[str, Shape]
) -> tuple[Float[np.ndarray, " effects"], Float[np.ndarray, "effects standardised"]]:
    """Return the prior mean of the effects, and the matrix that maps B to their offsets from it.

    B is ordered as columns by z. The effects are ordered by parameter, and then as columns by that
    parameter's entries.
    """
    sizes = [math.prod(shape) for shape in entry_shapes.values()]
    # With these weights the columns make a constant, so that every subject gets the prior mean.
    basis = flat_basis(design.X)
    constant_weights = basis.to_beta @ basis.columns.sum(axis=0)
    means = [np.kron(constant_weights, mean) for mean in split(prior.mean, sizes)]
    per_unit_of_column = np.diag(1 / design.column_sizes)
    maps = [np.kron(per_unit_of_column, root.T) for root in split(prior.root.T, sizes)]
    return np.concatenate(means), np.vstack(maps)


def _between_subject_variance(
    gamma_fit: Fit, prior: FirstLevelPrior
) -> tuple[Float[np.ndarray, " entries"], Float[np.ndarray, " entries"]]:
    """Return the between-subject variance of each entry, and its posterior SD."""
    by_z = prior.root**2 * second_level.BETWEEN_SD**2 * np.exp(-gamma_fit.mean["gamma"])
    # This is the delta method: each term of the variance is also minus its slope in its own γ.
    sd = np.sqrt(np.sum(by_z @ gamma_fit.cov() * by_z, axis=1))
    return by_z.sum(axis=1), sd


def _labels(
    fit: Fit, entry_shapes: Mapping[str, Shape], column_names: Sequence[str]
) -> dict[str, list[str]]:
    """Name each effect, as in "age: V1 → V5", and each between-subject variance."""
    labels: dict[str, list[str]] = {}
    variance_labels = []
    for name, shape in entry_shapes.items():
        # The label of a scalar's only entry is empty.
        entries = labels_of(fit, name, shape)
        labels[name] = []
        for column in column_names:
            labels[name] += [f"{column}: {entry}" if entry else column for entry in entries]
        variance_labels += [f"{name} {entry}".strip() for entry in entries]
    return labels | {"variance": variance_labels}
