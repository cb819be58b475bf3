import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import vbjax as vb
from tests.support import indicators
from vbjax.linear.contrasts.p_values import f_tail, t_tail
from vbjax.linear.contrasts.parser import parse_contrast

GROUP = np.repeat([0, 1, 2], [8, 12, 10])
Y = np.random.default_rng(0).normal(GROUP[:, None] / 2, 1 + GROUP[:, None], (30, 5))
A, B, C = (Y[k == GROUP] for k in range(3))
X = pd.DataFrame(indicators(GROUP), columns=["a", "b", "c"])


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_students_t(alternative):
    found = vb.fit_glm(Y[:20], X[:20], noise="white").contrast(
        {"a": 1, "b": -1}, alternative=alternative
    )
    expected = stats.ttest_ind(A, B, alternative=alternative)
    assert_allclose(
        [found.stat, found.p_value, found.dof], [expected.statistic, expected.pvalue, expected.df]
    )
    assert_allclose(found.z, stats.norm.ppf(stats.t.cdf(found.stat, 18)))
    assert_allclose(found.probability(0.3), stats.norm.sf(0.3, A.mean(0) - B.mean(0), found.sd))


def test_satterthwaite_gives_welchs_test():
    found = vb.fit_glm(Y, X, noise=list(indicators(GROUP).T)).contrast("a - c")
    expected = stats.ttest_ind(A, C, equal_var=False)
    assert_allclose(
        [found.stat, found.p_value, found.dof],
        [expected.statistic, expected.pvalue, expected.df],
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "rows",
    [[[1, -1, 0], [0, 1, -1]], "a - b; 1e6 * (a - c)", ["a - b", "b - c", {"a": 1, "c": -1}]],
)
def test_anova_however_the_rows_are_chosen(rows):
    found, expected = vb.fit_glm(Y, X, noise="white").contrast(rows), stats.f_oneway(A, B, C)
    assert (found.kind, found.rank) == ("F", 2)
    assert_allclose([found.stat, found.p_value], [expected.statistic, expected.pvalue])
    assert_allclose(found.z, stats.norm.isf(expected.pvalue))
    assert_allclose(found.sd[:, 0], vb.fit_glm(Y, X, noise="white").contrast("a - b").sd)


@pytest.mark.quick
def test_a_posterior_under_the_reference_prior_gives_the_classical_tests():
    fit = vb.conjugate_glm(Y, X, prior=vb.NormalGamma(0, 0, -3 / 2, 0))
    anova = fit.contrast(["a - b", {"b": 1, "c": -1}, [1, 0, -1]])
    assert_allclose(anova.p_value, stats.f_oneway(A, B, C).pvalue)
    greater = fit.contrast(pd.Series({"a": 1, "b": -1}), alternative="greater")
    assert_allclose(greater.probability(), 1 - greater.p_value)


@given(st.floats(40, 1e6), st.sampled_from([3.0, 50.0, 398.0, 1e4]))
def test_z_in_the_far_tail_by_quadrature(t, dof):
    width = (dof + t**2) / ((dof + 1) * t)
    ratio = integrate.quad(
        lambda u: np.exp(stats.t.logpdf(t + u * width, dof) - stats.t.logpdf(t, dof)), 0, np.inf
    )[0]
    log_p = stats.t.logpdf(t, dof) + np.log(ratio * width)
    assert_allclose(special.log_ndtr(t_tail(-t, dof)[1]), log_p, rtol=1e-7)
    assert_allclose(special.log_ndtr(-f_tail(t**2, 1, dof)[1]), log_p + np.log(2), rtol=1e-7)


@pytest.mark.quick
def test_z_is_finite_at_both_ends():
    assert np.isfinite(
        [
            f_tail(np.array([0, 1e-200, 1e200]), 3, 100.0)[1],
            t_tail(np.array([0, -1e100, 1e100]), 1e3)[1],
        ]
    ).all()


NAMES = ["a", "a b", "a-1", "2", "10", "x*y"]


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("a b - a", [-1, 1, 0, 0, 0, 0]),
        ("a-1-a", [-1, 0, 1, 0, 0, 0]),
        ("10 - 2", [0, 0, 0, -1, 1, 0]),
        ("2*2 - 10/2 + a*2", [2, 0, 0, 2, -0.5, 0]),
        ("-(a + `x*y`) * .5", [-0.5, 0, 0, 0, 0, -0.5]),
    ],
)
@pytest.mark.quick
def test_expressions(text, weights):
    assert_allclose(parse_contrast(text, NAMES), [weights])


@pytest.mark.parametrize(
    "text", ["", "a +", "a * a", "a + 3", "3", "(a", "a / 0", "(" * 999, "__import__('os')"]
)
@pytest.mark.quick
def test_what_is_no_weighted_sum_is_refused(text):
    with pytest.raises(vb.InputError):
        parse_contrast(text, NAMES)


@pytest.mark.parametrize(
    ("given", "message"),
    [([1, -1], r"\(2,\).*\(30, 3\)"), ("a - a", "zero"), ("aa - b", "Did you mean 'a'")],
)
def test_refusals(given, message):
    with pytest.raises(vb.InputError, match=message):
        vb.fit_glm(Y, X, noise="white").contrast(given)
