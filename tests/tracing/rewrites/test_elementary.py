"""Elementary functions as plain arithmetic, against the C library."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vbjax.tracing.compiling import compile_for_cpu
from vbjax.tracing.rewrites.elementary import FUNCTIONS

COUNT = 256
UNUSUAL = np.array([0.0, -0.0, 1, -1, 0.5, -0.5, 2, -2, 3, -3, 800, -800, np.inf, -np.inf, np.nan])
IN_NUMPY = {
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}


def compiled(name, *like):
    return compile_for_cpu(FUNCTIONS[name], like, serial=True, alone=False)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", IN_NUMPY)
def test_a_function_is_right_to_its_last_digits(name):
    @given(st.integers(0, 2**32 - 1), st.floats(-300, 300 if name == "log" else 2.3))
    def agree(seed, digits):
        x = np.random.default_rng(seed).uniform(-3, 3, COUNT) * 10**digits
        x[: len(UNUSUAL)] = UNUSUAL
        np.testing.assert_allclose(function(x), IN_NUMPY[name](x), rtol=2e-15, atol=1e-300)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        function = compiled(name, np.zeros(COUNT))
        agree()


@pytest.mark.quick
@pytest.mark.usefixtures("optimised")
def test_powers_have_the_signs_and_limits_of_pow():
    rng = np.random.default_rng(0)
    x, y = (grid.ravel() for grid in np.meshgrid(UNUSUAL, UNUSUAL))
    x = np.append(x, rng.lognormal(0, 3, COUNT))
    y = np.append(y, rng.normal(0, 3, COUNT))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled("pow", x, y)(x, y), x**y, rtol=2e-13, atol=1e-300)
