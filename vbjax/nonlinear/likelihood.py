"""The mixtures of noise components under one import, for the modules outside this package."""

from vbjax.nonlinear.noise.covariances import Covariances
from vbjax.nonlinear.noise.precisions import Precisions

__all__ = ["Covariances", "Precisions"]
