"""`vbjax glm`: fit a GLM to one subject's fMRI runs."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

from vbjax.cli.flags import add_job_flags, add_output_flags, add_threshold_flag, job_options
from vbjax.errors import InputError
from vbjax.linear.noise.kinds import NOISE_NAMES

if TYPE_CHECKING:
    import numpy as np

    from vbjax.imaging.fmri.weights import ContrastLike
    from vbjax.imaging.output import ImageResults

SUMMARY = "fit a GLM to one subject's fMRI runs"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    add_output_flags(parser)
    add_job_flags(parser)
    _add_inputs(parser)
    _add_design_flags(parser)
    _add_model_flags(parser)


def run(arguments: Namespace) -> "ImageResults":
    """Fit the runs."""
    from vbjax.imaging.io.bold_run import as_runs

    runs = as_runs(arguments.bold)
    # The first run is read in the background during the slow imports.
    runs[0].read_ahead()
    from vbjax.imaging.fmri.first_level import fit_fmri

    return fit_fmri(
        runs,
        arguments.events,
        contrasts=_contrasts(arguments),
        design=arguments.design,
        confounds=arguments.confounds,
        confound_columns=arguments.confound_columns,
        censor=arguments.censor,
        tr=arguments.tr,
        mask=arguments.mask,
        condition_column=arguments.condition_column,
        modulators=arguments.modulators,
        hrf=arguments.hrf,
        high_pass=arguments.high_pass,
        smoothing=arguments.smoothing,
        scale=arguments.scale,
        noise=_noise(arguments),
        method=arguments.method,
        pooled=arguments.pooled,
        threshold=arguments.threshold,
        **job_options(arguments),
    )


def _add_inputs(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_list = partial(add, action="extend", nargs="+")
    add("bold", metavar="BOLD", nargs="+", help="the runs, or one run's volumes")
    add_list(
        "--events",
        metavar="FILE",
        help="a table or SPM .mat for each run, or FSL's or AFNI's files as NAME=FILE",
    )
    add_list("--design", metavar="FILE", help="a ready design for each run, in place of events")
    add(
        "--contrast",
        metavar="NAME=SUM",
        action="append",
        default=[],
        help="such as 'faces=face - house'; rows between ';' give F",
    )
    add("--contrast-file", metavar="FILE", help="t contrasts: a table, or FSL's design.con")
    add("--tr", type=float, metavar="S", help="default: from the sidecar, else the header")
    add("--mask", metavar="IMAGE", help="default: automatic")


def _add_design_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("design").add_argument
    add_list = partial(add, action="extend", nargs="+")
    add("--condition-column", metavar="NAME", help="default: trial_type")
    add_list(
        "--modulators", metavar="NAME", default=[], help="adds CONDITION_x_NAME for these columns"
    )
    add("--hrf", help="glover (default) or spm, perhaps with +derivative and +dispersion")
    add("--high-pass", type=float, metavar="HZ", help="default: 0.01 with events, else 0 for none")
    add_list("--confounds", metavar="FILE", help="a table for each run")
    add_list(
        "--confound-columns",
        metavar="NAME",
        default=[],
        help="may hold *; default: all, or of fMRIPrep's the six of motion",
    )
    add_list(
        "--censor",
        metavar="FILE",
        help="for each run, the scans to leave out, counted from 0; or AFNI's censor file",
    )


def _add_model_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("data and model")
    add = group.add_argument
    add_list = partial(add, action="extend", nargs="+")
    add("--smooth", dest="smoothing", type=float, metavar="MM", help="the FWHM of a Gaussian")
    add(
        "--no-scaling",
        dest="scale",
        action="store_false",
        help="keep the data's units, not percent",
    )
    # `--noise` has no default here, so that it can be refused beside `--components`.
    add("--noise", choices=list(NOISE_NAMES), help="default: ar1")
    add_list("--components", metavar="FILE", default=[], help="covariance components as the noise")
    add("--method", choices=["reml", "ml", "em", "vml", "vb"], default="reml", help="default: reml")
    add("--pooled", action="store_true", help="one correlation structure for all voxels")
    add_threshold_flag(group)


def _contrasts(arguments: Namespace) -> "dict[str, ContrastLike]":
    """The contrasts of `--contrast-file` and of each `--contrast`, by name."""
    from vbjax.imaging.fmri.contrast_file import read_contrasts

    contrasts: dict[str, ContrastLike] = {}
    if arguments.contrast_file:
        contrasts.update(read_contrasts(arguments.contrast_file))
    for text in arguments.contrast:
        name, equals_sign, expression = (part.strip() for part in text.partition("="))
        if not name or name in contrasts:
            raise InputError(
                f"--contrast {text!r} needs a name of its own, as in 'faces=face - house'."
            )
        # A contrast such as "face" is its own name.
        contrasts[name] = expression if equals_sign else name
    if not contrasts:
        raise InputError("Give at least one --contrast, such as 'faces=face - house'.")
    return contrasts


def _noise(arguments: Namespace) -> "str | list[np.ndarray]":
    """The name of the noise model, or its covariance components."""
    from vbjax.files.tables import read_array

    if not arguments.components:
        return arguments.noise or "ar1"
    if arguments.noise:
        raise InputError("--components is a noise model itself. Drop --noise.")
    return [read_array(path) for path in arguments.components]
