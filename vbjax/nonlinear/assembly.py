"""Build a `ModelFit` from what the loop found. Batch axes, if any, come first."""

from functools import partial

import numpy as np
from jaxtyping import Bool

from vbjax.core.arrays import namespace
from vbjax.core.status import Status
from vbjax.core.types import AnyArray, Params
from vbjax.nonlinear.found import Found
from vbjax.nonlinear.inversion import Inversion
from vbjax.nonlinear.noise.base import Noise, NoiseEstimate
from vbjax.nonlinear.result import ModelFit, TransformedCovariance
from vbjax.nonlinear.unpacking import full_covariances, make_model_layout, unconstrained_values
from vbjax.priors.moments import TransformedNormal, mean_and_variance
from vbjax.results.builder import build_fit, outcome_fields
from vbjax.results.covariance import covariance_and_sd, sd_from_variance
from vbjax.results.info import FitInfo


# Failed fits hold NaN, and a vast SD may overflow in a transform. Their status tells the user.
@np.errstate(all="ignore")
def assemble(inversion: Inversion, found: Found, info: FitInfo) -> ModelFit:
    """Return the result, with the posterior in the user's units."""
    priors = inversion.priors
    outcome = found.outcome
    assessment = found.assessment
    unflatten = partial(unconstrained_values, priors, inversion.noise, found.means)
    posterior = _posterior(inversion, found, unflatten(outcome.solution.mean))
    mean, sd = _moments_in_user_units(posterior)

    fields = outcome_fields(outcome, unflatten)
    for field in ("corrected_mean", "corrected_sd"):
        if fields[field] is not None:
            # JAX has sorted the keys, and the user's order is wanted.
            fields[field] = {name: fields[field][name] for name in priors}
    if assessment.occam is not None:
        fields["adjusted_free_energy"] = fields["free_energy"] + assessment.occam
    noise = _noise_estimate(inversion.noise, found, posterior)
    if noise is not None:
        fields["noise"] = noise.values
        fields["noise_sd"] = noise.sds
    return build_fit(
        ModelFit,
        info,
        mean=mean,
        sd=sd,
        covariance=posterior,
        accuracy=fields["free_energy"] + assessment.complexity,
        complexity=assessment.complexity,
        unidentified=_unidentified(inversion, found),
        **fields,
    )


def _posterior(inversion: Inversion, found: Found, mean: Params) -> TransformedCovariance:
    """The Gaussian with this unconstrained `mean`, and the transforms to the user's units."""
    priors = inversion.priors
    noise = inversion.noise
    layout = make_model_layout(priors, noise, inversion.problem.points)
    matrices = full_covariances(priors, noise, found.outcome)
    covariance, sd = covariance_and_sd(layout, matrices, found.outcome.sd)
    transforms = {
        name: prior.transform.for_result(mean[name], sd[name]) for name, prior in priors.items()
    }
    noise_names = tuple(noise.priors)
    return TransformedCovariance(
        mean=mean,
        sd=sd,
        covariance=covariance,
        transforms=transforms,
        hidden=noise_names[0] if len(noise_names) == 1 else noise_names,
    )


def _moments_in_user_units(posterior: TransformedCovariance) -> tuple[Params, Params]:
    """The mean and the SD of each parameter."""
    xp = namespace(posterior.mean)
    means = {}
    sds = {}
    for name, transform in posterior.transforms.items():
        variable = TransformedNormal(transform, posterior.mean[name], posterior.sd[name])
        mean, variance = mean_and_variance(variable)
        means[name] = xp.asarray(mean)
        sds[name] = sd_from_variance(variance)
    return means, sds


def _noise_estimate(
    noise: Noise, found: Found, posterior: TransformedCovariance
) -> NoiseEstimate | None:
    xp = namespace(found.outcome)
    unconstrained = NoiseEstimate({}, {})
    for name, prior in noise.priors.items():
        if noise.size:
            unconstrained.values[name] = posterior.mean[name]
            unconstrained.sds[name] = posterior.sd[name]
        else:
            fixed = xp.broadcast_to(prior.mean, found.status.shape + prior.mean.shape)
            unconstrained.values[name] = fixed
            unconstrained.sds[name] = xp.zeros_like(fixed)
    return noise.estimate(unconstrained, found.assessment.weight_cov)


def _unidentified(inversion: Inversion, found: Found) -> dict[str, Bool[AnyArray, "..."]] | None:
    """For each parameter with a flat prior, the entries that the data do not determine."""
    in_flat_direction = found.assessment.unidentified
    if in_flat_direction is None:
        return None
    # A fit that can be used has a proper posterior, however poorly conditioned it is.
    has_failed = found.status > Status.BOUNDARY.value
    flags = inversion.problem.pieces(in_flat_direction & has_failed[..., None])
    return {
        name: flags[name].reshape(found.status.shape + prior.mean.shape)
        for name, prior in inversion.priors.items()
        if prior.is_flat
    }
