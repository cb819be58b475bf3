"""The normal distribution, as a prior or a posterior."""

import math
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.matrices import as_semidefinite, dense, diagonal_of
from vbjax.core.types import HostArray, Shape
from vbjax.core.validation import as_finite
from vbjax.errors import InputError

Moments: TypeAlias = tuple[Float[HostArray, "*shape"], Float[HostArray, "entries ..."]]
"""A mean, and the covariance of its flattened entries or the diagonal of that covariance."""


class Normal:
    """A normal distribution: `Normal(mean, sd)` or `Normal(mean, cov=C)`.

    A variance of zero fixes an entry at its mean.

    Args:
        mean: The mean, a number or an array. It broadcasts against `sd`, or to the size of `cov`.
        sd: The standard deviations of independent entries.
        cov: In place of `sd`, the covariance of the flattened entries, or its diagonal.

    Raises:
        InputError: If both or neither of `sd` and `cov` are given. The values are checked when the
            distribution is used: they must be finite, their shapes must agree, and no variance
            may be negative.

    Examples:
        >>> import vbjax as vb
        >>> vb.Normal(0.0, [1.0, 2.0]).cov
        array([[1., 0.],
               [0., 4.]])
        >>> vb.Normal([1.0, 2.0], cov=[[4.0, 1.0], [1.0, 9.0]]).sd
        array([2., 3.])
    """

    def __init__(
        self, mean: ArrayLike, sd: ArrayLike | None = None, *, cov: ArrayLike | None = None
    ) -> None:
        if (sd is None) == (cov is None):
            raise InputError("Normal takes either sd or cov: Normal(0, 1) or Normal(0, cov=C).")
        # The checks wait for `_moments`, where a message can say whose prior is at fault.
        self._mean = mean
        self._sd = sd
        self._cov = cov

    @property
    def mean(self) -> Float[HostArray, "*shape"]:
        """The mean, with the shape of the whole distribution."""
        mean, _ = self._moments("Normal")
        return mean

    @property
    def sd(self) -> Float[HostArray, "*shape"]:
        """The standard deviation of each entry, with the shape of the mean."""
        mean, cov = self._moments("Normal")
        return (diagonal_of(cov) ** 0.5).reshape(mean.shape)

    @property
    def cov(self) -> Float[HostArray, "entries entries"]:
        """The covariance of the flattened entries, as a full matrix."""
        _, cov = self._moments("Normal")
        return dense(cov)

    def _moments(self, name: str, shape: Shape | None = None) -> Moments:
        mean = as_finite(self._mean, f"The mean of {name}")
        if self._cov is None:
            return _moments_from_sd(mean, as_finite(self._sd, f"The sd of {name}"), name, shape)
        return _moments_from_cov(mean, as_finite(self._cov, f"The cov of {name}"), name, shape)

    def __repr__(self) -> str:
        if self._cov is None:
            return f"Normal({self._mean!r}, {self._sd!r})"
        return f"Normal({self._mean!r}, cov={self._cov!r})"


def moments(prior: object, name: str, shape: Shape | None = None) -> Moments:
    """Check that `prior` is a sound `Normal`, and return its mean and its covariance or diagonal.

    The mean is broadcast to `shape`, if one is given. Messages call the prior `name`.
    """
    if not isinstance(prior, Normal):
        raise InputError(f"{name} must be a vbjax.Normal, not {type(prior).__name__}.")
    return prior._moments(name, shape)


def _moments_from_sd(
    mean: Float[HostArray, "..."], sd: Float[HostArray, "..."], name: str, shape: Shape | None
) -> Moments:
    if not is_tracer(sd) and (sd < 0).any():
        raise InputError(f"The sd of {name} is negative. Give zero or more.")
    xp = namespace(mean, sd)
    try:
        if shape is None:
            shape = np.broadcast_shapes(mean.shape, sd.shape)
        return xp.broadcast_to(mean, shape), xp.broadcast_to(sd, shape).ravel() ** 2
    except ValueError:
        raise _shape_error(name, mean.shape, f"an sd of shape {sd.shape}", shape) from None


def _moments_from_cov(
    mean: Float[HostArray, "..."], cov: Float[HostArray, "..."], name: str, shape: Shape | None
) -> Moments:
    # A single number is the variance of one entry.
    matrix = as_semidefinite(cov.reshape(cov.shape or 1), f"The cov of {name}")
    entries = len(matrix)
    # A covariance knows only the number of entries. A mean with as many gives them their shape.
    implied_shape = mean.shape if mean.size == entries else (entries,)
    # Shapes that do not broadcast meet the same error as a wrong number of entries.
    with suppress(ValueError):
        if shape is None:
            shape = np.broadcast_shapes(mean.shape, implied_shape)
        if math.prod(shape) == entries:
            return namespace(mean, matrix).broadcast_to(mean, shape), matrix
    raise _shape_error(name, mean.shape, f"a cov of shape {cov.shape}", shape)


def _shape_error(name: str, mean_shape: Shape, sd_or_cov: str, needed: Shape | None) -> InputError:
    demand = "they must agree" if needed is None else f"shape {needed} is needed"
    return InputError(f"{name} has a mean of shape {mean_shape} and {sd_or_cov}, but {demand}.")
