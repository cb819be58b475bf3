"""Fit a model or an energy at every voxel, with the check of the Gaussian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from vbjax.batch import checkpoints
from vbjax.batch.options import CheckpointFolder
from vbjax.energy.batched import fit_batch
from vbjax.engine.multistart import SAME_OPTIMUM
from vbjax.files.store import DamagedFileError, read_store
from vbjax.imaging.io.images import Voxels
from vbjax.nonlinear.model import Model
from vbjax.nonlinear.result import ModelFit
from vbjax.results.fit import Fit

Subject = Model | Callable[..., Any]


def fit_voxels(subject: Subject, data: dict[str, Any], **options: Any) -> Fit:
    """Fit a model or an energy. Entries of `data` that are not `Voxels` are shared."""
    options.setdefault("check", True)
    if options["check"] is True and _was_begun_unchecked(options.get("checkpoint")):
        fit = _fit(subject, data, options | {"check": False})
        return _check_afterwards(subject, data, options, fit)
    return _fit(subject, data, options)


def _fit(subject: Subject, data: dict[str, Any], options: dict[str, Any]) -> Fit:
    axes = {name: 0 if isinstance(value, Voxels) else None for name, value in data.items()}
    if not isinstance(subject, Model):
        return fit_batch(subject, data=data, in_axes=axes, **options)
    inputs = {name: value for name, value in data.items() if name != "y"}
    del axes["y"]
    return subject.fit_batch(data["y"], inputs, input_axes=axes, **options)


def _was_begun_unchecked(folder: CheckpointFolder | None) -> bool:
    """Whether the checkpoint's chunks lack the check, as those of earlier releases do."""
    for path in folder.path.glob("chunk-*.npz") if folder else ():
        try:
            content, _ = read_store(path, checkpoints.FORMAT, checkpoints.FORMAT_VERSION)
        except DamagedFileError:
            continue  # the job itself reports it
        return not _holds(content["result"], "non_gaussianity")
    return False


def _holds(description: Any, field: str) -> bool:
    """Whether a stored result has a value for this field, at any depth."""
    if isinstance(description, list):
        return any(_holds(item, field) for item in description)
    if isinstance(description, dict):
        return description.get(field) is not None or _holds(list(description.values()), field)
    return False


def _check_afterwards(
    subject: Subject, data: dict[str, Any], options: dict[str, Any], fit: Fit
) -> Fit:
    """Add the check to `fit`, from a second fit that starts at its optima and so ends at once.

    That fit also gives the SDs, since such chunks may hold a point's as if all else were known.
    """
    usable = fit.converged
    if not usable.any():
        return dataclasses.replace(fit, non_gaussianity=np.full(usable.shape, np.nan))
    # A failed voxel has no optimum, so it borrows the first usable one's.
    donors = np.where(usable, np.arange(len(usable)), np.argmax(usable))
    optima = fit.median if isinstance(fit, ModelFit) else fit.mean
    dropped = ("checkpoint", "starts", "optimizer", "optimizer_steps", "importance_draws")
    kept = {name: value for name, value in options.items() if name not in dropped}
    init = {name: values[donors] for name, values in optima.items()}
    again = _fit(subject, data, kept | {"init": init, "init_axes": 0})

    same = usable & again.converged
    for name, mean in fit.mean.items():
        near = abs(again.mean[name] - mean) <= SAME_OPTIMUM * again.sd[name]
        same &= near.reshape(len(same), -1).all(axis=1)
    sd = {name: np.where(same, again.sd[name].T, old.T).T for name, old in fit.sd.items()}
    factors = np.where(same, again.non_gaussianity, np.nan)
    return dataclasses.replace(fit, sd=sd, non_gaussianity=factors)
