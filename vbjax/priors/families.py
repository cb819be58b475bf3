"""The priors under one import, for the modules outside this package."""

from vbjax.priors.base import AnyPrior as Prior
from vbjax.priors.base import coordinates
from vbjax.priors.bounded import Bounded
from vbjax.priors.coordinates import Coordinates
from vbjax.priors.flat import Flat
from vbjax.priors.log_normal import LogNormal

__all__ = ["Bounded", "Coordinates", "Flat", "LogNormal", "Prior", "coordinates"]
