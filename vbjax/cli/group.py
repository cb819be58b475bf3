"""`vbjax group`: mixed effects over subjects."""

from argparse import Namespace

from vbjax.cli.job import job_options
from vbjax.imaging.fmri.second_level import fit_group
from vbjax.imaging.output import ImageResults


def run(arguments: Namespace) -> ImageResults:
    """Fit the subjects' effects."""
    model = arguments.contrast, arguments.covariates, arguments.threshold
    return fit_group(arguments.folders, *model, **job_options(arguments))
