"""Fits built from given numbers, so that nothing is compiled."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vbjax as vb
from vbjax.core.layout import make_layout
from vbjax.core.records import Info, map_items
from vbjax.results.builder import build_from_outcome
from vbjax.results.fit import warn_if_failed
from vbjax.results.outcome import History, Laplace, Outcome, Solution

pytestmark = pytest.mark.quick

SHAPES = {"weights": (3,), "noise": ()}
LAYOUT = make_layout(SHAPES, (), "noise")


def outcome_of(noise_variance=4.0, **fields):
    covariances = (np.array([[noise_variance]]), np.diag([1.0, 4.0, 9.0]))
    posterior = Laplace(covariances, np.array(-5.0), np.array(-6.0))
    mean = np.array([7.0, 1.0, 2.0, 3.0])
    return Outcome(Solution(mean, posterior, np.array(1), np.array(2)), **fields)


def batch_of(outcome):
    return map_items(lambda array: np.stack([array, array]), outcome)


def test_an_outcome_gets_its_names_back(tmp_path):
    history = History(np.array([[0.0] * 4, [np.nan] * 4]), np.array([-9.0, np.nan]))
    outcome = outcome_of(history=history, corrected_mean=np.ones(4), corrected_sd=np.ones(4))
    warn_if_failed(build_from_outcome(LAYOUT, outcome, step="newton")).save(tmp_path / "fit")
    fit = vb.load(tmp_path / "fit")
    assert fit.status is vb.Status.CONVERGED
    assert fit.info == {
        "parameters": ["weights", "noise"],
        "blocks": [["weights"]],
        "point": ["noise"],
        "method": "em",
        "step": "newton",
        "version": vb.__version__,
    }
    assert_allclose(fit.mean["weights"], [1, 2, 3])
    assert_allclose(fit.cov(), np.diag([1, 4, 9, 4]))
    assert_allclose(fit.history["free_energy"], [-9])
    assert fit.corrected_sd["noise"] == fit.sd["noise"] == 2


def test_a_batch_without_covariances_keeps_its_sds():
    fits = build_from_outcome(LAYOUT, batch_of(outcome_of()).without_covariances())
    assert_allclose(fits[1].sd["weights"], [1, 2, 3])
    assert_allclose(fits.to_frame()["weights[2] sd"], 3)
    assert "<th>median sd</th>" in fits._repr_html_()
    with pytest.raises(vb.InputError, match="keep_cov"):
        fits.cov()


@pytest.mark.parametrize(
    ("fields", "note"),
    [
        ({"optima": np.array(2)}, "different optima"),
        ({"non_gaussianity": np.array(9.0)}, "far from Gaussian"),
        ({"pareto_k": np.array(0.9)}, "Pareto k is above 0.7"),
        ({"noise_variance": np.nan}, "no standard errors"),
    ],
)
def test_a_doubtful_fit_has_a_note(fields, note):
    outcome = outcome_of(**fields)
    with pytest.warns(vb.FitWarning, match=note):
        warn_if_failed(build_from_outcome(LAYOUT, outcome))
    assert f"{note} in 2 fits" in build_from_outcome(LAYOUT, batch_of(outcome)).summary()


def with_noise_weights(fit, labels):
    noise = {"weights": np.array([0.5, 0.25])}
    info = Info(fit.info, labels={"weights": labels})
    return dataclasses.replace(fit, noise=noise, noise_sd=noise, info=info)


def test_the_noise_has_its_labels():
    layout = make_layout({"w": (3,), "noise": ()}, (), "noise")
    fit = with_noise_weights(build_from_outcome(layout, outcome_of()), ["V1", "V5"])
    assert list(fit.to_frame().index[-2:]) == ["noise weights[V1]", "noise weights[V5]"]


def test_a_parameter_may_be_named_like_the_noise():
    fit = with_noise_weights(build_from_outcome(LAYOUT, outcome_of()), ["a", "b", "c"])
    means = fit.to_frame()["mean"]
    assert means["weights[c]"] == 3
    assert means["noise weights[1]"] == 0.25
    assert "noise weights[0]" in fit.summary()
