"""Energies that are no plain curve: an ODE in `lax.scan`, and covariances that are factorised."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from scipy.optimize import minimize

import vbjax as vb
from bench.curves import CURVES, TIMES
from bench.measure import race, require
from bench.summary import table

SCIPY_VOXELS = 50


class Kind(NamedTuple):
    """`simulate(rng, voxels)` gives data for `energy(params, y)`."""

    energy: Callable
    init: dict
    simulate: Callable
    voxels: int
    blocks: tuple = ()

    def fit(self, Y, **options):
        return vb.fit_batch(self.energy, self.init, Y, blocks=self.blocks, **options)


def with_normal_noise(function, centre, voxels):
    """The curve `function(p)`, with an energy that is written with `norm.logpdf`."""

    def energy(params, y):
        likelihood = norm.logpdf(y, function(params["p"]), jnp.exp(params["log_sd"])).sum()
        return (
            likelihood
            + norm.logpdf(params["p"], centre).sum()
            + norm.logpdf(params["log_sd"], -3, 2)
        )

    def simulate(rng, voxels):
        with jax.enable_x64(True):
            clean = jax.vmap(function)(centre + 0.2 * rng.normal(size=(voxels, len(centre))))
        return rng.normal(clean, 0.03)

    return Kind(energy, {"p": centre, "log_sd": -2.0}, simulate, voxels, ("log_sd",))


def absorption(p):
    """A dose passes from the gut to the blood, and leaves that by a path that saturates."""
    dose, uptake, clearance, saturation = jnp.exp(p)

    def flow(x):
        return jnp.array([-uptake * x[0], uptake * x[0] - clearance * x[1] / (saturation + x[1])])

    def midpoint_step(x, _):
        x = x + 0.125 * flow(x + 0.0625 * flow(x))
        return x, x[1]

    return jax.lax.scan(midpoint_step, jnp.array([dose, 0.0]), length=40)[1]


def gaussian_process(size, voxels):
    """A level, plus noise that is partly smooth in time."""
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))

    def covariance(p, xp):
        return xp.exp(p[0] - distance / xp.exp(p[1] + 1)) + xp.exp(p[2] - 1) * np.eye(size)

    def energy(params, y):
        root = jnp.linalg.cholesky(covariance(params["p"], jnp))
        z = jax.scipy.linalg.solve_triangular(root, y - params["level"], lower=True)
        prior = norm.logpdf(params["p"], 0, 0.5).sum() + norm.logpdf(params["level"])
        return norm.logpdf(z).sum() - jnp.log(jnp.diag(root)).sum() + prior

    def simulate(rng, voxels):
        return rng.multivariate_normal(np.zeros(size), covariance(np.zeros(3), np), voxels)

    return Kind(energy, {"p": np.zeros(3), "level": 0.0}, simulate, voxels)


def correlated_channels(voxels):
    """Twenty samples of three channels, with an unknown variance and correlation."""

    def energy(params, y):
        shared, own = jnp.exp(params["p"])
        likelihood = multivariate_normal.logpdf(y, params["mean"], shared + own * jnp.eye(3)).sum()
        return likelihood + norm.logpdf(params["p"]).sum() + norm.logpdf(params["mean"]).sum()

    def simulate(rng, voxels):
        return rng.multivariate_normal(np.ones(3), 0.5 + np.eye(3), (voxels, 20))

    return Kind(energy, {"p": np.zeros(2), "mean": np.zeros(3)}, simulate, voxels)


_WORKLOAD = CURVES["two exponentials"]
KINDS = {
    "workload 1 with `norm.logpdf`": with_normal_noise(
        lambda p: _WORKLOAD.function(p, TIMES, jnp), _WORKLOAD.centre, 50_000
    ),
    "an ODE in `lax.scan`, 40 steps": with_normal_noise(
        absorption, np.array([0.5, 0.7, 0, 0]), 10_000
    ),
    "`multivariate_normal`, 3 × 3": correlated_channels(10_000),
    "a Cholesky factor, 8 × 8": gaussian_process(8, 10_000),
    "a Cholesky factor, 32 × 32": gaussian_process(32, 1_000),
    "a Cholesky factor, 64 × 64": gaussian_process(64, 200),
}


def with_scipy(kind, Y):
    """The mode of each voxel's energy, by BFGS with a compiled gradient."""
    from jax.flatten_util import ravel_pytree

    with jax.enable_x64(True):
        start, unravel = ravel_pytree(kind.init)
    slope = jax.jit(jax.value_and_grad(lambda x, y: -kind.energy(unravel(x), y)))

    def fit():
        with jax.enable_x64(True):
            return np.array([unravel(minimize(slope, start, (y,), jac=True).x)["p"] for y in Y])

    return fit


def row(name, kind):
    Y = kind.simulate(np.random.default_rng(0), kind.voxels)
    contenders = {
        "ours": lambda: kind.fit(Y),
        "one core": lambda: kind.fit(Y, threads=1),
        "SciPy": with_scipy(kind, Y[:SCIPY_VOXELS]),
    }
    (cold, warm, fits), (_, alone, _), (_, theirs, found) = race(contenders, 2).values()
    distance = np.abs(found - fits.mean["p"][: len(found)]) / fits.sd["p"][: len(found)]
    require(np.nanmedian(distance.max(axis=1)) < 0.1, f"{name} differs from SciPy")
    return [
        *(name, f"{warm / len(Y) * 1e6:.1f}", f"{theirs / len(found) / (warm / len(Y)):.0f}×"),
        *(f"{alone / warm:.1f}×", f"{fits.converged.mean():.2%}", f"{cold - warm:.1f} s"),
    ]


def main():
    header = ["energy", "µs a voxel", "against SciPy", "against one core", "converged", "compiling"]
    table("Other kinds of energy", header, [row(name, kind) for name, kind in KINDS.items()])


if __name__ == "__main__":
    main()
