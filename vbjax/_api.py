"""The public names. Everything else is private."""

from vbjax.batch.energy import fit_batch
from vbjax.engine.energy import fit
from vbjax.engine.result import Fit, load
from vbjax.engine.status import Status
from vbjax.errors import FitWarning, InputError

__all__ = [
    "Fit",
    "FitWarning",
    "InputError",
    "Status",
    "fit",
    "fit_batch",
    "load",
]
