"""`vbjax demo`: simulate a relaxometry phantom, fit it, and show the truth beside the estimate."""

import time
from argparse import Namespace
from typing import Any

import jax.numpy as jnp
import nibabel as nib
import numpy as np
from jax.scipy.stats import norm

from vbjax.cli.flags import job_options
from vbjax.imaging.io.geometry import Region
from vbjax.imaging.io.images import Voxels, load_image, load_region
from vbjax.imaging.io.maps import posterior_maps, usable_only
from vbjax.imaging.output import ImageResults
from vbjax.imaging.report.figures import colour_limits, map_figure
from vbjax.imaging.report.page import Section
from vbjax.imaging.report.posteriors import fit_sections
from vbjax.imaging.voxelwise import fit_voxels
from vbjax.results.fit import Fit

ECHO_TIMES = np.arange(10.0, 330.0, 10.0)
NOISE_SD = 20.0
SHAPE = (96, 96, 4)


def energy(params: dict[str, Any], data: dict[str, Any]) -> Any:
    """S0 exp(-t / T2), with T2 in ms, under Gaussian noise of unknown level."""
    signal = params["S0"] * jnp.exp(-data["t"] / params["T2"])
    likelihood = norm.logpdf(data["y"], signal, jnp.exp(-params["log_precision"] / 2)).sum()
    priors = norm.logpdf(params["S0"], 800, 500) + norm.logpdf(params["T2"], 100, 100)
    return likelihood + priors + norm.logpdf(params["log_precision"], -6, 3)


def run(arguments: Namespace) -> ImageResults:
    """Fit the phantom."""
    truth, phantom, mask = _phantom()
    image = load_image(phantom)
    region = load_region(mask, image)
    truth = {name: volume.ravel("F")[region.indices] for name, volume in truth.items()}
    init = {"S0": 800.0, "T2": 100.0, "log_precision": -6.0}
    data = {"y": Voxels(image, region.indices), "t": ECHO_TIMES}

    began = time.perf_counter()
    fit = fit_voxels(energy, data, init=init, blocks=["log_precision"], **job_options(arguments))
    seconds = time.perf_counter() - began
    notes = [f"Fitted {fit.status.size:,} voxels in {seconds:.1f} s, compiling included."]
    comparison = _comparison(fit, region, truth)
    for name, error, coverage in comparison.table[1:]:
        notes.append(f"{name}: median error {error}; {coverage} of 95% intervals hold the truth.")

    def sections() -> list[Section]:
        return [comparison, *fit_sections(fit, region)]

    maps = posterior_maps(fit, region) | {f"{k}_truth": region.image(v) for k, v in truth.items()}
    title = "vbjax demo: T2 decay in a simulated phantom"
    return ImageResults(maps, {}, notes, title, region, fit.status, sections)


def _phantom() -> tuple[dict[str, np.ndarray], Any, Any]:
    """Six tubes of different T2 in a cylinder whose signal rises from left to right."""
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
    inside, S0, T2 = np.hypot(x, y) < 0.95, 800 + 200 * x, np.full(SHAPE, 80.0)
    for angle, value in zip(np.arange(6) * np.pi / 3, (30, 50, 105, 130, 160, 200), strict=True):
        T2[np.hypot(x - 0.55 * np.cos(angle), y - 0.55 * np.sin(angle)) < 0.2] = value
    signal = (inside * S0)[..., None] * np.exp(-ECHO_TIMES / T2[..., None])
    noisy = np.random.default_rng(0).normal(signal, NOISE_SD)
    phantom, mask = (nib.Nifti1Image(v, np.diag([2.0, 2, 2, 1])) for v in (noisy, inside * 1.0))
    return {"T2": T2, "S0": S0}, phantom, mask


def _comparison(fit: Fit, region: Region, truth: dict[str, np.ndarray]) -> Section:
    figures, rows = [], [["parameter", "median error", "95% intervals that hold the truth"]]
    for name, true in truth.items():
        mean, (low, high) = usable_only(fit.mean[name], fit.converged), fit.interval(0.95)[name]
        errors = (mean - true) / fit.sd[name]
        maps = {f"{name}: truth": true, f"{name}: estimate": mean, "error in posterior SDs": errors}
        limits = dict.fromkeys(list(maps)[:2], colour_limits(np.array([true, mean])))
        figures.append(map_figure(region, maps, limits))
        covered = np.mean(fit.converged & (low < true) & (true < high))
        rows.append([name, f"{np.nanmedian(np.abs(mean / true - 1)):.1%}", f"{covered:.1%}"])
    text = f"S0 exp(-t / T2) at {len(ECHO_TIMES)} echo times, with noise of SD {NOISE_SD:g}."
    return Section("Truth and estimate", text, figures, rows)
