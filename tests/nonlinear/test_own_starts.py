"""Starts of each item's own, edits of a model, and noise without degrees of freedom."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vbjax as vb

T = np.linspace(0, 3, 24)
ROOTS = np.array([2.0, -3.0, 4.0, -5.0])
# The data fix the square of the root alone, so its sign shows where the fit began.
Y = ROOTS[:, None] ** 2 * np.exp(-T) + 0.01 * np.random.default_rng(0).normal(size=(4, 24))
INPUTS = {"t": T, "sign": np.sign(ROOTS)}
AXES = {"t": None, "sign": 0}
MODEL = vb.Model(
    lambda p, x: p["root"] ** 2 * jnp.exp(-p["rate"] * x["t"]),
    {"root": vb.Normal(0, 10), "rate": vb.LogNormal(0, 1)},
)


def fit_all(init, data=Y, **options):
    return MODEL.fit_batch(data, INPUTS, input_axes=AXES, init=init, **options)


def traceable(y, x):
    return {"root": x["sign"] * jnp.sqrt(y.max())}


def in_numpy(y, x):
    y[:] = np.log(y)
    slope, offset = np.polyfit(x["t"], y, 1)
    return {"root": x["sign"] * np.exp(offset / 2), "rate": -slope}


@pytest.mark.parametrize("init", [traceable, in_numpy])
def test_a_function_gives_each_item_its_start(init):
    data = np.vstack([Y[:3], np.zeros(24)])
    fits = fit_all(init, data)
    assert_allclose(fits.mean["root"][:3], ROOTS[:3], rtol=0.01)
    assert fits.status[3] == vb.Status.BAD_DATA
    assert_array_equal(data[:3], Y[:3])


def test_a_single_fit_takes_a_function_too():
    fit = MODEL.fit(Y[1], {"t": T, "sign": -1.0}, init=traceable)
    assert_allclose(fit.mean["root"], -3, rtol=0.01)


@pytest.mark.parametrize("rate", [lambda: -1.0, lambda: np.nan, lambda: 1 / 0])
def test_a_bad_start_affects_its_own_item(rate):
    def init(y, x):
        return traceable(y, x) | ({"rate": rate()} if 8 < y[0] < 10 else {})

    fits = fit_all(init)
    assert fits.status[1] == vb.Status.NON_FINITE
    assert_allclose(fits.mean["root"][[0, 2, 3]], ROOTS[[0, 2, 3]], rtol=0.01)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        (lambda y, x: {"root": x["tt"]}, "KeyError"),
        (lambda y, x: {"rot": 1.0}, "Did you mean 'root'"),
        (lambda y, x: {"root": y}, r"shape \(24,\)"),
        (lambda y, x: y.max(), "must be a dict"),
    ],
)
def test_a_function_that_never_works_is_refused(init, message):
    with pytest.raises(vb.InputError, match=message):
        fit_all(init)


def test_a_checkpoint_knows_the_function(tmp_path):
    first = fit_all(traceable, checkpoint=tmp_path)
    assert_array_equal(fit_all(traceable, checkpoint=tmp_path).free_energy, first.free_energy)
    with pytest.raises(vb.InputError, match="starts changed"):
        fit_all(lambda y, x: {"root": 1.0}, checkpoint=tmp_path)


def test_edits_of_the_prior_and_the_noise_take_effect():
    mean, sd = np.zeros(()), np.ones(())
    model = vb.Model(lambda p, x: p["a"] * x, {"a": vb.Normal(mean, 1)}, vb.Normal(0, sd))

    def posterior_mean():
        return model.fit([2.0, 2.0], [1.0, 1.0]).mean["a"]

    assert_allclose(posterior_mean(), 4 / 3)
    mean += 5
    assert_allclose(posterior_mean(), 9 / 3)
    sd *= 2
    assert_allclose(posterior_mean(), 6 / 1.5)
    model.prior["a"] = vb.Normal(2, 1)
    assert_allclose(posterior_mean(), 2)
    model.prior = {"a": vb.Normal(-1, 1)}
    model.noise = vb.Normal(0, 1)
    assert_allclose(posterior_mean(), 1)
    model.prior["a"] = 3.0
    with pytest.raises(vb.InputError, match="the prior of 'a' must be"):
        posterior_mean()


def test_a_ready_model_refuses_a_prior_that_it_would_not_read():
    u = np.ones((64, 1))
    bold = vb.models.Haemodynamics(u, tr=2.0)
    bold.prior["transitt"] = vb.Normal(0, 1)
    with pytest.raises(vb.InputError, match="Did you mean 'transit'"):
        bold.fit(np.arange(4.0))
    dcm = vb.models.FmriDCM(np.ones((1, 1)), None, np.ones((1, 1)), tr=2.0)
    dcm.prior["noise"] = vb.Normal(0, 1)
    with pytest.raises(vb.InputError, match="Unknown parameter 'noise'"):
        dcm.simulate(0, u)


def test_noise_without_degrees_of_freedom_needs_a_prior():
    pairs = np.array([[1.0, 2.0], [3.0, 3.0]])
    model = vb.Model(lambda p: p["level"], {"level": vb.Normal(np.zeros(2), 10)})
    with pytest.warns(vb.FitWarning, match=r"no degrees of freedom.*noise=Normal\(0, sd\)"):
        model.fit_batch(pairs)
    model.noise = vb.Precisions([np.ones(2)], vb.Normal(np.log(100), 0.1))
    fits = model.fit_batch(pairs)
    assert "noise_note" not in fits.info
    assert_allclose(fits.sd["level"], 0.1, rtol=0.02)
