"""Check that a user's transform increases, acts entry by entry, and is inverted by its inverse.

It is probed across the bulk of the prior. Rounding may flatten it there, as it does a sigmoid under
a wide prior, and that is no fault.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.arrays import is_tracer
from vbjax.core.types import AnyArray
from vbjax.errors import InputError
from vbjax.priors.traced import TracedTransform
from vbjax.tracing.jit import compiled
from vbjax.tracing.messages import explaining_derivatives

PROBES = np.linspace(-3, 3, 25)
"""Where the transform is probed, in prior SDs from the prior mean."""
CENTRE = len(PROBES) // 2
ROUNDINGS = 1000
"""Two values count as equal if they differ by fewer than so many rounding errors."""


class _Probes(NamedTuple):
    """The transform at the points `u`, with a row for each of `PROBES`.

    Attributes:
        slope: The derivative along a step of 1 in every entry.
        uneven_slope: The derivative along uneven steps, divided by each entry's own step.
        recovered: The inverse of `value`.
    """

    u: Float[AnyArray, " probes *shape"]
    value: Float[AnyArray, " probes *shape"]
    slope: Float[AnyArray, " probes *shape"]
    uneven_slope: Float[AnyArray, " probes *shape"]
    recovered: Float[AnyArray, " probes *shape"]


def check_transform(
    transform: TracedTransform,
    mean: Float[AnyArray, "*shape"],
    sd: Float[AnyArray, "*shape"],
    name: str,
) -> None:
    """Raise an `InputError` if the transform of the prior `name` is unsound.

    `mean` and `sd` are those of its unconstrained coordinate. A prior that holds a caller's traced
    values cannot be checked.
    """
    if is_tracer((transform, mean, sd)):
        return
    u = np.asarray(mean) + np.multiply.outer(PROBES, sd)
    # The arguments are known, even under a caller's `jit`.
    with jax.core.eval_context(), explaining_derivatives():
        probes = jax.device_get(compiled(_probe)(transform, u))
    with np.errstate(all="ignore"):
        _refuse_not_finite(probes, name)
        _refuse_mixing(probes, name)
        _refuse_not_increasing(probes, name)
        _refuse_wrong_inverse(probes, name)


def _probe(transform: TracedTransform, u: Float[Array, " probes *shape"]) -> _Probes:
    value, along = jax.linearize(transform.forward, u)
    uneven_steps = np.random.default_rng(0).uniform(1, 2, u.shape).astype(u.dtype)
    return _Probes(
        u=u,
        value=value,
        slope=along(np.ones_like(uneven_steps)),
        uneven_slope=along(uneven_steps) / uneven_steps,
        recovered=transform.inverse(value),
    )


def _refuse_not_finite(probes: _Probes, name: str) -> None:
    is_bad = ~(np.isfinite(probes.value) & np.isfinite(probes.slope))
    if is_bad.any():
        raise InputError(
            f"The method forward of {name}, or its derivative, is not finite at u = "
            f"{_first(probes.u, is_bad):g}. It must take any real u. Write it so that it does not "
            "overflow, or narrow normal()."
        )


def _refuse_mixing(probes: _Probes, name: str) -> None:
    tolerance = np.finfo(probes.u.dtype).eps ** 0.25 * np.abs(probes.slope).max(axis=0)
    if (np.abs(probes.uneven_slope - probes.slope) > tolerance).any():
        raise InputError(
            f"The method forward of {name} mixes the entries of u. It must act entry by entry. "
            "Combine the entries in the model's predict instead."
        )


def _refuse_not_increasing(probes: _Probes, name: str) -> None:
    value = probes.value
    falls = np.diff(value, axis=0, prepend=value[:1]) < -_rounding(value)
    is_constant = (value[-1] <= value[0]) & (probes.slope[CENTRE] <= 0)
    is_bad = falls | is_constant
    if is_bad.any():
        raise InputError(
            f"The method forward of {name} is not increasing at u = {_first(probes.u, is_bad):g}. "
            "It must rise with u everywhere. If it falls everywhere, put -u in place of u, and "
            "negate the inverse and the mean of normal()."
        )


def _refuse_wrong_inverse(probes: _Probes, name: str) -> None:
    u = probes.u
    eps = np.finfo(u.dtype).eps
    width = u[-1] - u[0]
    # An entry that the prior fixes has no width by which to measure the error.
    scale = np.where(width > 0, width / np.ptp(PROBES), 1 + np.abs(u[CENTRE]))
    error = np.abs(probes.recovered - u)
    is_inverted = error <= eps**0.25 * scale + _rounding(u)
    # Where `forward` is flat to rounding, no inverse can recover u. In a tail, one may overflow.
    is_excused = probes.slope * error <= _rounding(probes.value)
    is_excused |= probes.slope * scale <= _rounding(probes.value)
    is_excused |= np.isinf(probes.recovered)
    is_excused[CENTRE] = False
    is_bad = ~(is_inverted | is_excused)
    if is_bad.any():
        raise InputError(
            f"The method inverse of {name} does not invert forward: forward({_first(u, is_bad):g}) "
            f"is {_first(probes.value, is_bad):g}, but the inverse of that is "
            f"{_first(probes.recovered, is_bad):g}. Make inverse(forward(u)) return u."
        )


def _rounding(values: Float[AnyArray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return ROUNDINGS * np.finfo(values.dtype).eps * np.abs(values)


def _first(values: Float[AnyArray, "*shape"], where: Bool[AnyArray, "*shape"]) -> float:
    return float(values[where][0])
