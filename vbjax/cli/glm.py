"""`vbjax glm`: from BOLD runs and events to maps."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from vbjax.errors import InputError
from vbjax.files.tables import read_array
from vbjax.imaging.io.bold_run import as_runs

if TYPE_CHECKING:
    from vbjax.imaging.output import ImageResults

PASSED_ON = (
    *("events", "design", "confounds", "confound_columns", "censor", "tr", "mask", "hrf", "scale"),
    *("condition_column", "modulators", "high_pass", "smoothing", "method", "pooled", "threshold"),
)


def run(arguments: Namespace) -> "ImageResults":
    """Fit the runs."""
    series = as_runs(arguments.bold)
    series[0].read_ahead()  # before the slow imports below
    from vbjax.cli.job import job_options
    from vbjax.imaging.fmri.design import read_contrasts
    from vbjax.imaging.fmri.first_level import fit_fmri

    contrasts: dict[str, Any] = (
        read_contrasts(arguments.contrast_file) if arguments.contrast_file else {}
    )
    for text in arguments.contrast:
        name, equals, expression = (part.strip() for part in text.partition("="))
        if not name or name in contrasts:
            raise InputError(
                f"--contrast {text!r} needs a name of its own, as in 'faces=face - house'."
            )
        contrasts[name] = expression if equals else name
    if not contrasts:
        raise InputError("Give at least one --contrast, such as 'faces=face - house'.")
    if arguments.components and arguments.noise:
        raise InputError("--components is a noise model itself. Drop --noise.")
    noise = [read_array(path) for path in arguments.components] or arguments.noise or "ar1"
    options = {name: getattr(arguments, name) for name in PASSED_ON} | job_options(arguments)
    return fit_fmri(series, contrasts=contrasts, noise=noise, **options)
