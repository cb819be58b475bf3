"""Curves to fit. The first is workload 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

NOISE_SD = 0.03
TIMES = np.linspace(0.05, 4, 32)


class Curve(NamedTuple):
    """`function(p, t, xp)` with the prior N(centre, I). True values have the SD `spread`."""

    function: Callable
    centre: np.ndarray
    spread: float = 0.2

    def simulate(self, voxels, seed=0):
        rng = np.random.default_rng(seed)
        truth = self.centre + self.spread * rng.normal(size=(voxels, len(self.centre)))
        clean = self.function(truth.T[..., None], TIMES, np)
        return clean + NOISE_SD * rng.normal(size=clean.shape)

    def energy(self, params, data):
        p, log_precision = params["p"], params["log_precision"]
        error = data["y"] - self.function(p, data["t"], jnp)
        likelihood = error.size * (log_precision - jnp.log(2 * jnp.pi)) / 2
        likelihood -= jnp.exp(log_precision) * error @ error / 2
        prior = -jnp.sum((p - self.centre) ** 2 + jnp.log(2 * jnp.pi)) / 2
        return likelihood + prior - ((log_precision - 6) ** 2 / 16 + jnp.log(32 * jnp.pi)) / 2

    def residuals(self, p, y, xp=jnp):
        """The peers' easier problem: least squares with the noise level given."""
        return xp.concatenate([(y - self.function(p, TIMES, xp)) / NOISE_SD, p - self.centre])


def two_exponentials(p, t, xp):
    return xp.exp(p[0] - xp.exp(p[1]) * t) + xp.exp(p[2] - xp.exp(p[3]) * t)


def damped_cosine(p, t, xp):
    return xp.exp(p[0] - xp.exp(p[1]) * t) * xp.cos(p[2] * t + p[3]) + p[4]


def stretched_exponential(p, t, xp):
    return xp.exp(p[0] - (xp.exp(p[1]) * t) ** xp.exp(p[2])) + p[3]


def sigmoid(p, t, xp):
    return p[0] + p[1] / (1 + xp.exp(-xp.exp(p[2]) * (t - p[3])))


def rational(p, t, xp):
    return (p[0] + p[1] * t + p[2] * t**2) / (1 + xp.exp(p[3]) * t + xp.exp(p[4]) * t**2)


def three_peaks(p, t, xp):
    return sum(xp.exp(p[i] - ((t - p[i + 1]) / xp.exp(p[i + 2])) ** 2 / 2) for i in (0, 3, 6))


CURVES = {
    "two exponentials": Curve(two_exponentials, np.array([0, 1.2, 0, -1])),
    "damped cosine": Curve(damped_cosine, np.array([0, -0.7, 3, 0, 0])),
    "stretched exponential": Curve(stretched_exponential, np.array([0, 0.3, -0.2, 0])),
    "sigmoid": Curve(sigmoid, np.array([0, 1, 1, 2.0])),
    "rational": Curve(rational, np.array([1, 4, -1, -0.5, 0.5])),
    "three peaks": Curve(three_peaks, np.array([0, 0.7, -1.3, 0, 2, -1.3, 0, 3.3, -1.3]), 0.1),
}
