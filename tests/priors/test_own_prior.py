"""Priors that a user defines, outside the package."""

import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logit, ndtr, ndtri
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import vbjax as vb
from tests.support import TIMES
from vbjax.priors.base import coordinates
from vbjax.priors.moments import TransformedNormal, mean_and_variance

Y = np.random.default_rng(0).normal(1.5 * np.exp(-0.8 * TIMES), 0.1, (4, 32))


@dataclass
class Own(vb.Prior):
    distribution: vb.Normal
    there: object
    back: object

    def normal(self):
        return self.distribution

    def forward(self, u):
        return self.there(u)

    def inverse(self, value):
        return self.back(value)


@dataclass
class HalfNormal(vb.Prior):
    scale: object

    def normal(self):
        return vb.Normal(np.zeros(np.shape(self.scale)), 1.0)

    def forward(self, u):
        return self.scale * ndtri((1 + ndtr(u)) / 2)

    def inverse(self, value):
        return ndtri(2 * ndtr(value / self.scale) - 1)


def softplus(normal):
    return Own(normal, jax.nn.softplus, lambda value: jnp.log(jnp.expm1(value)))


def decay(params, t):
    return params["size"] * jnp.exp(-params["rate"] * t)


def assert_trees_close(found, expected, **tolerances):
    jax.tree.map(lambda a, b: assert_allclose(a, b, **tolerances), found, expected)


def test_a_copy_of_a_built_in_prior_gives_its_results(tmp_path):
    size = vb.Bounded(0.0, 5.0)
    built_in = vb.Model(decay, {"size": size, "rate": vb.LogNormal(0.0, 1.0)})
    own = vb.Model(decay, {"size": size, "rate": Own(vb.Normal(0.0, 1.0), jnp.exp, jnp.log)})
    data = Y.copy()
    data[1] = np.nan
    options = {
        "init": lambda y, t: {"rate": y[0] / 2},
        "prior_mean": {"rate": np.linspace(-1, 1, 4)},
        "tolerance": 1e-9,
    }
    own.fit_batch(data, TIMES, **options).save(tmp_path / "fit")
    assert b"Own" not in (tmp_path / "fit").read_bytes()

    def readings(model, fits):
        moments = fits.mean, fits.sd, fits.cov(), fits.free_energy, fits[2].cov()
        return moments, fits.median, fits.interval(), fits.sample(0, 3), model.predict(fits, TIMES)

    found = readings(own, vb.load(tmp_path / "fit"))
    expected = readings(built_in, built_in.fit_batch(data, TIMES, **options))
    assert_trees_close(found, expected, rtol=1e-6)
    how = {"noise": {"variance": 0.01}, "n": 5}
    assert_allclose(own.simulate(0, TIMES, **how).y, built_in.simulate(0, TIMES, **how).y)


@pytest.mark.quick
def test_a_parameter_that_the_data_say_nothing_about_keeps_its_prior():
    scale = np.array([2.0, 30.0])
    prior = {"level": vb.Normal(0, 1), "idle": HalfNormal(scale)}
    fit = vb.Model(lambda p: p["level"], prior, vb.Normal(0, 1)).fit(0.5, check=False)
    exact = stats.halfnorm(scale=scale)
    assert_allclose(fit.mean["idle"], exact.mean(), rtol=1e-6)
    assert_allclose(fit.cov("idle"), np.diag(exact.var()), rtol=1e-6, atol=1e-12)
    assert_allclose(fit.interval(0.9)["idle"], exact.interval(0.9), rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).median["idle"], exact.median(), rtol=1e-6)


def test_the_search_solves_for_an_amplitude_and_the_evidence_is_that_of_quadrature():
    t = np.linspace(0, 10, 60)
    y = np.exp(-4 * (t - 2) ** 2) + 2 * np.exp(-4 * (t - 8) ** 2)
    model = vb.Model(
        lambda p, t: p["size"] * jnp.exp(-4 * (t - p["centre"]) ** 2),
        {"size": HalfNormal(3.0), "centre": vb.Normal(3, 4)},
        vb.Normal(0, 0.1),
    )
    fit = model.fit(y, t, check=False)
    sizes = np.linspace(1.5, 2.5, 201)
    centres = np.linspace(7.9, 8.1, 201)
    curves = sizes[:, None, None] * np.exp(-4 * (t - centres[:, None]) ** 2)
    log_joint = stats.norm.logpdf(y, curves, 0.1).sum(-1) + stats.norm.logpdf(centres, 3, 4)
    joint = np.exp(log_joint - fit.free_energy) * stats.halfnorm.pdf(sizes, scale=3)[:, None]
    marginal = integrate.trapezoid(joint, centres)
    assert_allclose(integrate.trapezoid(marginal, sizes), 1, atol=0.01)
    assert_allclose(fit.mean["size"], np.average(sizes, weights=marginal), atol=0.005)


def test_an_edit_takes_effect_in_fits_and_in_checkpoints(tmp_path, compilations):
    prior = Own(vb.Normal(0.0, 1.0), lambda u: 2 * u, lambda value: value / 2)
    model = vb.Model(lambda p: p["a"], {"a": prior}, vb.Normal(0, 1))

    def means(**options):
        return model.fit_batch([1.0, 2.0], **options).mean["a"]

    assert_allclose(means(checkpoint=tmp_path), [0.8, 1.6])
    compilations.clear()
    assert_allclose(means(checkpoint=tmp_path), [0.8, 1.6])
    assert not compilations
    prior.there = lambda u: 3 * u
    prior.back = lambda value: value / 3
    assert_allclose(means(), [0.9, 1.8])
    assert_allclose(means(precision="float32"), [0.9, 1.8], rtol=1e-3)
    with pytest.raises(vb.InputError, match="code of the priors changed"):
        means(checkpoint=tmp_path)


@pytest.mark.slow
def test_gradients_reach_the_arrays_of_a_prior():
    def moments(scale):
        fit = vb.Model(lambda p: p["a"], {"a": HalfNormal(scale)}, vb.Normal(0, 1)).fit(
            1.0, tolerance=1e-10, check=False
        )
        return jnp.stack([fit.mean["a"], fit.sd["a"]])

    with jax.enable_x64(True):
        difference = (moments(np.array(2.001)) - moments(np.array(1.999))) / 0.002
        assert_allclose(jax.jit(jax.jacrev(moments))(2.0), difference, rtol=1e-4)


@pytest.mark.quick
def test_the_table_resolves_a_bend_among_items_that_lie_far_apart():
    mean = np.array([-3.0, 0.2, 2.0, 5e4, np.nan, 1.0])
    sd = np.array([0.5, 1.0, 0.01, 10.0, np.nan, 0.0])
    with jax.enable_x64(True):
        table = coordinates(softplus(vb.Normal(0, 1000)), "a").transform.for_result(mean, sd)
    found, variance = mean_and_variance(TransformedNormal(table, mean, sd))
    assert_allclose(table.forward(mean)[:4], np.logaddexp(mean[:4], 0), rtol=1e-5)
    expected = stats.norm(mean[1], sd[1]).expect(lambda u: np.logaddexp(u, 0))
    assert_allclose(found[1], expected, rtol=1e-5)
    assert_array_equal(variance[4:], [np.nan, 0])


@pytest.mark.parametrize(
    "prior",
    [
        Own(vb.Normal(0, 50), jax.nn.sigmoid, logit),
        Own(vb.Normal(0, 1), lambda u: u**3, jnp.cbrt),
        Own(vb.Normal([0, 1], [1, 0]), jnp.exp, jnp.log),
        Own(vb.Normal([0, 1], cov=[[1, 0.5], [0.5, 1]]), jnp.exp, jnp.log),
    ],
    ids=["saturating", "level at the mean", "fixed entry", "correlated"],
)
def test_sound_priors_are_accepted(prior):
    vb.Model(decay, {"a": prior})


STANDARD = vb.Normal(0, 1)
REFUSALS = {
    r"inverse of the prior of 'a' does not invert.*Make": Own(STANDARD, jnp.exp, jnp.log10),
    r"not increasing.*put -u": Own(STANDARD, lambda u: jnp.exp(-u), lambda v: -jnp.log(v)),
    "of .a. is not increasing": Own(STANDARD, jnp.square, jnp.sqrt),
    "not increasing at u = -3": Own(STANDARD, jnp.zeros_like, jnp.zeros_like),
    "not finite at u = -3": Own(STANDARD, jnp.log, jnp.exp),
    "mixes the entries": Own(vb.Normal([0, 0], 1), jnp.cumsum, lambda v: jnp.diff(v, prepend=0)),
    r"turns shape \(\) into \(2,\)": Own(STANDARD, lambda u: u * np.ones(2), jnp.log),
    "forward of the prior of 'a'.*jnp.exp for np.exp": Own(STANDARD, np.exp, jnp.log),
    r"normal\(\) of the prior of 'a' must be a vbjax.Normal": Own((0, 1), jnp.exp, jnp.log),
    "an instance of a subclass": HalfNormal,
}


@pytest.mark.quick
@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(vb.InputError, match=message):
        vb.Model(decay, {"a": REFUSALS[message]})


def test_a_start_out_of_bounds_is_refused():
    model = vb.Model(decay, {"size": HalfNormal(1.0), "rate": vb.LogNormal(0, 1)})
    with pytest.raises(vb.InputError, match=r"init\['size'\] is outside"):
        model.fit(Y[0], TIMES, init={"size": -1.0})


@pytest.mark.quick
@pytest.mark.parametrize("prior", [vb.LogNormal([0, 1], 2), vb.Bounded([0, -3], 2)])
def test_the_methods_of_a_built_in_prior_agree_with_its_closed_form(prior):
    u = np.array([-0.7, 0.4])
    with jax.enable_x64(True):
        traced = coordinates(Own(prior.normal(), prior.forward, prior.inverse), "a")
        closed = coordinates(prior, "a")
    assert_allclose(traced.transform.forward(u), closed.transform.forward(u))
    assert_allclose([traced.mean, traced.sd], [closed.mean, closed.sd])


def test_a_subclass_of_a_built_in_prior_gets_its_own_transform():
    class Decimal(vb.LogNormal):
        def forward(self, u):
            return 10**u

        def inverse(self, value):
            return jnp.log10(value)

    def drawn(prior):
        model = vb.Model(lambda params, _: params["a"][None], {"a": prior}, vb.Normal(0, 1))
        return model.simulate(0, 0.0, n=4).params["a"]

    assert_allclose(drawn(Decimal(2, 1)), drawn(vb.LogNormal(2 * np.log(10), np.log(10))))
