"""Missing samples, against SciPy's densities and fits of the remaining samples alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import vbjax as vb
from vbjax.nonlinear.gaps import filled

N = 64
T = np.linspace(0, 3, N)
PRIOR = {"size": vb.LogNormal(0.5, 1), "rate": vb.LogNormal(0, 1)}
SERIAL = linalg.toeplitz(0.6 ** np.arange(N))
EARLY = np.where(T < 1.5, 1.0, 0.0)
RNG = np.random.default_rng(0)
Y = 2 * np.exp(-T) + 0.05 * RNG.normal(size=(4000, N))
ABSENT = RNG.permuted(np.tile(np.arange(N) < N // 2, (len(Y), 1)), axis=1)


def decay(params, t):
    return params["size"] * jnp.exp(-params["rate"] * t)


WHITE = vb.Model(decay, PRIOR)


@pytest.mark.parametrize("kind", [vb.Precisions, vb.Covariances])
@pytest.mark.parametrize("second", [np.diag(EARLY), SERIAL], ids=["diagonal", "dense"])
@settings(max_examples=5)
@given(gaps=st.sets(st.integers(0, N - 1), min_size=1, max_size=N - 1))
def test_the_likelihood_is_the_marginal_of_the_remaining_samples(kind, second, gaps):
    absent = np.isin(np.arange(N), list(gaps))
    model = vb.Model(decay, PRIOR, kind([np.eye(N), second], vb.Normal(0, 1)))
    params = {"size": 0.5, "rate": 0.0, "noise_log_weights": np.log([2.0, 3.0])}
    mixture = 2 * np.eye(N) + 3 * second
    cov = mixture if kind is vb.Covariances else np.linalg.inv(mixture)
    residual = (Y[0] - np.exp(0.5 - T))[~absent]
    expected = stats.multivariate_normal(cov=cov[~absent][:, ~absent]).logpdf(residual)
    expected += stats.norm.logpdf([0, 0, np.log(2), np.log(3)]).sum()
    found = model.energy(params, {"y": np.ma.array(Y[0], mask=absent), "inputs": T})
    assert_allclose(found, expected, rtol=1e-10)


NOISES = {
    "dense precision": lambda k: vb.Precisions([np.linalg.inv(SERIAL[k][:, k])]),
    "diagonal covariances": lambda k: vb.Covariances([EARLY[k], 1 - EARLY[k]]),
}


@pytest.mark.parametrize(
    ("noise", "method", "curvature"),
    [("dense precision", "em", "gauss-newton"), ("diagonal covariances", "vb", "full")],
)
def test_a_fit_with_gaps_is_that_of_the_remaining_samples(noise, method, curvature):
    kept = ~ABSENT[0]
    how = {"method": method, "curvature": curvature, "tolerance": 1e-8}
    model = vb.Model(decay, PRIOR, NOISES[noise](slice(None)))
    found = model.fit(np.where(kept, Y[0], np.nan), T, missing="omit", **how)
    expected = vb.Model(decay, PRIOR, NOISES[noise](kept)).fit(Y[0, kept], T[kept], **how)
    for field in ("mean", "sd", "noise", "noise_sd", "adjusted_free_energy", "complexity"):
        pair = getattr(found, field), getattr(expected, field)
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), *pair)


def test_intervals_cover_with_half_of_the_samples_missing():
    fits = WHITE.fit_batch(np.ma.array(Y, mask=ABSENT), T)
    assert fits.converged.all()
    for name, truth in (("size", 2), ("rate", 1)):
        low, high = fits.interval()[name]
        assert 0.93 < np.mean((low < truth) & (truth < high)) < 0.97
    assert_allclose(fits.noise["variance"].mean(), 0.05**2, rtol=0.05)


def test_items_without_enough_good_samples_get_a_status():
    data = np.ma.array(Y[:6].copy(), mask=ABSENT[:6].copy())
    data[0] = np.ma.masked
    data.mask[1] = np.arange(N) >= 2
    data[2, np.argmin(ABSENT[2])] = np.nan
    data.data[3, ~ABSENT[3]] = 1.0
    data.data[4, ABSENT[4]] = np.inf
    fits = WHITE.fit_batch(data, T, chunk_size=1)
    assert_array_equal(fits.status, [vb.Status.BAD_DATA] * 4 + [vb.Status.CONVERGED] * 2)
    assert_array_equal(WHITE.fit_batch(list(data), T).free_energy, fits.free_energy)
    assert WHITE.fit_batch(data, T, missing="omit").converged[2]
    with pytest.raises(vb.InputError, match="Every sample"):
        WHITE.fit(data[0], T)
    with pytest.raises(vb.InputError, match="missing is 'omit'"):
        WHITE.fit_batch(data, T, missing="drop")


def test_fits_with_other_gaps_are_of_other_data():
    data = Y[:2].copy()
    data[:, :2] = 0
    first, second = (np.where(np.arange(N) == i, np.nan, data) for i in (0, 1))
    omitted = WHITE.fit_batch(first, T, missing="omit")
    assert omitted.info["data"] == WHITE.fit_batch(np.ma.masked_invalid(first), T).info["data"]
    assert omitted.info["data"] != WHITE.fit_batch(second, T, missing="omit").info["data"]


def test_a_start_function_sees_gaps_filled_from_their_neighbours():
    y = np.array([0.0, 5, 0, 0, 7, 0])
    assert_array_equal(filled(y, y > 0), [5, 5, 5, 5, 7, 7])
