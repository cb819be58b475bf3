"""The balloon model (Friston et al. 2003; Stephan et al. 2007).

The four states, on the first axis, are the vasodilatory signal and the logs of flow, volume and
deoxyhaemoglobin. All are zero at rest.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.errors import InputError, listing, unknown_name
from vbjax.priors.normal import Normal

STIFFNESS, EXTRACTION, ECHO_TIME = 0.32, 0.4, 0.04
CONFOUND_SD = 1e4


def flow(params: Mapping[str, Any], states: Array, activity: Array) -> Array:
    """The rate of change of the states under this neural `activity`."""
    s, log_f, log_v, log_q = states
    f, tau = jnp.exp(log_f), 2 * jnp.exp(params["transit"])
    outflow = jnp.exp(log_v * (1 / STIFFNESS - 1))
    extracted = (1 - jnp.exp(np.log(1 - EXTRACTION) / f)) / EXTRACTION
    return jnp.stack(
        [
            activity - 0.64 * jnp.exp(params["decay"]) * s - 0.32 * (f - 1),
            s / f,
            (jnp.exp(log_f - log_v) - outflow) / tau,
            (jnp.exp(log_f - log_q) * extracted - outflow) / tau,
        ]
    )


def bold(params: Mapping[str, Any], log_v: Array, log_q: Array) -> Array:
    """The signal change in percent."""
    ratio = jnp.exp(params["epsilon"])
    k1, k2 = 4.3 * 40.3 * EXTRACTION * ECHO_TIME, ratio * 25 * EXTRACTION * ECHO_TIME
    return -4 * (
        k1 * jnp.expm1(log_q) + k2 * jnp.expm1(log_q - log_v) + (1 - ratio) * jnp.expm1(log_v)
    )


def priors(regions: tuple[int, ...]) -> dict[str, Any]:
    """The priors of the log factors on the transit time, the signal's decay and ε."""
    shapes = {"transit": regions, "decay": (), "epsilon": ()}
    return {name: Normal(np.zeros(shape), 1 / 16) for name, shape in shapes.items()}


def require_names(prior: Mapping[str, Any], names: list[str]) -> None:
    """Refuse an edited prior that has other names than the model reads."""
    for name in prior:
        if name not in names:
            raise unknown_name("parameter", name, names)
    if lacking := [name for name in names if name not in prior]:
        raise InputError(f"The prior lacks {listing(lacking)}. To fix a value, give it an sd of 0.")


def override(defaults: dict[str, Any], given: Mapping[str, Any] | None) -> dict[str, Any]:
    """`defaults` with the entries that a user gave, each of which must be among them."""
    for name in given or {}:
        if name not in defaults:
            raise unknown_name("parameter", name, defaults)
    return defaults | dict(given or {})
