from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import vbjax as vb

X = np.linspace(0, 1, 9)
Y = np.random.default_rng(0).normal(1 + 2 * X, 0.1, (3, 9))
NAME = "<b>$w^$"
MODEL = vb.Model(lambda p, x: p[NAME][0] + p[NAME][1] * x, {NAME: vb.Normal([0, 0], 5)})


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(Y[0], X, history=True)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()  # fails if a name was taken for a formula


def test_posterior(fit, ax):
    assert vb.plot.posterior(fit, truth={NAME: [1, 2]}, ax=ax) is ax
    ends = np.array(ax.collections[0].get_segments())[..., 0].T
    assert_allclose(ends, fit.interval(0.95)[NAME])
    assert_allclose(ax.lines[1].get_xdata(), [1, 2])


def test_band(fit, ax):
    curve = MODEL.predict(fit, X[::-1])
    assert vb.plot.band(curve, X[::-1], Y[0, ::-1], ax=ax) is ax
    assert_allclose(ax.lines[0].get_xydata().T, [X, curve.mean[::-1]])
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), curve.upper.max())


def test_convergence(fit, ax):
    gaps = vb.plot.convergence(fit, ax=ax).lines[0].get_ydata()
    assert len(gaps) == fit.iterations
    assert_allclose(gaps[0], abs(fit.history["free_energy"][0] - fit.free_energy))


@pytest.mark.quick
def test_comparison(ax):
    vb.plot.comparison(vb.compare({NAME: 0.0, "b": np.log(3)}), ax=ax)
    assert_allclose([bar.get_height() for bar in ax.patches], [0.25, 0.75])


@pytest.mark.quick
def test_design(ax):
    vb.plot.design(pd.DataFrame({NAME: 100 * X, "constant": 1}), ax=ax)
    assert_allclose(ax.images[0].get_array().T, [2 * X - 1, np.ones(9)])


@pytest.mark.quick
def test_the_posterior_of_a_glm(ax):
    fit = vb.fit_glm(Y[0], np.column_stack([X, np.ones(9)]))
    vb.plot.posterior(fit, truth={"beta": [2, 1]}, ax=ax)
    means, truths = ax.lines
    assert_allclose(means.get_xdata(), fit.mean["beta"])
    assert_allclose(truths.get_xdata(), [2, 1])
    with pytest.raises(vb.InputError, match="Did you mean 'beta'"):
        vb.plot.posterior(fit, "bet", ax=ax)


@pytest.fixture
def dcm():
    """Two regions. The first surely excites the second, which may inhibit it in return."""
    mean = {
        "A": np.array([[0.1, -0.2], [0.5, 0.0]]),
        "B": np.array([[[0.0], [0.0]], [[0.7], [0.0]]]),
        "C": np.array([[1.0], [0.0]]),
    }
    return SimpleNamespace(
        status=vb.Status.CONVERGED,
        regions=[NAME, "V5"],
        conditions=["motion"],
        mean=mean,
        sd={name: np.abs(value) / 2 for name, value in mean.items()},
        probability={"A": np.array([[0.9, 0.8], [0.99, 0.0]])},
        observed=np.array([[0.0, 1.0], [2.0, 3.0], [np.nan, np.nan]]),
        predicted=np.array([[0.5, 1.5], [1.5, 2.5], [np.nan, np.nan]]),
        variance_explained=np.array([0.5, 0.75]),
    )


@pytest.mark.quick
def test_dcm_fit_centres_each_region_on_its_label(dcm, ax):
    vb.plot.dcm_fit(dcm, ax=ax)
    centres = [np.nanmean(line.get_ydata()) for line in ax.lines]
    assert_allclose(centres, np.tile(ax.get_yticks(), 2))
    assert ax.get_yticklabels()[1].get_text() == "V5\n75% explained"


@pytest.mark.quick
def test_dcm_graph_draws_each_connection_from_its_source(dcm, ax):
    vb.plot.dcm_graph(dcm, ax=ax)
    backward, backward_label, forward, forward_label, first, note, second, _ = ax.texts
    assert_allclose([forward.xyann, forward.xy], [first.get_position(), second.get_position()])
    assert forward.arrow_patch.get_linestyle() == "-"
    assert backward.arrow_patch.get_linestyle() == "--"
    assert forward_label.get_text() == "+0.50\nmotion +0.70"
    assert backward_label.get_text() == "-0.20"
    assert note.get_text() == "self +0.10\nmotion drives +1.00"


def test_a_fit_as_a_table(fit):
    assert "<b>" not in fit._repr_html_()
    assert "&lt;b&gt;" in fit._repr_html_()
    assert_allclose(fit.to_frame().loc[f"{NAME}[1]", "upper"], fit.interval()[NAME][1][1])
    fits = vb.fit_glm(Y.T, pd.DataFrame({"x": X, "one": 1}))
    assert_allclose(fits.to_frame()["beta[x] mean"], fits.mean["beta"][:, 0])
    with pytest.raises(vb.InputError, match=r"fits\[0\]"):
        vb.plot.posterior(fits)
