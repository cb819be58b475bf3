"""The scheme against closed forms, finite differences and other tools."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import multivariate_normal, norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import vbjax as vb
from bench.curves import CURVES
from tests.support import TIMES, indicators, reference
from vbjax.core import small_linalg
from vbjax.engine.derivatives import block_quadratics
from vbjax.engine.variational_energy import variational_quadratic

RULES = ["levenberg-marquardt", "temporal", "newton"]


def linear_energy(params, data):
    beta = params["beta"]
    return norm.logpdf(data["y"], data["X"] @ beta, 0.5).sum() + norm.logpdf(beta, 1, 2).sum()


def check_linear(seed, size, step="levenberg-marquardt"):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(20, size)), 5 * rng.normal(size=20)
    fit = vb.fit(linear_energy, {"beta": np.zeros(size)}, {"X": X, "y": y}, step=step)
    cov = np.linalg.inv(X.T @ X / 0.25 + np.eye(size) / 4)
    evidence = stats.multivariate_normal(X.sum(1), 0.25 * np.eye(20) + 4 * X @ X.T).logpdf(y)
    assert fit.status is vb.Status.CONVERGED
    assert_allclose(fit.mean["beta"], cov @ (X.T @ y / 0.25 + 1 / 4), rtol=0, atol=1e-8)
    assert_allclose(fit.cov("beta"), cov, rtol=0, atol=1e-8)
    assert_allclose([fit.free_energy, fit.adjusted_free_energy], evidence, rtol=0, atol=1e-8)


@given(st.integers(0, 10**6), st.sampled_from(RULES))
def test_a_linear_gaussian_model_is_exact(seed, step):
    check_linear(seed, 3, step)


@pytest.mark.parametrize("size", [1, 17, small_linalg.LAPACK_ABOVE + 1])
def test_blocks_of_any_size_are_exact(size):
    check_linear(0, size)


def three_blocks(a, b, c, xp=jnp):
    """Not Gaussian in any block, and every pair is coupled."""
    t = np.linspace(-1, 1, 6)
    rate = a[0] + a[1] * t + 0.4 * xp.sin(b[0] * t + b[1])
    counts = xp.sum(np.array([1, 0, 2, 1, 4, 3]) * rate - xp.exp(rate + 0.3 * c[0]))
    return counts - xp.exp(c[0]) * (a @ a + b @ b) / 2 - b @ b + 2 * c[0] - c[0] ** 2 / 2


def slope(f, x, h=1e-2):
    weights = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    return np.array(
        [sum(w * f(x + k * h * e) for k, w in weights.items()) / h for e in np.eye(len(x))]
    )


def curvature(f, x):
    return slope(lambda at: slope(f, at), x)


def with_block(parts, i, part):
    return (*parts[:i], part, *parts[i + 1 :])


def along(parts, i):
    return lambda part: three_blocks(*with_block(parts, i, part), xp=np)


def numerical_energy(parts, i):
    """I of block i by finite differences alone."""
    covariances = {j: -np.linalg.inv(curvature(along(parts, j), parts[j])) for j in range(3)}

    def expected(part):
        moved = with_block(parts, i, part)
        traces = [
            np.sum(covariances[j] * curvature(along(moved, j), moved[j]))
            for j in range(3)
            if j != i
        ]
        return along(parts, i)(part) + sum(traces) / 2

    return expected, covariances


@pytest.mark.parametrize("i", range(3))
def test_derivatives_of_each_variational_energy(i):
    parts = (np.array([0.2, 0.5]), np.array([0.3, -0.2]), np.array([0.1]))
    expected, covariances = numerical_energy(parts, i)
    with jax.enable_x64(True):
        derive = jax.jit(lambda p, c: variational_quadratic(lambda x: three_blocks(*x), p, c, i))
        found = jax.device_get(derive(parts, covariances))
    assert_allclose(found.gradient, slope(expected, parts[i]), atol=1e-6)
    assert_allclose(-found.precision, curvature(expected, parts[i]), atol=1e-5)
    assert np.abs(found.precision + curvature(along(parts, i), parts[i])).max() > 0.05


def test_three_blocks_reach_the_fixed_point_which_is_not_the_mode():
    def gradients(x):
        parts = tuple(np.split(x, [2, 4]))
        return np.concatenate([slope(numerical_energy(parts, i)[0], parts[i]) for i in range(3)])

    fixed = optimize.root(gradients, np.full(5, 0.1), options={"eps": 1e-8}).x
    mode = optimize.minimize(lambda x: -three_blocks(*np.split(x, [2, 4]), xp=np), np.zeros(5)).x
    init = {"a": np.zeros(2), "b": np.zeros(2), "c": np.zeros(1)}
    fit = vb.fit(lambda p: three_blocks(**p), init, blocks=["a", "b", "c"])
    mean, sd = (np.concatenate(list(field.values())) for field in (fit.mean, fit.sd))
    assert np.max(np.abs(mean - fixed) / sd) < 1e-3
    assert np.max(np.abs(mean - mode) / sd) > 0.3
    covariances = numerical_energy(tuple(np.split(fixed, [2, 4])), 0)[1]
    assert_allclose(fit.cov("b"), covariances[1], atol=1e-5)
    entropy = sum(np.linalg.slogdet(2 * np.pi * c)[1] for c in covariances.values()) / 2
    assert_allclose(
        fit.free_energy, three_blocks(*np.split(fixed, [2, 4]), xp=np) + entropy, atol=1e-4
    )


def test_trace_terms_equal_a4_19_for_a_linear_model():
    rng = np.random.default_rng(1)
    G, y, theta, lam = (rng.normal(size=shape) for shape in ((8, 3), 8, 3, 2))
    Q = np.array([np.eye(8), np.cov(rng.normal(size=(8, 20)))])
    cov_theta, cov_lam = np.cov(rng.normal(size=(3, 9))), np.cov(rng.normal(size=(2, 9)))

    def energy(parts):
        error, P = G @ parts[0] - y, jnp.tensordot(jnp.exp(parts[1]), Q, 1)
        return (jnp.linalg.slogdet(P)[1] - error @ P @ error) / 2

    @jax.jit
    def trace_terms(parts, covariances):
        whole = [variational_quadratic(energy, parts, covariances, i) for i in (0, 1)]
        return jax.tree.map(jnp.subtract, whole, block_quadratics(energy, parts))

    with jax.enable_x64(True):
        of_theta, of_lam = trace_terms((theta, lam), {0: cov_theta, 1: cov_lam})
    P_i = np.exp(lam)[:, None, None] * Q
    P_ij = np.einsum("ij,iab->ijab", np.eye(2), P_i)
    A, B, C, D = -G.T @ P_ij @ (G @ theta - y), -G.T @ P_ij @ G, -G.T @ P_i @ G, -G.T @ P_ij @ G
    assert_allclose(of_theta.gradient, np.einsum("ij,ijk", cov_lam, A) / 2, atol=1e-10)
    assert_allclose(-of_theta.precision, np.einsum("ij,ijkl", cov_lam, B) / 2, atol=1e-10)
    assert_allclose(of_lam.gradient, np.einsum("kl,ikl", cov_theta, C) / 2, atol=1e-10)
    assert_allclose(-of_lam.precision, np.einsum("kl,ijkl", cov_theta, D) / 2, atol=1e-10)


def mixed_energy(params, data):
    V = jnp.tensordot(jnp.exp(params["log_weights"]), data["Q"], 1)
    return multivariate_normal.logpdf(data["y"], data["X"] @ params["beta"], V)


def mixed_data():
    given = reference("mixed_model")
    Q = [np.eye(90)] + [indicators(given[k]) @ indicators(given[k]).T for k in "ab"]
    return {"y": given["y"], "X": np.column_stack([np.ones(90), given["x"]]), "Q": np.array(Q)}


MIXED_INIT = {"beta": np.zeros(2), "log_weights": np.zeros(3)}


@pytest.mark.parametrize(
    ("method", "point"), [("reml", ["log_weights"]), ("ml", ["beta", "log_weights"])]
)
def test_reml_and_ml_match_lme4(method, point):
    fit, lme4 = (
        vb.fit(mixed_energy, MIXED_INIT, mixed_data(), point=point),
        reference("mixed_model")[method],
    )
    assert fit.status is vb.Status.CONVERGED
    assert_allclose(np.exp(fit.mean["log_weights"]), lme4["weights"], rtol=1e-3)
    assert_allclose(fit.mean["beta"], lme4["beta"], rtol=1e-4)
    assert_allclose(fit.free_energy, lme4["log_likelihood"], rtol=0, atol=1e-4)

    def of_points(flat):
        pieces = jnp.split(flat, [2]) if method == "ml" else [flat]
        return mixed_energy(fit.mean | dict(zip(point, pieces, strict=True)), mixed_data())

    with jax.enable_x64():
        curvature = jax.jit(jax.hessian(of_points))(np.concatenate([fit.mean[k] for k in point]))
    occam = -np.linalg.slogdet(-np.asarray(curvature) / (2 * np.pi))[1] / 2
    assert_allclose(fit.adjusted_free_energy, fit.free_energy + occam)


def test_a_variance_whose_optimum_is_zero_is_on_the_boundary():
    data = mixed_data()
    Z = np.column_stack([data["X"], *(indicators(reference("mixed_model")[k]) for k in "ab")])
    noise = np.random.default_rng(0).normal(size=90)
    residual = noise - Z @ np.linalg.lstsq(Z, noise)[0]
    fit = vb.fit(mixed_energy, MIXED_INIT, data | {"y": residual + 3}, point=["log_weights"])
    assert fit.status is vb.Status.BOUNDARY
    assert fit.converged
    assert_allclose(np.exp(fit.mean["log_weights"]), [residual @ residual / 88, 0, 0], atol=1e-5)


def test_strongly_coupled_blocks_reach_the_fixed_point():
    x = 50 + np.linspace(-1, 1, 30)
    X, y = np.column_stack([np.ones(30), x, np.cos(x)]), np.sin(3 * x)

    def energy(p):
        return -jnp.sum((y - X @ jnp.stack([p["a"], p["b"], p["c"]])) ** 2) / 2

    fit = vb.fit(energy, dict.fromkeys("abc", 0.0), blocks=["a", "b"])
    assert fit.converged
    for name, exact in zip("abc", np.linalg.lstsq(X, y)[0], strict=True):
        assert abs(fit.mean[name] - exact) < 1e-3 * fit.sd[name]


def valley(params):
    """A curved valley with its optimum at (1, 1). It is convex far from its floor."""
    x, y = params["x"], params["y"]
    return -jnp.log1p((1 - x) ** 2 + 10 * (y - x**2) ** 2)


@pytest.mark.filterwarnings("ignore::vbjax.FitWarning")
@pytest.mark.parametrize("step", RULES)
@pytest.mark.parametrize("start", [(8.0, -10.0), (-3.0, 2.0)])
def test_regularised_steps_succeed_where_newton_fails(step, start):
    fit = vb.fit(valley, dict(zip("xy", start, strict=True)), step=step)
    arrived = np.allclose([fit.mean["x"], fit.mean["y"]], 1, atol=1e-5)
    assert arrived == fit.converged == (step != "newton")


def scaled_decay(params, data):
    rate = params["rate"] / data["unit"]
    curve = params["size"] * jnp.exp(-rate * TIMES)
    likelihood = norm.logpdf(data["y"], curve, jnp.exp(-params["log_precision"] / 2)).sum()
    return likelihood + data["proper"] * norm.logpdf(params["rate"], data["unit"], data["unit"])


@given(st.sampled_from([1e6, 1e-6, 1e12]), st.sampled_from([0.0, 1.0]), st.sampled_from(RULES[:2]))
def test_units_change_nothing(unit, proper, step):
    y = np.random.default_rng(0).normal(300 * np.exp(-0.7 * TIMES), 5)

    def fit_in(unit):
        init = {"size": 100.0, "rate": 3 * unit, "log_precision": 0.0}
        data = {"y": y, "unit": unit, "proper": proper}
        return vb.fit(scaled_decay, init, data, blocks=["log_precision"], step=step)

    plain, scaled = fit_in(1.0), fit_in(unit)
    assert scaled.converged
    assert scaled.iterations == plain.iterations
    for name, factor in {"size": 1, "rate": unit, "log_precision": 1}.items():
        assert_allclose(scaled.mean[name] / factor, plain.mean[name], rtol=1e-8)
        assert_allclose(scaled.sd[name] / factor, plain.sd[name], rtol=1e-8)
    assert_allclose(scaled.free_energy - plain.free_energy, (1 - proper) * np.log(unit), atol=1e-7)


FAILURES = {
    "unused parameter": (lambda p: -(p["a"] ** 2), vb.Status.INDEFINITE),
    "only the sum is known": (lambda p: -((p["a"] + p["b"] - 3) ** 2), vb.Status.INDEFINITE),
    "only the product is known": (lambda p: -((p["a"] * p["b"] - 3) ** 2), vb.Status.INDEFINITE),
    "saddle": (lambda p: (p["a"] - 1) ** 2 - p["b"] ** 2, vb.Status.INDEFINITE),
    "no curvature": (lambda p: -(p["a"] ** 4) - p["b"] ** 2, vb.Status.INDEFINITE),
    "optimum at infinity": (lambda p: -jnp.exp(p["a"]) - p["b"] ** 2, vb.Status.INDEFINITE),
    "wall": (
        lambda p: jnp.where(p["a"] > 0.5, -(p["a"] ** 2) - p["b"] ** 2, -jnp.inf),
        vb.Status.STALLED,
    ),
}


@pytest.mark.parametrize("case", FAILURES)
def test_a_fit_that_fails_says_so(case):
    energy, status = FAILURES[case]
    with pytest.warns(vb.FitWarning, match=status.name):
        fit = vb.fit(energy, {"a": 1.0, "b": 0.5})
    assert fit.status is status
    assert not fit.converged


def test_an_unbounded_energy_does_not_converge():
    with pytest.warns(vb.FitWarning):
        assert not vb.fit(lambda p: p["a"] + jnp.log(p["b"]), {"a": 1.0, "b": 0.5}).converged


def test_running_out_of_iterations():
    with pytest.warns(vb.FitWarning, match="max_iterations"):
        fit = vb.fit(valley, {"x": 8.0, "y": -10.0}, max_iterations=3)
    assert (fit.status, fit.iterations) == (vb.Status.MAX_ITERATIONS, 3)


@pytest.mark.parametrize("guard", [False, True])
def test_a_step_to_where_the_value_or_its_derivative_is_nan_is_taken_back(guard):
    def energy(p):
        root = jnp.sqrt(p["a"])
        return (
            2 * (jnp.where(p["a"] > 0, root, 0) if guard else root) - jnp.sqrt(1 + p["a"] ** 2) * 4
        )

    exact = optimize.brentq(lambda a: a**-0.5 - 4 * a / np.sqrt(1 + a**2), 0.01, 5)
    fit = vb.fit(energy, {"a": 9.0})
    assert fit.converged
    assert_allclose(fit.mean["a"], exact, rtol=1e-6)


@pytest.mark.parametrize("offset", [1e6, 1e12])
def test_a_large_constant_in_the_energy_changes_nothing(offset):
    fit = vb.fit(lambda p, c: valley(p) + c, {"x": 0.0, "y": 0.0}, offset)
    assert fit.converged
    assert_allclose([fit.mean["x"], fit.mean["y"]], 1, atol=1e-4)


def test_trace_terms_that_cancel_a_curvature_cause_no_leap():
    """Here they leave the log precision almost flat at the start, and Newton's step is 315."""
    curve = CURVES["two exponentials"]
    data = {"y": curve.simulate(2000)[274], "t": TIMES}
    init = {"p": curve.centre, "log_precision": 4.0}
    fit = vb.fit(curve.energy, init, data, blocks=["log_precision"], history=True)
    assert fit.converged
    assert fit.history["mean"]["log_precision"].max() < 20
    assert abs(fit.mean["log_precision"] + 2 * np.log(0.03)) < 1
