"""The public names. Everything else is private."""

import vbjax.models as models
import vbjax.plot as plot
from vbjax.core.status import Status
from vbjax.energy.batched import fit_batch
from vbjax.energy.online import fit_online
from vbjax.energy.single import fit
from vbjax.errors import FitWarning, InputError
from vbjax.linear.conjugate.cv_evidence import cv_log_evidence
from vbjax.linear.conjugate.fit import NormalGamma, conjugate_glm
from vbjax.linear.glm.fit import fit_glm
from vbjax.linear.variance.hierarchy import fit_hierarchy
from vbjax.linear.variance.levels import Level
from vbjax.linear.variance.reml import reml
from vbjax.nonlinear.likelihood import Covariances, Precisions
from vbjax.nonlinear.model import Model
from vbjax.priors.families import Bounded, Flat, LogNormal
from vbjax.priors.normal import Normal
from vbjax.results.fit import Fit, load
from vbjax.selection.comparison import compare
from vbjax.selection.random_effects import group_selection
from vbjax.selection.reduction import prune_model, reduce_model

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
    "NormalGamma",
    "Precisions",
    "Status",
    "compare",
    "conjugate_glm",
    "cv_log_evidence",
    "fit",
    "fit_batch",
    "fit_glm",
    "fit_hierarchy",
    "fit_online",
    "group_selection",
    "load",
    "models",
    "plot",
    "prune_model",
    "reduce_model",
    "reml",
]
