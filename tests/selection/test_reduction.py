import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import vbjax as vb
from tests.support import reference
from vbjax.selection.averaging import average_reductions

RNG = np.random.default_rng(0)
X = RNG.normal(size=(25, 5))
Y = RNG.normal(X @ [2, 0, -1.5, 0, 0])


def refit(prior):
    V = X @ prior.cov @ X.T + np.eye(25)
    gain = prior.cov @ X.T @ np.linalg.inv(V)
    posterior = vb.Normal(
        prior.mean + gain @ (Y - X @ prior.mean), cov=prior.cov - gain @ X @ prior.cov
    )
    return posterior, stats.multivariate_normal(X @ prior.mean, V).logpdf(Y)


def test_spm_log_evidence():
    given = reference("model_selection")
    reduced, spm = vb.Normal(0, cov=given["reduced_prior_variance"]), given["spm"]
    found = vb.reduce_model(vb.Normal(given["mean"], cov=given["cov"]), vb.Normal(0, 1), reduced)
    assert_allclose(
        [found.delta_free_energy, *found.posterior.mean],
        [spm["reduced_delta_f"], *spm["reduced_mean"]],
        atol=1e-3,
    )
    assert_allclose(found.posterior.cov, spm["reduced_cov"], atol=1e-3)


@given(st.integers(0, 999), st.integers(0, 5), st.booleans())
def test_reduction_equals_a_refit(seed, rank, one_is_fixed):
    rng, free = np.random.default_rng(seed), np.arange(5) >= one_is_fixed
    wide, narrow = (free[:, None] * rng.normal(size=(5, columns)) for columns in (9, rank))
    prior = vb.Normal(rng.normal(size=5), cov=wide @ wide.T)
    reduced = vb.Normal(prior.mean + free * rng.normal(size=5), cov=narrow @ narrow.T / 9)
    (posterior, F), (expected, reduced_F) = refit(prior), refit(reduced)
    found = vb.reduce_model(posterior, prior, reduced)
    assert_allclose(found.delta_free_energy, reduced_F - F, rtol=0, atol=1e-8)
    assert_allclose(
        [found.posterior.mean, *found.posterior.cov],
        [expected.mean, *expected.cov],
        rtol=0,
        atol=1e-8,
    )


@pytest.mark.quick
def test_the_greedy_search_finds_the_best_of_all_subsets():
    prior = vb.Normal(np.zeros(5), 2)
    posterior, F = refit(prior)
    evidence = {
        keep: refit(vb.Normal(0, 2 * np.array(keep)))[1]
        for keep in itertools.product([0, 1], repeat=5)
    }
    found = vb.prune_model(posterior, prior)
    assert_array_equal(found.keep, max(evidence, key=evidence.get))
    assert_allclose(found.delta_free_energy, max(evidence.values()) - F)
    assert_array_equal(vb.prune_model(posterior, prior, candidates=[0, 1]).keep, [1, 0, 1, 1, 1])


@pytest.mark.quick
def test_refusals():
    with pytest.raises(vb.InputError, match=r"reduced_prior.*improper"):
        vb.reduce_model(vb.Normal(0, 2), vb.Normal(0, 1), vb.Normal(0, 10))
    with pytest.raises(vb.InputError, match=r"reduced_prior frees.*\[1\]"):
        vb.reduce_model(vb.Normal([0, 0], [0.5, 0]), vb.Normal(0, [1, 0]), vb.Normal(0, 1))


@pytest.mark.quick
def test_candidates_may_be_a_mask_or_empty():
    posterior = vb.Normal(np.zeros((2, 2)), 0.1)
    prior = vb.Normal(0, 1)
    mask = np.array([[True, False], [True, True]])
    assert_array_equal(vb.prune_model(posterior, prior, candidates=mask).keep, ~mask)
    assert vb.prune_model(posterior, prior, candidates=[]).keep.all()
    with pytest.raises(vb.InputError, match="indices below 4"):
        vb.prune_model(posterior, prior, candidates=[4])


@pytest.mark.quick
def test_the_average_is_that_of_all_refitted_subsets():
    prior = vb.Normal(np.zeros(5), 2)
    subsets = np.array(list(itertools.product([0, 1], repeat=5)))
    posteriors, evidences = zip(*(refit(vb.Normal(0, 2 * keep)) for keep in subsets), strict=True)
    weights = special.softmax(evidences)
    means = np.array([posterior.mean for posterior in posteriors])
    variances = np.array([posterior.cov.diagonal() for posterior in posteriors])

    full_posterior, _ = refit(prior)
    found = average_reductions(full_posterior, prior)
    assert_allclose(found.inclusion, weights @ subsets)
    assert_allclose(found.posterior.mean, weights @ means)
    assert_allclose(
        found.posterior.sd**2 + found.posterior.mean**2, weights @ (variances + means**2)
    )
