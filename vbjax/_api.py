"""The public names. Everything else is private."""

from vbjax.batch.energy import fit_batch
from vbjax.engine.distributions import Normal
from vbjax.engine.energy import fit
from vbjax.engine.result import Fit, load
from vbjax.engine.status import Status
from vbjax.errors import FitWarning, InputError
from vbjax.linear.glm import fit_glm
from vbjax.linear.hierarchy import fit_hierarchy
from vbjax.linear.levels import Level
from vbjax.linear.reml import reml

__all__ = [
    "Fit",
    "FitWarning",
    "InputError",
    "Level",
    "Normal",
    "Status",
    "fit",
    "fit_batch",
    "fit_glm",
    "fit_hierarchy",
    "load",
    "reml",
]
