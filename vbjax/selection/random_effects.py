"""Select among models over a group of subjects, who need not all use the same one."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, Unpack

import jax
import numpy as np
from jaxtyping import Float

from vbjax.batch.chunks import run_chunks
from vbjax.batch.items import Source
from vbjax.batch.kernels import Check, Chunk, Kernel
from vbjax.batch.options import BatchOptions
from vbjax.core.validation import list_indices
from vbjax.errors import FitWarning, InputError
from vbjax.selection import dirichlet
from vbjax.selection.comparison import Comparison, compare_families, compare_models
from vbjax.selection.model_space import (
    Families,
    GivenEvidence,
    GivenFamilies,
    GivenNumbers,
    ModelNames,
    ModelSpace,
    as_families,
    as_model_space,
    as_number_for_each,
)

ENTRIES_PER_CHUNK = 100_000
"""About how many log evidences a thread takes at a time."""


@dataclass(frozen=True, eq=False)
class GroupSelection:
    """The result of `vbjax.group_selection`. The models are on the last axis of its arrays.

    Attributes:
        names: The models, in the order of that axis.
        alpha: The counts of the Dirichlet posterior of the models' frequencies.
        frequency: The mean of that posterior.
        exceedance: The probability that each model is the most frequent.
        protected_exceedance: `exceedance`, allowing for the `omnibus_risk`.
        omnibus_risk: The probability that the frequencies differ by chance alone.
        attribution: Each subject's posterior over the models.
        fixed_effects: The `Comparison` if all subjects use one model.
        families: If there are any, their own `GroupSelection`.

    Examples:
        One subject with very strong evidence decides the fixed effects, but not the random ones.

        >>> import vbjax as vb
        >>> group = vb.group_selection({"a": [0, 0, 0, -900], "b": [-50, -50, -50, 0]})
        >>> print(group.frequency.round(2), group.fixed_effects.probability.round(2))
        [0.67 0.33] [0. 1.]
    """

    names: ModelNames
    alpha: Float[np.ndarray, "*batch models"]
    frequency: Float[np.ndarray, "*batch models"]
    exceedance: Float[np.ndarray, "*batch models"]
    protected_exceedance: Float[np.ndarray, "*batch models"]
    omnibus_risk: Float[np.ndarray, "*batch"]
    attribution: Float[np.ndarray, "*batch subjects models"]
    fixed_effects: Comparison
    families: "GroupSelection | None" = None


class _RandomEffects(NamedTuple):
    """The fields of a `GroupSelection` that are costly, for models or for families."""

    alpha: Float[np.ndarray, "*batch models"]
    exceedance: Float[np.ndarray, "*batch models"]
    omnibus_risk: Float[np.ndarray, "*batch"]
    attribution: Float[np.ndarray, "*batch subjects models"]


class _Inference(NamedTuple):
    """What the pass over the voxels gives. Families need a quadrature of their own."""

    of_models: _RandomEffects
    family_exceedance: Float[np.ndarray, "*batch families"] | None


def group_selection(
    log_evidence: GivenEvidence,
    *,
    prior: GivenNumbers | None = None,
    families: GivenFamilies | None = None,
    **options: Unpack[BatchOptions],
) -> GroupSelection:
    """Select among models over a group, with the model as a random effect.

    Nothing is sampled, so the same input always gives the same result. An item of a batch in which
    some subject's greatest evidence is not finite gets NaN, and a `FitWarning` counts such items.

    Args:
        log_evidence: Subjects by models, after any batch axes. Or a dict with each model's fits or
            evidences, whose last axis holds the subjects.
        prior: The Dirichlet prior's count for each model. The default is 1, or with `families`, 1
            for each family, shared equally among its models.
        families: A dict of each family's models, or a label for each model.
        **options: `chunk_size`, `threads` and `progress`, as in `vbjax.fit_batch`.

    Returns:
        The posterior of the models' frequencies, and the probability that each is the greatest.

    Raises:
        InputError: If there is no axis of subjects, if a count is not above zero, or if fits or
            families are given that `vbjax.compare` refuses. Without a batch, also if a subject
            has an evidence of NaN or +inf, or only evidences of -inf.

    References:
        Stephan et al. (2009). The omnibus risk and protected exceedance are those of Rigoux et al.
        (2014), and the prior for families is that of Penny et al. (2010).

    Examples:
        >>> import vbjax as vb
        >>> group = vb.group_selection([[0, -50], [0, -50], [-50, 0]])
        >>> print(group.alpha.round(4), group.exceedance.round(4))
        [3. 2.] [0.6875 0.3125]
    """
    space = as_model_space(log_evidence)
    evidence = space.log_evidence
    if evidence.ndim < 2:
        raise InputError(f"log_evidence has shape {evidence.shape}. Give subjects by models.")
    members = None if families is None else as_families(families, space.names)
    membership = None if members is None else _membership(members, len(space.names))
    prior_counts = _prior_counts(prior, space.names, membership)
    if evidence.ndim == 2:
        _refuse_undecided_subjects(evidence)

    effects, family_exceedance = _infer(evidence, prior_counts, membership, options)
    undecided = int(np.isnan(effects.omnibus_risk).sum())
    if undecided:
        cases = effects.omnibus_risk.size
        message = f"No verdict in {undecided:,} of {cases:,} cases: an evidence is not finite."
        warnings.warn(message, FitWarning, stacklevel=2)

    fixed_effects = _fixed_effects(space, members)
    result = _build_selection(effects, fixed_effects)
    if membership is None or family_exceedance is None or fixed_effects.families is None:
        return result
    # Sums of Dirichlet variables are Dirichlet too, with the sums of the counts.
    family_effects = _RandomEffects(
        alpha=effects.alpha @ membership,
        exceedance=family_exceedance,
        omnibus_risk=effects.omnibus_risk,
        attribution=effects.attribution @ membership,
    )
    return replace(result, families=_build_selection(family_effects, fixed_effects.families))


def _membership(families: Families, model_count: int) -> Float[np.ndarray, "models families"]:
    """Return the matrix that sums over each family: 1 where a model is in it, and 0 elsewhere."""
    membership = np.zeros((model_count, len(families)))
    for column, members in enumerate(families.values()):
        membership[members, column] = 1
    return membership


def _prior_counts(
    given: object, names: ModelNames, membership: Float[np.ndarray, "models families"] | None
) -> Float[np.ndarray, " models"]:
    if given is not None:
        counts = as_number_for_each(given, names, "prior")
    elif membership is None:
        counts = np.ones(len(names))
    else:
        # With a count of one for each model, the prior would favour the larger families.
        family_sizes = membership.sum(axis=0)
        counts = membership @ (1 / family_sizes)
    if (counts <= 0).any():
        raise InputError(
            f"prior holds Dirichlet counts, which are above zero, not {counts.tolist()}."
        )
    return counts


def _refuse_undecided_subjects(log_evidence: Float[np.ndarray, "subjects models"]) -> None:
    # The maximum lets through an evidence of -inf, which only rules out that model.
    if not np.isfinite(log_evidence.max(axis=1)).all():
        raise InputError(
            f"log_evidence is NaN or infinite at {list_indices(~np.isfinite(log_evidence))}. "
            "Fit those subjects again, or leave them out."
        )


def _infer(
    log_evidence: Float[np.ndarray, "*batch subjects models"],
    prior_counts: Float[np.ndarray, " models"],
    membership: Float[np.ndarray, "models families"] | None,
    options: BatchOptions,
) -> _Inference:
    """Infer the random effects of every item of the batch, in chunks on the host's cores."""
    *batch, subjects, models = log_evidence.shape

    def work(chunk: Chunk, check: Check) -> _Inference:
        (evidence,) = chunk
        return _infer_chunk(evidence, prior_counts, membership)

    # With few subjects, the quadrature's arrays are the largest.
    entries_per_voxel = models * max(subjects, dirichlet.NODES // 4)
    capacity = max(ENTRIES_PER_CHUNK // entries_per_voxel, 1)
    source = Source("log_evidence", log_evidence.reshape(-1, subjects, models), axis=0)
    flat = run_chunks(lambda: Kernel(work, capacity, thread_safe=True), [source], options)
    return jax.tree.map(lambda array: array.reshape((*batch, *array.shape[1:])), flat)


def _infer_chunk(
    log_evidence: Float[np.ndarray, "voxels subjects models"],
    prior_counts: Float[np.ndarray, " models"],
    membership: Float[np.ndarray, "models families"] | None,
) -> _Inference:
    # With the voxels last, NumPy's inner loops run over the one long axis.
    voxels_last = np.ascontiguousarray(np.moveaxis(log_evidence, 0, -1))
    # Only the differences within a subject count, and evidences themselves would underflow.
    likelihood = np.exp(voxels_last - voxels_last.max(axis=1, keepdims=True))
    alpha = dirichlet.posterior_counts(likelihood, prior_counts)
    attribution = dirichlet.attribute_subjects(likelihood, prior_counts, alpha)
    of_models = _RandomEffects(
        alpha=alpha.T,
        exceedance=dirichlet.exceedance(alpha.T),
        omnibus_risk=attribution.omnibus_risk,
        attribution=np.moveaxis(attribution.probability, -1, 0),
    )
    if membership is None:
        return _Inference(of_models, family_exceedance=None)
    return _Inference(of_models, dirichlet.exceedance(alpha.T @ membership))


def _fixed_effects(space: ModelSpace, families: Families | None) -> Comparison:
    """Compare the models as if all subjects used one, so that their log evidences add up."""
    with np.errstate(invalid="ignore"):  # infinities of both signs add up to NaN
        summed = ModelSpace(space.names, space.log_evidence.sum(axis=-2))
    if families is None:
        return compare_models(summed)
    return compare_families(summed, families)


def _build_selection(effects: _RandomEffects, fixed_effects: Comparison) -> GroupSelection:
    names = fixed_effects.names
    risk = effects.omnibus_risk[..., None]
    # Under the null hypothesis, each model is as likely as any other to be the most frequent.
    protected_exceedance = effects.exceedance * (1 - risk) + risk / len(names)
    return GroupSelection(
        names=names,
        alpha=effects.alpha,
        frequency=effects.alpha / effects.alpha.sum(axis=-1, keepdims=True),
        exceedance=effects.exceedance,
        protected_exceedance=protected_exceedance,
        omnibus_risk=effects.omnibus_risk[()],  # a scalar, unless there is a batch
        attribution=effects.attribution,
        fixed_effects=fixed_effects,
    )
