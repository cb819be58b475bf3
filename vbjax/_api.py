"""The public names. Everything else is private."""

from vbjax.batch.energy import fit_batch
from vbjax.engine.distributions import Normal
from vbjax.engine.energy import fit
from vbjax.engine.online import fit_online
from vbjax.engine.result import Fit, load
from vbjax.engine.status import Status
from vbjax.errors import FitWarning, InputError
from vbjax.linear.glm import fit_glm
from vbjax.linear.hierarchy import fit_hierarchy
from vbjax.linear.levels import Level
from vbjax.linear.reml import reml
from vbjax.nonlinear.model import Model
from vbjax.nonlinear.noise import Covariances, Precisions
from vbjax.nonlinear.priors import Bounded, Flat, LogNormal

__all__ = [
    "Bounded",
    "Covariances",
    "Fit",
    "FitWarning",
    "Flat",
    "InputError",
    "Level",
    "LogNormal",
    "Model",
    "Normal",
    "Precisions",
    "Status",
    "fit",
    "fit_batch",
    "fit_glm",
    "fit_hierarchy",
    "fit_online",
    "load",
    "reml",
]
