"""The normal distribution, as a prior or a posterior."""

import math
from typing import Any

import numpy as np

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.matrices import as_semidefinite, dense, diagonal_of
from vbjax.core.validation import as_finite
from vbjax.errors import InputError


class Normal:
    """A normal distribution: `Normal(mean, sd)` or `Normal(mean, cov=C)`.

    `mean` and `sd` broadcast. `cov` is that of the flattened entries, or its diagonal. A variance
    of zero fixes an entry at its mean.

    Examples:
        >>> Normal(0.0, [1.0, 2.0]).cov
        array([[1., 0.],
               [0., 4.]])
    """

    def __init__(self, mean: Any, sd: Any = None, *, cov: Any = None) -> None:
        if (sd is None) == (cov is None):
            raise InputError("Normal takes either sd or cov: Normal(0, 1) or Normal(0, cov=C).")
        self._mean, self._sd, self._cov = mean, sd, cov

    @property
    def mean(self) -> Any:
        """The mean, with the shape of the whole distribution."""
        return self._moments("Normal")[0]

    @property
    def sd(self) -> Any:
        """The standard deviation of each entry."""
        mean, cov = self._moments("Normal")
        return (diagonal_of(cov) ** 0.5).reshape(mean.shape)

    @property
    def cov(self) -> Any:
        """The covariance of the flattened entries."""
        return dense(self._moments("Normal")[1])

    def _moments(self, name: str, shape: tuple[int, ...] | None = None) -> tuple[Any, Any]:
        """The checked mean, of this `shape` if one is given, and the covariance or its diagonal.

        Checks wait until here, where a message can say which parameter's prior is at fault.
        """
        mean = as_finite(self._mean, f"The mean of {name}")
        if self._cov is None:
            spread = as_finite(self._sd, f"The sd of {name}")
            if not is_tracer(spread) and (spread < 0).any():
                raise InputError(f"The sd of {name} is negative. Give zero or more.")
            own = spread.shape
        else:
            cov = as_finite(self._cov, f"The cov of {name}")
            spread = as_semidefinite(cov.reshape(cov.shape or 1), f"The cov of {name}")
            own = mean.shape if mean.size == len(spread) else (len(spread),)
        xp = namespace(mean, spread)
        try:
            shape = np.broadcast_shapes(mean.shape, own) if shape is None else shape
            if self._cov is None:
                return xp.broadcast_to(mean, shape), xp.broadcast_to(spread, shape).ravel() ** 2
            if math.prod(shape) == len(spread):
                return xp.broadcast_to(mean, shape), spread
        except ValueError:
            pass
        need = f"shape {shape} is needed" if shape is not None else "they must agree"
        given = f"an sd of shape {own}" if self._cov is None else f"a cov of shape {cov.shape}"
        raise InputError(f"{name} has a mean of shape {mean.shape} and {given}, but {need}.")

    def __repr__(self) -> str:
        spread = f"{self._sd!r}" if self._cov is None else f"cov={self._cov!r}"
        return f"Normal({self._mean!r}, {spread})"


def moments(prior: Any, name: str, shape: tuple[int, ...] | None = None) -> tuple[Any, Any]:
    """The mean and the covariance (or its diagonal) of `prior`, which must be a `Normal`."""
    if not isinstance(prior, Normal):
        raise InputError(f"{name} must be a vbjax.Normal, not {type(prior).__name__}.")
    return prior._moments(name, shape)
