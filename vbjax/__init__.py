"""Bayesian model inversion on JAX: variational Bayes under the Laplace approximation.

The public names are those of `vbjax._api`, and those in `_HEAVY`, which need more libraries. They
load when first used, so that the command can answer `--help` without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from vbjax._version import __version__ as __version__
from vbjax.core import forks as _forks  # noqa: F401  (it must be watching before any fork)

if TYPE_CHECKING:
    from vbjax._api import *  # noqa: F403
    from vbjax.imaging.fmri.first_level import fit_fmri as fit_fmri

_HEAVY = {"fit_fmri": "vbjax.imaging.fmri.first_level"}


def __getattr__(name: str) -> Any:
    if name == "__all__" or not name.startswith("_"):
        if name in _HEAVY:
            return getattr(importlib.import_module(_HEAVY[name]), name)
        api = importlib.import_module("vbjax._api")
        if name == "__all__":
            return [*api.__all__, *_HEAVY]
        if name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'vbjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
