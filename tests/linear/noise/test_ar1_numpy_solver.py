"""The NumPy solver of AR(1) noise, against the loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import vbjax as vb
from vbjax.linear.noise.ar1 import Ar1


def voxels(scans):
    """Noise from alternating to a random walk and beyond, a bad voxel and an exact one."""
    rng = np.random.default_rng(scans)
    X = np.column_stack([np.ones(scans), rng.normal(size=(scans, 3))])
    phis = np.append(np.linspace(-1, 1, 300), [1.05, -1.05] * 10)
    Y = np.column_stack([lfilter([1], [1, -phi], rng.normal(size=scans)) for phi in phis])
    Y[3, 0], Y[:, 1] = np.nan, X @ [1, 2, 3, 4]
    return Y, X


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("scans", [14, 150])
def test_numpy_equals_the_loop(monkeypatch, compilations, method, scans):
    Y, X = voxels(scans)

    def results():
        fit = vb.fit_glm(Y, X, method=method, tolerance=1e-11)
        return fit, fit.cov(), fit.contrast([0, 1, -1, 0]), fit.contrast(np.eye(4)[1:3])

    direct, cov, *tests = results()
    assert not compilations
    monkeypatch.setattr(Ar1, "numpy_solver", lambda self: None)
    monkeypatch.delattr("vbjax.linear.noise.ar1_numpy_solver.Precision")
    looped, their_cov, *theirs = results()

    assert direct.status.tolist() == looped.status.tolist()
    assert np.nanmax(np.abs(direct.mean["beta"] - looped.mean["beta"]) / looped.sd["beta"]) < 1e-4
    assert_allclose(direct.free_energy, looped.free_energy, atol=1e-6)
    assert_allclose(direct.noise["phi"], looped.noise["phi"], atol=1e-5)
    assert_allclose(direct.adjusted_free_energy, looped.adjusted_free_energy, atol=2e-3)
    for name in "variance", "phi":
        assert_allclose(direct.noise_sd[name], looped.noise_sd[name], rtol=2e-3)
    assert_allclose(cov, their_cov, rtol=1e-3, atol=1e-6)
    for ours, other in zip(tests, theirs, strict=True):
        assert_allclose(ours.stat, other.stat, rtol=1e-3, atol=1e-4)
        assert_allclose(ours.dof, other.dof, rtol=2e-3)


@pytest.mark.quick
def test_too_few_iterations_are_reported():
    assert vb.Status.MAX_ITERATIONS in vb.fit_glm(*voxels(150), max_iterations=1).status


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_search_never_cycles_where_drifts_make_the_likelihood_convex(method):
    rng, time = np.random.default_rng(0), (np.arange(120) + 0.5) / 120
    X = np.column_stack([*(np.cos(np.pi * k * time) for k in range(7)), rng.normal(size=(120, 8))])
    Y = np.hstack(
        [lfilter([1], [1, -phi], rng.normal(size=(120, 5000)), axis=0) for phi in (0.8, 0.9, 1)]
    )
    fits = vb.fit_glm(Y, X, method=method)
    assert fits.converged.all()
    assert fits.iterations.max() < 40
