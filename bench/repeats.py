"""Many single fits in one process: memory stays bounded, and a repeated fit is quick."""

import gc
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import vbjax as vb
from bench.measure import once, require, resident_bytes
from bench.summary import table
from vbjax.core.runtime import MOST_COMPILATIONS

FITS = 2000
SHAPES = MOST_COMPILATIONS + 36
GROWTH = 0.25
"""The most that the shapes beyond the bound may add, as a share of what they would unbounded."""


def held():
    """This process's megabytes and memory maps (Linux)."""
    gc.collect()
    return np.array([resident_bytes() / 1e6, len(Path("/proc/self/maps").read_text().splitlines())])


def fit_subject(rng, samples):
    """The seconds that a fresh lambda takes, which closes over this subject's data."""
    y = rng.normal(size=samples)
    seconds, fit = once(lambda: vb.fit(lambda p: -jnp.sum((y - p["m"]) ** 2) / 2, {"m": 1.0}))
    require(abs(fit.mean["m"] - y.mean()) < 1e-4, "a fit is not of its own subject")
    return seconds


def repeated_model(rng):
    """The median seconds of a fresh `Model` whose program has been compiled."""
    times = np.linspace(0, 4, 32)
    prior = {"size": vb.Normal(1, 1), "rate": vb.LogNormal(0, 1)}

    def fit():
        model = vb.Model(lambda p, t: p["size"] * jnp.exp(-p["rate"] * t), prior)
        return model.fit(rng.normal(np.exp(-0.7 * times), 0.05), times)

    return np.median([once(fit)[0] for _ in range(21)][1:])


def main(fits=FITS, shapes=SHAPES, bound=MOST_COMPILATIONS):
    rng = np.random.default_rng(0)
    repeats = []
    usage = {}
    for shape in range(1, shapes + 1):
        seconds = [fit_subject(rng, 8 + shape) for _ in range(fits // shapes)]
        repeats += seconds[1:]
        if shape in (1, bound, shapes):
            usage[shape] = held()
    table(
        "Single fits with fresh lambdas and changing shapes",
        ["fits", "shapes", "memory (MB)", "memory maps"],
        [[n * (fits // shapes), n, f"{mb:.0f}", f"{maps:.0f}"] for n, (mb, maps) in usage.items()],
    )
    table(
        "A repeated fit with a fresh lambda",
        ["call", "median (ms)"],
        [
            ["`vb.fit`", f"{1e3 * np.median(repeats):.1f}"],
            ["`Model.fit`", f"{1e3 * repeated_model(rng):.1f}"],
        ],
    )
    unbounded = (usage[bound] - usage[1]) / (bound - 1) * (shapes - bound)
    growth = usage[shapes] - usage[bound]
    require((growth < GROWTH * unbounded).all(), f"memory and maps went on growing, by {growth}")


if __name__ == "__main__":
    main()
