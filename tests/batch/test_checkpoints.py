import errno
import json

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import vbjax as vb
from tests.support import TIMES, assert_same_posterior, decay_data
from vbjax.batch import checkpoints, chunks, local
from vbjax.files import store
from vbjax.files.locks import hold_lock

Y = decay_data(40)
X = np.column_stack([np.ones(32), np.exp(-TIMES)])
AXES = {"y": 0, "t": None}


def energy_with(weights, power=2):
    @jax.jit
    def hidden(x):
        return jnp.sum(weights * x**power)

    def energy(params, data):
        error = data["y"] - params["w"][0] - params["w"][1] * data["t"]
        return -jax.lax.scan(lambda total, _: (total + hidden(error), None), 0.0, length=1)[0]

    return energy


ENERGY = energy_with(np.ones(32))


def fit(folder, energy=ENERGY, y=Y, t=TIMES, start=0.0, **options):
    options = {"in_axes": AXES, "checkpoint": folder, "chunk_size": 10, "threads": 2} | options
    return vb.fit_batch(energy, {"w": np.full(2, start)}, {"y": y, "t": t}, **options)


@pytest.fixture
def fitted(monkeypatch):
    """The size of each chunk that is computed."""
    sizes = []
    work = local.LocalRunner.work

    def spy(self, chunk, check):
        sizes.append(len(chunk[0]))
        return work(self, chunk, check)

    monkeypatch.setattr(local.LocalRunner, "work", spy)
    return sizes


def test_a_finished_job_is_read_back_whole(tmp_path, fitted):
    model = vb.Model(lambda p, t: p["a"] * jnp.exp(-t), {"a": vb.LogNormal(0, 1)})
    for call in (
        lambda: fit(tmp_path / "energy", starts=2),
        lambda: model.fit_batch(Y, TIMES, checkpoint=tmp_path / "model"),
        lambda: vb.fit_glm(Y.T, X, checkpoint=tmp_path / "glm"),
    ):
        first = call()
        fitted.clear()
        jax.tree.map(assert_array_equal, first, call())
        assert not fitted
    with pytest.raises(vb.InputError, match="the priors changed"):
        vb.Model(model._predict, {"a": vb.Normal(0, 1)}).fit_batch(
            Y, TIMES, checkpoint=tmp_path / "model"
        )
    with pytest.raises(vb.InputError, match="the design changed"):
        vb.fit_glm(Y.T, X**2, checkpoint=tmp_path / "glm")


@pytest.mark.quick
def test_a_lost_or_damaged_file_costs_only_its_chunk(tmp_path, fitted):
    first = fit(tmp_path)
    lost, cut, flipped, _ = sorted(tmp_path.glob("*.npz"))
    lost.unlink()
    cut.write_bytes(cut.read_bytes()[:-100])
    content = bytearray(flipped.read_bytes())
    content[content.index(first.mean["w"][20].tobytes()[:8])] ^= 1
    flipped.write_bytes(content)
    fitted.clear()
    with pytest.warns(vb.FitWarning, match="damaged"):
        again = fit(tmp_path, energy_with(np.ones(32)), y=np.asfortranarray(Y), chunk_size=7)
    assert sum(fitted) == 30
    assert_same_posterior(again, first, 1e-9)


def test_a_full_disk_costs_only_the_chunks_that_were_not_kept(tmp_path, fitted, monkeypatch):
    savez = np.savez
    room = [1, 1]

    def filling(file, **arrays):
        if not room:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(store.np, "savez", filling)
        with pytest.warns(vb.FitWarning, match="No space left"):
            first = fit(tmp_path, threads=1)
    fitted.clear()
    assert_same_posterior(fit(tmp_path), first, 1e-9)
    assert sum(fitted) == 20


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"y": Y * np.where(np.arange(32) < 2, -1, 1)}, "data"),
        ({"t": TIMES + 1e-9}, "data"),
        ({"y": Y[:39]}, "shape of the data"),
        ({"tolerance": 1e-3}, "options"),
        ({"start": 1.0}, "options"),
        ({"point": "w"}, "options"),
        ({"optimizer": optax.sgd(0.1)}, "options"),
        ({"precision": "float32"}, "precision"),
        ({"energy": energy_with(np.ones(32), 4)}, "model code"),
        ({"energy": energy_with(np.arange(32.0))}, "model code"),
    ],
)
def test_another_job_is_refused_with_what_changed_and_nothing_is_lost(tmp_path, change, what):
    fit(tmp_path)
    with pytest.raises(vb.InputError, match=f": the {what} changed"):
        fit(tmp_path, **change)
    assert len(list(tmp_path.glob("*.npz"))) == 4


def test_an_array_in_another_role_is_another_job(tmp_path):
    model = vb.Model(lambda p, t: p["a"] + p["b"] * t, dict.fromkeys("ab", vb.Normal(0, 1)))
    atlas = np.linspace(0, 1, len(Y))
    model.fit_batch(Y, TIMES, prior_mean={"a": atlas}, checkpoint=tmp_path)
    for other in {"prior_mean": {"b": atlas}}, {"init": {"a": atlas}, "init_axes": 0}:
        with pytest.raises(vb.InputError, match="roles of the arrays changed"):
            model.fit_batch(Y, TIMES, checkpoint=tmp_path, **other)


@pytest.mark.parametrize("lost", [0, 1])
def test_chunks_from_before_a_field_was_added_join_new_ones(tmp_path, fitted, lost):
    first = fit(tmp_path, starts=2)
    files = sorted(tmp_path.glob("*.npz"))
    for path in files[1:]:
        content, arrays = store.read_store(path, checkpoints.FORMAT, 1)
        outcome = content["result"][0]["named"]
        del outcome["optima"], outcome["pareto_k"], content["roles"]
        store.write_store(path, checkpoints.FORMAT, 1, content, arrays)
    files[lost].unlink()
    fitted.clear()
    again = fit(tmp_path, starts=2)
    assert sum(fitted) == 10
    assert first.optima is not None
    assert again.optima is None
    assert_same_posterior(again, first, 1e-9)


def test_an_upgrade_alone_keeps_the_checkpoint(tmp_path, fitted, monkeypatch):
    fit(tmp_path)
    monkeypatch.setattr(checkpoints, "__version__", "99")
    fit(tmp_path)
    assert sum(fitted) == len(Y)
    with pytest.raises(vb.InputError, match="version of vbjax or JAX and the options changed"):
        fit(tmp_path, tolerance=0.01)


def test_a_newer_format_and_a_second_job_are_refused(tmp_path):
    with hold_lock(tmp_path / "lock", tmp_path), pytest.raises(vb.InputError, match="Another job"):
        fit(tmp_path)
    header = json.dumps({"format": "vbjax checkpoint", "version": 99, "content": {}})
    np.savez(tmp_path / "chunk-0-1.npz", header=np.frombuffer(header.encode(), np.uint8))
    with pytest.raises(vb.InputError, match="version 99"):
        fit(tmp_path)


@pytest.mark.quick
@given(st.lists(st.booleans(), min_size=1), st.integers(1, 9), st.integers(1, 5))
def test_the_plan_covers_what_is_left_once(done, most, concurrency):
    done = np.array([*done, False])
    visits = done.astype(int)
    for span in chunks._plan_chunks(done, most, concurrency):
        assert 0 < span.stop - span.start <= most
        visits[span] += 1
    assert (visits == 1).all()


def test_arrays_on_disk_are_read_a_chunk_at_a_time(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        for make in (
            lambda name, a: file.create_dataset(name, data=a),
            lambda name, a: zarr.create_array(tmp_path / name, data=a),
        ):
            items = make("items", Y)
            scans = make("scans", Y.T)
            read = type(items).__getitem__
            sizes = []

            def spy(self, index, read=read, sizes=sizes):
                part = read(self, index)
                sizes.append(part.size)
                return part

            monkeypatch.setattr(type(items), "__getitem__", spy)
            monkeypatch.delattr(type(items), "__array__")
            assert_same_posterior(fit(None, y=items), fit(None), 1e-9)
            assert_same_posterior(vb.fit_glm(scans, X, chunk_size=10), vb.fit_glm(Y.T, X), 1e-6)
            assert max(sizes) <= 320


def test_covariances_need_not_be_kept(tmp_path):
    prior = {"w": vb.Normal(np.zeros(3), cov=[[1, 1, 0], [1, 1, 0], [0, 0, 1]])}
    model = vb.Model(lambda p, t: p["w"][0] + p["w"][2] * t, prior)
    for call in lambda **o: fit(None, **o), lambda **o: model.fit_batch(Y, TIMES, **o):
        lean = call(keep_cov=False)
        whole = call()
        assert_allclose(lean.interval()["w"], whole.interval()["w"])
        assert max(a.ndim for a in jax.tree.leaves(lean)) == 2
        lean.save(tmp_path / "fit", overwrite=True)
        with pytest.raises(vb.InputError, match="keep_cov=True"):
            vb.load(tmp_path / "fit")[0].cov()
