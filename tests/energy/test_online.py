"""The inputs of `vb.fit_online`."""

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vbjax as vb

pytestmark = pytest.mark.quick

VALUES = [1.0, 2.0, 6.0]


def log_likelihood(params, y):
    return -((y - params["level"]) ** 2).sum() / 2


def running_average(observations, **options):
    options = {"optimizer": optax.sgd(1), "half_life": 1} | options
    return vb.fit_online(log_likelihood, {"level": 0.0}, observations, **options)


def test_a_stream_may_reuse_its_buffer():
    def stream():
        buffer = np.zeros(1)
        for value in VALUES:
            buffer[0] = value
            yield buffer

    fit = running_average(stream())
    assert_allclose([fit.mean["level"], fit.sd["level"]], [3, 3**-0.5])


@pytest.mark.parametrize(
    ("observations", "options", "message"),
    [
        ([], {}, "no observations"),
        (iter([]), {}, "no observations"),
        ({"x": VALUES, "y": VALUES[:2]}, {}, r"shapes \(3,\), \(2,\)"),
        (VALUES, {"half_life": np.nan}, "half_life"),
        (iter(VALUES), {"epochs": 2}, "only once"),
        (iter(VALUES), {"log_prior": lambda params: 0.0}, "length as count"),
        (iter(np.array(VALUES)[:, None]), {"count": 4}, "count is 4, but there were 3"),
    ],
)
def test_refusals(observations, options, message):
    with pytest.raises(vb.InputError, match=message):
        running_average(observations, **options)
