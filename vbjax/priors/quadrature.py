"""The moments of any transform of normal variables, by Gauss-Hermite quadrature.

A transform of mean + sd z is expanded as Σₖ cₖ hₖ(z), in the Hermite polynomials hₖ that are
orthonormal for a standard normal z. Its mean is c₀. By Mehler's formula, two such variables whose z
have the correlation ρ have the covariance Σ cₖ dₖ ρᵏ, over k from 1.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial import hermite_e

from vbjax.core.arrays import namespace
from vbjax.core.types import AnyArray

NODE_COUNT = 40
"""The outermost of so many nodes lie 11.5 SDs out, which `table.COVERED_SDS` must exceed."""

_NODES, _WEIGHTS = hermite_e.hermegauss(NODE_COUNT)
_NORMS = np.sqrt([float(math.factorial(k)) for k in range(NODE_COUNT)])
_PROJECTION = hermite_e.hermevander(_NODES, NODE_COUNT - 1).T * _WEIGHTS / _WEIGHTS.sum()
_PROJECTION /= _NORMS[:, None]


def hermite_coefficients(
    forward: Callable[[AnyArray], AnyArray],
    mean: Float[AnyArray, "*shape"],
    sd: Float[AnyArray, "*shape"],
) -> Float[AnyArray, " orders *shape"]:
    """Return the cₖ of `forward(mean + sd z)`."""
    xp = namespace(mean, sd)
    median = forward(mean)
    values: AnyArray
    if xp is np:
        # One node at a time keeps the temporary arrays of a large batch small.
        values = np.stack([forward(mean + sd * node) for node in _NODES.tolist()])
    else:
        nodes = _NODES.astype(mean.dtype).reshape((-1,) + (1,) * mean.ndim)
        values = forward(mean[None] + sd[None] * nodes)
    # Measured from the median, an entry that is fixed gets a variance of exactly zero.
    coefficients = xp.tensordot(_PROJECTION.astype(values.dtype), values - median[None], 1)
    return xp.concatenate([coefficients[:1] + median[None], coefficients[1:]])


def covariance_of_expansions(
    first: Float[AnyArray, "orders ..."],
    second: Float[AnyArray, "orders ..."],
    correlation: Float[AnyArray, "..."],
) -> Float[AnyArray, "..."]:
    """Return the covariance of two variables, from their `hermite_coefficients`."""
    total = namespace(correlation).zeros_like(correlation)
    for order in reversed(range(1, NODE_COUNT)):
        total = (total + first[order] * second[order]) * correlation
    return total
