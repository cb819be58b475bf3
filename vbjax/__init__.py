"""Bayesian model inversion on JAX: variational Bayes under the Laplace approximation.

The public names are those of `vbjax._api`. They load when first used, so that the command can
answer `--help` without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from vbjax._version import __version__ as __version__

if TYPE_CHECKING:
    from vbjax._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "__all__" or not name.startswith("_"):
        api = importlib.import_module("vbjax._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'vbjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
