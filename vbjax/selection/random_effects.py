"""`group_selection`: which model a group of subjects uses."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from vbjax.batch.chunks import run_chunks
from vbjax.batch.items import Source
from vbjax.batch.kernels import Kernel
from vbjax.batch.options import BatchOptions
from vbjax.core.validation import places
from vbjax.errors import FitWarning, InputError
from vbjax.selection import dirichlet
from vbjax.selection.comparison import Comparison, compare_space
from vbjax.selection.model_space import Space, as_families, as_space, as_vector

ENTRIES_A_CHUNK = 100_000


@dataclass(frozen=True, eq=False)
class GroupSelection:
    """Random effects, with the models on the last axis in the order of `names`.

    Attributes:
        alpha, frequency: The Dirichlet posterior of the models' frequencies, and its mean.
        exceedance: The probability that each model is the most frequent.
        omnibus_risk: The probability that frequencies differ by chance alone.
        protected_exceedance: `exceedance`, allowing for that risk.
        attribution: Each subject's posterior over the models.
        fixed_effects: The `Comparison` if all subjects use one model.
        families: If there are any, their own `GroupSelection`.
    """

    names: tuple[Any, ...]
    alpha: np.ndarray
    frequency: np.ndarray
    exceedance: np.ndarray
    protected_exceedance: np.ndarray
    omnibus_risk: Any
    attribution: np.ndarray
    fixed_effects: Comparison
    families: "GroupSelection | None" = None


def group_selection(
    log_evidence: Any, *, prior: Any = None, families: Any = None, **options: Unpack[BatchOptions]
) -> GroupSelection:
    """Select among models over a group (Stephan et al. 2009; Rigoux et al. 2014).

    Nothing is sampled, so the same input always gives the same result.

    Args:
        log_evidence: Subjects by models, after any batch axes; or a dict with each model's fits or
            evidences, whose last axis holds the subjects.
        prior: The Dirichlet prior's count for each model. The default is 1, or with `families`, 1
            for each family, shared equally among its models (Penny et al. 2010).
        families: As in `vbjax.compare`.
        options: `chunk_size`, `threads` and `progress`, as in `vbjax.fit_batch`.

    Examples:
        >>> group_selection([[0, -50], [0, -50], [-50, 0]]).alpha.round(6)
        array([3., 2.])
    """
    names, evidence, _ = as_space(log_evidence)
    if evidence.ndim < 2:
        raise InputError(f"log_evidence has shape {evidence.shape}. Give subjects by models.")
    batch, (subjects, models) = evidence.shape[:-2], evidence.shape[-2:]
    members = {} if families is None else as_families(families, names)
    sums = (
        np.array([np.isin(range(models), index) for index in members.values()], float)
        .reshape(-1, models)
        .T
    )
    counts = sums @ (1 / sums.sum(0)) if members else np.ones(models)
    counts = counts if prior is None else as_vector(prior, names, "prior")
    if (counts <= 0).any():
        raise InputError(
            f"prior holds Dirichlet counts, which are above zero, not {counts.tolist()}."
        )
    if not batch and not np.isfinite(evidence.max(1)).all():
        raise InputError(
            f"log_evidence is NaN or infinite at {places(~np.isfinite(evidence))}. "
            "Fit those subjects again, or leave them out."
        )

    def work(chunk: list[np.ndarray], check: Any) -> tuple[Any, ...]:
        logs = np.ascontiguousarray(chunk[0].transpose(1, 2, 0))
        likelihood = np.exp(logs - logs.max(1, keepdims=True))
        alpha = dirichlet.update_counts(likelihood, counts)
        risk, attribution = dirichlet.omnibus_risk(likelihood, counts, alpha)
        of_families = dirichlet.exceedance(alpha.T @ sums) if members else None
        return (
            alpha.T,
            risk,
            attribution.transpose(2, 0, 1),
            dirichlet.exceedance(alpha.T),
            of_families,
        )

    source = Source("log_evidence", evidence.reshape(-1, subjects, models), 0)
    capacity = max(ENTRIES_A_CHUNK // (models * max(subjects, dirichlet.NODES // 4)), 1)
    risk: Any
    found = run_chunks(lambda: Kernel(work, capacity, True), [source], options)
    alpha, risk, attribution, exceedance, of_families = (
        a if a is None else a.reshape(batch + a.shape[1:]) for a in found
    )
    if undecided := int(np.isnan(risk).sum()):
        note = f"No verdict in {undecided:,} of {risk.size:,} cases: an evidence is not finite."
        warnings.warn(note, FitWarning, stacklevel=2)

    with np.errstate(invalid="ignore"):
        fixed = compare_space(Space(names, evidence.sum(-2), ()), families=families)
    result = _selection(names, alpha, exceedance, risk, attribution, fixed)
    if fixed.families is None:
        return result
    grouped = _selection(
        tuple(members), alpha @ sums, of_families, risk, attribution @ sums, fixed.families
    )
    return replace(result, families=grouped)


def _selection(
    names: tuple[Any, ...],
    alpha: Any,
    exceedance: Any,
    risk: Any,
    attribution: Any,
    fixed: Comparison,
) -> GroupSelection:
    protected = exceedance * (1 - risk[..., None]) + risk[..., None] / len(names)
    return GroupSelection(
        names,
        alpha,
        alpha / alpha.sum(-1, keepdims=True),
        exceedance,
        protected,
        risk[()],
        attribution,
        fixed,
    )
