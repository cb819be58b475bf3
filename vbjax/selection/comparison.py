"""Compare models, and families of them, by their posterior probabilities, and average over them."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from vbjax.core.validation import as_float
from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.results.fit import Fit
from vbjax.selection.estimates import Estimates, GivenEntry, collect_estimates
from vbjax.selection.model_space import (
    Families,
    GivenEvidence,
    GivenFamilies,
    GivenNumbers,
    ModelNames,
    ModelSpace,
    as_families,
    as_model_space,
    as_probabilities,
    model_position,
)

NO_VERDICT = -1
"""The value of `Comparison.best` where the models cannot be ranked."""


class Average(NamedTuple):
    """The posterior of a parameter over all models, from `Comparison.average`.

    Attributes:
        mean: The models' means, weighted by their probabilities.
        sd: The standard deviation, with the uncertainty about the model included.

    Examples:
        >>> import vbjax as vb
        >>> mean, sd = vb.compare({"a": 0.0, "b": 0.0}).average([1.0, 5.0])
        >>> print(mean, sd)
        3.0 2.0
    """

    mean: Float[np.ndarray, "*shape"]
    sd: Float[np.ndarray, "*shape"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `vbjax.compare`. The models are on the last axis of its arrays.

    Where a fit failed or an evidence is NaN there is no verdict, and the probabilities and Bayes
    factors are NaN.

    Attributes:
        names: The models, in the order of that axis.
        log_evidence: The log evidence of each.
        probability: The posterior probability of each.
        log_bayes_factor: Against the reference model, by default the one of greatest evidence.
        best: The position of the most probable model, or -1 where there is no verdict.
        families: If there are any, their own `Comparison`.

    Examples:
        >>> import vbjax as vb
        >>> result = vb.compare({"small": -12.0, "large": -15.0})
        >>> print(result.names[result.best], result.log_bayes_factor)
        small [ 0. -3.]
    """

    names: ModelNames
    log_evidence: Float[np.ndarray, "*batch models"]
    probability: Float[np.ndarray, "*batch models"]
    log_bayes_factor: Float[np.ndarray, "*batch models"]
    best: Int[np.ndarray, "*batch"]
    families: "Comparison | None" = None
    _fits: tuple[Fit, ...] = field(default=(), repr=False)

    def average(self, parameter: str | ArrayLike, entry: GivenEntry | None = None) -> Average:
        """Average a parameter that all models share, weighting each model by its probability.

        Args:
            parameter: Its name in the fits. Or its estimates, with the models on the last axis,
                whose own uncertainty then counts as zero.
            entry: One entry of a named parameter, by index or by label, such as the name of a
                design's column.

        Returns:
            The mean and the SD of the mixture of the models' posteriors, after any batch axes.

        Raises:
            InputError: If a name is given but not every model was a fit, if a model lacks the
                parameter or the label, or if the shapes do not agree.
        """
        if not isinstance(parameter, str):
            means = as_float(parameter, "The estimates")
            return _mixture(self.probability, Estimates(means, sds=np.zeros_like(means)))
        if not self._fits:
            raise InputError(
                "Averaging by name needs fits. Give estimates, models on the last axis."
            )
        estimates = collect_estimates(self.names, self._fits, parameter, entry)
        return _mixture(self.probability, estimates)


def _mixture(probability: Float[np.ndarray, "*batch models"], estimates: Estimates) -> Average:
    """Return the mean and SD of the mixture that draws each model with its `probability`."""
    means, sds = estimates
    *batch, models = probability.shape
    parameter_shape = means.shape[len(batch) : -1]
    if means.shape != (*batch, *parameter_shape, models):
        raise InputError(
            f"The estimates have shape {means.shape}, the evidences {probability.shape}."
        )
    parameter_axes = tuple(range(len(batch), means.ndim - 1))
    weights = np.expand_dims(probability, parameter_axes)
    # A model without weight may have NaN estimates, which a product with zero would keep.
    is_ruled_out = weights == 0
    mean = np.sum(weights * np.where(is_ruled_out, 0, means), axis=-1)
    # The variance of a mixture is that within the models plus that between them.
    squared_errors = sds**2 + (means - np.expand_dims(mean, -1)) ** 2
    variance = np.sum(weights * np.where(is_ruled_out, 0, squared_errors), axis=-1)
    return Average(mean, np.sqrt(variance))


def compare(
    log_evidence: GivenEvidence,
    *,
    prior: GivenNumbers | None = None,
    families: GivenFamilies | None = None,
    within_family: Mapping[str, GivenNumbers] | None = None,
    reference: str | int | None = None,
) -> Comparison:
    """Compare models of the same data by their evidence: p(m | y) ∝ p(y | m) p(m).

    An evidence of -inf is a probability of zero. Where a fit failed, or an evidence is NaN or +inf,
    there is no verdict, and a `FitWarning` counts such cases.

    Args:
        log_evidence: An array with the models on its last axis, a dict of fits or of arrays, or a
            list of fits. Of a fit, `adjusted_free_energy` is used.
        prior: The models' prior probabilities; with `families`, the families'. Equal by default.
        families: A dict of each family's models, or a label for each model.
        within_family: A dict of prior probabilities for some families' models. Equal by default.
        reference: The model, by name or position, against which Bayes factors are given.

    Returns:
        The probabilities and Bayes factors, for each item of a batch.

    Raises:
        InputError: If the fits cannot be compared, as when their data differ or their designs
            differ under a flat prior; if probabilities do not add up to one; if a model is not in
            exactly one family; or if a name or a shape is wrong.

    References:
        Penny et al. (2010), for families.

    Examples:
        >>> import numpy as np
        >>> import vbjax as vb
        >>> vb.compare({"a": -1e6, "b": -1e6 + np.log(3)}).probability.round(8)
        array([0.25, 0.75])
        >>> result = vb.compare(np.log([1, 3, 4, 2]), families={"x": [0, 1], "y": [2, 3]})
        >>> result.families.probability.round(8)
        array([0.4, 0.6])
    """
    space = as_model_space(log_evidence)
    if families is not None:
        members = as_families(families, space.names)
        result = compare_families(space, members, prior, within_family, reference)
    elif within_family is not None:
        raise InputError("within_family needs families. Give them, or use prior.")
    else:
        result = compare_models(space, prior, reference)
    if np.any(result.best == NO_VERDICT):
        warnings.warn(_no_verdict_message(result), FitWarning, stacklevel=2)
    return result


def _no_verdict_message(result: Comparison) -> str:
    undecided = int(np.sum(result.best == NO_VERDICT))
    is_finite = np.isfinite(result.log_evidence).reshape(-1, len(result.names))
    at_fault = [result.names[position] for position in np.flatnonzero(~is_finite.all(axis=0))]
    return (
        f"No verdict in {undecided:,} of {np.size(result.best):,} cases: a fit failed, or the "
        f"evidence is NaN or infinite, for {listing(at_fault)}. Those probabilities are NaN."
    )


def compare_models(space: ModelSpace, prior: object = None, reference: object = None) -> Comparison:
    """Return the comparison of models without families. Unlike `compare`, it does not warn."""
    return _comparison(space, as_probabilities(prior, space.names, "prior"), reference)


def compare_families(
    space: ModelSpace,
    families: Families,
    prior: object = None,
    within_family: Mapping[str, object] | None = None,
    reference: object = None,
) -> Comparison:
    """Return the comparison of the models, with that of their families. It does not warn."""
    given_within = _by_family(within_family or {}, families)
    family_prior = as_probabilities(prior, tuple(families), "prior")

    model_prior = np.zeros(len(space.names))
    family_evidences = []
    for share, (family, members) in zip(family_prior, families.items(), strict=True):
        names = tuple(space.names[position] for position in members)
        within = as_probabilities(given_within[family], names, f"within_family[{family!r}]")
        model_prior[members] = share * within
        # A family's evidence is that of its models, averaged under their prior within it.
        family_evidences.append(_bayes_rule(space.log_evidence[..., members], within).log_marginal)

    family_space = ModelSpace(tuple(families), np.stack(family_evidences, axis=-1))
    of_families = compare_models(family_space, family_prior)
    return replace(_comparison(space, model_prior, reference), families=of_families)


def _by_family(given: Mapping[str, object], families: Families) -> dict[Hashable, object]:
    """Return what is `given` for each family, or None. Raise for a name that is no family's."""
    values: dict[Hashable, object] = dict.fromkeys(families)
    for name, value in given.items():
        if name not in families:
            raise unknown_name("family", name, map(str, families))
        values[name] = value
    return values


def _comparison(
    space: ModelSpace, prior: Float[np.ndarray, " models"], reference: object
) -> Comparison:
    log_evidence = space.log_evidence
    probability, log_marginal = _bayes_rule(log_evidence, prior)
    has_verdict = np.isfinite(log_marginal)
    if reference is None:
        baseline = log_evidence.max(axis=-1)
    else:
        baseline = log_evidence[..., model_position(reference, space.names)]
    with np.errstate(invalid="ignore"):  # evidences may be infinite
        differences = log_evidence - baseline[..., None]
    best = np.where(has_verdict, probability.argmax(axis=-1), NO_VERDICT)
    return Comparison(
        names=space.names,
        log_evidence=log_evidence,
        probability=probability,
        log_bayes_factor=np.where(has_verdict[..., None], differences, np.nan),
        best=best[()],  # a scalar, unless there is a batch
        _fits=space.fits,
    )


class _ModelPosterior(NamedTuple):
    """The probabilities p(m | y), and their normaliser ln Σₘ p(y | m) p(m)."""

    probability: Float[np.ndarray, "*batch models"]
    log_marginal: Float[np.ndarray, "*batch"]


def _bayes_rule(
    log_evidence: Float[np.ndarray, "*batch models"], prior: Float[np.ndarray, " models"]
) -> _ModelPosterior:
    # Subtracting the peak prevents overflow. A model that the prior rules out must not set the
    # peak, or all the others could underflow. But a NaN always does, so that it spreads to all.
    may_set_peak = np.isnan(log_evidence) | (prior > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        peak = np.where(may_set_peak, log_evidence, -np.inf).max(axis=-1, keepdims=True)
        joint = np.exp(log_evidence - peak + np.log(prior))
        total = joint.sum(axis=-1, keepdims=True)
        # If every model is impossible the total is NaN, yet their family's evidence is just zero.
        log_marginal = np.where(peak == -np.inf, peak, peak + np.log(total))
        return _ModelPosterior(joint / total, log_marginal.squeeze(axis=-1))
