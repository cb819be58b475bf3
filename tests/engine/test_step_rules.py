"""Step rules that are defined outside the package."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vbjax as vb
from vbjax.batch.stages import fingerprint
from vbjax.engine.options import make_settings
from vbjax.engine.steps import RULES, StepRule


class Cauchy(StepRule):
    """Along the gradient, to the top of the quadratic or to the radius."""

    name = "cauchy"

    def propose(self, gradient, precision, radius):
        curvature = gradient @ precision @ gradient
        to_top = gradient @ gradient / curvature
        to_radius = radius / jnp.linalg.norm(gradient)
        return gradient * jnp.where(curvature > 0, to_top, to_radius)


@dataclass
class Damped(StepRule):
    """A share of Newton's step. Being a dataclass that can be edited, it has no hash."""

    share: object
    needs_ascent = False

    def propose(self, gradient, precision, radius):
        return self.share * jnp.linalg.solve(precision, gradient)


def rule_with(propose, **attributes):
    return type("Rule", (StepRule,), {"propose": propose, **attributes})()


X = np.column_stack([np.ones(8), np.linspace(-1, 2, 8)])
Y = np.random.default_rng(0).normal(X @ [1.0, -2.0], 1, (3, 8))
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(2))
MEANS = Y @ X @ COVARIANCE
INIT = {"beta": np.zeros(2)}


def linear(params, y):
    """A linear model with noise and a prior of unit variance."""
    return -(jnp.sum((y - X @ params["beta"]) ** 2) + jnp.sum(params["beta"] ** 2)) / 2


def first_step(rule):
    """The share of the way to the optimum that the rule's first step goes."""
    fit = vb.fit(linear, INIT, Y[0], step=rule, history=True, check=False)
    assert fit.converged
    return fit.history["mean"]["beta"][1] / MEANS[0]


@pytest.mark.quick
def test_a_users_rule_reaches_the_closed_form():
    fit = vb.fit(linear, INIT, Y[0], step=Cauchy())
    assert fit.status is vb.Status.CONVERGED
    assert fit.iterations > 4  # Newton's steps would need two
    assert_allclose(fit.mean["beta"], MEANS[0], atol=1e-5)
    assert_allclose(fit.cov("beta"), COVARIANCE)
    assert_allclose(fit.non_gaussianity, 1)
    assert fit.info["step"] == "cauchy"
    assert type(fit.info["step"]) is str


def test_a_users_rule_fits_a_model_with_unknown_noise():
    model = vb.Model(lambda p: X @ p["beta"], {"beta": vb.Normal(np.zeros(2), 3)})
    usual = model.fit(Y[0], check=False)
    single = model.fit(Y[0], step=Cauchy(), check=False)
    batch = model.fit_batch(Y, step=Cauchy())
    assert single.converged
    assert batch.converged.all()
    assert single.iterations != usual.iterations
    for mean in (single.mean["beta"], batch.mean["beta"][0]):
        assert_allclose(mean, usual.mean["beta"], atol=1e-4)


def test_a_fit_with_a_users_rule_can_be_differentiated():
    def mean(y):
        return vb.fit(linear, INIT, y, step=Damped(np.full(2, 0.9)), check=False).mean["beta"]

    with jax.enable_x64():
        assert_allclose(jax.jit(jax.jacfwd(mean))(Y[0]), COVARIANCE @ X.T, atol=1e-10)


def test_a_step_that_ignores_the_radius_is_shortened():
    far_too_long = rule_with(lambda self, gradient, precision, radius: 1e6 * gradient)
    fit = vb.fit(linear, INIT, Y[0], step=far_too_long, check=False)
    assert fit.status is vb.Status.CONVERGED
    assert fit.info["step"] == "Rule"
    assert_allclose(fit.mean["beta"], MEANS[0], atol=1e-4)


@pytest.mark.parametrize("factor", [0.0, np.nan])
def test_a_rule_that_goes_nowhere_does_not_converge(factor):
    """The start is so near the optimum that a lack of progress could pass as rounding error."""
    rule = Damped(np.full(2, factor))
    rule.needs_ascent = True
    with pytest.warns(vb.FitWarning, match="MAX_ITERATIONS"):
        vb.fit(linear, {"beta": MEANS[0] + 0.01}, Y[0], step=rule, check=False)


def test_an_edited_rule_compiles_again_and_an_equal_one_does_not(compilations):
    rule = Damped(0.5)
    assert_allclose(first_step(rule), 0.5)
    compilations.clear()
    assert_allclose(first_step(Damped(0.5)), 0.5)
    assert not compilations
    rule.share = 0.75
    assert_allclose(first_step(rule), 0.75)


def identities(rule, sizes=(2,)):
    """By what compilations and checkpoints know a rule."""
    settings = make_settings({"step": rule})
    return settings.rule_for(sizes), fingerprint(settings, sizes)


def assert_differ(one, other):
    for mine, theirs in zip(one, other, strict=True):
        assert mine != theirs


@pytest.mark.quick
def test_a_rule_counts_by_what_it_computes(monkeypatch):
    rule = Damped(np.full(2, 0.5))
    original = identities(rule)
    renamed = Damped(np.full(2, 0.5))
    renamed.name = "another name"
    assert identities(renamed) == original

    renamed.needs_ascent = True
    assert_differ(identities(renamed), original)
    rule.share[0] = 0.25
    assert_differ(identities(rule), original)
    monkeypatch.setattr(Damped, "propose", Cauchy.propose)
    assert_differ(identities(Damped(np.full(2, 0.5))), original)


@pytest.mark.quick
def test_a_rule_counts_for_every_size_of_block():
    def with_share_for_large_blocks(share):
        return rule_with(lambda self, g, precision, radius: g * (share if len(g) > 2 else 1))

    one = identities(with_share_for_large_blocks(0.5), (1, 3))
    assert_differ(one, identities(with_share_for_large_blocks(0.25), (1, 3)))


def test_a_batch_resumes_only_under_a_rule_that_computes_the_same(tmp_path):
    def fit(rule):
        return vb.fit_batch(linear, INIT, Y, step=rule, checkpoint=tmp_path)

    first = fit(Damped(0.5))
    assert first.info["step"] == "Damped"
    assert (first.iterations > 10).all()
    assert_allclose(first.mean["beta"], MEANS, atol=1e-4)
    assert_array_equal(fit(Damped(0.5)).mean["beta"], first.mean["beta"])
    with pytest.raises(vb.InputError, match="the options changed"):
        fit(Damped(0.75))


@pytest.mark.parametrize("name", RULES)
def test_the_named_rules_take_newtons_step_where_it_fits(name):
    gradient = jnp.array([1.0, 2.0])
    precision = jnp.array([[1.0, 0.5], [0.5, 1.0]])
    propose = jax.jit(RULES[name].propose)
    assert_allclose(propose(gradient, precision, 10.0), [0, 2], atol=1e-6)
    length = np.linalg.norm(propose(gradient, precision, 0.5))
    assert 0.25 < length < 0.501 if RULES[name].needs_ascent else length > 1.99


BAD_RULES = {
    r"is the class Cauchy.*step=Cauchy\(\)": Cauchy,
    "is a function.*subclass of vbjax.StepRule": lambda gradient, precision, radius: gradient,
    "is None.*Give one of 'levenberg-marquardt'": None,
    r"returned shape \(2, 2\).*shape of the gradient": rule_with(lambda self, g, p, r: p),
    "returned NoneType": rule_with(lambda self, g, p, r: None),
    "passes a traced value to NumPy": rule_with(lambda self, g, p, r: np.linalg.solve(p, g)),
    "branches on a traced value": rule_with(lambda self, g, p, r: g if r > 1 else g / 2),
    "cannot be called.*Define it as": rule_with(lambda self, gradient: gradient),
    "name is 3. Set it to a string": rule_with(Cauchy.propose, name=3),
    "needs_ascent is 'no'. Set it": rule_with(Cauchy.propose, needs_ascent="no"),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", BAD_RULES)
def test_a_bad_rule_is_refused_with_its_remedy(message):
    with pytest.raises(vb.InputError, match=message):
        vb.fit(linear, INIT, Y[0], step=BAD_RULES[message])
    with pytest.raises(vb.InputError, match=message):
        vb.fit_batch(linear, INIT, Y, step=BAD_RULES[message])


@pytest.mark.quick
def test_a_rule_that_holds_a_traced_value_is_refused():
    def mean(share):
        return vb.fit(linear, INIT, Y[0], step=Damped(share)).mean["beta"]

    with pytest.raises(vb.InputError, match="holds a value that is traced"):
        jax.jit(mean)(0.5)


def test_a_rule_for_one_size_of_block_works_with_a_checkpoint(tmp_path):
    class ForThree(vb.StepRule):
        def propose(self, gradient, precision, radius):
            return jnp.linalg.solve(precision + 1e-3 * jnp.eye(3), gradient)

    def energy(params, y):
        return -jnp.sum((params["level"] - y) ** 2)

    data = np.arange(6.0).reshape(2, 3)
    fits = vb.fit_batch(energy, {"level": np.zeros(3)}, data, step=ForThree(), checkpoint=tmp_path)
    assert_allclose(fits.mean["level"], data, atol=1e-4)
