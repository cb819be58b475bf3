"""The equations and priors of the balloon model (Friston et al. 2003; Stephan et al. 2007).

The four states, on the first axis, are the vasodilatory signal s, and the logs of the blood flow f,
the blood volume v and the deoxyhaemoglobin q. All four are zero at rest. The parameters `transit`,
`decay` and `epsilon` are log factors on typical values, so they too are zero by default.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.types import Params, Shape
from vbjax.priors.normal import Normal

STATES = 4

HIDDEN_STATES = 2
"""The signal does not depend on the first two states. It depends on the others, ln v and ln q."""

CONFOUND_SD = 1e4
"""The prior SD of the weight of a confound in a BOLD series, which is all but flat."""

_SIGNAL_DECAY = 0.64  # κ, in 1/s
_AUTOREGULATION = 0.32  # γ, the feedback of the flow on the signal
_TRANSIT_TIME = 2  # τ, in seconds
_STIFFNESS = 0.32  # α, Grubb's exponent
_EXTRACTION = 0.4  # E₀, the fraction of oxygen that is extracted at rest

_ECHO_TIME = 0.04  # in seconds
_VENOUS_VOLUME = 4  # V₀, at rest, in percent
_FREQUENCY_OFFSET = 40.3  # ϑ₀, at the surface of a deoxygenated vessel, in 1/s
_RELAXATION_SLOPE = 25  # r₀, of the intravascular relaxation rate on the extraction, in 1/s

_LOG_FACTOR_SD = 1 / 16


def flow(
    params: Params, states: Float[Array, " 4 *regions"], activity: Float[Array, "*regions"]
) -> Float[Array, " 4 *regions"]:
    """Return the rate of change of the states under this neural `activity`."""
    s, log_f, log_v, log_q = states
    f = jnp.exp(log_f)
    tau = _TRANSIT_TIME * jnp.exp(params["transit"])
    outflow_per_volume = jnp.exp(log_v * (1 / _STIFFNESS - 1))
    # The fraction of oxygen that is extracted, 1 - (1 - E₀)^(1/f), over its value at rest.
    extraction = (1 - jnp.exp(np.log(1 - _EXTRACTION) / f)) / _EXTRACTION

    s_rate = activity - _SIGNAL_DECAY * jnp.exp(params["decay"]) * s - _AUTOREGULATION * (f - 1)
    # The logs keep f, v and q positive. The rate of ln x is that of x, divided by x.
    log_f_rate = s / f
    log_v_rate = (jnp.exp(log_f - log_v) - outflow_per_volume) / tau
    log_q_rate = (jnp.exp(log_f - log_q) * extraction - outflow_per_volume) / tau
    return jnp.stack([s_rate, log_f_rate, log_v_rate, log_q_rate])


def bold(
    params: Params, log_v: Float[Array, "*samples"], log_q: Float[Array, "*samples"]
) -> Float[Array, "*samples"]:
    """Return the signal change in percent: V₀ (k₁(1 - q) + k₂(1 - q/v) + (1 - ε)(1 - v)).

    ε is the ratio of the intravascular to the extravascular signal.
    """
    epsilon = jnp.exp(params["epsilon"])
    k1 = 4.3 * _FREQUENCY_OFFSET * _EXTRACTION * _ECHO_TIME
    k2 = epsilon * _RELAXATION_SLOPE * _EXTRACTION * _ECHO_TIME
    # q and v stay near 1, where `expm1` keeps the digits that a subtraction would lose.
    return -_VENOUS_VOLUME * (
        k1 * jnp.expm1(log_q) + k2 * jnp.expm1(log_q - log_v) + (1 - epsilon) * jnp.expm1(log_v)
    )


def priors(transit_shape: Shape) -> dict[str, Normal]:
    """Return the priors of the log factors on the transit time, the signal's decay and ε.

    Each region has a transit time of its own, and all share the other two.
    """
    return {
        "transit": Normal(np.zeros(transit_shape), _LOG_FACTOR_SD),
        "decay": Normal(np.zeros(()), _LOG_FACTOR_SD),
        "epsilon": Normal(np.zeros(()), _LOG_FACTOR_SD),
    }
