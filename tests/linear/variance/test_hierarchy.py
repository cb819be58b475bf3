"""`reml` and `fit_hierarchy`."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import vbjax as vb
from tests.support import draw, indicators, lags, reference

POOLED = reference("reml_pooled")


@pytest.mark.quick
def test_reml_matches_direct_maximisation_and_spm():
    Y, Q, X = POOLED["Y"], POOLED["Q"], POOLED["X"]
    for fit in vb.reml(Y, Q, X), vb.reml(Y @ Y.T, list(Q), X, count=64):
        assert fit.status is vb.Status.CONVERGED
        assert_allclose(fit.noise["weights"], POOLED["exact"]["weights"], rtol=1e-5)
        assert_allclose(fit.free_energy, POOLED["exact"]["log_likelihood"], rtol=0, atol=1e-5)
        assert_allclose(
            np.linalg.inv(fit.cov("weights")), POOLED["spm"]["weight_precision"], rtol=0.05
        )


def test_reml_of_one_series_equals_the_glm():
    y, Q, X = POOLED["Y"][:, 3], POOLED["Q"][:2], POOLED["X"]
    one, other = vb.reml(y, Q, X), vb.fit_glm(y, X, noise=Q)
    assert_allclose(one.noise["weights"], other.noise["weights"], rtol=1e-4)
    assert_allclose(one.noise_sd["weights"], other.noise_sd["weights"], rtol=1e-4)
    assert_allclose(one.adjusted_free_energy, other.adjusted_free_energy, atol=1e-4)


@given(st.sampled_from([1e-12, 1.0, 1e9]), st.sampled_from([1e-6, 1.0]))
def test_the_occam_term_is_free_of_units(scale, unit):
    Y, Q, X = POOLED["Y"], POOLED["Q"], POOLED["X"]
    plain, other = vb.reml(Y, Q, X), vb.reml(Y * scale, [Q[0], unit * Q[1], Q[2]], X)
    assert_allclose(
        other.noise["weights"] * [1, unit, 1] / scale**2, plain.noise["weights"], rtol=1e-6
    )
    assert_allclose(
        other.adjusted_free_energy - other.free_energy,
        plain.adjusted_free_energy - plain.free_energy,
    )


def test_correlated_realisations():
    Y, Q, V = POOLED["Y"][:, :10], POOLED["Q"], 0.5 ** lags(10)
    fit = vb.reml(Y, Q, correlation=V)

    def likelihood(weights):
        return stats.matrix_normal(rowcov=np.tensordot(weights, Q, 1), colcov=V).logpdf(Y)

    assert_allclose(fit.free_energy, likelihood(fit.noise["weights"]))
    assert all(
        likelihood(fit.noise["weights"] * (1 + e)) <= fit.free_energy + 1e-9
        for e in 0.01 * np.r_[np.eye(3), -np.eye(3)]
    )


def growth_curves(**options):
    given = reference("hierarchy")
    X1, X2 = (
        np.kron(np.eye(8), np.column_stack([np.ones(10), given["x"]])),
        np.tile(np.eye(2), (8, 1)),
    )
    levels = [vb.Level(X1, [np.eye(80)]), vb.Level(X2, [np.diag(X2[:, 0]), X2[:, 1]])]
    return vb.fit_hierarchy(given["y"], levels, **options), given


def test_spm_peb_and_both_forms():
    (fit, given), (other, _) = growth_curves(), growth_curves(form="covariance")
    assert fit.info["form"] == "augmented"
    assert_allclose(fit.noise["weights"], given["exact"]["weights"], rtol=1e-5)
    assert_allclose(fit.free_energy, given["exact"]["log_likelihood"], rtol=0, atol=1e-5)
    for name in "level1", "level2":
        assert_allclose(fit.mean[name], given["spm"][f"{name}_mean"], atol=1e-5)
        assert_allclose(
            [other.mean[name], other.sd[name]], [fit.mean[name], fit.sd[name]], atol=1e-8, rtol=0
        )
    assert_allclose(fit.cov("level2"), given["spm"]["level2_cov"], atol=1e-5)
    assert_allclose(other.cov(), fit.cov(), rtol=0, atol=1e-8)
    for field in "free_energy", "adjusted_free_energy", "effective_parameters":
        assert_allclose(getattr(other, field), getattr(fit, field), rtol=0, atol=1e-8)


def test_lme4s_random_effects():
    given = reference("mixed_model")
    Z = np.column_stack([indicators(given["a"]), indicators(given["b"]), np.ones(90), given["x"]])
    which = np.repeat([0, 1, 2], [12, Z.shape[1] - 14, 2])
    levels = [
        vb.Level(Z, [np.ones(90)]),
        vb.Level(np.eye(Z.shape[1])[:, -2:], [which == 0, which == 1]),
    ]
    fit = vb.fit_hierarchy(given["y"], levels)
    assert_allclose(fit.noise["weights"], given["reml"]["weights"], rtol=1e-3)
    assert_allclose(fit.mean["level1"][:12], given["reml"]["effects_a"], atol=1e-4)
    assert_allclose(fit.free_energy, given["reml"]["log_likelihood"], rtol=0, atol=1e-5)


@pytest.mark.parametrize("form", ["augmented", "covariance"])
@pytest.mark.quick
def test_three_known_levels_and_a_prior_by_gaussian_conditioning(form, tmp_path):
    rng = np.random.default_rng(0)
    X1, X2, X3, Y = (rng.normal(size=shape) for shape in ((7, 5), (5, 3), (3, 2), (7, 4)))
    C1, C2, C3, C4 = (np.cov(rng.normal(size=(n, 12))) for n in (7, 5, 3, 2))
    levels = [vb.Level(X1, known=C1), vb.Level(X2, known=C2), vb.Level(X3, known=C3)]
    vb.fit_hierarchy(Y, levels, prior=vb.Normal([1, 2], cov=C4), form=form).save(tmp_path / "fit")
    fit = vb.load(tmp_path / "fit")

    below = np.vstack([X2 @ X3, X3, np.eye(2)])
    middle = np.vstack([X2, np.eye(3), np.zeros((2, 3))])
    mean, cov = below @ [1, 2], below @ C4 @ below.T + middle @ C3 @ middle.T + np.pad(C2, (0, 5))
    V = X1 @ cov[:5, :5] @ X1.T + C1
    gain = cov[:, :5] @ X1.T @ np.linalg.inv(V)
    assert_allclose(np.hstack(list(fit.mean.values())), mean + (Y.T - X1 @ mean[:5]) @ gain.T)
    assert_allclose(fit.cov()[2], cov - gain @ X1 @ cov[:5], atol=1e-10)
    assert_allclose(fit.sd["level2"][1] ** 2, np.diag(fit.cov("level2")[1]))
    assert_allclose(fit.free_energy, stats.multivariate_normal(X1 @ mean[:5], V).logpdf(Y.T).sum())
    assert fit.sample(0, 3)["level1"].shape == (4, 3, 5)


def test_isotropic_empirical_bayes_meets_mackays_conditions():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 10)) * np.geomspace(0.05, 1, 10)
    y = rng.normal(X @ rng.normal(size=10))
    fit = vb.fit_hierarchy(y, [vb.Level(X, [np.ones(40)]), vb.Level(None, [np.ones(10)])])
    (noise, prior), w, gamma = fit.noise["weights"], fit.mean["level1"], fit.effective_parameters
    values = np.linalg.eigvalsh(X.T @ X / noise)
    assert_allclose(gamma, np.sum(values / (values + 1 / prior)))
    assert_allclose(
        [prior, noise], [w @ w / gamma, np.sum((y - X @ w) ** 2) / (40 - gamma)], rtol=1e-5
    )


@pytest.mark.parametrize(("scans", "columns"), [(100, 40), (60, 70)])
def test_the_relevance_vector_machine_prunes(scans, columns):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(scans, columns)), np.pad([3.0, -2, 2, 4], (0, columns - 4))
    levels = [vb.Level(X, [np.ones(scans)]), vb.Level(None, list(np.eye(columns)))]
    fit = vb.fit_hierarchy(rng.normal(X @ w, 0.5), levels)
    assert fit.status is vb.Status.BOUNDARY
    assert_allclose(fit.mean["level1"][:4], w[:4], atol=0.4)
    assert np.mean(fit.mean["level1"][4:] == 0) > (0.5 if scans > columns else 0.25)


@pytest.mark.parametrize(("scans", "columns"), [(30, 20_000), (20_000, 5)])
def test_no_matrix_as_large_as_the_longer_side(scans, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(scans, columns)) * np.geomspace(0.01, 1, scans)[:, None] / np.sqrt(columns)
    Y = X @ rng.normal(size=(columns, 20)) + draw(rng, np.eye(20), scans).T / 2
    tracemalloc.start()
    fit = vb.fit_hierarchy(Y, [vb.Level(X, [np.ones(scans)]), vb.Level(None, [np.ones(columns)])])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    assert np.all(np.abs(fit.noise["weights"] - [0.25, 1]) < 4 * fit.noise_sd["weights"])


def test_duplicate_components_across_levels():
    y = np.random.default_rng(0).normal(size=12)
    with pytest.warns(vb.FitWarning, match="only the sum"):
        fit = vb.fit_hierarchy(
            y, [vb.Level(np.eye(12), [np.ones(12)]), vb.Level(None, [np.ones(12)])]
        )
    assert_allclose(fit.noise["weights"].sum(), np.mean(y**2), rtol=1e-6)


def test_the_warning_of_duplicates_points_at_the_users_line():
    y = np.random.default_rng(0).normal(size=12)
    twice = [np.ones(12), np.ones(12)]
    with pytest.warns(vb.FitWarning, match="only the sum") as of_reml:
        vb.reml(y, twice, np.ones(12))
    with pytest.warns(vb.FitWarning, match="only the sum") as of_hierarchy:
        vb.fit_hierarchy(y, [vb.Level(np.ones(12), twice)])
    assert [warning.filename for warning in (*of_reml, *of_hierarchy)] == [__file__] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, Q: vb.reml(y * np.nan, Q), "NaN"),
        (lambda y, Q: vb.reml(1.0, Q), r"Y has shape \(\)"),
        (lambda y, Q: vb.reml(y, Q, np.eye(24)), "no residual degrees"),
        (lambda y, Q: vb.reml(y, Q, count=3), "With count"),
        (lambda y, Q: vb.reml(y, Q, count=3, correlation=np.eye(64)), "drop correlation"),
        (
            lambda y, Q: vb.fit_hierarchy(y, [vb.Level(np.ones((24, 2)), Q), vb.Level(np.ones(3))]),
            r"levels\[1\].X",
        ),
        (lambda y, Q: vb.fit_hierarchy(y, [vb.Level(None, Q)]), "may lack X"),
        (lambda y, Q: vb.fit_hierarchy(y, [vb.Level(np.ones(24))]), "singular"),
    ],
)
@pytest.mark.quick
def test_refusals(call, message):
    with pytest.raises(vb.InputError, match=message):
        call(POOLED["Y"], POOLED["Q"])
