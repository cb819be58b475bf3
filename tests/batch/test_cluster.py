import io
import os
import pickle
import signal
import socket
import sys
import threading

import cloudpickle
import jax
import nibabel as nib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import vbjax as vb
from tests.support import TIMES, assert_same_posterior, decay_data
from vbjax.batch import cluster
from vbjax.cli.main import main

Y = decay_data(600)


@pytest.fixture(scope="module")
def client():
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as workers,
        Client(workers) as one,
    ):
        yield one


def closure(scale):
    return lambda params, y: -((scale * params["size"] - y) ** 2).sum() / 2


class Watched:
    """An array that calls `on_read` whenever some of it is read."""

    dtype = Y.dtype
    shape = Y.shape

    def __init__(self, on_read):
        self.on_read = on_read
        self.lock = threading.Lock()  # a lock cannot be pickled

    def __getitem__(self, index):
        self.on_read(index[0].start)
        return Y[index]


def test_a_closure_compiles_once_on_each_worker_with_few_chunks_in_flight(client, monkeypatch):
    def count_compilations(dask_worker):
        dask_worker.compiled = names = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, _, **facts: names.append((event, facts.get("fun_name")))
        )

    client.run(count_compilations)
    flying = set()
    seen = []
    work = cluster.ClusterRunner.work

    def note_read(start):
        if start:
            flying.add(start)
        seen.append(len(flying))

    def spy(self, chunk, check):
        result = work(self, chunk, check)
        flying.pop()
        return result

    monkeypatch.setattr(cluster.ClusterRunner, "work", spy)
    energy = closure(np.exp(-TIMES))
    for _ in range(2):
        data = Watched(note_read)
        flying.add(0)
        fits = vb.fit_batch(energy, {"size": 0.0}, data, client=client, chunk_size=20)
    assert_same_posterior(fits, vb.fit_batch(energy, {"size": 0.0}, Y), 1e-9)
    assert 1 < max(seen) <= 4
    for events in client.run(lambda dask_worker: dask_worker.compiled).values():
        assert sum("backend_compile" in event and "advance" in name for event, name in events) == 1
    assert not any(
        client.run(lambda dask_worker: [k for k in dask_worker.plugins if "vbjax" in k]).values()
    )


def test_a_model_and_a_glm_with_a_checkpoint(client, tmp_path):
    model = vb.Model(lambda p, t: p["size"] * jax.numpy.exp(-t), {"size": vb.LogNormal(0, 1)})
    fits = model.fit_batch(Watched(lambda _: None), TIMES, client=client, checkpoint=tmp_path)
    assert_same_posterior(fits, model.fit_batch(Y, TIMES), 1e-9)
    X = np.column_stack([np.ones(32), np.exp(-TIMES)])
    assert_same_posterior(vb.fit_glm(Y.T, X, client=client), vb.fit_glm(Y.T, X), 1e-6)


def test_a_model_file_and_its_neighbour_reach_the_workers(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "beside_the_model.py").write_text("def misfit(e):\n    return (e**2).sum()\n")
    (tmp_path / "model.py").write_text(
        "import beside_the_model\ninit = {'m': 0.0}\n"
        "def energy(p, data):\n    return -beside_the_model.misfit(data['y'] - p['m'])\n"
    )
    nib.save(nib.Nifti1Image(Y.reshape(6, 10, 10, 32), np.eye(4)), "y.nii")
    command = f"fit model.py y.nii --out out --no-report --scheduler {client.scheduler.address}"
    assert main(command.split()) == 0
    assert_allclose(nib.load("out/m_mean.nii.gz").get_fdata().ravel(), Y.mean(1), rtol=1e-6)


def test_a_worker_with_another_version_is_refused(client):
    def pretend(version):
        import vbjax

        vbjax.__version__ = version

    odd = list(client.nthreads())[:1]
    client.run(pretend, "0.0.1", workers=odd)
    try:
        with pytest.raises(vb.InputError, match=f"{odd[0]} has 0.0.1 of vbjax"):
            vb.fit_glm(Y.T, np.ones(32), client=client)
    finally:
        client.run(pretend, vb.__version__)


def test_a_worker_that_is_killed_midway_costs_nothing(client):
    victims = list(client.run(os.getpid).values())[:1]
    energy = closure(np.exp(-TIMES))
    data = Watched(lambda start: start == 300 and os.kill(victims.pop(), signal.SIGKILL))
    fits = vb.fit_batch(energy, {"size": 0.0}, data, client=client, chunk_size=25)
    assert not victims
    assert_same_posterior(fits, vb.fit_batch(energy, {"size": 0.0}, Y), 1e-9)


def test_the_version_check_and_the_task_can_be_loaded_without_vbjax():
    class WithoutVbjax(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith(("vbjax", "jax")), f"{module}.{name}"
            return super().find_class(module, name)

    for function in cluster._make_version_check(), cluster._make_task():
        assert callable(WithoutVbjax(io.BytesIO(cloudpickle.dumps(function))).load())


def test_a_silent_scheduler_and_a_missing_extra(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(vb.InputError, match=f"No scheduler answers at {address}"):
            vb.fit_glm(Y.T, np.ones(32), client=address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(vb.InputError, match=r"pip install \"\.\[dask\]\""):
        vb.fit_glm(Y.T, np.ones(32), client=address)
