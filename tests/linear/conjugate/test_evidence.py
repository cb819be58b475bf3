"""`conjugate_glm` and `cv_log_evidence`."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.first_level import make_first_level_design_matrix
from numpy.testing import assert_allclose
from scipy import linalg, stats

import vbjax as vb
from tests.support import indicators, lags, real_data, reference

GIVEN = reference("conjugate_glm")
Y, X, V, TOOLBOX = (GIVEN[key] for key in ("Y", "X", "V", "toolbox"))
PRIOR = vb.NormalGamma(np.zeros(3), np.eye(3) / 2, 2, 1.5)


@pytest.mark.quick
def test_the_cvlme_toolbox():
    fit = vb.conjugate_glm(Y, X, V, prior=PRIOR)
    for name, value in vars(fit.posterior).items():
        assert_allclose(np.transpose(value), TOOLBOX[name], rtol=0, atol=1e-8)
    assert_allclose(fit.log_evidence, TOOLBOX["lme"], rtol=0, atol=1e-8)
    assert_allclose(vb.cv_log_evidence(Y, X, V, folds=4), TOOLBOX["cvlme"], rtol=0, atol=1e-8)
    assert_allclose(
        vb.compare(GIVEN["log_evidence"].T).probability.T, TOOLBOX["model_probabilities"], atol=1e-8
    )


@pytest.mark.quick
def test_an_improper_prior_gives_a_posterior_but_no_evidence():
    fit = vb.conjugate_glm(Y, X, V)
    assert_allclose(fit.mean["beta"].T, TOOLBOX["mle_beta"])
    assert_allclose(fit.posterior.rate / fit.posterior.shape, TOOLBOX["mle_variance"])
    assert np.isnan(fit.log_evidence).all()
    with pytest.raises(vb.InputError, match="'a' has an improper prior"):
        vb.compare({"a": fit, "b": fit})


def predictive(y, X, V, prior):
    scale = prior.rate / prior.shape * (X @ np.linalg.solve(prior.precision, X.T) + V)
    return stats.multivariate_t(X @ prior.mean, scale, df=2 * prior.shape).logpdf(y)


@given(st.integers(0, 999), st.sampled_from([0.0, 1e7]))
def test_the_evidence_is_a_multivariate_t(seed, offset):
    rng = np.random.default_rng(seed)
    prior = vb.NormalGamma(
        rng.normal(size=3), np.cov(rng.normal(size=(3, 9))), *rng.uniform(0.5, 3, 2)
    )
    moved = vb.NormalGamma(prior.mean + offset, prior.precision, prior.shape, prior.rate)
    found = vb.conjugate_glm(Y[:, 0] + offset * X.sum(1), X, V, prior=moved).log_evidence
    assert_allclose(found, predictive(Y[:, 0], X, V, prior), rtol=0, atol=1e-6)


def test_a_posterior_serves_as_a_prior():
    first = vb.conjugate_glm(Y[:20], X[:20], prior=PRIOR)
    second, whole = (
        vb.conjugate_glm(Y[20:], X[20:], prior=first.posterior),
        vb.conjugate_glm(Y, X, prior=PRIOR),
    )
    assert_allclose(first.log_evidence + second.log_evidence, whole.log_evidence)


def test_student_marginals(tmp_path):
    vb.conjugate_glm(Y[:6, 0], X[:6], prior=PRIOR).save(tmp_path / "fit")
    fit = vb.load(tmp_path / "fit")
    mean, precision, shape, rate = vars(fit.posterior).values()
    marginal = stats.t(2 * shape, mean, np.sqrt(rate / shape * np.diag(np.linalg.inv(precision))))
    assert_allclose(
        [fit.sd["beta"], *fit.interval(0.9)["beta"]], [marginal.std(), *marginal.interval(0.9)]
    )
    assert_allclose(fit.contrast([0, 1, 0]).probability(0.2), marginal.sf(0.2)[1])
    assert_allclose(
        np.percentile(fit.sample(0, 200_000)["beta"], 99, axis=0), marginal.ppf(0.99), atol=0.03
    )
    assert_allclose(
        [fit.noise["variance"], fit.noise_sd["variance"] ** 2],
        stats.invgamma(shape, scale=rate).stats(),
    )


GROUP, PAIR = np.repeat([0, 1], 12), np.tile(np.arange(12), 2)
TRIPLE, ONES = np.arange(24) % 3, np.ones((24, 1))
CASES = {
    "one sample": (ONES[:, :0], ONES, np.ones(24), lambda y: stats.ttest_1samp(y, 0)),
    "two samples": (ONES, GROUP, GROUP, lambda y: stats.ttest_ind(y[12:], y[:12])),
    "paired": (indicators(PAIR), GROUP, GROUP, lambda y: stats.ttest_rel(y[12:], y[:12])),
    "F": (
        ONES,
        indicators(TRIPLE)[:, 1:],
        TRIPLE,
        lambda y: stats.f_oneway(y[::3], y[1::3], y[2::3]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_classical_tests_as_comparisons_of_designs(case):
    null, extra, effect, classical = CASES[case]
    full = np.column_stack([null, extra])
    data = np.random.default_rng(0).normal(size=(24, 200)) + np.outer(
        effect, np.repeat([0, 2], 100)
    )
    rows = np.eye(full.shape[1])[null.shape[1] :]
    reference_prior = vb.NormalGamma(0, 0, -full.shape[1] / 2, 0)
    for fit in (
        vb.fit_glm(data, full, noise="white"),
        vb.conjugate_glm(data, full, prior=reference_prior),
    ):
        found, expected = fit.contrast(rows if case == "F" else rows[0]), classical(data)
        assert_allclose([found.stat, found.p_value], [expected.statistic, expected.pvalue])

    designs, prior = {"null": null, "full": full}, vb.NormalGamma(0, 0.1, 1, 1)
    verdicts = [vb.compare({k: vb.conjugate_glm(data, d, prior=prior) for k, d in designs.items()})]
    if case == "paired":  # a subject's own level cannot be learnt from other folds
        verdicts.append(
            vb.compare(
                {
                    k: vb.cv_log_evidence(data, d[:, 12:], folds=PAIR % 3, confounds=null)
                    for k, d in designs.items()
                }
            )
        )
    else:
        verdicts.append(
            vb.compare(
                {
                    k: vb.cv_log_evidence(data, d, folds=np.arange(24) % 4)
                    for k, d in designs.items()
                }
            )
        )
    for verdict in verdicts:
        assert verdict.best[:100].mean() < 0.25
        assert verdict.best[100:].mean() > 0.9


@pytest.mark.quick
def test_unequal_scattered_folds_with_confounds_from_the_definition():
    rng = np.random.default_rng(0)
    labels, C, coupled = (
        rng.choice(list("abc"), 48),
        np.vander(np.arange(48) / 48, 2),
        0.4 ** lags(48) + np.diag(rng.uniform(size=48)),
    )
    design, parts = rng.normal(size=(48, 2)), []
    for label in "abc":
        rows = labels == label
        N = linalg.null_space(C[rows].T).T
        parts.append((N @ Y[rows, 0], N @ design[rows], N @ coupled[np.ix_(rows, rows)] @ N.T))
    total = 0
    for i, part in enumerate(parts):
        ys, Xs, Vs = zip(*parts[:i], *parts[i + 1 :], strict=True)
        total += predictive(
            *part, vb.conjugate_glm(np.hstack(ys), np.vstack(Xs), linalg.block_diag(*Vs)).posterior
        )
    rescaled = np.column_stack([design * [1e-9, 1e5], np.ones(48), design.sum(1)])
    assert_allclose(
        vb.cv_log_evidence(Y[:, 0] + 1e4, rescaled, coupled, folds=labels, confounds=C), total
    )


@pytest.mark.quick
def test_integer_data_count_as_their_floats():
    integers = np.round(10 * Y).astype(np.int16)
    floats = integers.astype(float)
    fit = vb.conjugate_glm(integers, X, V, prior=PRIOR)
    expected = vb.conjugate_glm(floats, X, V, prior=PRIOR)
    assert fit.converged.all()
    assert fit.info["data"] == expected.info["data"]
    assert_allclose(fit.log_evidence, expected.log_evidence)
    assert_allclose(vb.cv_log_evidence(integers, X, V), vb.cv_log_evidence(floats, X, V))


def test_a_prior_of_another_type_is_refused():
    with pytest.raises(vb.InputError, match="NormalGamma, not ndarray"):
        vb.conjugate_glm(Y, X, prior=np.zeros(3))


@pytest.mark.quick
def test_bad_voxels_get_nan():
    data = np.column_stack([Y[:, 0], np.ones(48), np.where(np.arange(48) == 3, np.inf, Y[:, 1])])
    assert_allclose(vb.cv_log_evidence(data, X, V, folds=4), [TOOLBOX["cvlme"][0], np.nan, np.nan])
    fit = vb.conjugate_glm(data, X, V, prior=PRIOR)
    assert_allclose(
        [fit.log_evidence, fit.status], [[TOOLBOX["lme"][0], np.nan, np.nan], [1, 7, 7]]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"X": pd.DataFrame({"all": np.ones(48), "late": np.arange(48) > 40})},
            "fold 1.*lacks the regressor 'late'",
        ),
        ({"folds": 49}, "folds=49"),
        ({"folds": 1}, "folds=1"),
        ({"folds": [0, 1]}, "48 labels"),
        ({"folds": np.arange(48) > 2}, "none for the noise"),
        ({"folds": 24, "confounds": X}, "leave nothing of fold 0"),
        ({"confounds": X[1:]}, r"\(47, 3\)"),
    ],
)
@pytest.mark.quick
def test_refusals(options, message):
    with pytest.raises(vb.InputError, match=message):
        vb.cv_log_evidence(**{"Y": Y, "X": X} | options)


def test_haxby_has_eight_categories():
    folder, series, designs = real_data("haxby"), [], []
    for run in range(1, 13):
        series.append(nib.load(folder / f"run-{run:02}_bold_1slice.nii.gz").get_fdata()[14, 15, 0])
        events = pd.read_csv(folder / f"run-{run:02}_events.tsv", sep="\t")
        designs.append(
            make_first_level_design_matrix(
                2.5 * np.arange(121), events.assign(onset=events.onset - 5), high_pass=1 / 128
            )
        )
    design = pd.concat(designs)
    eight, drifts = (
        design[events.trial_type.unique()],
        design.drop(columns=events.trial_type.unique()),
    )
    options = {"folds": np.repeat(np.arange(12), 121), "confounds": drifts}
    evidence = [
        vb.cv_log_evidence(np.hstack(series), X, **options) for X in (eight, eight.sum(axis=1))
    ]
    assert eight.shape[1] == 8
    assert 330 < -vb.compare(evidence).log_bayes_factor[1] < 350
