import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import vbjax as vb
from tests.support import TIMES, assert_same_posterior, lags, reference

HALVES = [np.arange(32) < 16, np.arange(32) >= 16]
PRIOR = {"size": vb.Normal(1.0, 2.0), "rate": vb.LogNormal(0.0, 1.0)}
Y = np.random.default_rng(0).normal(
    1.5 * np.exp(-0.8 * TIMES), np.where(HALVES[0], 0.1, 0.05), (6, 32)
)


def decay(params, t):
    return params["size"] * jnp.exp(-params["rate"] * t)


WHITE = vb.Model(decay, PRIOR)


def test_spm_nlsi_gn():
    given = reference("nonlinear")

    def curve(params, t):
        p = params["p"]
        return jnp.exp(p[0] - jnp.exp(p[1]) * t) * jnp.cos(p[2] * t) + p[3]

    noise = vb.Precisions(
        [np.arange(60) < 30, np.diag(np.arange(60) >= 30)], prior=vb.Normal(4.0, 2.0)
    )
    prior = {"p": vb.Normal(given["prior_mean"], cov=given["prior_variance"])}
    fit, spm = vb.Model(curve, prior, noise).fit(given["y"], given["t"]), given["spm"]
    assert np.max(np.abs(fit.mean["p"] - spm["mean"]) / fit.sd["p"]) < 0.1
    assert (
        np.max(
            np.abs(np.log(fit.noise["weights"]) - spm["log_precision"])
            / fit.unconstrained.sd["noise_log_weights"]
        )
        < 0.1
    )
    assert abs(fit.free_energy - spm["free_energy"]) < 0.15


@pytest.mark.parametrize("kind", [vb.Precisions, vb.Covariances])
def test_the_solution_satisfies_a4_20_whole(kind):
    Q, sign = (
        np.array([np.diag(HALVES[0] + 0.2), 0.5 ** lags(32)]),
        1 if kind is vb.Precisions else -1,
    )
    fit = (
        vb.Model(decay, PRIOR, kind(Q, vb.Normal(5.0 * sign, 1.0)))
        .fit(Y[0], TIMES, tolerance=1e-8)
        .unconstrained
    )
    (size, log_rate, lam), cov_lam = fit.mean.values(), fit.cov("noise_log_weights")
    curve = np.exp(-np.exp(log_rate) * TIMES)
    e, G = size * curve - Y[0], np.column_stack([curve, -size * np.exp(log_rate) * TIMES * curve])

    def precision(lam):
        return np.linalg.matrix_power(np.tensordot(np.exp(lam), Q, 1), sign)

    def slope(f):
        return lambda lam: np.array([f(lam + h) - f(lam - h) for h in 1e-3 * np.eye(2)]) / 2e-3

    P, P_i, P_ij = precision(lam), slope(precision)(lam), slope(slope(precision))(lam)
    V, Pi = np.linalg.inv(P), np.diag([1 / 4, 1])
    cov_theta = np.linalg.inv(G.T @ P @ G + Pi)
    curvature = np.einsum("ijab,ba", P_ij, np.outer(e, e) - V) + np.einsum(
        "iab,jba", P_i @ V, P_i @ V
    )
    of_theta = (
        -G.T @ P @ e - Pi @ [size - 1, log_rate] - np.einsum("ij,ijk", cov_lam, G.T @ P_ij @ e) / 2
    )
    of_lam = -np.einsum("iab,ba", P_i, np.outer(e, e) - V + G @ cov_theta @ G.T) / 2 - (
        lam - 5 * sign
    )
    assert_allclose(fit.cov("size", "rate"), cov_theta, rtol=1e-6)
    assert_allclose(cov_lam, np.linalg.inv(curvature / 2 + np.eye(2)), rtol=1e-4)
    assert_allclose([*of_theta, *of_lam], 0, atol=1e-4)


def test_the_full_hessian_equals_the_loop_on_the_models_energy():
    prior = PRIOR | {"extra": vb.Normal([0.0, 0.1], [0.1, 0.0])}
    model = vb.Model(lambda p, t: decay(p, t) + p["extra"].sum(), prior, vb.Covariances(HALVES))
    fit = model.fit(Y[0], TIMES, curvature="full").unconstrained
    init = {"size": 1.0, "rate": 0.0, "extra": [0.0, 0.0], "noise_log_weights": [-3.0, -3.0]}
    loop = vb.fit(model.energy, init, {"y": Y[0], "inputs": TIMES}, blocks=["noise_log_weights"])
    for name in init:
        assert_allclose(fit.mean[name], loop.mean[name], atol=1e-5)
    assert_allclose(fit.cov("size", "rate"), loop.cov("size", "rate"), rtol=1e-4)
    assert_allclose(fit.free_energy, loop.free_energy, atol=1e-4)
    assert (fit.mean["extra"][1], fit.sd["extra"][1]) == (0.1, 0)


def test_vb_is_em_when_precisions_are_linear():
    model = vb.Model(decay, PRIOR, vb.Precisions(HALVES, weights="linear"))
    full, point = model.fit(Y[0], TIMES), model.fit(Y[0], TIMES, method="em")
    assert_allclose(
        [*full.mean.values(), *full.noise["weights"]],
        [*point.mean.values(), *point.noise["weights"]],
        rtol=1e-5,
    )
    assert_allclose(full.cov(), point.cov(), rtol=1e-5)
    assert full.info["flat_prior"]


@pytest.mark.parametrize("noise", [None, [np.eye(32), np.diag(HALVES[0])]])
def test_em_of_a_linear_model_is_reml(noise):
    X = np.vander(TIMES, 4)
    model = vb.Model(
        lambda p, X: X @ p["b"], {"b": vb.Flat(np.zeros(4))}, noise and vb.Covariances(noise)
    )
    fit, glm = model.fit(Y[0], X, method="em"), vb.fit_glm(Y[0], X, noise=noise or "white")
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=1e-4),
        (fit.noise, fit.noise_sd),
        (glm.noise, glm.noise_sd),
    )
    assert_allclose(fit.free_energy, glm.free_energy, rtol=0, atol=1e-6)
    if noise is None:  # a Model has no least-squares residuals by which to size other components
        assert_allclose(fit.adjusted_free_energy, glm.adjusted_free_energy, rtol=0, atol=1e-5)
    assert fit.info["data"] == glm.info["data"]


def test_stephans_two_routes_to_the_free_energy():
    C, mean, cov = 0.01 * 0.3 ** lags(32), np.array([1.0, 1.0]), np.array([[1, 0.3], [0.3, 0.5]])
    model = vb.Model(
        lambda p, t: p["x"][0] * jnp.exp(-p["x"][1] * t),
        {"x": vb.Normal(mean, cov=cov)},
        vb.Normal(0, cov=C),
    )
    fit = model.fit(Y[0], TIMES, tolerance=1e-9)
    x, S = fit.mean["x"], fit.cov()
    likelihood = stats.multivariate_normal(x[0] * np.exp(-x[1] * TIMES), C).logpdf(Y[0])
    trace, distance = np.trace(np.linalg.solve(cov, S)), (x - mean) @ np.linalg.solve(cov, x - mean)
    assert_allclose(fit.accuracy, likelihood - 1 + trace / 2)  # equation 20
    assert_allclose(
        fit.complexity, (np.log(np.linalg.det(cov) / np.linalg.det(S)) + trace + distance - 2) / 2
    )  # 23
    evidence = (
        likelihood
        + stats.multivariate_normal(mean, cov).logpdf(x)
        + np.linalg.slogdet(2 * np.pi * S)[1] / 2
    )
    assert_allclose([fit.accuracy - fit.complexity, fit.free_energy], evidence)  # 24 and 32


def test_moments_in_the_users_units_match_draws(tmp_path):
    prior = {"a": vb.Normal(0, 1), "b": vb.LogNormal([0, 0], 0.5), "c": vb.Bounded([0, -3], [1, 2])}
    model = vb.Model(
        lambda p: jnp.stack([p["a"] + p["b"].sum() + p["c"].sum(), p["c"] @ jnp.array([3, -1])]),
        prior,
        vb.Normal(0, 0.3),
    )
    model.fit([2.0, 1.0]).save(tmp_path / "fit")
    fit = vb.load(tmp_path / "fit")
    draws = fit.sample(0, 400_000)
    flat = np.column_stack([draws[name] for name in prior])
    assert_allclose(np.hstack(list(fit.mean.values())), flat.mean(0), atol=0.005)
    assert_allclose(fit.cov(), np.cov(flat.T), atol=0.005)
    assert_allclose(np.hstack(list(fit.sd.values())) ** 2, np.diag(fit.cov()))
    lower, upper = fit.interval(0.8)["c"]
    assert_allclose(
        [lower, fit.median["c"], upper], np.percentile(draws["c"], [10, 50, 90], axis=0), atol=0.01
    )


@given(st.sampled_from([1e-12, 1e9]), st.sampled_from(["vb", "em"]))
def test_default_noise_whatever_the_units(scale, method):
    def fit_in(unit):
        return vb.Model(decay, PRIOR | {"size": vb.Normal(unit, 2 * unit)}).fit(
            Y[0] * unit, TIMES, method=method
        )

    plain, other = fit_in(1.0), fit_in(scale)
    assert_allclose(
        [other.mean["rate"], other.sd["rate"]], [plain.mean["rate"], plain.sd["rate"]], rtol=1e-6
    )
    assert_allclose(other.noise["variance"], plain.noise["variance"] * scale**2, rtol=1e-6)
    assert_allclose(
        other.adjusted_free_energy, plain.adjusted_free_energy - 32 * np.log(scale), atol=1e-5
    )


@pytest.mark.parametrize("method", ["vb", "em"])
def test_data_without_noise(method):
    fit = WHITE.fit(1.5 * np.exp(-0.8 * TIMES), TIMES, method=method)
    assert fit.converged
    assert_allclose([fit.mean["size"], fit.mean["rate"]], [1.5, 0.8], rtol=1e-10)


def test_a_batch_with_its_own_inputs_prior_means_and_bad_items(compilations):
    times, centres, data = TIMES * np.linspace(1, 2, 6)[:, None], np.linspace(-1, 1, 6), Y.copy()
    data[1], data[4, 7] = 2.0, np.nan
    options = {"input_axes": 0, "prior_mean": {"rate": centres}, "init": {"size": 3.0}}
    fits = WHITE.fit_batch(data, times, **options)
    assert_array_equal(fits.status, [1, 7, 1, 1, 7, 1])
    assert np.isnan([fits.mean["rate"][1], fits.accuracy[4], fits.noise["variance"][4]]).all()
    for i in 0, 5:
        single = vb.Model(decay, PRIOR | {"rate": vb.LogNormal(centres[i], 1.0)}).fit(
            Y[i], times[i]
        )
        assert_same_posterior(fits[i], single)
        assert_allclose(fits[i].complexity, single.complexity, atol=1e-4)
        assert_allclose(
            WHITE.predict(fits, times, input_axes=0).upper[i],
            WHITE.predict(single, times[i]).upper,
            rtol=1e-4,
        )
    compilations.clear()
    WHITE.fit_batch(Y, times, **options)
    assert not compilations


@pytest.mark.quick
def test_outputs_of_any_shape_and_the_credible_band():
    X = np.vander(TIMES, 2)
    columns = [np.tile([1, 0], (16, 1)), np.tile([0, 1], (16, 1))]
    model = vb.Model(
        lambda p, X: (X @ p["b"]).reshape(-1, 2),
        {"b": vb.Normal(np.zeros(2), 5)},
        vb.Precisions(columns),
    )
    fit = model.fit(Y[0].reshape(16, 2), X)
    band, sd = model.predict(fit, X[:4], level=0.9), np.sqrt(np.diag(X @ fit.cov() @ X.T))
    assert_allclose(band.lower, stats.norm.ppf(0.05, X @ fit.mean["b"], sd)[:4].reshape(2, 2))


@pytest.mark.quick
def test_simulated_data_have_the_models_moments():
    C = 0.5 ** lags(3)
    noise = vb.Covariances([C], vb.Normal(np.log(2), 0.0))
    model = vb.Model(
        lambda p: p["a"] * jnp.ones(3) + p["b"], {"a": vb.Normal(1, 0.5), "b": vb.Flat(0.0)}, noise
    )
    drawn = model.simulate(0, params={"b": 2.0}, n=50_000)
    assert_allclose(drawn.y.mean(0), 3, atol=0.03)
    assert_allclose(np.cov((drawn.y - drawn.params["a"][:, None]).T), 2 * C, atol=0.05)
    assert_allclose(drawn.params["a"].std(), 0.5, atol=0.01)
    assert WHITE.simulate(jax.random.key(0), TIMES, noise={"variance": 0.01}).y.shape == (32,)
    with pytest.raises(vb.InputError, match=r"flat prior.*'b'"):
        model.simulate(0)


def test_a_parameter_that_the_data_say_nothing_about():
    fit = vb.Model(decay, PRIOR | {"idle": vb.Bounded(2, 5)}).fit(Y[0], TIMES)
    assert_allclose(
        [fit.mean["idle"], fit.sd["idle"], *fit.interval(0.5)["idle"]],
        [3.5, 3 / 12**0.5, 2.75, 4.25],
    )
    model = vb.Model(lambda p, t: decay(p, t) + p["w"][0], PRIOR | {"w": vb.Flat([0.0, 0.0])})
    with pytest.warns(vb.FitWarning, match=r"do not determine 'w\[1\]'\."):
        assert model.fit(Y[0], TIMES).status is vb.Status.INDEFINITE


def test_a_step_into_nan_is_taken_back():
    fit = vb.Model(lambda p, t: jnp.sqrt(p["a"]) * t, {"a": vb.Flat(100.0)}, vb.Normal(0, 0.1)).fit(
        0.1 * TIMES, TIMES
    )
    assert_allclose(fit.mean["a"], 0.01)


def test_gradients_match_finite_differences():
    def outputs(x):
        fit = vb.Model(decay, PRIOR | {"rate": vb.LogNormal(x[0], x[1])}).fit(
            Y[0] * x[2], TIMES, tolerance=1e-10
        )
        return jnp.stack([fit.mean["rate"], fit.free_energy])

    x = np.array([0.3, 0.2, 1.1])
    with jax.enable_x64(True):
        differences = [(outputs(x + h) - outputs(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
        assert_allclose(jax.jit(jax.jacrev(outputs))(x), np.transpose(differences), rtol=1e-4)


REFUSALS = {
    r"prediction has shape \(32,\).*\(32, 1\)": lambda: WHITE.fit(Y[0][:, None], TIMES),
    r"prediction has shape \(32,\).*\(6,\)": lambda: WHITE.fit_batch(Y.T, TIMES),
    "'rate' has no prior": lambda: vb.Model(decay, {"size": PRIOR["size"]}).fit(Y[0], TIMES),
    r"init\['rate'\] is outside": lambda: WHITE.fit(Y[0], TIMES, init={"rate": -1.0}),
    r"init\['rat'\] has no prior": lambda: WHITE.fit(Y[0], TIMES, init={"rat": 1.0}),
    "prior of 'rate' is negative": lambda: vb.Model(decay, {"rate": vb.LogNormal(0, -1)}),
    "lower bound of the prior of 'a'": lambda: vb.Model(decay, {"a": vb.Bounded(1, 0)}),
    "prior of 'a' is not positive semi": lambda: vb.Model(
        decay, {"a": vb.Normal(0, cov=[[1, 2], [2, 1]])}
    ),
    "no hyperprior": lambda: vb.Model(decay, PRIOR, vb.Precisions(HALVES, vb.Normal(0, 1))).fit(
        Y[0], TIMES, method="em"
    ),
    "singular": lambda: vb.Model(decay, PRIOR, vb.Precisions(HALVES[:1])).fit(Y[0], TIMES),
    r"Normal\(0, sd\) if it is known": lambda: vb.Model(decay, PRIOR, 0.1),
    "index 3": lambda: WHITE.fit(np.where(np.arange(32) == 3, np.nan, Y[0]), TIMES),
    "constant": lambda: WHITE.fit(np.ones(32), TIMES),
    "not finite at the start": lambda: WHITE.fit(Y[0], TIMES * np.nan),
    "no residual degrees": lambda: vb.Model(lambda p: p["a"], {"a": vb.Flat(np.zeros(32))}).fit(
        Y[0]
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(vb.InputError, match=message):
        REFUSALS[message]()


@pytest.mark.quick
def test_a_subclass_of_covariances_still_mixes_covariances():
    class Halves(vb.Covariances):
        pass

    params = {"size": 1.0, "rate": 0.0, "noise_log_weights": [-3.0, -4.0]}
    data = {"y": Y[0], "inputs": TIMES}
    found = vb.Model(decay, PRIOR, Halves(HALVES)).energy(params, data)
    assert found == vb.Model(decay, PRIOR, vb.Covariances(HALVES)).energy(params, data)
