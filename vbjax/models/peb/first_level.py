"""The subjects' fits, as likelihoods in coordinates z where their prior is standard normal."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from vbjax.core.fingerprint import digest
from vbjax.core.types import AnyArray
from vbjax.core.validation import one_of
from vbjax.errors import InputError, listing
from vbjax.models.dcm.result import DcmFit
from vbjax.priors.base import AnyPrior, coordinates
from vbjax.results.fit import Fit

_WIDEST_VARIANCE = 4
"""A posterior variance of this many times the prior's shows that another prior was used."""

_ROUNDING = 1e-6


class FirstLevelPrior(NamedTuple):
    """The prior that all subjects share. The parameters are `mean` + `root` z.

    Attributes:
        names: The parameters that are modelled, in the order in which they are joined.
        mean: The prior mean of their entries, flattened and joined.
        root: A root of their prior covariance. The row of a fixed entry is zero.
    """

    names: list[str]
    mean: Float[np.ndarray, " entries"]
    root: Float[np.ndarray, "entries z"]


class Likelihoods(NamedTuple):
    """Each subject's posterior q(z) divided by the prior p(z).

    Its log is c + m·(z - m) - ½ (z - m)ᵀ Π (z - m). The slope at m is m, since q is level there.

    Attributes:
        means: The posterior mean m.
        precisions: Π, the posterior's precision less the prior's.
        log_values: c = ln q(m) - ln p(m).
    """

    means: Float[AnyArray, "subjects z"]
    precisions: Float[AnyArray, "subjects z z"]
    log_values: Float[AnyArray, " subjects"]


def as_single_fits(fits: object) -> list[Fit]:
    """Return one fit for each subject, from a batch or a list."""
    if isinstance(fits, Fit) and np.ndim(fits.status) == 1:
        return [fits[subject] for subject in range(len(fits.status))]
    if isinstance(fits, list | tuple) and fits and all(map(_is_single_fit, fits)):
        return list(fits)
    raise InputError("fits must be a batch of subjects, or a list with one fit for each.")


def _is_single_fit(fit: object) -> bool:
    return isinstance(fit, Fit) and np.ndim(fit.status) == 0


def first_level_prior(
    fits: Sequence[Fit],
    parameters: str | Sequence[str] | None,
    prior: Mapping[str, AnyPrior] | None,
) -> FirstLevelPrior:
    """Return the joint prior of the chosen `parameters`, from `prior` or from a DCM's fits."""
    from scipy.linalg import block_diag

    first = fits[0]
    if isinstance(first, DcmFit):
        if prior is not None:
            raise InputError("A DCM's fit knows its own prior. Drop prior.")
        _require_one_network(fits)
        prior = first.prior
        parameters = parameters or ["A", "B", "C"]
    if not isinstance(prior, Mapping):
        raise InputError("Give the priors of the first level by name, as prior=model.prior.")
    if isinstance(parameters, str):
        parameters = [parameters]
    # A name that is given twice counts once.
    names = list(dict.fromkeys(parameters or prior))

    means = []
    roots = []
    for name in names:
        one_of(name, prior, "parameter")
        for fit in fits:
            one_of(name, fit.mean, "parameter")
        mean, root = _mean_and_root(prior[name], name, first)
        means.append(mean)
        roots.append(root)
    joint_root = block_diag(*roots)
    if not joint_root.size:
        raise InputError(f"The prior fixes all of {listing(names)}. Choose other parameters.")
    return FirstLevelPrior(names, np.concatenate(means), joint_root)


def _require_one_network(fits: Sequence[Fit]) -> None:
    """Raise unless all fits are of DCMs with one prior, which also holds their masks."""
    digests = set()
    for fit in fits:
        arrays = jax.tree.leaves(fit._prior) if isinstance(fit, DcmFit) else []
        digests.add(digest(*arrays))
    if len(digests) > 1:
        raise InputError("The subjects were fitted with different networks. Fit one to all.")


def _mean_and_root(
    prior: AnyPrior, name: str, fit: Fit
) -> tuple[Float[np.ndarray, " entries"], Float[np.ndarray, "entries z"]]:
    """Return one parameter's prior mean and a root of its covariance, where it is Gaussian."""
    gaussian = coordinates(prior, f"the prior of {name!r}", np.shape(fit.mean[name]))
    is_flat = gaussian.whitener is None
    if is_flat or name in fit.info["point"]:
        raise InputError(f"{name!r} is a point or has a flat prior. Give it a Gaussian one.")
    # Only a prior that fixes some directions keeps a root. Otherwise the offsets that the unit
    # vectors stand for are the columns of one.
    mean = np.ravel(gaussian.mean)
    if gaussian.root is not None:
        return mean, np.asarray(gaussian.root)
    return mean, np.asarray(gaussian.offsets(np.eye(gaussian.size)).T)


def likelihoods(fits: Sequence[Fit], prior: FirstLevelPrior) -> Likelihoods:
    """Divide each subject's Gaussian posterior by the prior."""
    # Each row is brought to unit length first, or the pseudo-inverse would take a parameter with
    # small units for a fixed one.
    is_free = prior.root.any(axis=1)
    unit = np.where(is_free, np.linalg.norm(prior.root, axis=1), 1)
    to_z = np.linalg.pinv(prior.root / unit[:, None]) / unit

    flat_means = np.array([_flat_mean(fit, prior.names) for fit in fits])
    offsets = flat_means - prior.mean
    means = offsets @ to_z.T
    covs = to_z @ np.array([fit.cov(*prior.names) for fit in fits]) @ to_z.T

    # A mean that z cannot reach has moved in a direction that this prior fixes.
    out_of_reach = np.abs(offsets - means @ prior.root.T) > _ROUNDING * (unit + np.abs(flat_means))
    variances = np.linalg.eigvalsh(covs)
    is_plausible = (variances > 0) & (variances < _WIDEST_VARIANCE)
    if out_of_reach.any() or not is_plausible.all():
        raise InputError(
            "Some posterior is much wider than the prior, or they fix different entries. Give the "
            "prior under which every subject was fitted."
        )
    return Likelihoods(
        means=means,
        precisions=np.linalg.inv(covs) - np.eye(len(to_z)),
        log_values=(np.sum(means**2, axis=1) - np.log(variances).sum(axis=1)) / 2,
    )


def _flat_mean(fit: Fit, names: Sequence[str]) -> Float[np.ndarray, " entries"]:
    return np.concatenate([np.ravel(fit.mean[name]) for name in names])
