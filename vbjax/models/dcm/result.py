"""The result of a DCM."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from vbjax.core.fingerprint import digest
from vbjax.core.records import Info, record, shared
from vbjax.models.dcm.subjects import Subject, pad_and_join
from vbjax.nonlinear.result import ModelFit
from vbjax.priors.normal import Normal, moments
from vbjax.results.fit import Fit


@record
class DcmFit(ModelFit):
    """A `ModelFit` of A, B, C, `transit`, `decay` and `epsilon`. `noise` holds the precisions.

    Attributes:
        scale: The factor by which the data were multiplied.
        predicted: The signal at the posterior mean, scans by regions.
        observed: The scaled data less the fitted confounds.
        variance_explained: For each region, the share of what the confounds leave.
    """

    scale: Any
    predicted: Any
    observed: Any
    variance_explained: Any
    _prior: Any = shared()

    @property
    def regions(self) -> list[str]:
        """The regions' names."""
        return list(self.info["labels"]["transit"])

    @property
    def conditions(self) -> list[str]:
        """The inputs' names."""
        return list(self.info["conditions"])

    @property
    def prior(self) -> dict[str, Normal]:
        """The prior of each parameter."""
        return {name: Normal(mean, cov=cov) for name, (mean, cov) in self._prior.items()}

    @property
    def probability(self) -> dict[str, Any]:
        """For each entry of A, B and C, the probability of its mean's sign; 0 if it is absent."""
        return sign_probability(self, "ABC")


def sign_probability(fit: Fit, names: Any) -> dict[str, Any]:
    """The posterior probability that each entry lies on its mean's side of zero."""
    from scipy.special import ndtr

    with np.errstate(divide="ignore", invalid="ignore"):
        z = {name: np.abs(fit.mean[name]) / fit.sd[name] for name in names}
    return {k: np.where((fit.mean[k] == 0) & (fit.sd[k] == 0), 0, ndtr(v)) for k, v in z.items()}


def assemble(
    fit: ModelFit, subject: Subject, predicted: np.ndarray, prior: Mapping[str, Normal], names: Any
) -> DcmFit:
    """The result for one subject, or for stacked ones."""
    regions, conditions = (
        given or [f"{kind}{i + 1}" for i in range(count)]
        for given, kind, count in zip(
            names, ("region", "input"), fit.mean["C"].shape[-2:], strict=True
        )
    )
    links = [f"{source} → {target}" for target in regions for source in regions]
    labels = {"A": links, "B": [f"{link} by {name}" for link in links for name in conditions]}
    labels["C"] = [f"{name} → {target}" for target in regions for name in conditions]
    labels |= {"transit": regions, "weights": regions}

    def left_over(series: np.ndarray) -> np.ndarray:
        return series - subject.basis @ (subject.basis.swapaxes(-1, -2) @ series)

    error = left_over(subject.y - predicted)
    fields: Any = dict(vars(fit))
    for name in ("free_energy", "adjusted_free_energy", "accuracy", "corrected_log_evidence"):
        if fields[name] is not None:
            fields[name] = fields[name] + subject.log_evidence
    info = Info(fit.info, labels=labels, conditions=conditions, data=digest(subject.y + 0.0))
    return DcmFit(
        **fields | {"info": info},
        scale=subject.scale,
        predicted=predicted,
        observed=predicted + error,
        variance_explained=1 - np.sum(error**2, -2) / np.sum(left_over(subject.y) ** 2, -2),
        _prior={name: tuple(map(np.array, moments(p, name))) for name, p in prior.items()},
    )


def joined(fits: Sequence[DcmFit], everyone: Sequence[Subject]) -> DcmFit:
    """Batches end to end. Series shorter than the longest end in NaN."""
    info = Info(fits[0].info, data=digest(*(subject.y + 0.0 for subject in everyone)))
    if "refitted" in info:
        info = Info(info, refitted=sum(fit.info["refitted"] for fit in fits))
    same = [dataclasses.replace(fit, info=info, _prior=None) for fit in fits]
    whole = jax.tree.map(lambda *arrays: pad_and_join(arrays, np.nan), *same)
    return dataclasses.replace(whole, _prior=fits[0]._prior)
