"""`vbjax group`: mixed effects over subjects."""

from argparse import Namespace

from vbjax.cli.output import write_results
from vbjax.files.folders import check_folder
from vbjax.imaging.group import fit_group


def run(arguments: Namespace) -> bool:
    """Fit, write the results, and tell whether any voxel can be used."""
    check_folder(arguments.out, arguments.overwrite, inputs=arguments.folders)
    model = arguments.contrast, arguments.covariates, arguments.threshold
    return write_results(arguments, fit_group(arguments.folders, *model, threads=arguments.threads))
