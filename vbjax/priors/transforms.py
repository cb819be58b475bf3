"""From the unconstrained coordinates of a fit to the user's units, for values and for moments."""

from typing import Any

import jax.scipy.special
import numpy as np

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.records import record, shared, static
from vbjax.errors import InputError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@record
class Transform:
    """The identity, exp, or `low` + `width` Φ(u): `kind` is "identity", "log" or "probit"."""

    kind: str = static()
    low: Any = shared(default=None)
    width: Any = shared(default=None)

    def forward(self, u: Any) -> Any:
        """The user's value at the unconstrained `u`."""
        if self.kind == "probit":
            return self.low + self.width * _special(u).ndtr(u)
        return namespace(u).exp(u) if self.kind == "log" else u

    def inverse(self, value: Any) -> Any:
        """The unconstrained coordinate of a value. Outside the bounds it is not finite."""
        with np.errstate(all="ignore"):
            if self.kind == "probit":
                return _special(value).ndtri((value - self.low) / self.width)
            return namespace(value).log(value) if self.kind == "log" else value

    def refuse_outside(self, value: Any, name: str) -> None:
        """Raise if a value is not inside the bounds."""
        u = self.inverse(value)
        if not is_tracer(u) and (np.isfinite(value) & ~np.isfinite(u)).any():
            bounds = (
                "above 0"
                if self.kind == "log"
                else f"between {self.low} and {self.low + self.width}"
            )
            raise InputError(f"{name} is outside the bounds of its prior. Give a value {bounds}.")

    def mean(self, mean: Any, variance: Any) -> Any:
        """The mean of the transform of a normal variable."""
        if self.kind == "log":
            return self.forward(mean + variance / 2)
        return self.forward(mean / (1 + variance) ** 0.5) if self.kind == "probit" else mean

    def slope(self, mean: Any, variance: Any) -> Any:
        """The derivative of `mean` by its first argument."""
        xp = namespace(mean)
        if self.kind == "probit":
            return (
                self.width
                * xp.exp(-(mean**2) / (2 + 2 * variance))
                / xp.sqrt(2 * np.pi * (1 + variance))
            )
        return self.mean(mean, variance) if self.kind == "log" else xp.ones_like(mean)


Side = tuple[Transform, Any, Any]
"""A transform, with the mean and the variance of its normal argument."""


def covariance(first: Side, second: Side, between: Any) -> Any:
    """The covariance of two transformed normal variables, whose own covariance is `between`.

    By Price's theorem it is the integral over that covariance of the product of their slopes.
    """
    (f, mean_f, var_f), (g, mean_g, var_g) = sorted((first, second), key=lambda side: side[0].kind)
    xp = namespace(between)
    if f.kind == "identity":
        return between * g.slope(mean_g, var_g)
    if g.kind == "log":
        return f.mean(mean_f, var_f) * g.mean(mean_g, var_g) * xp.expm1(between)
    if f.kind == "log":
        return f.mean(mean_f, var_f) * (g.mean(mean_g + between, var_g) - g.mean(mean_g, var_g))
    a, b = mean_f / xp.sqrt(1 + var_f), mean_g / xp.sqrt(1 + var_g)
    end = xp.arcsin(between / xp.sqrt((1 + var_f) * (1 + var_g)))
    total = 0
    for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
        sine = xp.sin(end * (node + 1) / 2)
        total += weight * xp.exp((2 * a * b * sine - a**2 - b**2) / (2 - 2 * sine**2))
    return f.width * g.width * end * total / (4 * np.pi)


def _special(value: Any) -> Any:
    import scipy.special

    return scipy.special if namespace(value) is np else jax.scipy.special
