"""`vbjax fit`: fit the model in a user's file at every voxel of an image."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from vbjax.cli.flags import add_job_flags, add_output_flags

if TYPE_CHECKING:
    from vbjax.imaging.output import ImageResults

SUMMARY = "fit your own model at every voxel of an image"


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
    from vbjax.cli import fit

    return fit.run(arguments)
