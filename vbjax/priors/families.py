"""Priors, and the coordinates in which a parameter with such a prior is fitted."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.matrices import diagonal_of, factor
from vbjax.core.records import pytree
from vbjax.core.validation import as_finite
from vbjax.errors import InputError
from vbjax.priors.normal import Normal, moments
from vbjax.priors.transforms import Transform

IDENTITY = Transform(kind="identity")


@dataclass(frozen=True, eq=False)
class LogNormal:
    """A positive parameter whose logarithm is `Normal(log_mean, log_sd)`."""

    log_mean: Any
    log_sd: Any


@dataclass(frozen=True, eq=False)
class Bounded:
    """A parameter that is uniform between `low` and `high`: a standard normal through Φ."""

    low: Any
    high: Any


@dataclass(frozen=True, eq=False)
class Flat:
    """An improper prior of density 1. `start` gives the parameter's shape, and where to begin."""

    start: Any


Prior = Normal | LogNormal | Bounded | Flat


@pytree
class Coordinates:
    """A parameter's unconstrained value u, as a function of the vector x that the loop moves.

    Usually u is x. If some directions are fixed, u = `mean` + `root` x, and x is standard normal.
    `whitener` is the inverse root of the prior covariance of x; a flat prior has none.
    """

    transform: Transform
    mean: Any
    root: Any = None
    whitener: Any = None

    @property
    def size(self) -> int:
        """The number of free entries."""
        return self.mean.size if self.root is None else self.root.shape[1]

    def unconstrained(self, x: Any, mean: Any) -> Any:
        """u. Here and below, `mean` is this item's prior mean, and batch axes may lead."""
        shape = x.shape[:-1] + self.mean.shape
        return x.reshape(shape) if self.root is None else mean + (x @ self.root.T).reshape(shape)

    def free(self, u: Any, mean: Any) -> Any:
        """The x nearest to `u`."""
        away = u if self.root is None else u - mean
        flat = away.reshape(*away.shape[: away.ndim - self.mean.ndim], self.mean.size)
        return flat if self.root is None else flat @ namespace(self.root).linalg.pinv(self.root).T

    def log_density(self, x: Any, mean: Any) -> Any:
        """The log prior of x."""
        if self.whitener is None:
            return 0.0
        away = x - mean.ravel() if self.root is None else x
        white = self.whitener * away if self.whitener.ndim == 1 else self.whitener @ away
        log_det = jnp.sum(jnp.log(diagonal_of(self.whitener)))
        return log_det - (jnp.sum(white**2) + self.size * jnp.log(2 * jnp.pi)) / 2

    def offsets(self, z: Any) -> Any:
        """Standard normal rows `z` in prior SDs. A flat prior's start stands in for its SD."""
        xp = namespace(z, self.mean, self.whitener)
        if self.whitener is None:
            return z * xp.where(self.mean == 0, 1, abs(self.mean)).ravel()
        return z / self.whitener if self.whitener.ndim == 1 else z @ xp.linalg.inv(self.whitener).T


def coordinates(prior: Any, name: str, shape: tuple[int, ...] | None = None) -> Coordinates:
    """Check a prior, broadcast to `shape` if one is given."""
    transform = IDENTITY
    if isinstance(prior, Flat):
        start, _ = moments(Normal(as_finite(prior.start, f"The start of {name}"), 1), name, shape)
        return Coordinates(transform=transform, mean=start)
    if isinstance(prior, LogNormal):
        transform, prior = Transform(kind="log"), Normal(prior.log_mean, prior.log_sd)
    elif isinstance(prior, Bounded):
        low, high = (as_finite(bound, f"A bound of {name}") for bound in (prior.low, prior.high))
        if not is_tracer((low, high)) and not (low < high).all():
            raise InputError(
                f"The lower bound of {name} is not below its upper. Swap or widen them."
            )
        # A fit keeps the bounds, and must not change when the user's array does.
        low, width = namespace(low, high).broadcast_arrays(low.copy(), high - low)
        transform, prior = (
            Transform(kind="probit", low=low, width=width),
            Normal(np.zeros(low.shape), 1),
        )
    elif not isinstance(prior, Normal):
        raise InputError(f"{name} must be a Normal, LogNormal, Bounded or Flat, not {prior!r}.")
    mean, cov = moments(prior, name, shape)
    xp = namespace(cov)
    if (
        not is_tracer(cov)
        and (cov.ndim == 2 or not cov.all())
        and (root := factor(cov)).shape[1] < len(cov)
    ):
        return Coordinates(
            transform=transform, mean=mean, root=root, whitener=np.ones(root.shape[1])
        )
    whitener = cov**-0.5 if cov.ndim == 1 else xp.linalg.inv(xp.linalg.cholesky(cov))
    return Coordinates(transform=transform, mean=mean, whitener=whitener)
