"""NIST's 27 nonlinear regressions, from both starts, with default options."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import arctan, cos, exp, pi, sin
from numpy.testing import assert_allclose

import vbjax as vb
from tests.support import real_data


def rational(degree):
    return lambda b, x: jnp.polyval(b[degree::-1], x) / jnp.polyval(jnp.append(b[:degree:-1], 1), x)


def enso(b, x):
    waves = [(12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])]
    return b[0] + sum(c * cos(2 * pi * x / T) + s * sin(2 * pi * x / T) for T, c, s in waves)


FORMS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": lambda b, x: (
        b[0] * exp(-b[1] * x) + sum(b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    ),
    "Hahn1 Thurber": rational(3),
    "Kirby2": rational(2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
PROBLEMS = {
    name: lambda p, x, form=form: form(p["b"], x)
    for names, form in FORMS.items()
    for name in names.split()
}
assert len(PROBLEMS) == 27


def read(name):
    """y, x, and the rows of two starts, the certified values and their SDs."""
    text = (real_data("nist") / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)", text, re.M)], float)
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    return np.log(y) if name == "Nelson" else y, np.squeeze(x), table.T


@pytest.mark.parametrize("name", PROBLEMS)
def test_certified_values(name):
    y, x, (*starts, certified, sd) = read(name)
    for start in starts:
        fit = vb.Model(PROBLEMS[name], {"b": vb.Flat(start)}).fit(y, x, method="em")
        assert fit.status is vb.Status.CONVERGED
        assert_allclose(fit.mean["b"], certified, rtol=1e-4)
        if name != "Lanczos1":  # its residuals are rounding error
            assert_allclose(fit.sd["b"], sd, rtol=0.01)
