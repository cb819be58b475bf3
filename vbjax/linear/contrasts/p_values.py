"""p values and z scores of t and F statistics, which stay finite far into the tail."""

from typing import Any

import numpy as np


def t_tail(stat: Any, dof: Any) -> tuple[Any, Any]:
    """The probability of a t further from zero on the same side, and the z with that tail."""
    from scipy.special import ndtri_exp

    log_p = _log_f_tail(np.square(stat), 1, dof) - np.log(2)
    return np.exp(log_p), np.sign(stat) * np.abs(ndtri_exp(log_p))


def f_tail(stat: Any, rank: int, dof: Any) -> tuple[Any, Any]:
    """The probability of a larger F, and the z with that tail."""
    from scipy.special import ndtri_exp

    upper, lower = (
        _log_f_tail(stat, rank, dof),
        _log_f_tail(1 / np.maximum(stat, 1e-300), dof, rank),
    )
    return np.exp(upper), np.where(upper < lower, -ndtri_exp(upper), ndtri_exp(lower))


def _log_f_tail(stat: Any, top: Any, bottom: Any) -> Any:
    """ln I_x(a, b). Where that underflows, it comes from the continued fraction of DLMF 8.17.22."""
    from scipy.special import betaln, fdtrc

    stat, a, b = np.broadcast_arrays(
        np.minimum(stat, 1e300), np.divide(bottom, 2), np.divide(top, 2)
    )
    p = np.asarray(fdtrc(2 * b, 2 * a, stat))
    far = p < 1e-280
    log_p = np.log(np.where(far, 1, p), out=np.empty(p.shape))
    a, b = a[far], b[far]
    x = a / (a + b * stat[far])
    fraction = np.ones_like(x)
    for m in range(40, 0, -1):
        fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
        fraction = (
            1 - (a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1)) / fraction
        )
    log_p[far] = a * np.log(x) + b * np.log1p(-x) - np.log(a * fraction) - betaln(a, b)
    return log_p
