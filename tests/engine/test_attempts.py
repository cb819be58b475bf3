"""Fits that one climb would leave on a saddle, on a kink, or with a collapsed variance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize

import vbjax as vb
from vbjax.engine import solve


def product(p, y):
    return -((p["a"] * p["b"] - y) ** 2) * 50 - (p["a"] ** 2 + p["b"] ** 2) / 2


def test_a_product_leaves_the_saddle_at_zero():
    """The optima are at a = ±b with a² = |y| - 1/100."""
    zeros = {"a": 0.0, "b": 0.0}
    y = np.array([4.0, -9.0])
    fits = vb.fit_batch(product, zeros, y)
    assert fits.converged.all()
    assert_allclose(fits.mean["a"] * fits.mean["b"], y - np.sign(y) / 100, rtol=1e-6)

    with jax.enable_x64(True):
        size = jax.vmap(lambda y: jnp.abs(vb.fit(product, zeros, y, check=False).mean["a"]))
        sizes, slopes = jax.jvp(size, (y,), (np.ones(2),))
    assert_allclose(sizes, np.sqrt(abs(y) - 0.01), rtol=1e-6)
    assert_allclose(slopes, np.sign(y) / 2 / np.sqrt(abs(y) - 0.01), rtol=1e-5)


def test_concave_blocks_leave_the_saddle_that_they_share():
    fit = vb.fit(product, {"a": 0.0, "b": 0.0}, 4.0, blocks=["a"], check=False)
    assert fit.converged
    assert abs(fit.mean["a"] * fit.mean["b"] - 4) < 0.05


def test_an_optimum_on_a_kink_is_the_lasso_solution():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 4)) + rng.normal(size=(30, 1))
    y = X @ [2.0, 0, 0, -1] + rng.normal(size=30)

    def energy(p):
        return -jnp.sum((y - X @ p["b"]) ** 2) / 2 - 15 * jnp.abs(p["b"]).sum()

    def in_halves(halves):
        return np.sum((y - X @ (halves[:4] - halves[4:])) ** 2) / 2 + 15 * halves.sum()

    halves = optimize.minimize(in_halves, np.ones(8), bounds=[(0, None)] * 8, tol=1e-14).x
    fit = vb.fit(energy, {"b": np.ones(4)}, check=False)
    assert np.any(halves[:4] == halves[4:])
    assert fit.status is vb.Status.BOUNDARY
    assert fit.iterations < 300
    assert_allclose(fit.mean["b"], halves[:4] - halves[4:], atol=0.005)


def test_a_block_that_starts_indefinite_does_not_collapse_its_variance():
    rng = np.random.default_rng(0)
    truth = rng.normal(3, 0.5, 12)
    y = rng.normal(np.tanh(truth - 3)[:, None] * 3, 0.3, (12, 20))

    def energy(p):
        likelihood = norm.logpdf(y, 3 * jnp.tanh(p["x"] - 3)[:, None], 0.3).sum()
        group = norm.logpdf(p["x"], p["mean"], jnp.exp(p["log_sd"])).sum()
        return likelihood + group + norm.logpdf(p["mean"], 0, 5) + norm.logpdf(p["log_sd"], 0, 3)

    init = {"x": np.zeros(12), "mean": 0.0, "log_sd": 0.0}
    fit = vb.fit(energy, init, blocks=["log_sd"], check=False)
    assert fit.status is vb.Status.CONVERGED
    assert abs(np.exp(fit.mean["log_sd"]) / truth.std(ddof=1) - 1) < 0.15


def test_further_attempts_never_lose_the_best_that_was_reached():
    def energy(p):
        return jnp.where(p["x"][0] < 3, p["x"][0] - (p["x"][1] - p["x"][0]) ** 2, -jnp.inf)

    with pytest.warns(vb.FitWarning):
        fit = vb.fit(energy, {"x": np.array([1.0, -5.0])}, history=True)
    reached = [energy({"x": x}) for x in fit.history["mean"]["x"]]
    assert energy(fit.mean) >= max(reached) - 1e-6


def test_an_interrupt_is_seen_long_before_the_last_sweep(monkeypatch):
    """The host regains control between short calls. Newton's steps cycle on this energy."""
    readings = []

    def clock():
        readings.append(0)
        if len(readings) > 3:
            raise KeyboardInterrupt
        return float(len(readings))

    monkeypatch.setattr(solve, "time", type("Clock", (), {"perf_counter": staticmethod(clock)}))
    with pytest.raises(KeyboardInterrupt):
        vb.fit(
            lambda p: p["a"] ** 2 - p["a"] ** 4 / 4 - 2 * p["a"],
            {"a": 0.0},
            step="newton",
            max_iterations=10**9,
        )
