"""Workload 1 and other curves: `fit_batch` against Optimistix and SciPy."""

import jax
import numpy as np
import optimistix
from scipy.optimize import least_squares

import vbjax as vb
from bench.curves import CURVES, TIMES
from bench.measure import extra_memory, race, require, table

VOXELS, OPTIMISTIX_VOXELS, SCIPY_VOXELS = 100_000, 2_000, 500
HEADER = [
    *("curve", "parameters", "µs a voxel", "against Optimistix", "against SciPy"),
    *("converged", "median sweeps", "compiling"),
]


def fit(curve, Y, **options):
    init, data = {"p": curve.centre, "log_precision": 4.0}, {"y": Y, "t": TIMES}
    axes = {"y": 0, "t": None}
    return vb.fit_batch(curve.energy, init, data, in_axes=axes, blocks=["log_precision"], **options)


def against_peers(name, curve, ours):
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

    runs = race(
        {"ours": lambda: ours(curve, Y), "optimistix": with_optimistix, "scipy": with_scipy}
    )
    cold, warm, fits = runs.pop("ours")
    ratios = []
    for peer, (_, seconds, found) in runs.items():
        distance = np.abs(found - fits.mean["p"][: len(found)]) / fits.sd["p"][: len(found)]
        require(np.nanmedian(distance.max(axis=1)) < 0.1, f"{name} differs from {peer}")
        ratios.append(f"{seconds / len(found) / (warm / VOXELS):.1f}×")
    return [
        *(name, len(curve.centre), f"{warm / VOXELS * 1e6:.1f}", *ratios),
        *(f"{fits.converged.mean():.3%}", int(np.median(fits.iterations)), f"{cold - warm:.1f} s"),
    ]


def scaling(curve):
    Y = curve.simulate(10 * VOXELS)
    runs = race({"few": lambda: fit(curve, Y[:VOXELS]), "many": lambda: fit(curve, Y)}, rounds=2)
    _, gigabytes = extra_memory(lambda: fit(curve, Y))
    rows = [
        ["time for ten times the voxels", f"{runs['many'][1] / runs['few'][1]:.1f}×"],
        ["memory beyond inputs and results, a million voxels", f"{gigabytes:.2f} GB"],
    ]
    table("Scaling of workload 1", ["", "measured"], rows)


def step_rules(curve):
    Y, rules = curve.simulate(20_000), ("levenberg-marquardt", "temporal", "newton")
    runs = race({rule: lambda rule=rule: fit(curve, Y, step=rule) for rule in rules}, rounds=1)
    rows = [
        [
            rule,
            f"{warm / len(Y) * 1e6:.1f}",
            f"{fits.converged.mean():.2%}",
            f"{fits.iterations.mean():.1f}",
        ]
        for rule, (_, warm, fits) in runs.items()
    ]
    table("Step rules on workload 1", ["step", "µs a voxel", "converged", "mean sweeps"], rows)


def main():
    rows = [against_peers(name, curve, fit) for name, curve in CURVES.items()]
    table("A user's energy over 100,000 voxels", HEADER, rows)
    scaling(CURVES["two exponentials"])
    step_rules(CURVES["two exponentials"])


if __name__ == "__main__":
    main()
