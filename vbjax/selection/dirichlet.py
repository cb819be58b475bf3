"""Random effects over models (Stephan et al. 2009; Rigoux et al. 2014), for many voxels at once."""

from functools import cache

import numpy as np

TOLERANCE = 1e-7
MAX_ITERATIONS = 100_000
NODES = 64


def update_counts(likelihood: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Iterate α = α₀ + Σₙ softmax(ln p(yₙ | m) + ψ(α)) from α₀. Voxels are last."""
    from scipy.special import digamma

    found = np.full(likelihood.shape[1:], np.nan)
    alpha, active = prior[:, None] + 0 * likelihood[0], np.arange(likelihood.shape[-1])
    for _ in range(MAX_ITERATIONS // 4):
        for _ in range(4):
            weights, before = np.exp(digamma(alpha)) + 1e-300, alpha
            totals = np.einsum("nkv,kv->nv", likelihood, weights)
            alpha = prior[:, None] + weights * np.einsum("nkv,nv->kv", likelihood, 1 / totals)
        moving = np.abs(alpha - before).max(0) > TOLERANCE
        found[:, active[~moving]] = alpha[:, ~moving]
        if not moving.any():
            break
        if not moving.all():
            likelihood, alpha, active = (
                likelihood.compress(moving, 2),
                alpha[:, moving],
                active[moving],
            )
    return found


def omnibus_risk(
    likelihood: np.ndarray, prior: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probability that frequencies differ by chance alone, and each subject's posterior."""
    from scipy.special import digamma, expit, gammaln

    expected_log = digamma(alpha) - digamma(alpha.sum(0))
    joint = likelihood * np.exp(expected_log)
    divergence = (
        gammaln(alpha.sum(0)) - gammaln(alpha).sum(0) - gammaln(prior.sum()) + gammaln(prior).sum()
    )
    divergence += np.sum((alpha - prior[:, None]) * expected_log, 0)
    null = np.log(np.einsum("nkv,k->nv", likelihood, prior / prior.sum())).sum(0)
    return expit(null - np.log(joint.sum(1)).sum(0) + divergence), joint / joint.sum(
        1, keepdims=True
    )


def exceedance(alpha: np.ndarray) -> np.ndarray:
    """P(rₖ is the largest) = ∫ Gamma(x; αₖ) Πⱼ P(xⱼ < x) dx, by quadrature. Voxels are first.

    The range is that of the largest gamma variable (Wilson and Hilferty 1931), and the variable
    of integration is x^¼, in which the densities are smooth.
    """
    from scipy.special import gammainc, gammaln

    nodes, weights, running = _quadrature()
    top = np.maximum(alpha.max(1), 1)[:, None, None]
    low, high = (
        np.maximum(1 - 1 / (9 * top) + z / (3 * np.sqrt(top)), 0) ** 0.75 * top**0.25
        for z in (-6.5, 6.5)
    )
    u, alpha = low + (high - low) * nodes, alpha[..., None]
    density = np.exp((4 * alpha - 1) * np.log(u) - u**4 - gammaln(alpha)) * (4 * (high - low))
    below = gammainc(alpha, low**4) + (density.reshape(-1, NODES) @ running).reshape(density.shape)
    if (rough := alpha.min((1, 2)) < 1).any():
        below[rough] = gammainc(alpha[rough], u[rough] ** 4)
    below = np.maximum(below, 1e-100)
    chance = (density / below * below.prod(1, keepdims=True)) @ weights
    return chance / chance.sum(1, keepdims=True)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on (0, 1), and the matrix that integrates up to each."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(NODES)
    series = np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    return (
        (nodes + 1) / 2,
        weights / 2,
        legendre.legval(nodes, legendre.legint(series, lbnd=-1)) / 2,
    )
