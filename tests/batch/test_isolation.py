"""A function that raises at run time, as an ODE solver does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vbjax as vb
from vbjax.batch.items import Source
from vbjax.batch.jobs import Job, run_job
from vbjax.batch.kernels import Kernel

T = np.linspace(1, 2, 8)
Y = 3 * T + 0.1 * np.random.default_rng(0).normal(size=(9, 8))
SEEN = []


def refuse_negative(gain, slope):
    SEEN.append(np.append(gain, slope))
    if (np.asarray(gain) < 0).any():
        raise RuntimeError("the solver gave up")
    return np.ones(np.shape(gain), np.int32)


def line(params, gain):
    slope = jax.lax.stop_gradient(params["slope"])
    like = jax.ShapeDtypeStruct((), np.int32)
    checked = jax.pure_callback(refuse_negative, like, gain, slope, vmap_method="broadcast_all")
    return checked * params["slope"] * T


def energy(params, data):
    return -jnp.sum((data["y"] - line(params, data["gain"])) ** 2) / 2


MODEL = vb.Model(line, {"slope": vb.Normal(1, 10)})


@pytest.mark.quick
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_kernel_that_raises_or_stalls_for_some_items(precision):
    class Found(NamedTuple):
        value: np.ndarray
        status: np.ndarray

    def build():
        dtype = jnp.result_type(float)

        def work(chunk, check):
            (values,) = chunk
            if (values < 0).any():
                raise ValueError("a callback has raised")
            stalls = (values > 100) & (dtype == np.float32)
            status = np.where(stalls, vb.Status.STALLED, vb.Status.CONVERGED)
            return Found(values.astype(dtype), status)

        return Kernel(work, capacity=4, thread_safe=True)

    values = np.array([-1, 2, 3, 1e9 + 1, 5, -6, 7])
    job = Job(build, [Source("values", values, 0)], identity=dict)
    found, info = run_job(job, {"precision": precision})
    assert_array_equal(found.value, np.where(values < 0, np.nan, values))
    assert_array_equal(found.status == vb.Status.NON_FINITE, values < 0)
    assert info == ({"precision": "float32", "refitted": 1} if precision == "float32" else {})


@pytest.mark.parametrize("chunk_size", [None, 1])
def test_an_item_that_raises_affects_no_other(chunk_size):
    gain = np.array([-1.0, -1, 1, 1, 1, -1, 1, 1, 1])
    fits = vb.fit_batch(energy, {"slope": 1.0}, {"y": Y, "gain": gain}, chunk_size=chunk_size)
    assert_array_equal(fits.status, np.where(gain < 0, vb.Status.NON_FINITE, vb.Status.CONVERGED))
    assert_allclose(fits.mean["slope"], np.where(gain < 0, np.nan, Y @ T / (T @ T)), rtol=1e-5)


def test_the_error_is_shown_if_every_item_with_data_raises():
    with pytest.raises(Exception, match="the solver gave up"):
        MODEL.fit_batch(np.vstack([Y, np.zeros(8)]), -np.ones(10), input_axes=0)


def test_the_data_of_an_item_that_raised_keep_their_fingerprint():
    gain = np.ones(9)
    clean = MODEL.fit_batch(Y, gain, input_axes=0)
    gain[4] = -1
    fits = MODEL.fit_batch(Y, gain, input_axes=0)
    assert fits.info["data"] == clean.info["data"]
    assert_array_equal(fits.free_energy, np.where(gain < 0, np.nan, clean.free_energy))


def test_the_function_never_runs_for_a_bad_item():
    data = Y.copy()
    start = np.ones(9)
    gain = np.ones(9)
    data[0] = 0
    start[1] = np.nan
    gain[:2] = 77
    SEEN.clear()
    fits = MODEL.fit_batch(data, gain, input_axes=0, init={"slope": start}, init_axes=0)
    curves = MODEL.predict(fits, gain, input_axes=0).mean
    seen = np.concatenate(SEEN)
    assert np.isfinite(seen).all()
    assert 77 not in seen
    assert_array_equal(fits.status[:3], [vb.Status.BAD_DATA, vb.Status.NON_FINITE, 1])
    assert_array_equal(np.isnan(curves).all(1), ~fits.converged)
