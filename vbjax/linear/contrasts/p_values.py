"""p values and z scores of t and F statistics.

The work is done in logarithms, so that z stays finite far into the tail, where p underflows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.types import HostArray

SMALLEST_DIRECT_P = 1e-280
"""Below this, a p value is near underflow, and its logarithm comes from a continued fraction."""
FRACTION_DEPTH = 40
"""The number of pairs of terms in that fraction."""


class Tail(NamedTuple):
    """The probability of a tail, and the statistic as a normal deviate."""

    probability: Float[HostArray, "*voxels"]
    z: Float[HostArray, "*voxels"]


def t_tail(stat: ArrayLike, dof: ArrayLike) -> Tail:
    """Return the probability of a t further from zero on the same side, and z with that tail."""
    from scipy.special import ndtri_exp

    # t² follows F with 1 and `dof` degrees of freedom, whose tail holds both sides of t.
    log_p = _log_f_tail(np.square(stat), 1, dof) - np.log(2)
    return Tail(np.exp(log_p), z=np.sign(stat) * np.abs(ndtri_exp(log_p)))


def f_tail(stat: ArrayLike, rank: int, dof: ArrayLike) -> Tail:
    """Return the probability of a larger F, and z with that tail."""
    from scipy.special import ndtri_exp

    log_upper = _log_f_tail(stat, rank, dof)
    # 1 / F follows F with the degrees of freedom exchanged.
    log_lower = _log_f_tail(1 / np.maximum(stat, 1e-300), dof, rank)
    # z comes from the smaller tail, since the larger one rounds to 1.
    z = np.where(log_upper < log_lower, -ndtri_exp(log_upper), ndtri_exp(log_lower))
    return Tail(np.exp(log_upper), z)


def _log_f_tail(
    stat: ArrayLike, numerator_dof: ArrayLike, denominator_dof: ArrayLike
) -> Float[np.ndarray, "*voxels"]:
    """Return the log probability of a larger F, as an incomplete beta function ln Iₓ(a, b)."""
    from scipy.special import fdtrc

    F, a, b = np.broadcast_arrays(
        np.minimum(stat, 1e300), np.divide(denominator_dof, 2), np.divide(numerator_dof, 2)
    )
    p = np.asarray(fdtrc(2 * b, 2 * a, F))
    is_far = p < SMALLEST_DIRECT_P
    # With `out`, the result for one number is an array too, and can be assigned to.
    log_p = np.log(np.where(is_far, 1, p), out=np.empty(p.shape))
    a = a[is_far]
    b = b[is_far]
    log_p[is_far] = _log_incomplete_beta(a / (a + b * F[is_far]), a, b)
    return log_p


def _log_incomplete_beta(
    x: Float[np.ndarray, " n"], a: Float[np.ndarray, " n"], b: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Return ln Iₓ(a, b) far in its lower tail, by the continued fraction of DLMF 8.17.22."""
    from scipy.special import betaln

    # The fraction 1 + d₁ / (1 + d₂ / (1 + ...)) is evaluated from its deepest term outward.
    fraction = np.ones_like(x)
    for m in range(FRACTION_DEPTH, 0, -1):
        even_term = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd_term = -(a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1))
        fraction = 1 + even_term / fraction
        fraction = 1 + odd_term / fraction
    return a * np.log(x) + b * np.log1p(-x) - np.log(a * fraction) - betaln(a, b)
