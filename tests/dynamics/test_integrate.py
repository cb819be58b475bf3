import numpy as np
import pytest
from numpy.testing import assert_allclose

from vbjax.core import runtime
from vbjax.dynamics.integrate import INTEGRATORS, integrate, make_method, make_schedule

pytestmark = pytest.mark.quick


def leaky_integrator_at(sample_bins, integrator):
    """The state of dx/dt = u - x under a constant input of 1, in bins of 0.2 s."""
    method = make_method(integrator, 0.2)
    schedule = make_schedule(method, np.ones((40, 1)), sample_bins)
    with runtime.precision():
        path = integrate(lambda x, u: u - x, 1, method, schedule)
    return np.asarray(path)[schedule.samples, 0]


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_leaky_integrator_follows_its_closed_form(integrator):
    bins = np.array([0, 3, 39])
    assert_allclose(leaky_integrator_at(bins, integrator), -np.expm1(-0.2 * bins), atol=1e-6)


def test_a_run_that_is_sampled_only_at_its_start_needs_no_jump():
    assert leaky_integrator_at(np.array([0]), "bilinear") == 0
