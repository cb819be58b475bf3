"""`Model`: the curves against the peers, more parameters, and one large fit."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import vbjax as vb
from bench.curves import CURVES, TIMES
from bench.energy import HEADER, against_peers
from bench.measure import extra_memory, race, require
from bench.summary import headline, table


def as_model(curve):
    noise = vb.Precisions([np.ones(len(TIMES))], prior=vb.Normal(6.0, 4.0))
    return vb.Model(
        lambda params, t: curve.function(params["p"], t, jnp),
        {"p": vb.Normal(curve.centre, 1.0)},
        noise,
    )


def peaks(p, t, xp):
    """Gaussian peaks, one in each unit of time, on a line. Each peak has three parameters."""
    height, shift, log_width = (p[i:-2:3, None] for i in range(3))
    z = (t - np.arange(0.5, len(height))[:, None] - shift) / (0.2 * xp.exp(log_width))
    return xp.sum(xp.exp(height - z**2 / 2), axis=0) + p[-2] + p[-1] * t


def growth_with_parameters(samples=200):
    """The time of a voxel with 1 to 16 peaks, at the same number of samples."""
    rng = np.random.default_rng(0)
    rows = []
    seconds = {}
    for size, voxels in (5, 20_000), (11, 5_000), (26, 1_000), (50, 400):
        t = np.linspace(0, size // 3, samples)
        truths = 0.08 * rng.normal(size=(voxels, size))
        Y = rng.normal([peaks(truth, t, np) for truth in truths], 0.05)
        prior = {"p": vb.Normal(np.zeros(size), 1.0)}
        model = vb.Model(lambda params, t: peaks(params["p"], t, jnp), prior)
        ((cold, warm, fits),) = race({size: partial(model.fit_batch, Y, t)}).values()
        distance = np.abs(fits.mean["p"] - truths) / fits.sd["p"]
        require(np.nanmedian(distance) < 1, f"{size} parameters are not recovered")
        seconds[size] = warm / voxels
        speed = f"{seconds[size] * 1e6:.0f}", f"{seconds[size] / seconds[5]:.0f}×"
        rows.append([size, *speed, f"{fits.converged.mean():.2%}", f"{cold - warm:.1f} s"])
    headline("time for a Model of 50 parameters", "5", seconds[50] / seconds[5], most=150)
    header = ["parameters", "µs a voxel", "against 5", "converged", "compiling"]
    table(f"A Model of peaks, with {samples} samples", header, rows)


def large_fit():
    rng, t = np.random.default_rng(0), np.linspace(0, 16, 10_000)
    sd = np.where(t < 8, 0.05, 0.1)
    y = rng.normal(peaks(0.08 * rng.normal(size=50), t, np), sd)
    prior, noise = {"p": vb.Normal(np.zeros(50), 1.0)}, vb.Precisions([t < 8, t >= 8])
    model = vb.Model(lambda params, t: peaks(params["p"], t, jnp), prior, noise)
    runs = race(
        {
            "ours": lambda: model.fit(y, t),
            "scipy": lambda: (
                least_squares(lambda p: np.append((y - peaks(p, t, np)) / sd, p), np.zeros(50)).x
            ),
        }
    )
    (cold, warm, fit), (_, theirs, found) = runs.values()
    require(
        np.max(np.abs(fit.mean["p"] - found) / fit.sd["p"]) < 0.1, "the fit differs from SciPy's"
    )
    headline("a Model of 50 parameters", "SciPy", theirs / warm, least=1)
    memory = extra_memory(lambda: model.fit(y, t))[1]
    row = [f"{warm:.2f} s", f"{theirs / warm:.1f}×", f"{cold - warm:.1f} s", f"{memory:.2f} GB"]
    table(
        "One Model: 50 parameters, 10,000 observations",
        ["time", "against SciPy", "compiling", "memory"],
        [row],
    )


def main():
    rows = []
    for name, curve in CURVES.items():
        model = as_model(curve)
        rows.append(
            against_peers(name, curve, lambda _, Y, m=model: m.fit_batch(Y, TIMES), "a Model")
        )
    table("A Model over 100,000 voxels", HEADER, rows)
    growth_with_parameters()
    large_fit()


if __name__ == "__main__":
    main()
