"""`vbjax fit`: fit the model in a user's file at every voxel of an image."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

from vbjax.cli.flags import add_job_flags, add_output_flags, job_options
from vbjax.errors import InputError

if TYPE_CHECKING:
    from vbjax.cli.model_settings import FileSettings
    from vbjax.imaging.output import ImageResults

SUMMARY = "fit your own model at every voxel of an image"

SETTING_FLAGS = ("max_iterations", "starts", "importance_draws", "check")
"""The settings that both a flag and the model file can give."""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    add_output_flags(parser)
    add_job_flags(parser)
    add = parser.add_argument
    add("model", metavar="MODEL.py", help="defines model, or energy and init")
    add("image", metavar="IMAGE", nargs="+", help="a series, or its volumes in order")
    add("--mask", metavar="IMAGE", help="fit only where this is not zero")
    add(
        "--input",
        metavar="NAME=FILE",
        action="extend",
        nargs="+",
        default=[],
        help="adds data[NAME]: shared if FILE is text, one for each voxel if it is an image",
    )
    # These are None unless they are given, so that the model file's own settings hold.
    add("--max-iterations", type=int, metavar="N", help="the most sweeps for one voxel")
    add("--starts", type=int, metavar="N", help="fit from N starts, and map the number of optima")
    add(
        "--importance-draws",
        type=int,
        metavar="N",
        help="map Pareto k, and means and SDs corrected by N weighted draws",
    )
    add(
        "--no-check",
        dest="check",
        action="store_false",
        default=None,
        help="do not map how far each posterior is from Gaussian",
    )


def run(arguments: Namespace) -> "ImageResults":
    """Fit the model file to the image."""
    from vbjax.cli.model_file import faults_by_line, load_model_file
    from vbjax.imaging.io.images import load_image
    from vbjax.imaging.voxelwise import fit_image, report_title

    options = job_options(arguments)
    model_file = load_model_file(arguments.model)
    settings = model_file.settings
    _apply_flags(arguments, settings)
    for note in settings.notes:
        # Before the fit, so that a long job can be stopped and mended.
        print(note, flush=True)

    image = load_image(arguments.image)
    with faults_by_line(arguments.model):
        results = fit_image(
            model_file.model,
            image,
            _input_paths(arguments.input),
            mask=arguments.mask,
            samples=model_file.samples,
            **settings.keywords,
            **options,
        )
    if settings.notes:
        results.record["model_file_notes"] = settings.notes
    return replace(results, _title=report_title(arguments.model, image.name))


def _apply_flags(arguments: Namespace, settings: "FileSettings") -> None:
    """Put the flags into the model file's settings, with a note for each that overrides one."""
    for name in SETTING_FLAGS:
        value = getattr(arguments, name)
        if value is None:
            continue
        if settings.keywords.get(name, value) != value:
            settings.notes.append(f"The command line sets {name} to {value}, over the model file.")
        settings.keywords[name] = value
    if not arguments.report:
        # Only the report needs covariances.
        settings.keywords["keep_cov"] = False


def _input_paths(pairs: list[str]) -> dict[str, str]:
    """The file of each `--input NAME=FILE`, by its name."""
    paths: dict[str, str] = {}
    for pair in pairs:
        name, _, path = pair.partition("=")
        if not name or not path:
            raise InputError(f"--input takes NAME=FILE, such as b=data.bval, not {pair!r}.")
        if name == "y" or name in paths:
            raise InputError(f"--input {pair}: the name {name!r} is taken. Choose another.")
        paths[name] = path
    return paths
