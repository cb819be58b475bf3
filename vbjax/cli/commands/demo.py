"""`vbjax demo`: fit a simulated phantom."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from vbjax.cli.flags import add_job_flags, add_output_flags, job_options

if TYPE_CHECKING:
    from vbjax.imaging.output import ImageResults

SUMMARY = "simulate a phantom, fit it, and show the truth beside it"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    add_output_flags(parser, default_out="vbjax-demo")
    add_job_flags(parser)


def run(arguments: Namespace) -> "ImageResults":
    """Fit the phantom."""
    from vbjax.imaging.phantom import fit_phantom

    return fit_phantom(**job_options(arguments))
