"""Estimate a mixed model's weights with the one loop of `vbjax.engine`.

This is a problem for that loop, and not a second solver. `WeightsProblem` has one point block, the
weights, and its energy is the restricted log likelihood. The steps, the safeguards and the rule for
stopping are all the loop's.

What makes the fit Fisher scoring (Friston et al. 2007, A4.29 and A4.39) is the expansion that the
problem gives the loop: a quadratic in the weights whose curvature is the expected information.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core import runtime
from vbjax.core.matrices import multiply
from vbjax.core.small_linalg import occam_penalty
from vbjax.core.status import Status
from vbjax.core.types import Scalar
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Parts
from vbjax.engine.solve import solve
from vbjax.errors import InputError
from vbjax.linear.identifiability import (
    Overlaps,
    at_zero,
    components_to_fit,
    overlaps,
    residual_traces,
    restore_dropped,
)
from vbjax.linear.variance.likelihood import MixedModel, Score, condition, invert_definite, score
from vbjax.tracing.jit import compiled


class Weights(NamedTuple):
    """The estimated weights, and how the search for them ended.

    Attributes:
        values: The weights. That of a redundant component is zero.
        cov: The inverse of their expected information, with NaN for a redundant component.
        free_energy: The restricted log likelihood.
        adjusted_free_energy: The same with the Occam term of the weights.
        status: A `Status` code.
        iterations: The number of the loop's sweeps.
    """

    values: Float[np.ndarray, " weights"]
    cov: Float[np.ndarray, "weights weights"]
    free_energy: float
    adjusted_free_energy: float
    status: int
    iterations: int


class _Shared(NamedTuple):
    """The arrays of a `WeightsProblem`.

    `weight_scale` holds the weight at which each component alone would explain the residuals.
    """

    model: MixedModel[np.ndarray]
    weight_scale: Float[np.ndarray, " weights"]


@dataclass(frozen=True)
class WeightsProblem:
    """The restricted likelihood as an `engine.problem.Problem`.

    The loop moves roots r, with the weights w = weight_scale r². So no weight is ever negative, and
    a weight of zero is an ordinary maximum that needs no constraint.
    """

    sizes: tuple[int, ...]
    points = (True,)

    def expand(self, parts: Parts, args: Args) -> Score:
        """Return the gradient and the expected information, which have closed forms."""
        return score(_weights_at(parts, args), args.shared.model)

    def energy(self, parts: Parts, args: Args, expansion: Score | None) -> Scalar:
        """Return the restricted log likelihood, or its quadratic around an `expansion`."""
        weights = _weights_at(parts, args)
        if expansion is None:
            return condition(weights, args.shared.model).log_likelihood
        change = weights - expansion.weights
        mean_slope = expansion.gradient - expansion.information @ change / 2
        return expansion.log_likelihood + change @ mean_slope


def _weights_at(parts: Parts, args: Args) -> Float[Array, " weights"]:
    (roots,) = parts
    return args.shared.weight_scale * roots**2


class _Search(NamedTuple):
    """Where the loop ended, for the components that were kept."""

    weights: Float[np.ndarray, " weights"]
    status: int
    iterations: int


class _Conclusion(NamedTuple):
    """What holds at the weights that were found."""

    is_zero: Bool[Array, " weights"]
    log_likelihood: Scalar
    cov: Float[Array, "weights weights"]
    occam_term: Scalar


def estimate_weights(
    model: MixedModel[np.ndarray], settings: Settings, stacklevel: int = 3
) -> Weights:
    """Maximise the restricted likelihood over non-negative weights.

    Redundant components are held at zero, with a warning whose `stacklevel` counts from here.
    """
    residual_effects = model.effects - model.fixed @ (model.fixed.T @ model.effects)
    overlap, sizes = _overlaps(model, residual_effects)
    keep = components_to_fit(overlap, sizes, "components", stacklevel=stacklevel + 1)
    sum_of_squares = np.sum(model.data**2) / model.realisations
    if keep.any() and not sum_of_squares > 0:
        raise InputError("The design explains the data exactly, so there is no variance to divide.")
    traces = _residual_traces(model, residual_effects)
    shared = _Shared(_with_only(model, keep), weight_scale=sum_of_squares / traces[keep])

    with runtime.precision():
        found = _search(shared, settings)
        conclusion = compiled(_conclude)(found.weights, shared.model, shared.weight_scale)
        is_zero, log_likelihood, cov, occam_term = map(np.array, conclusion)
    status = found.status
    if status == Status.CONVERGED and is_zero.any():
        status = Status.BOUNDARY.value
    with_all_columns = restore_dropped(cov, keep, np.nan)
    return Weights(
        values=restore_dropped(np.where(is_zero, 0, found.weights), keep, 0.0),
        cov=restore_dropped(with_all_columns.T, keep, np.nan),
        free_energy=float(log_likelihood),
        adjusted_free_energy=float(log_likelihood + occam_term),
        status=status,
        iterations=found.iterations,
    )


def _search(shared: _Shared, settings: Settings) -> _Search:
    """Run the loop, unless there is no weight to find."""
    count = len(shared.weight_scale)
    if not count:
        return _Search(np.zeros(0), Status.CONVERGED.value, iterations=0)
    # At the start, each component explains an equal share of the residuals.
    start = np.full(count, count**-0.5)
    solution, _ = solve(WeightsProblem((count,)), settings, start, Args(item=(), shared=shared))
    return _Search(
        weights=shared.weight_scale * np.square(solution.mean),
        status=int(solution.status),
        iterations=int(solution.iterations),
    )


def _conclude(
    weights: Float[Array, " weights"],
    model: MixedModel[Array],
    weight_scale: Float[Array, " weights"],
) -> _Conclusion:
    final = score(weights, model)
    if not len(weights):
        return _Conclusion(
            is_zero=jnp.zeros(0, bool),
            log_likelihood=final.log_likelihood,
            cov=jnp.zeros((0, 0)),
            occam_term=jnp.zeros(()),
        )
    cov, _ = invert_definite(final.information)
    return _Conclusion(
        is_zero=at_zero(weights, final.information),
        log_likelihood=final.log_likelihood,
        cov=cov,
        occam_term=occam_penalty(final.information, weight_scale),
    )


def _with_only(
    model: MixedModel[np.ndarray], keep: Bool[np.ndarray, " weights"]
) -> MixedModel[np.ndarray]:
    """Return the model with only the weights to `keep`."""
    of_noise, of_effects = np.split(keep, [len(model.components)])
    return model._replace(
        components=model.components[of_noise], membership=model.membership[of_effects]
    )


def _overlaps(model: MixedModel[np.ndarray], RE: Float[np.ndarray, "scans effects"]) -> Overlaps:
    """Return the overlaps of all components, without forming those of the effects.

    The weight i of the effects E has the component Qᵢ = E diag(Gᵢ) Eᵀ. `RE` is E with the fixed
    effects projected out.
    """
    E = model.effects
    G = model.membership
    of_noise = overlaps(model.components, model.fixed)
    of_effects = Overlaps(
        overlap=G @ (RE.T @ RE) ** 2 @ G.T, sizes=np.sum(G @ (E.T @ E) ** 2 * G, axis=1)
    )
    noise_in_effects = np.array([np.sum(RE * multiply(Q, RE), axis=0) for Q in model.components])
    # Without components, the empty list has lost its second axis.
    across = noise_in_effects.reshape(len(model.components), E.shape[1]) @ G.T
    return Overlaps(
        overlap=np.block([[of_noise.overlap, across], [across.T, of_effects.overlap]]),
        sizes=np.append(of_noise.sizes, of_effects.sizes),
    )


def _residual_traces(
    model: MixedModel[np.ndarray], RE: Float[np.ndarray, "scans effects"]
) -> Float[np.ndarray, " weights"]:
    """Return tr(R Qᵢ) for all components, where R projects out the fixed effects."""
    of_noise = residual_traces(model.components, model.fixed)
    of_effects = model.membership @ np.sum(RE**2, axis=0)
    return np.append(of_noise, of_effects)
