import os
import re
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vbjax as vb
from bench.curves import CURVES, TIMES
from tests.support import DECAY_INIT, ROOT, assert_same_posterior, decay_data, decay_energy, lags
from vbjax.batch import devices, jobs, mapping, vmap_driver
from vbjax.batch.kernels import Kernel
from vbjax.batch.lane_queue import Queue
from vbjax.batch.local import DeviceKernel

FOUR_DEVICES = """
import jax, numpy as np, vbjax as vb
from tests.support import *
from vbjax.batch import local

used = set()
work = local.DeviceKernel.work
def spy(self, chunk, check):
    with self.target.entered():
        used.update(jax.device_put(0.0).devices() if not self.target.is_host else [])
    return work(self, chunk, check)
local.DeviceKernel.work = spy

Y = decay_data(2000)
Z = draw(np.random.default_rng(0), 0.2 ** lags(32), 2000)
Y[7] = Z[:, 7] = np.nan
X = np.column_stack([np.ones(32), np.exp(-TIMES)])
for fit in (
    lambda **how: vb.fit_batch(decay_energy, DECAY_INIT, Y, blocks=["log_precision"], **how),
    lambda **how: vb.fit_glm(Z, X, **how),
):
    used.clear()
    ours = fit(device="cpu:0,cpu:1,cpu:2,cpu:3")
    usual = fit()
    assert used == set(jax.devices()) and len(used) == 4
    assert (ours.status == usual.status).all() and ours.converged.sum() == 1999
    assert_same_posterior(ours[ours.converged], usual[ours.converged])
"""


def test_four_devices_all_work_and_equal_the_host():
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    command = [sys.executable, "-c", FOUR_DEVICES]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"XLA_FLAGS": flags}, check=True)


@pytest.fixture
def accelerated(monkeypatch):
    """The accelerator path on the one CPU."""

    def make(device, precision, count, most_items):
        return [devices.Target(jax.devices()[0], precision, most_items=256, memory_bytes=2**28)]

    monkeypatch.setattr(jobs, "make_targets", make)


@pytest.mark.usefixtures("accelerated")
def test_every_kernel_lowers_for_cuda_without_a_callback(monkeypatch):
    texts = []

    class LoweredError(Exception):
        pass

    def export(function, *like, **options):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=[])
        texts.append(exported(*like).mlir_module())
        return None, True

    def stop(*_):
        raise LoweredError

    for module in vmap_driver, mapping:
        monkeypatch.setattr(module, "compile_kernel", export)
    monkeypatch.setattr(DeviceKernel, "work", stop)
    Y = decay_data(2)
    X = np.column_stack([np.ones(32), TIMES])
    Q = 0.5 ** lags(32)
    every = {"step": "temporal", "optimizer": optax.adam(0.1), "importance_draws": 100}
    model = vb.Model(lambda p: p["level"] * TIMES, {"level": vb.LogNormal(0, 1)})
    calls = [
        lambda: vb.fit_batch(decay_energy, DECAY_INIT, Y, precision="float32", **every),
        lambda: model.fit_batch(Y),
        lambda: vb.models.FmriDCM([[1]], None, [1], tr=2).fit_batch(Y[..., None], np.ones(512)),
        lambda: vb.fit_glm(Y.T, X, noise="ar1", method="vb"),
        lambda: vb.fit_glm(Y.T, X, noise="arma11"),
        lambda: vb.fit_glm(Y.T, X, noise=[np.eye(32), Q], method="em"),
        lambda: vb.fit_glm(Y.T, X, noise=[np.eye(32), Q, np.diag(TIMES)]),
    ]
    try:
        for call in calls:
            with pytest.raises(LoweredError):
                call()
    finally:
        vmap_driver._compile.cache_clear()
        mapping._compile.cache_clear()
    assert sum("@jit_advance" in text for text in texts) == len(calls)
    calls = {name for text in texts for name in re.findall(r"custom_call @(\w+)", text)}
    assert calls, "dense noise components call cuSOLVER"
    assert all(name.startswith("cu") and "callback" not in name for name in calls), calls


@pytest.mark.quick
@pytest.mark.usefixtures("accelerated")
def test_out_of_memory_halves_the_chunk(monkeypatch):
    Y = decay_data(300)
    compile_kernel = vmap_driver.compile_kernel
    sizes = []

    def limited(function, queue, *rest, **options):
        if not isinstance(queue, Queue):
            return compile_kernel(function, queue, *rest, **options)
        size = queue.waiting.shape[1]
        sizes.append(size)

        def fail(*_):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

        if size > 128:
            fail()  # while compiling
        return (fail, True) if size > 64 else compile_kernel(function, queue, *rest, **options)

    monkeypatch.setattr(vmap_driver, "compile_kernel", limited)
    with pytest.warns(vb.FitWarning, match="out of memory"):
        fits = vb.fit_batch(lambda p, y: -((p["m"] - y) ** 2).sum() / 2, {"m": 0.0}, Y)
    assert sizes == [256, 128, 64]
    assert_allclose(fits.mean["m"], Y.mean(1))


@pytest.mark.quick
def test_one_item_that_does_not_fit_is_an_error():
    def work(chunk, check):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    target = devices.Target(jax.devices()[0], most_items=1)
    kernel = DeviceKernel(lambda: Kernel(work, capacity=1, thread_safe=True), target)
    with pytest.raises(MemoryError, match="cannot hold"):
        kernel.work([np.zeros(3)], None)


def test_float32_is_near_float64_on_workload_1():
    curve = CURVES["two exponentials"]
    given = (
        curve.energy,
        {"p": curve.centre, "log_precision": 4.0},
        {"y": curve.simulate(2000), "t": TIMES},
    )
    options = {"in_axes": {"y": 0, "t": None}, "blocks": ["log_precision"]}
    single, double = (vb.fit_batch(*given, **options, precision=p) for p in ("float32", "float64"))
    errors = np.max(np.abs(single.mean["p"] - double.mean["p"]) / double.sd["p"], axis=1)
    assert np.mean(errors < 0.05) > 0.99
    assert np.median(errors) > 1e-7  # it was not float64 after all
    assert single.converged.all()
    assert single.info["refitted"] < 20


def test_what_float32_cannot_fit_is_fitted_again_in_float64():
    Y = np.random.default_rng(0).normal(size=(6, 32))
    Y[1] += 1e7  # float32 would round the noise away
    Y[2] *= 1e-25
    Y[3] = np.nan
    model = vb.Model(lambda p: p["level"] + 0 * TIMES, {"level": vb.Flat(0.0)})
    single, double = (model.fit_batch(Y, precision=p) for p in ("float32", "float64"))
    assert single.info["refitted"] == 2
    assert single.mean["level"].dtype == np.float64
    assert_array_equal(single.status, double.status)
    assert_same_posterior(single[double.converged], double[double.converged])


def test_float32_products_keep_all_their_digits_on_a_gpu():
    with devices.Target(jax.devices()[0], "float32").entered():
        square = jax.jit(lambda a: a @ a).trace(np.eye(3, dtype="f4"))
        assert "HIGHEST" in square.lower(lowering_platforms=("cuda",)).as_text()


def test_the_glm_in_float32():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(200), rng.normal(size=200)])
    Y = 1e4 + np.linalg.cholesky(0.4 ** lags(200)) @ rng.normal(size=(200, 100))
    single, double = (vb.fit_glm(Y, X, precision=p) for p in ("float32", "float64"))
    assert_allclose(single.contrast([0, 1]).z, double.contrast([0, 1]).z, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "tpu"}, "no device 'tpu'.*'cpu:0'"),
        ({"device": "cpu:9"}, "no device 'cpu:9'"),
        ({"device": 0}, "no device 0"),
        ({"precision": "half"}, "float32"),
        ({"checkpoint": True}, "path of a folder"),
        ({"client": "tcp://127.0.0.1:1", "threads": 2}, "Drop threads"),
        ({"client": 3}, "Dask Client"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(vb.InputError, match=message):
        vb.fit_glm(decay_data(2).T, np.ones(32), **options)


def test_options_that_jit_would_ignore_are_refused():
    with pytest.raises(vb.InputError, match="Drop device"):
        jax.jit(lambda Y: vb.fit_batch(decay_energy, DECAY_INIT, Y, device="cpu"))(decay_data(2))
