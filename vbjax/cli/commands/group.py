"""`vbjax group`: test a contrast over subjects."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from vbjax.cli.flags import add_job_flags, add_output_flags, add_threshold_flag, job_options

if TYPE_CHECKING:
    from vbjax.imaging.output import ImageResults

SUMMARY = "test a contrast over subjects, with mixed effects"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    add_output_flags(parser)
    add_job_flags(parser)
    add = parser.add_argument
    add("folders", metavar="DIR", nargs="+", help="each subject's results of vbjax glm")
    add("--contrast", metavar="NAME", required=True, help="a t contrast that all have")
    add("--covariates", metavar="FILE", help="a table with a row for each subject")
    add_threshold_flag(parser)


def folders_read(arguments: Namespace) -> list[str]:
    """The subjects' folders."""
    return arguments.folders


def run(arguments: Namespace) -> "ImageResults":
    """Fit the subjects' effects."""
    from vbjax.imaging.fmri.second_level import fit_group

    return fit_group(
        arguments.folders,
        contrast=arguments.contrast,
        covariates=arguments.covariates,
        threshold=arguments.threshold,
        **job_options(arguments),
    )
