"""A batch of fits as maps."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from vbjax.errors import InputError
from vbjax.files.folders import file_safe
from vbjax.files.limits import usable_cores
from vbjax.imaging.io.geometry import Region
from vbjax.results.fit import Fit


def usable_only(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """`values`, with NaN for the items that cannot be used."""
    return np.where(usable.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)


def posterior_maps(fit: Fit, region: Region) -> dict[str, Any]:
    """Images of each parameter's mean and SD, the noise, the free energy, checks and status."""
    maps = {}
    for kind in ("mean", "sd", "corrected_mean", "corrected_sd"):
        # The dot keeps the corrected `a` apart from a parameter named `a_corrected`.
        suffix = f".{kind}" if kind.startswith("corrected") else f"_{kind}"
        for name, values in (getattr(fit, kind) or {}).items():
            maps[file_safe(name) + suffix] = region.image(usable_only(values, fit.converged))
    maps |= noise_maps([fit], region)
    if fit.info["point"]:
        adjusted = usable_only(fit.adjusted_free_energy, fit.converged)
        maps["adjusted_free_energy"] = region.image(adjusted, np.float64)
    checks = "non_gaussianity", "optima", "pareto_k", "corrected_log_evidence", "effective_draws"
    for name in ("free_energy", *checks):
        if (values := getattr(fit, name)) is not None:
            maps[name] = region.image(usable_only(values, fit.converged), np.float64)
    maps["status"] = region.image(fit.status, np.uint8)
    return maps


def noise_maps(fits: Sequence[Fit], region: Region) -> dict[str, Any]:
    """Images of the noise parameters and their SDs. Several runs lie along the last axis."""
    maps = {}
    for name in fits[0].noise or {}:
        for suffix, field in (("", "noise"), ("_sd", "noise_sd")):
            runs = [usable_only(getattr(fit, field)[name], fit.converged) for fit in fits]
            # A parameter's name holds no dot once it is safe, so these never clash with one.
            maps[f"noise.{name}{suffix}"] = region.image(
                np.stack(runs, -1) if runs[1:] else runs[0]
            )
    return maps


def write_maps(maps: Mapping[str, Any], region: Region, folder: Path) -> None:
    """Write each map under its name, in the format of the region's space."""
    paths = [folder / f"{name}{region.space.suffix}" for name in maps]
    for path in paths:
        if path.exists():
            raise InputError(f"Two maps are named {path.name} but for letter case. Rename one.")
        path.touch()
    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(nib.save, maps.values(), paths))
