"""`vbjax fit`: a user's model at every voxel of an image."""

import math
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vbjax.batch.chunks import run_chunks
from vbjax.batch.items import Source
from vbjax.batch.kernels import array_kernel
from vbjax.cli.flags import job_options
from vbjax.cli.model_file import faults_by_line, load_model_file
from vbjax.core.fingerprint import checksums, digest
from vbjax.errors import FitWarning, InputError
from vbjax.files.tables import read_array
from vbjax.imaging.io.geometry import Region, require_same_space
from vbjax.imaging.io.images import Image, Voxels, is_image_path, load_image, load_region
from vbjax.imaging.io.maps import posterior_maps
from vbjax.imaging.output import ImageResults
from vbjax.imaging.voxelwise import fit_voxels
from vbjax.nonlinear.model import Model
from vbjax.nonlinear.result import ModelFit


def run(arguments: Namespace) -> ImageResults:
    """Fit the model file to the image."""
    options = job_options(arguments)
    subject, samples, (keywords, notes) = load_model_file(arguments.model)
    for name in ("max_iterations", "starts", "importance_draws", "check"):
        if (value := getattr(arguments, name)) is not None:
            if keywords.get(name, value) != value:
                notes.append(f"The command line sets {name} to {value}, over the model file.")
            keywords[name] = value
    for note in notes:
        print(note, flush=True)  # now, so that a long job can be stopped and mended
    image = load_image(arguments.image)
    image = image if samples is None else image.select(samples)
    region = load_region(arguments.mask, image)
    data = {"y": Voxels(image, region.indices), **_inputs(arguments.input, image, region)}
    # Only the bands of the report's curves need covariances.
    options["keep_cov"] = arguments.report and isinstance(subject, Model)
    with _shapes_named(arguments.input, data, image), faults_by_line(arguments.model):
        fit = fit_voxels(subject, data, **keywords, **options)

    def sections() -> list[Any]:
        from vbjax.imaging.report.posteriors import curves_section, fit_sections

        curves = isinstance(fit, ModelFit) and fit.converged.any()
        more = [curves_section(subject, fit, region, data)] if curves else []
        return fit_sections(fit, region) + more

    title = f"{Path(arguments.model).name} fitted to {Path(image.name).name}"
    sums = run_chunks(
        lambda: array_kernel(lambda y: checksums(y.reshape(len(y), -1).T), math.prod(image.extent)),
        [Source("y", data["y"], 0)],
        {"progress": False},
    )
    record: dict[str, Any] = {"info": dict(fit.info, data=digest(region.indices, sums))}
    if notes:
        record["model_file_notes"] = notes
    maps = posterior_maps(fit, region)
    return ImageResults(maps, record, fit._notes(), title, region, fit.status, sections)


@contextmanager
def _shapes_named(pairs: list[str], data: dict[str, Any], image: Image) -> Iterator[None]:
    """Add the inputs' files and shapes to an error about shapes, since JAX knows of no files."""
    try:
        yield
    except (InputError, TypeError, ValueError) as error:
        if not pairs or not re.search("shape|broadcast", str(error), re.I):
            raise
        described = []
        for pair in pairs:
            name, _, path = pair.partition("=")
            if isinstance(data[name], Voxels):
                described.append(f"{name} from {path} has shape {data[name].shape[1:]} per voxel")
            else:
                described.append(f"{name} from {path} has shape {data[name].shape}")
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"{reason}. Each voxel of {image.name} has {math.prod(image.extent)} samples, and "
            f"{'; '.join(described)}. Check each input's rows and columns against the model."
        ) from error


def _inputs(pairs: list[str], image: Image, region: Region) -> dict[str, Any]:
    inputs: dict[str, Any] = {}
    for pair in pairs:
        name, _, path = pair.partition("=")
        if not name or not path:
            raise InputError(f"--input takes NAME=FILE, such as b=data.bval, not {pair!r}.")
        if name == "y" or name in inputs:
            raise InputError(f"--input {pair}: the name {name!r} is taken. Choose another.")
        if is_image_path(path):
            other = load_image(path)
            require_same_space(image.name, image.space, other.name, other.space)
            inputs[name] = Voxels(other, region.indices)
        else:
            inputs[name] = _table_input(name, path)
    return inputs


def _table_input(name: str, path: str) -> np.ndarray:
    values = read_array(path)
    if missing := np.isnan(values).sum():
        note = f"{path}: {missing} of {values.size} values are missing, and are NaN in {name!r}."
        warnings.warn(note, FitWarning, stacklevel=2)
    return values
