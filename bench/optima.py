"""How often a `Model` with weak priors finds its best optimum, and SciPy from the same start."""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import vbjax as vb
from bench.measure import require
from bench.summary import table

TIMES = np.linspace(0.1, 6, 32)
SCALES = (1e-4, 1.0, 1e3, 1e6)
RATIOS = (5, 20, 200)
SCIPY_VOXELS = 10
AMPLITUDE = vb.LogNormal(np.log(10), 4)
"""The data's scales run from three SDs below this prior's median to three above."""
SIGNED = vb.Normal(0, 3e5)


class Case(NamedTuple):
    """`curve(xp, t, **params)`. Each parameter has a prior and the range of its true values."""

    curve: Callable
    parameters: dict
    least: float = 0.99


def positive(median, low, high):
    return vb.LogNormal(np.log(median), 1.5), low, high


CASES = {
    "decay": Case(
        lambda xp, t, a, tau: a * xp.exp(-t / tau),
        {"a": (AMPLITUDE, 0.7, 1.3), "tau": positive(1, 0.5, 5)},
    ),
    "stretched decay on a floor": Case(
        lambda xp, t, a, c, tau, power: c + a * xp.exp(-((t / tau) ** power)),
        {
            "a": (AMPLITUDE, 0.7, 1.3),
            "c": (SIGNED, 0, 0.5),
            "tau": positive(1, 0.5, 3),
            "power": (vb.Bounded(0.2, 2), 0.5, 1.5),
        },
    ),
    "saturation recovery": Case(
        lambda xp, t, a, tau: a * (1 - xp.exp(-t / tau)),
        {"a": (AMPLITUDE, 0.7, 1.3), "tau": positive(10, 0.3, 4)},
    ),
    "magnitude of an inversion recovery": Case(
        lambda xp, t, a, tau, flip: a * xp.abs(1 - flip * xp.exp(-t / tau)),
        {
            "a": (AMPLITUDE, 0.7, 1.3),
            "tau": positive(1, 0.5, 4),
            "flip": (vb.Normal(2, 1), 1.6, 2),
        },
    ),
    "sigmoid": Case(
        lambda xp, t, a, c, middle, width: c + a * (1 + xp.tanh((t - middle) / width)) / 2,
        {
            "a": (SIGNED, 0.7, 1.3),
            "c": (SIGNED, -1, 3),
            "middle": (vb.Normal(3, 3), 1, 5),
            "width": positive(1, 0.2, 1),
        },
    ),
    "peak": Case(
        lambda xp, t, a, centre, width: a * xp.exp(-(((t - centre) / width) ** 2) / 2),
        {
            "a": (AMPLITUDE, 0.7, 1.3),
            "centre": (vb.Normal(3, 3), 0.7, 5.3),
            "width": positive(1, 0.2, 0.8),
        },
    ),
    "dip in a bright baseline": Case(
        lambda xp, t, a, c, centre, width: c - a / (1 + ((t - centre) / width) ** 2),
        {
            "a": (AMPLITUDE, 0.7, 1.3),
            "c": (AMPLITUDE, 5, 10),
            "centre": (vb.Bounded(0, 6), 0.7, 5.3),
            "width": positive(1, 0.2, 0.8),
        },
    ),
    "bolus": Case(
        lambda xp, t, a, peak, shape: a * (t / peak * xp.exp(1 - t / peak)) ** shape,
        {"a": (AMPLITUDE, 0.7, 1.3), "peak": positive(1, 0.7, 4), "shape": positive(2, 1, 8)},
    ),
    "two decays with one prior": Case(
        lambda xp, t, a, b, fast, slow: a * xp.exp(-t / fast) + b * xp.exp(-t / slow),
        {
            "a": (AMPLITUDE, 0.3, 0.7),
            "b": (AMPLITUDE, 0.3, 0.7),
            "fast": positive(1, 0.2, 0.6),
            "slow": positive(1, 2, 5),
        },
    ),
    "two peaks": Case(
        lambda xp, t, a, b, left, right, width: (
            a * xp.exp(-(((t - left) / width) ** 2)) + b * xp.exp(-(((t - right) / width) ** 2))
        ),
        {
            "a": (AMPLITUDE, 0.7, 1.3),
            "b": (AMPLITUDE, 0.3, 1),
            "left": (vb.Normal(3, 2), 0.8, 2.5),
            "right": (vb.Normal(3, 2), 3.2, 5.2),
            "width": positive(1, 0.3, 0.6),
        },
    ),
    "damped oscillation": Case(
        lambda xp, t, a, tau, rate, phase: a * xp.exp(-t / tau) * xp.cos(rate * t + phase),
        {
            "a": (AMPLITUDE, 0.7, 1.3),
            "tau": positive(3, 2, 6),
            "rate": (vb.LogNormal(np.log(3), 0.7), 1, 8),
            "phase": (vb.Normal(0, 2), -2, 2),
        },
        least=0.9,
    ),
    "oscillation on a level": Case(
        lambda xp, t, a, b, c, rate: c + a * xp.cos(rate * t) + b * xp.sin(rate * t),
        {
            "a": (SIGNED, 0.5, 1),
            "b": (SIGNED, -1, 1),
            "c": (SIGNED, 2, 5),
            "rate": (vb.Bounded(0.2, 12), 1, 10),
        },
        least=0.9,
    ),
}
IN_DATA_UNITS = ("a", "b", "c")


def simulate(case, voxels, seed=0):
    """So many voxels for each scale and signal-to-noise ratio, and their true parameters."""
    rng = np.random.default_rng(seed)
    scale = np.repeat(SCALES, len(RATIOS) * voxels)
    ratio = np.tile(np.repeat(RATIOS, voxels), len(SCALES))
    truth = {}
    for name, (_, low, high) in case.parameters.items():
        unit = scale if name in IN_DATA_UNITS else 1
        truth[name] = unit * rng.uniform(low, high, len(scale))
    clean = case.curve(np, TIMES, **{name: value[:, None] for name, value in truth.items()})
    return rng.normal(clean, (scale / ratio)[:, None]), truth


def study(case, voxels):
    """The model, the data, the default fits, and the fits that start at the truth."""
    prior = {name: entry[0] for name, entry in case.parameters.items()}
    model = vb.Model(lambda params, t: case.curve(jnp, t, **params), prior)
    Y, truth = simulate(case, voxels)
    return model, Y, model.fit_batch(Y, TIMES), model.fit_batch(Y, TIMES, init=truth, init_axes=0)


def found_best(fits, best):
    """Where a fit is usable, and within 3 of the free energy that `best` reaches."""
    return fits.converged & ~(best.free_energy - fits.free_energy > 3)


def scipy_finds_best(case, y, best):
    """Whether SciPy, from the priors' medians, comes within 3 of the log likelihood of `best`."""
    start, low, high = [], [], []
    for prior, _, _ in case.parameters.values():
        if isinstance(prior, vb.Bounded):
            row = (prior.low + prior.high) / 2, prior.low, prior.high
        elif isinstance(prior, vb.LogNormal):
            row = np.exp(prior.log_mean), 0, np.inf
        else:
            row = prior.mean, -np.inf, np.inf
        for column, value in zip((start, low, high), row, strict=True):
            column.append(value)

    def residuals(values):
        return y - case.curve(np, TIMES, **dict(zip(case.parameters, values, strict=True)))

    with warnings.catch_warnings(action="ignore"):
        found = least_squares(residuals, start, bounds=(low, high), x_scale="jac", gtol=None)
    least = np.sum(residuals([best.median[name] for name in case.parameters]) ** 2)
    return len(y) / 2 * np.log(2 * found.cost / least) < 3


def main(voxels=200):
    rows = []
    misses = []
    for name, case in CASES.items():
        _, Y, fits, best = study(case, voxels)
        right = found_best(fits, best).reshape(-1, voxels)
        some = np.flatnonzero(np.arange(len(Y)) % voxels < SCIPY_VOXELS)
        scipy = np.mean([scipy_finds_best(case, Y[i], best[i]) for i in some])
        worst = right.mean(1).min()
        shares = [f"{share:.1%}" for share in (right.mean(), worst, scipy)]
        rows.append([name, *shares, f"{fits.iterations.mean():.0f}"])
        if right.mean() < case.least:
            misses.append(name)
    header = ["curve", "at the best optimum", "worst setting", "SciPy", "mean sweeps"]
    table("The best optimum from weak priors", header, rows)
    require(not misses, f"too few voxels reached the best optimum of {misses}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
