"""Simulate a relaxometry phantom, fit it, and show the truth beside the estimate.

This is the work of `vbjax demo`.
"""

import time
from typing import TYPE_CHECKING, NamedTuple, Unpack

import jax.numpy as jnp
import nibabel as nib
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Float

from vbjax.batch.options import JobOptions
from vbjax.core.types import DataTree, Params, Scalar
from vbjax.imaging.io.geometry import Region
from vbjax.imaging.io.images import Voxels, load_image, load_region
from vbjax.imaging.io.maps import posterior_maps, usable_only
from vbjax.imaging.output import ImageResults
from vbjax.imaging.voxel_batch import VoxelData, fit_voxels
from vbjax.results.fit import Fit

if TYPE_CHECKING:
    from vbjax.imaging.report.page import Section

# All times are in ms.
ECHO_TIMES = np.arange(10.0, 330.0, 10.0)
CYLINDER_T2 = 80.0
TUBE_T2S = (30, 50, 105, 130, 160, 200)

# Lengths are in half widths of the image.
CYLINDER_RADIUS = 0.95
TUBE_RADIUS = 0.2
TUBE_DISTANCE = 0.55

NOISE_SD = 20.0
SHAPE = (96, 96, 4)
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])


class Phantom(NamedTuple):
    """A simulated series of echoes, its mask, and the true volume of each parameter."""

    image: nib.Nifti1Image
    mask: nib.Nifti1Image
    truth: dict[str, Float[np.ndarray, "x y z"]]


class Recovery(NamedTuple):
    """How well the fits found one parameter.

    Attributes:
        truth: The true values.
        estimate: The posterior means, NaN where a fit failed.
        z: Their errors, in posterior SDs.
        median_error: The median size of the errors, as a fraction of the truth.
        coverage: The fraction of the voxels whose 95% interval holds the truth.
    """

    truth: Float[np.ndarray, " voxels"]
    estimate: Float[np.ndarray, " voxels"]
    z: Float[np.ndarray, " voxels"]
    median_error: float
    coverage: float


def energy(params: Params, data: DataTree) -> Scalar:
    """The log joint density of S0 exp(-t / T2), under Gaussian noise of unknown level."""
    signal = params["S0"] * jnp.exp(-data["t"] / params["T2"])
    noise_sd = jnp.exp(-params["log_precision"] / 2)
    likelihood = norm.logpdf(data["y"], signal, noise_sd).sum()
    priors = norm.logpdf(params["S0"], 800, 500) + norm.logpdf(params["T2"], 100, 100)
    return likelihood + priors + norm.logpdf(params["log_precision"], -6, 3)


def simulate_phantom() -> Phantom:
    """Six tubes of different T2, in a cylinder whose signal rises from left to right."""
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE), indexing="ij")
    inside = np.hypot(x, y) < CYLINDER_RADIUS
    S0 = 800 + 200 * x
    T2 = np.full(SHAPE, CYLINDER_T2)
    for number, tube_t2 in enumerate(TUBE_T2S):
        angle = 2 * np.pi * number / len(TUBE_T2S)
        from_centre = np.hypot(x - TUBE_DISTANCE * np.cos(angle), y - TUBE_DISTANCE * np.sin(angle))
        T2[from_centre < TUBE_RADIUS] = tube_t2

    signal = np.where(inside, S0, 0)[..., None] * np.exp(-ECHO_TIMES / T2[..., None])
    noisy = np.random.default_rng(0).normal(signal, NOISE_SD)
    return Phantom(
        image=nib.Nifti1Image(noisy, AFFINE),
        mask=nib.Nifti1Image(inside.astype(float), AFFINE),
        truth={"T2": T2, "S0": S0},
    )


def fit_phantom(**options: Unpack[JobOptions]) -> ImageResults:
    """Simulate the phantom and fit it. The results also hold maps of the truth."""
    phantom = simulate_phantom()
    image = load_image(phantom.image)
    region = load_region(phantom.mask, image)
    data = VoxelData(Voxels(image, region.indices), {"t": ECHO_TIMES})
    init = {"S0": 800.0, "T2": 100.0, "log_precision": -6.0}

    began = time.perf_counter()
    fit = fit_voxels(energy, data, {"init": init, "blocks": ["log_precision"], **options})
    seconds = time.perf_counter() - began

    maps = posterior_maps(fit, region)
    notes = [f"Fitted {len(region.indices):,} voxels in {seconds:.1f} s, compiling included."]
    recoveries = {}
    for name, volume in phantom.truth.items():
        # A region's indices run through the volume with the first axis fastest.
        recovery = _recovery(fit, name, volume.ravel("F")[region.indices])
        recoveries[name] = recovery
        maps[f"{name}_truth"] = region.image(recovery.truth)
        notes.append(
            f"{name}: median error {recovery.median_error:.1%}; "
            f"{recovery.coverage:.1%} of 95% intervals hold the truth."
        )

    def sections() -> "list[Section]":
        from vbjax.imaging.report.posteriors import fit_sections

        return [_truth_section(region, recoveries), *fit_sections(fit, region)]

    title = "vbjax demo: T2 decay in a simulated phantom"
    return ImageResults(maps, {}, notes, title, region, np.asarray(fit.status), sections)


def _recovery(fit: Fit, name: str, truth: Float[np.ndarray, " voxels"]) -> Recovery:
    usable = np.asarray(fit.converged)
    estimate = usable_only(np.asarray(fit.mean[name]), usable)
    lower, upper = fit.interval(0.95)[name]
    return Recovery(
        truth=truth,
        estimate=estimate,
        z=(estimate - truth) / np.asarray(fit.sd[name]),
        median_error=float(np.nanmedian(np.abs(estimate / truth - 1))),
        coverage=float(np.mean(usable & (lower < truth) & (truth < upper))),
    )


def _truth_section(region: Region, recoveries: dict[str, Recovery]) -> "Section":
    from vbjax.imaging.report.figures import colour_limits, map_figure
    from vbjax.imaging.report.page import Section

    figures = []
    table = [["parameter", "median error", "95% intervals that hold the truth"]]
    for name, recovery in recoveries.items():
        pair = {f"{name}: truth": recovery.truth, f"{name}: estimate": recovery.estimate}
        one_scale = colour_limits(np.stack([recovery.truth, recovery.estimate]))
        maps = pair | {"error in posterior SDs": recovery.z}
        figures.append(map_figure(region, maps, limits=dict.fromkeys(pair, one_scale)))
        table.append([name, f"{recovery.median_error:.1%}", f"{recovery.coverage:.1%}"])
    text = f"S0 exp(-t / T2) at {len(ECHO_TIMES)} echo times, with noise of SD {NOISE_SD:g}."
    return Section("Truth and estimate", text, figures, table)
