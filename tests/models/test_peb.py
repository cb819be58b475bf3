import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import vbjax as vb
from bench import networks
from tests.support import real_data
from vbjax.models import fit_peb

RNG = np.random.default_rng(0)
G, AGE = RNG.normal(size=(12, 3)), stats.zscore(RNG.normal(size=24))
X = pd.DataFrame({"mean": 1.0, "age": AGE})
EFFECTS = np.array([[1.5, 0, -1], [0, 0.8, 0]])
Y = RNG.normal(RNG.normal(X.to_numpy() @ EFFECTS, 0.25) @ G.T, 0.7)
MODEL = vb.Model(lambda p, G: G @ p["w"], {"w": vb.Normal(np.zeros(3), 2.0)}, vb.Normal(0, 0.7))


@pytest.fixture(scope="module")
def fits():
    return MODEL.fit_batch(Y, G)


def test_it_equals_the_two_level_model_of_all_the_data(fits):
    group = fit_peb(fits, X, prior=MODEL.prior, hyperprior=vb.Normal(0, 1e-4))
    Z, within = np.kron(X.to_numpy(), G), 0.49 * np.eye(12) + G @ G.T * 4 / 16
    V = linalg.block_diag(*[within] * 24)
    cov = np.linalg.inv(Z.T @ np.linalg.solve(V, Z) + np.eye(6) / 4)
    assert_allclose(group.mean["w"].ravel(), cov @ Z.T @ np.linalg.solve(V, Y.ravel()), atol=1e-6)
    assert_allclose(group.cov(), cov, atol=1e-7)
    exact = stats.multivariate_normal(cov=V + 4 * Z @ Z.T).logpdf(Y.ravel())
    assert_allclose(group.free_energy, exact, atol=1e-4)


def test_pruning_keeps_the_true_effects(fits, tmp_path):
    group = fit_peb(fits, X, prior=MODEL.prior)
    assert_allclose(np.sqrt(group.noise["variance"]), 0.25, atol=0.15)
    pruned = group.prune()
    assert ((pruned.inclusion["w"] > 0.5) == (EFFECTS != 0)).all()
    assert np.all(np.abs(pruned.mean["w"] - EFFECTS) < 3.5 * group.sd["w"])
    assert pruned.free_energy > group.free_energy
    pruned.save(tmp_path / "fit")
    assert "w[age: 1]" in vb.load(tmp_path / "fit").summary()


def test_a_failed_subject_is_left_out_and_bad_input_is_refused(fits):
    spoiled = MODEL.fit_batch(np.where(np.arange(24)[:, None] == 0, np.nan, Y), G)
    with pytest.warns(vb.FitWarning, match="subjects 0 failed"):
        group = fit_peb(spoiled, X, prior=MODEL.prior)
    assert_allclose(group.mean["w"], fit_peb(fits[1:], X[1:], prior=MODEL.prior).mean["w"])
    for options, message in [
        ({"X": X}, "prior=model.prior"),
        ({"X": X[1:], "prior": MODEL.prior}, "24 subjects"),
        ({"X": X[["age"]], "prior": MODEL.prior}, "column of ones"),
        ({"prior": MODEL.prior, "parameters": "v"}, "Unknown parameter 'v'"),
    ]:
        with pytest.raises(vb.InputError, match=message):
            fit_peb(fits, **options)


def test_a_known_effect_in_a_group_of_dcms():
    b, u = np.zeros((2, 2, 2)), networks.blocks(90, 2)
    b[1, 0, 1] = b[0, 0, 1] = 1
    dcm = vb.models.FmriDCM([[1, 0], [1, 1]], b, [[1, 0], [0, 0]], tr=2)
    B = b * np.random.default_rng(1).normal(0, 0.2, (24, 2, 2, 2))
    B[:, 1, 0, 1] += 0.5 + 0.3 * AGE
    drawn = dcm.simulate(0, u, params={"B": B, "C": [[1, 0], [0, 0]]}, n=24)
    group = fit_peb(dcm.fit_batch(drawn.y, u, scale=False), X, parameters="B").prune()
    assert_allclose(group.mean["B"][:, 1, 0, 1], [0.5, 0.3], atol=0.12)
    assert group.inclusion["B"][:, 1, 0, 1].min() > 0.95
    assert group.inclusion["B"][:, 0, 0, 1].max() < 0.5


@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore:The subjects")
@pytest.mark.slow
def test_laterality_shows_in_words_on_rdf():
    data = np.load(real_data("laterality") / "laterality.npz")
    fits = networks.laterality().fit_batch(data["y"], data["u"], confounds=data["X0"])
    assert fits.converged.sum() >= 57
    group = fit_peb(fits, data["X_group"], parameters="B").prune()
    assert group.inclusion["B"][1, 3, 3, 2] > 0.95  # as Zeidman et al. (2019) found
    assert group.mean["B"][1, 3, 3, 2] > 0
