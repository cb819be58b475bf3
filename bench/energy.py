"""Workload 1 and other curves: `fit_batch` against hand-written Numba, Optimistix and SciPy."""

from functools import partial

import jax
import numpy as np
import optimistix
from scipy.optimize import least_squares

import vbjax as vb
from bench import by_hand
from bench.curves import CURVES, TIMES
from bench.measure import race, require
from bench.summary import headline, table
from vbjax.batch.kernels import compile_kernel

VOXELS, OPTIMISTIX_VOXELS, SCIPY_VOXELS = 100_000, 2_000, 500
TARGETS = {
    "your own energy": {
        "Numba": {"aim": 0.5},
        "Optimistix": {"least": 3, "aim": 10},
        "SciPy": {"least": 50, "aim": 200},
    },
    "a Model": {
        "Numba": {"least": 0.5, "aim": 1.2},
        "Optimistix": {"least": 4, "aim": 10},
        "SciPy": {},
    },
}
HEADER = [
    *("curve", "parameters", "µs a voxel", "against Numba", "against Optimistix", "against SciPy"),
    *("converged", "median sweeps", "compiling"),
]


def fit(curve, Y, **options):
    init, data = {"p": curve.centre, "log_precision": 4.0}, {"y": Y, "t": TIMES}
    axes = {"y": 0, "t": None}
    return vb.fit_batch(curve.energy, init, data, in_axes=axes, blocks=["log_precision"], **options)


def against_peers(name, curve, ours, title):
    """One row of the table, for `ours(curve, Y)`."""
    Y, solver = curve.simulate(VOXELS), optimistix.LevenbergMarquardt(1e-6, 1e-6)

    @jax.jit
    @jax.vmap
    def solve(y):
        start = jax.numpy.asarray(curve.centre)
        return optimistix.least_squares(curve.residuals, solver, start, y, throw=False).value

    def with_optimistix():
        with jax.enable_x64(True):
            return np.asarray(solve(Y[:OPTIMISTIX_VOXELS]))

    def with_scipy():
        rows = Y[:SCIPY_VOXELS]
        return np.array(
            [least_squares(curve.residuals, curve.centre, args=(y, np)).x for y in rows]
        )

    with_numba = by_hand.solver(curve)
    runs = race(
        {
            "ours": lambda: ours(curve, Y),
            "Numba": lambda: with_numba(Y),
            "Optimistix": with_optimistix,
            "SciPy": with_scipy,
        }
    )
    cold, warm, fits = runs.pop("ours")
    ratios = []
    for peer, (_, seconds, found) in runs.items():
        distance = np.abs(found - fits.mean["p"][: len(found)]) / fits.sd["p"][: len(found)]
        require(np.nanmedian(distance.max(axis=1)) < 0.1, f"{name} differs from {peer}")
        ratio = seconds / len(found) / (warm / VOXELS)
        ratios.append(f"{ratio:.3g}×")
        if name == "two exponentials":
            headline(title, peer, ratio, drawn=True, **TARGETS[title][peer])
    return [
        *(name, len(curve.centre), f"{warm / VOXELS * 1e6:.1f}", *ratios),
        *(f"{fits.converged.mean():.3%}", int(np.median(fits.iterations)), f"{cold - warm:.1f} s"),
    ]


def floor(curve, tile=100):
    """One value and gradient of the energy for each sweep that the fits took, on one thread."""
    Y, start = curve.simulate(20_000), {"p": curve.centre, "log_precision": 4.0}
    starts = jax.tree.map(lambda a: np.add.outer(np.zeros(len(Y)), a), start)

    def one(voxel):
        return jax.value_and_grad(curve.energy)(voxel[0], {"y": voxel[1], "t": TIMES})

    with jax.enable_x64(True):
        given = jax.device_put((starts, Y))
        run, _ = compile_kernel(lambda voxels: jax.lax.map(one, voxels, batch_size=tile), given)
        runs = race({"floor": lambda: run(given), "ours": lambda: fit(curve, Y, threads=1)}, 5)
    (_, each, _), (_, ours, fits) = runs.values()
    least = each * fits.iterations.mean()
    row = [f"{seconds / len(Y) * 1e6:.2f}" for seconds in (each, least, ours)]
    header = ["value and gradient", "times the sweeps", "vbjax", "over the floor"]
    table("The floor of workload 1, in µs a voxel", header, [[*row, f"{ours / least:.1f}×"]])


def other_options(curve):
    Y = curve.simulate(20_000)
    cases = {
        "none": {},
        '`step="temporal"`': {"step": "temporal"},
        '`step="newton"`': {"step": "newton"},
        "`check=True`": {"check": True},
        "`importance_draws=200`": {"importance_draws": 200},
    }
    rows = []
    for name, options in cases.items():
        contenders = {
            "all cores": partial(fit, curve, Y, **options),
            "one core": partial(fit, curve, Y, threads=1, **options),
        }
        (_, warm, fits), (_, alone, _) = race(contenders, rounds=2).values()
        speed = f"{warm / len(Y) * 1e6:.1f}", f"{alone / warm:.1f}×"
        rows.append([name, *speed, f"{fits.converged.mean():.2%}", f"{fits.iterations.mean():.1f}"])
    header = ["option", "µs a voxel", "against one core", "converged", "mean sweeps"]
    table("Options on workload 1", header, rows)


def main():
    rows = [against_peers(name, curve, fit, "your own energy") for name, curve in CURVES.items()]
    table("A user's energy over 100,000 voxels", HEADER, rows)
    floor(CURVES["two exponentials"])
    other_options(CURVES["two exponentials"])


if __name__ == "__main__":
    main()
