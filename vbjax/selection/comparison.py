"""`compare`: posterior probabilities of models and of families, and averages over models."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vbjax.core.validation import as_float
from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.results.fit import Fit
from vbjax.selection.model_space import Space, as_families, as_probabilities, as_space, model_index


class Average(NamedTuple):
    """The mean and SD of a parameter, with the uncertainty about the model included."""

    mean: Any
    sd: Any


@dataclass(frozen=True, eq=False)
class Comparison:
    """Arrays with the models on the last axis, in the order of `names`. NaN means no verdict.

    Attributes:
        log_bayes_factor: Against the reference model, by default the one of greatest evidence.
        best: The position of the most probable model, or -1 where there is no verdict.
        families: If there are any, their own `Comparison`.
    """

    names: tuple[Any, ...]
    log_evidence: np.ndarray
    probability: np.ndarray
    log_bayes_factor: np.ndarray
    best: Any
    families: "Comparison | None" = None
    _fits: tuple[Fit, ...] = field(default=(), repr=False)

    def average(self, parameter: Any, entry: Any = None) -> Average:
        """Bayesian model averaging of a parameter that all models share.

        Args:
            parameter: Its name in the fits; or its estimates, with the models on the last axis,
                whose own uncertainty then counts as zero.
            entry: One entry of it, by index or by the name of a design's column.
        """
        if isinstance(parameter, str):
            if not self._fits:
                raise InputError(
                    "Averaging by name needs fits. Give estimates, models on the last axis."
                )
            pairs = [
                _entry(n, fit, parameter, entry)
                for n, fit in zip(self.names, self._fits, strict=True)
            ]
            if len({mean.shape for mean, _ in pairs}) > 1:
                raise InputError(
                    f"{parameter!r} differs in shape between the models. Name one entry."
                )
            means, sds = (np.stack(side, -1) for side in zip(*pairs, strict=True))
        else:
            means = as_float(parameter, "The estimates")
            sds = np.zeros_like(means)
        batch, count = self.probability.shape[:-1], len(self.names)
        if means.shape[: len(batch)] != batch or means.shape[len(batch) :][-1:] != (count,):
            raise InputError(
                f"The estimates have shape {means.shape}, the evidences {self.probability.shape}."
            )
        weights = self.probability.reshape(*batch, *[1] * (means.ndim - len(batch) - 1), count)
        mean = np.sum(weights * np.where(weights == 0, 0, means), -1)
        spread = np.where(weights == 0, 0, sds**2 + (means - np.expand_dims(mean, -1)) ** 2)
        return Average(mean, np.sqrt(np.sum(weights * spread, -1)))


def compare(
    log_evidence: Any,
    *,
    prior: Any = None,
    families: Any = None,
    within_family: Any = None,
    reference: Any = None,
) -> Comparison:
    """Compare models of the same data by their evidence.

    Args:
        log_evidence: An array with the models on its last axis, or a dict of fits or of arrays.
            Of a fit, `adjusted_free_energy` is used. Fits that cannot be compared are refused.
        prior: The models' prior probabilities; with `families`, the families'. Equal by default.
        families: A dict of each family's models, or a label for each model.
        within_family: A dict of prior probabilities for some families' models. Equal by default.
        reference: The model, by name or number, against which Bayes factors are given.

    Examples:
        >>> compare({"a": -1e6, "b": -1e6 + np.log(3)}).probability.round(8)
        array([0.25, 0.75])
    """
    space = as_space(log_evidence)
    result = compare_space(space, prior, families, within_family, reference)
    if undecided := int(np.sum(result.best < 0)):
        missing = (~np.isfinite(space.log_evidence)).reshape(-1, len(space.names)).any(0)
        models = listing(name for name, lacks in zip(space.names, missing, strict=True) if lacks)
        warnings.warn(
            f"No verdict in {undecided:,} of {np.size(result.best):,} cases: a fit failed, or the "
            f"evidence is NaN or infinite, for {models}. Those probabilities are NaN.",
            FitWarning,
            stacklevel=2,
        )
    return result


def compare_space(
    space: Space,
    prior: Any = None,
    families: Any = None,
    within_family: Any = None,
    reference: Any = None,
) -> Comparison:
    """`compare`, for a space that has been read."""
    names, evidence, fits = space
    of_families = None
    if families is None:
        if within_family is not None:
            raise InputError("within_family needs families. Give them, or use prior.")
        weights = as_probabilities(prior, names, "prior")
    else:
        members, within = as_families(families, names), within_family or {}
        for name in within:
            if name not in members:
                raise unknown_name("family", name, map(str, members))
        weights, columns = np.zeros(len(names)), []
        shares = as_probabilities(prior, tuple(members), "prior")
        for share, (name, index) in zip(shares, members.items(), strict=True):
            own = as_probabilities(
                within.get(name), tuple(names[i] for i in index), f"within_family[{name!r}]"
            )
            weights[index] = share * own
            columns.append(_posterior(evidence[..., index], own)[1])
        of_families = compare_space(Space(tuple(members), np.stack(columns, -1), ()), shares)

    probability, total = _posterior(evidence, weights)
    decided = np.isfinite(total)
    against = (
        evidence.max(-1) if reference is None else evidence[..., model_index(reference, names)]
    )
    with np.errstate(invalid="ignore"):
        factors = np.where(decided[..., None], evidence - against[..., None], np.nan)
    best = np.where(decided, probability.argmax(-1), -1)[()]
    return Comparison(names, evidence, probability, factors, best, of_families, fits)


def _posterior(log_evidence: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and the log of their normaliser, without overflow."""
    with np.errstate(divide="ignore", invalid="ignore"):
        top = np.where(np.isnan(log_evidence) | (prior > 0), log_evidence, -np.inf).max(
            -1, keepdims=True
        )
        joint = np.exp(log_evidence - top + np.log(prior))
        total = joint.sum(-1, keepdims=True)
        return joint / total, np.where(top == -np.inf, top, top + np.log(total))[..., 0]


def _entry(model: Any, fit: Fit, name: str, entry: Any) -> tuple[np.ndarray, np.ndarray]:
    if name not in fit.mean:
        raise InputError(f"In {model!r}: {unknown_name('parameter', name, fit.mean)}")
    if isinstance(entry, str):
        labels = fit.info.get("labels", {}).get(name, [])
        if entry not in labels:
            raise InputError(f"In {model!r}: {unknown_name('column', entry, labels)}")
        entry = labels.index(entry)
    index = () if entry is None else (..., *np.index_exp[entry])
    return np.asarray(fit.mean[name])[index], np.asarray(fit.sd[name])[index]
