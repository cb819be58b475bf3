"""Non-Gaussianity, corrected moments, and the standard errors of points."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import vbjax as vb
from vbjax.engine.checks.gaussianity import _block_axes


def log_gamma(params, shape):
    return shape * params["x"] - jnp.exp(params["x"])


def log_gamma_factor(shape):
    """The mode is ln(shape) and the variance 1 / shape, so the falls have a closed form."""
    return shape * (np.cosh(2 / np.sqrt(shape)) - 1) / 2


@pytest.mark.quick
def test_a_single_fit_is_checked_and_warns_only_when_far_from_gaussian():
    with warnings.catch_warnings(action="error"):
        good = vb.fit(log_gamma, {"x": 0.0}, 5.0)
        assert vb.fit(log_gamma, {"x": 0.0}, 0.2, check=False).non_gaussianity is None
    with pytest.warns(vb.FitWarning, match="non_gaussianity is 4.28,"):
        bad = vb.fit(log_gamma, {"x": 0.0}, 0.2)
    found = [good.non_gaussianity, bad.non_gaussianity]
    assert_allclose(found, log_gamma_factor(np.array([5, 0.2])), rtol=1e-4)


def test_a_batch_is_checked_on_request():
    shapes = np.array([0.2, np.nan, 5.0])
    assert vb.fit_batch(log_gamma, {"x": 0.0}, shapes).non_gaussianity is None
    fits = vb.fit_batch(log_gamma, {"x": 0.0}, shapes, check=True)
    assert_allclose(fits.non_gaussianity, log_gamma_factor(shapes), rtol=1e-4)
    assert "far from Gaussian in 1 fits" in fits.summary()


def test_heavy_tails_count_along_an_oblique_axis_under_any_transformation():
    def energy(params, centre):
        a, b = params["x"] * jnp.array([1e3, 1e-2]) - centre
        return -jnp.log1p((a + b) ** 2) - 9 * (a - b) ** 2

    def fit(centre):
        result = vb.fit(energy, {"x": np.zeros(2)}, centre)
        return result.mean["x"][1], result.non_gaussianity

    centres = np.array([0.1, 0.3])
    with jax.enable_x64():
        slopes, factors = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(centres)
    assert_allclose(slopes, 100, rtol=1e-5)
    assert_allclose(factors, 2 / np.log(3), rtol=1e-4)  # two SDs of a + b are √2


def test_a_probe_where_the_energy_is_undefined_is_infinitely_bad():
    with pytest.warns(vb.FitWarning, match="far from Gaussian"):
        fit = vb.fit(lambda p: jnp.log(p["x"]) - p["x"], {"x": 1.5})
    assert fit.non_gaussianity == np.inf


@given(st.integers(1, 6), st.integers(0, 1000))
def test_the_axes_rebuild_the_covariance_in_any_units(size, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size + 2)) * 10.0 ** rng.integers(-8, 8, (size, 1))
    covariance = root @ root.T
    good, failed = _block_axes(np.stack([covariance, np.nan * covariance]))
    sd = np.sqrt(np.diag(covariance))
    assert_allclose((good.T @ good - covariance) / np.outer(sd, sd), 0, atol=2e-6)
    assert np.isnan(failed).all()


def test_corrected_moments_are_in_the_users_units():
    prior = {"rate": vb.LogNormal(0, 0.5), "offset": vb.Normal(1, 0)}
    model = vb.Model(lambda p: (p["rate"] + p["offset"]) * jnp.ones(2), prior, vb.Normal(0, 2))
    y = np.array([2.0, 3.0])
    rate = np.linspace(1e-3, 15, 20_000)
    density = stats.lognorm.pdf(rate, 0.5) * stats.norm.pdf(y[:, None], rate + 1, 2).prod(0)
    mean = np.average(rate, weights=density)
    sd = np.sqrt(np.average((rate - mean) ** 2, weights=density))

    fits = model.fit_batch([y, np.nan * y], importance_draws=40_000, keep_cov=False)
    assert_allclose(fits.corrected_mean["rate"], [mean, np.nan], rtol=0.01)
    assert_allclose(fits.corrected_sd["rate"], [sd, np.nan], rtol=0.02)
    assert abs(fits.sd["rate"][0] / sd - 1) > 0.05
    assert fits.corrected_mean["offset"][0] == 1
    assert fits.corrected_sd["offset"][0] == 0
    assert 20_000 < fits.effective_draws[0] < 40_000


def random_intercepts(params, y):
    within, between = jnp.exp(params["log_sd"])
    likelihood = norm.logpdf(y, params["mean"] + params["u"][:, None], within).sum()
    return likelihood + norm.logpdf(params["u"], 0, between).sum()


def test_points_have_the_standard_errors_of_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    y = rng.normal(3 + 2 * rng.normal(size=(7, 1)), 1, (7, 4))
    no_groups = y - 0.95 * y.mean(1, keepdims=True)
    init = {"mean": 0.0, "u": np.zeros(7), "log_sd": np.zeros(2)}
    fits = vb.fit_batch(random_intercepts, init, [y, no_groups], point=["mean", "log_sd"])

    # In a balanced design, the mean squares within and between groups are independent chi-squares.
    within, between = np.exp(2 * fits.mean["log_sd"][0])
    total = within + 4 * between
    slopes = np.array([[1 / within, 0], [-1 / (4 * between), 1 / (4 * between)]]) / 2
    expected = slopes @ np.diag([2 * within**2 / 21, 2 * total**2 / 7]) @ slopes.T
    assert_allclose(fits.cov("log_sd")[0], expected, rtol=1e-3)
    assert_allclose(fits.sd["mean"], np.sqrt([total / 28, no_groups.var() / 28]), rtol=1e-3)


def test_a_point_beside_two_gaussian_blocks_and_its_occam_term():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(12, 4)) + 0.5

    def energy(params):
        w = jnp.concatenate([params["a"], params["b"][None], params["c"][None]])
        return -jnp.sum((1 - X @ w) ** 2) / 2

    init = {"a": np.zeros(2), "b": 0.0, "c": 0.0}
    fit = vb.fit(energy, init, blocks=["a"], point="c", importance_draws=100)
    assert_allclose(fit.sd["c"] ** 2, np.linalg.inv(X.T @ X)[3, 3])
    assert_allclose([fit.corrected_mean["c"], fit.corrected_sd["c"]], [fit.mean["c"], fit.sd["c"]])
    occam = np.log(2 * np.pi / (X[:, 3] @ X[:, 3])) / 2
    assert_allclose(fit.adjusted_free_energy - fit.free_energy, occam)
    assert_allclose(fit.non_gaussianity, 1)
