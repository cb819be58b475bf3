"""Workload 2: `fit_glm` against nilearn's `run_glm` with binned AR(1) coefficients."""

import numpy as np
from nilearn.glm.first_level import run_glm
from scipy.signal import lfilter

import vbjax as vb
from bench.measure import extra_memory, race, require
from bench.summary import headline, table

SCANS, REGRESSORS, VOXELS = 400, 10, 100_000
TARGETS = {
    "AR(1), ReML": {"least": 5, "aim": 10, "drawn": True},
    "two components, ReML": {"least": 2, "aim": 5, "drawn": True},
    "two components, VB": {"least": 2, "aim": 4},
    "ARMA(1,1), ReML": {"least": 1.5, "aim": 3, "drawn": True},
}


def simulate(scans=SCANS, regressors=REGRESSORS, voxels=VOXELS):
    """AR(1) noise with phi from 0.1 to 0.6, plus white noise."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(scans), rng.normal(size=(scans, regressors - 1))])
    Y = rng.normal(size=(scans, voxels))
    for group, phi in enumerate(np.linspace(0.1, 0.6, 10)):
        Y[:, group::10] = lfilter([1], [1, -phi], Y[:, group::10], axis=0)
    Y += 0.5 * rng.normal(size=Y.shape)
    Y += X @ rng.normal(size=(regressors, voxels))
    return Y, X


def components(scans, *rates):
    lag = np.abs(np.subtract.outer(np.arange(scans), np.arange(scans)))
    return [np.eye(scans), *(np.exp(-rate * lag) for rate in rates)]


def against_nilearn(Y, X, cases):
    """A row for each case: its options, and the number of voxels that it fits."""
    contenders = {"nilearn": lambda: run_glm(Y, X, noise_model="ar1")}
    for name, (options, voxels) in cases.items():
        contenders[name] = lambda options=options, n=voxels: vb.fit_glm(Y[:, :n], X, **options)
    runs = race(contenders, rounds=3)
    _, theirs, (labels, results) = runs.pop("nilearn")
    beta = np.empty((Y.shape[1], X.shape[1]))
    for label, result in results.items():
        beta[labels == label] = result.theta.T
    yield ["nilearn, binned AR(1)", f"{theirs / len(beta) * 1e6:.1f}", "1×", "", ""]
    for name, (cold, warm, fit) in runs.items():
        voxels = len(fit.status)
        distance = np.abs(fit.mean["beta"] - beta[:voxels]) / fit.sd["beta"]
        require(np.nanmedian(distance) < 0.3, f"{name} differs from nilearn")
        ratio = theirs / len(beta) / (warm / voxels)
        if voxels == VOXELS:
            headline(f"GLM, {name}", "nilearn's AR(1)", ratio, **TARGETS[name])
        yield [
            name,
            f"{warm / voxels * 1e6:.1f}",
            f"{ratio:.3g}×",
            f"{fit.converged.mean():.2%}",
            f"{max(cold - warm, 0):.1f} s",
        ]


def scaling(Y, X):
    long = simulate(scans=4 * SCANS, voxels=VOXELS // 4)
    calls = {
        "few": lambda: vb.fit_glm(Y[:, : VOXELS // 4], X),
        "many": lambda: vb.fit_glm(Y, X),
        "long": lambda: vb.fit_glm(*long),
    }
    times = {name: warm for name, (_, warm, _) in race(calls).items()}
    rows = [
        ["AR(1): time for four times the voxels", f"{times['many'] / times['few']:.1f}×"],
        ["AR(1): time for four times the scans", f"{times['long'] / times['few']:.1f}×"],
    ]
    for noise in "ar1", "arma11":
        _, gigabytes = extra_memory(lambda noise=noise: vb.fit_glm(Y, X, noise=noise))
        rows.append([f"{noise}: memory beyond inputs and results", f"{gigabytes:.2f} GB"])
    table("Scaling of workload 2", ["", "measured"], rows)


def floor(Y, X):
    """One pass over the data: least squares as a single product, on every core."""
    inverse = np.linalg.pinv(X)
    runs = race({"floor": lambda: inverse @ Y, "ours": lambda: vb.fit_glm(Y, X)})
    least, ours = (warm / VOXELS * 1e6 for _, warm, _ in runs.values())
    row = [f"{least:.2f}", f"{ours:.2f}", f"{ours / least:.1f}×"]
    header = ["one pass over the data", "AR(1), ReML", "over the floor"]
    table("The floor of workload 2, in µs a voxel", header, [row])


def main():
    (Y, X), two = simulate(), components(SCANS, 0.2)
    cases = {
        "AR(1), ReML": ({}, VOXELS),
        "two components, ReML": ({"noise": two}, VOXELS),
        "two components, VB": ({"noise": two, "method": "vb"}, VOXELS),
        "ARMA(1,1), ReML": ({"noise": "arma11"}, VOXELS),
        "three components, ReML (20 voxels)": ({"noise": components(SCANS, 0.2, 1.0)}, 20),
    }
    header = ["fit", "µs a voxel", "against nilearn", "usable", "compiling"]
    table("The GLM: 400 scans, 10 regressors, 100,000 voxels", header, against_nilearn(Y, X, cases))
    floor(Y, X)
    scaling(Y, X)
    wide = against_nilearn(*simulate(regressors=60, voxels=20_000), {"AR(1), ReML": ({}, 20_000)})
    table("The GLM: 400 scans, 60 regressors, 20,000 voxels", header, wide)


if __name__ == "__main__":
    main()
