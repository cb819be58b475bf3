"""The arithmetic of random effects over models (Stephan et al. 2009; Rigoux et al. 2014).

Each subject uses model k with the frequency rₖ, and r has a Dirichlet distribution with the counts
α₀ before the data and α after. Every function works on many voxels at once. A `likelihood` is
p(yₙ | m) for each subject n and model m, up to any factor that a subject's models share.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

TOLERANCE = 1e-7
"""A voxel has converged when one update moves none of its counts by more than this."""
MAX_ITERATIONS = 100_000
UPDATES_PER_CHECK = 4
NODES = 64
"""The number of nodes in the quadrature of exceedance probabilities."""
TAIL_SDS = 6.5
"""How many standard deviations that quadrature covers on each side."""


def posterior_counts(
    likelihood: Float[np.ndarray, "subjects models voxels"],
    prior_counts: Float[np.ndarray, " models"],
) -> Float[np.ndarray, "models voxels"]:
    """Return α, by iterating α = α₀ + Σₙ softmax(ln p(yₙ | m) + ψ(α)) from α₀.

    A voxel that holds a NaN, or that does not converge, gets NaN.
    """
    from scipy.special import digamma

    _, models, voxels = likelihood.shape
    converged_alpha = np.full((models, voxels), np.nan)
    active_voxels = np.arange(voxels)
    alpha = np.repeat(prior_counts[:, None], voxels, axis=1)
    for _ in range(MAX_ITERATIONS // UPDATES_PER_CHECK):
        for _ in range(UPDATES_PER_CHECK):
            previous = alpha
            # exp ψ(α) underflows for a tiny count, and a subject's total must not be zero.
            weights = np.exp(digamma(previous)) + 1e-300
            # The softmax is taken in two sums, so that no array as large as `likelihood` is made.
            totals = np.einsum("nkv,kv->nv", likelihood, weights)
            subject_counts = weights * np.einsum("nkv,nv->kv", likelihood, 1 / totals)
            alpha = prior_counts[:, None] + subject_counts
        # A NaN compares as false, so such a voxel leaves at the first check.
        is_moving = np.abs(alpha - previous).max(axis=0) > TOLERANCE
        converged_alpha[:, active_voxels[~is_moving]] = alpha[:, ~is_moving]
        if not is_moving.any():
            break
        # Dropping the converged voxels saves work, and keeps each independent of its chunk.
        if not is_moving.all():
            likelihood = likelihood.compress(is_moving, axis=2)
            alpha = alpha[:, is_moving]
            active_voxels = active_voxels[is_moving]
    return converged_alpha


class Attribution(NamedTuple):
    """What follows for the subjects from the posterior counts.

    Attributes:
        probability: Each subject's posterior over the models.
        omnibus_risk: The probability that the models' frequencies differ by chance alone.
    """

    probability: Float[np.ndarray, "subjects models voxels"]
    omnibus_risk: Float[np.ndarray, " voxels"]


def attribute_subjects(
    likelihood: Float[np.ndarray, "subjects models voxels"],
    prior_counts: Float[np.ndarray, " models"],
    alpha: Float[np.ndarray, "models voxels"],
) -> Attribution:
    """Return each subject's posterior over the models, and the omnibus risk.

    The risk is the posterior probability of the null hypothesis, that the frequencies are fixed at
    their prior means, against random effects (Rigoux et al. 2014).
    """
    from scipy.special import digamma, expit, gammaln

    total_count = alpha.sum(axis=0)
    expected_log_frequency = digamma(alpha) - digamma(total_count)
    joint = likelihood * np.exp(expected_log_frequency)
    totals = joint.sum(axis=1)

    # The free energy of random effects is this accuracy less KL(Dirichlet(α) ‖ Dirichlet(α₀)).
    accuracy = np.log(totals).sum(axis=0)
    log_normaliser = gammaln(total_count) - gammaln(alpha).sum(axis=0)
    divergence = log_normaliser - gammaln(prior_counts.sum()) + gammaln(prior_counts).sum()
    divergence += np.sum((alpha - prior_counts[:, None]) * expected_log_frequency, axis=0)

    null_frequency = prior_counts / prior_counts.sum()
    null_log_evidence = np.log(np.einsum("nkv,k->nv", likelihood, null_frequency)).sum(axis=0)
    # Each subject's arbitrary factor is in both evidences, and cancels here.
    risk = expit(null_log_evidence - accuracy + divergence)
    return Attribution(probability=joint / totals[:, None], omnibus_risk=risk)


def exceedance(alpha: Float[np.ndarray, "voxels models"]) -> Float[np.ndarray, "voxels models"]:
    """Return the probability that each model is the most frequent.

    The frequencies are independent variables xₖ ~ Gamma(αₖ), divided by their sum. So
    P(rₖ is the largest) = ∫ Gamma(x; αₖ) Πⱼ P(xⱼ < x) dx, with j over the other models. The
    integral is taken by quadrature in u = x^¼, in which the densities are smooth.
    """
    from scipy.special import gammainc, gammaln

    rule = _gauss_legendre()
    # The arrays below are voxels by models by nodes, or broadcast to that.
    counts = alpha[:, :, None]
    largest_count = np.maximum(alpha.max(axis=1), 1)[:, None, None]
    # The integrand is a part of the density of the largest variable, so that sets the range.
    low = _gamma_quantile_in_u(largest_count, -TAIL_SDS)
    high = _gamma_quantile_in_u(largest_count, TAIL_SDS)
    u = low + (high - low) * rule.nodes
    jacobian = 4 * (high - low)  # of x = u⁴ on the rule's interval; its u³ is in the exponent
    density = np.exp((4 * counts - 1) * np.log(u) - u**4 - gammaln(counts)) * jacobian

    # One matrix product integrates the densities up to every node, without a `gammainc` for each.
    # The result is changed in place, since each further array of its size costs page faults.
    cdf = (density.reshape(-1, NODES) @ rule.cumulative_weights).reshape(density.shape)
    cdf += gammainc(counts, low**4)
    # With a count below one, the density is too rough near zero for that product.
    is_rough = alpha.min(axis=1) < 1
    if is_rough.any():
        cdf[is_rough] = gammainc(counts[is_rough], u[is_rough] ** 4)

    # Each model's own factor is divided out of the product over all, so none may be zero.
    np.maximum(cdf, 1e-100, out=cdf)
    integrand = density / cdf * cdf.prod(axis=1, keepdims=True)
    probability = integrand @ rule.weights
    return probability / probability.sum(axis=1, keepdims=True)


def _gamma_quantile_in_u(
    count: Float[np.ndarray, "*shape"], z: float
) -> Float[np.ndarray, "*shape"]:
    """Return u = x^¼ at the quantile of Gamma(count) that has the normal score `z`.

    The cube root of x / count is nearly normal (Wilson and Hilferty 1931).
    """
    cube_root = 1 - 1 / (9 * count) + z / (3 * np.sqrt(count))
    return np.maximum(cube_root, 0) ** 0.75 * count**0.25


class _QuadratureRule(NamedTuple):
    """For a function's values f at the `nodes`, `f @ weights` is its integral over (0, 1).

    `f @ cumulative_weights` holds its integrals from 0 up to each node.
    """

    nodes: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " nodes"]
    cumulative_weights: Float[np.ndarray, "nodes nodes"]


@cache
def _gauss_legendre() -> _QuadratureRule:
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(NODES)
    # Column i is the Legendre series of the polynomial that is 1 at node i and 0 at the others.
    interpolants = np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    cumulative_weights = legendre.legval(nodes, legendre.legint(interpolants, lbnd=-1))
    # NumPy's rule is for (-1, 1).
    return _QuadratureRule((nodes + 1) / 2, weights / 2, cumulative_weights / 2)
