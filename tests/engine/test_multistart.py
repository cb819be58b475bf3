"""The importance check, several starts, and first-order learning."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import cauchy, norm
from numpy.testing import assert_allclose, assert_array_equal

import vbjax as vb
from vbjax.engine.checks.importance import pareto_k


@pytest.mark.quick
@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_pareto_k_recovers_a_known_tail(k):
    log_weights = -k * np.log(np.random.default_rng(0).uniform(size=200_000))
    assert_allclose(jax.jit(pareto_k)(log_weights), k, atol=0.08)


def test_an_exact_posterior_passes():
    fit = vb.fit(
        lambda p: norm.logpdf(p["x"], 3, 2).sum() + 5, {"x": [0.0, 0.0]}, importance_draws=500
    )
    assert_allclose([fit.pareto_k, fit.corrected_log_evidence], [0, 5], atol=1e-9)


def test_a_cauchy_posterior_fails():
    def energy(params):
        return cauchy.logpdf(params["x"])

    with pytest.warns(vb.FitWarning, match="Pareto k is above 0.7"):
        k = [
            vb.fit(energy, {"x": 0.3}, importance_draws=4000, seed=seed).pareto_k
            for seed in range(50)
        ]
    assert np.median(k) > 0.7


def test_the_corrected_evidence_of_a_skewed_posterior_in_a_batch():
    shapes = np.array([3.0, 8.0, np.nan])
    fits = vb.fit_batch(
        lambda p, a: a * p["x"] - jnp.exp(p["x"]), {"x": 0.0}, shapes, importance_draws=40_000
    )
    assert_allclose(fits.corrected_log_evidence, np.log([2, 5040, np.nan]), atol=0.012)
    assert abs(fits.free_energy[0] - np.log(2)) > 0.025


def wells(params, depth):
    return -((params["x"] ** 2 - 1) ** 2) * 4 - depth * params["x"]


def test_several_starts_keep_the_best_and_count_the_optima():
    assert vb.fit(wells, {"x": 1.0}, 1.0).mean["x"] > 0
    with pytest.warns(vb.FitWarning, match="different optima"):
        fit = vb.fit(wells, {"x": 1.0}, 1.0, starts=6)
    assert fit.mean["x"] < 0
    fits = vb.fit_batch(wells, {"x": 1.0}, [1.0, -1.0, 20.0, np.nan], starts=6)
    assert_array_equal(fits.optima, [2, 2, 1, 0])
    assert_allclose(fits.mean["x"][:2], [fit.mean["x"], -fit.mean["x"]], rtol=1e-6)
    assert "different optima in 2 fits" in fits.summary()


def test_a_models_starts_come_from_its_prior():
    model = vb.Model(
        lambda p: p["x"] ** 2 * jnp.ones(2), {"x": vb.Normal(0.5, 2)}, vb.Normal(0, 0.1)
    )
    assert_array_equal(model.fit_batch([[4.0, 4.0], [-4.0, -4.0]], starts=5).optima, [2, 1])


def peak(params, centre):
    return -jnp.log1p((params["x"] - centre) ** 2)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()])
def test_an_optimiser_finds_a_start_from_which_newton_succeeds(optimizer):
    assert not vb.fit_batch(peak, {"x": 0.0}, [5.0], step="newton").converged.any()
    options = {"step": "newton", "optimizer": optimizer, "optimizer_steps": 300}
    assert_allclose(vb.fit(peak, {"x": 0.0}, 5.0, **options).mean["x"], 5)
    assert_allclose(vb.fit_batch(peak, {"x": 0.0}, [5.0, -4.0], **options).mean["x"], [5, -4])


RNG = np.random.default_rng(0)
X, PRECISIONS = RNG.normal(size=(300, 3)), RNG.uniform(0.5, 4, 300)
STREAM = {"x": X, "y": RNG.normal(X @ [1, -2, 0.5], PRECISIONS**-0.5), "precision": PRECISIONS}
INIT = {"w": np.zeros(3)}


def log_likelihood(params, seen):
    return norm.logpdf(seen["y"], seen["x"] @ params["w"], seen["precision"] ** -0.5)


def log_prior(params):
    return norm.logpdf(params["w"], 0, 0.2).sum()


def test_online_learning_reaches_the_batch_map():
    batch = vb.fit(lambda p, d: log_likelihood(p, d).sum() + log_prior(p), INIT, STREAM)
    online = vb.fit_online(log_likelihood, INIT, STREAM, log_prior=log_prior, epochs=100)
    assert online.converged
    assert np.max(np.abs(online.mean["w"] - batch.mean["w"]) / batch.sd["w"]) < 0.1
    assert_allclose(online.cov(), batch.cov())
    assert_allclose(online.free_energy, batch.free_energy, atol=0.01)


@pytest.mark.filterwarnings("ignore::vbjax.FitWarning")
def test_plain_sgd_is_the_delta_rule_for_arrays_and_for_a_stream():
    w = np.zeros(3)
    for t, (x, y, precision) in enumerate(zip(*STREAM.values(), strict=True)):
        w += 0.02 / (1 + t / 50) * (precision * (y - x @ w) * x - 25 * w / 300)
    options = {"log_prior": log_prior, "optimizer": optax.sgd(0.02), "half_life": 50}
    rows = ({name: values[i] for name, values in STREAM.items()} for i in range(300))
    whole = vb.fit_online(log_likelihood, INIT, STREAM, **options)
    streamed = vb.fit_online(log_likelihood, INIT, rows, count=300, **options)
    assert_allclose([whole.mean["w"], streamed.mean["w"]], [w, w])
    assert_allclose(streamed.free_energy, whole.free_energy)
    assert whole.status is vb.Status.MAX_ITERATIONS


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer_steps": 5}, "needs an optimizer"),
        ({"importance_draws": 5}, "at least 100"),
        ({"start": 2}, "Did you mean 'starts'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(vb.InputError, match=message):
        vb.fit(wells, {"x": 1.0}, 1.0, **options)
