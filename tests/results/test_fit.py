import dataclasses
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import vbjax as vb

COV = np.cov(np.random.default_rng(0).normal(size=(5, 12)))
INIT = {"w": np.zeros((2, 2)), "<b>/c": 0.0, "alone": 0.0}


def energy(params, shift):
    x = jnp.append(params["w"], params["<b>/c"]) - shift
    return -x @ np.linalg.inv(COV) @ x / 2 - params["alone"] ** 2 / 8


@pytest.fixture(scope="module")
def fit():
    return vb.fit(energy, INIT, 3.0, point=["alone"], history=True)


@pytest.fixture(scope="module")
def fits():
    return vb.fit_batch(energy, INIT, [3.0, np.nan, 5.0], point=["alone"])


def test_covariances_join_in_the_order_asked(fit, fits):
    order = [4, 0, 1, 2, 3]
    assert_allclose(fit.cov("<b>/c", "w"), COV[np.ix_(order, order)])
    assert_allclose(fit.cov("alone", "<b>/c"), np.diag([4, COV[4, 4]]))
    assert_allclose(fit.sd["w"].ravel() ** 2, np.diag(COV)[:4])
    assert_allclose(fits.cov()[2], fit.cov())
    with pytest.raises(vb.InputError, match="Unknown parameter 'v'"):
        fit.cov("v")


def test_intervals(fit):
    assert_allclose(fit.interval(0.9)["alone"], stats.norm(0, 2).interval(0.9))
    with pytest.raises(vb.InputError, match="between 0 and 1"):
        fit.interval(95)


def test_draws_have_the_posteriors_moments(fit, fits):
    draws = fit.sample(jax.random.key(0), 100_000)
    flat = np.column_stack([draws["w"].reshape(-1, 4), draws["<b>/c"]])
    assert_allclose(flat.mean(0), 3, atol=0.02)
    assert_allclose(np.cov(flat.T), COV, atol=0.02)
    of_batch = fits.sample(0, 4000)["w"]
    assert of_batch.shape == (3, 4000, 2, 2)
    assert_allclose(of_batch.mean((1, 2, 3)), [3, np.nan, 5], atol=0.05)


def test_a_fit_is_immutable(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.free_energy = 0
    with pytest.raises(TypeError):
        fit.info["method"] = "other"


def test_summaries(fit, fits):
    rows = {
        line.rsplit(maxsplit=4)[0]: line.split()[-4:] for line in fit.summary().split("\n") if line
    }
    assert_allclose(np.array(rows["alone"], float), [0, 2, -3.9199, 3.9199])
    assert "w[1, 0]" in rows
    assert "CONVERGED: 2" in fits.summary()
    assert vb.Status.NON_FINITE.message in fits.summary()


@pytest.mark.quick
def test_status_codes_are_fixed():
    names = "NOT_FITTED CONVERGED BOUNDARY MAX_ITERATIONS STALLED INDEFINITE NON_FINITE BAD_DATA"
    assert [vb.Status(code).name for code in range(8)] == names.split()
    assert len({status.message for status in vb.Status}) == 8


@pytest.mark.parametrize("which", ["fit", "fits"])
def test_save_and_load(which, request, tmp_path):
    original = request.getfixturevalue(which)
    original.save(tmp_path / "result")
    assert [path.name for path in tmp_path.iterdir()] == ["result"]
    for copy in vb.load(tmp_path / "result"), pickle.loads(pickle.dumps(original)):
        jax.tree.map(assert_array_equal, copy, original)
        assert type(copy.status) is type(original.status)
        assert copy.summary() == original.summary()


def test_saving_never_loses_an_earlier_file(fit, fits, tmp_path, monkeypatch):
    path = tmp_path / "fit.npz"
    fit.save(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fits.save(path)

    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("No space left")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", disk_full)
        with pytest.raises(OSError, match="No space"):
            fits.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert vb.load(path).free_energy == fit.free_energy
    fits.save(path, overwrite=True)
    assert vb.load(path).status.shape == (3,)


def test_damaged_and_newer_files_are_refused(fit, tmp_path):
    path = tmp_path / "fit.npz"
    fit.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for damaged in whole[: len(whole) // 2], b"", pickle.dumps(1):
        path.write_bytes(damaged)
        with pytest.raises(vb.InputError, match="truncated"):
            vb.load(path)
    header = json.loads(arrays["header"].tobytes())
    assert header["version"] == 1
    arrays["header"] = np.frombuffer(json.dumps(header | {"version": 99}).encode(), np.uint8)
    np.savez(path, **arrays)
    with pytest.raises(vb.InputError, match=r"version 99.*Upgrade"):
        vb.load(path)
