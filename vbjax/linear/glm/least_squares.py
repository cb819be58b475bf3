"""Ordinary least squares for a block of voxels, with which every pass over the data begins."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real, UInt64

from vbjax.core.fingerprint import checksums, is_bad_series
from vbjax.core.types import AnyArray

EXACT_FIT = 1e-28
"""A fit is exact if its residual sum of squares is at most this share of the fitted one."""


class LeastSquares(NamedTuple):
    """What is kept of each voxel's least-squares fit.

    Attributes:
        coefficients: The coefficients in the basis of the design.
        scale: The SD of the residuals. It is not finite for a voxel that cannot be fitted.
        data_mean: The mean of the data.
        data_sd: The SD of the data.
        is_exact: Whether the design leaves no residuals beyond rounding.
        checksums: The fingerprint of the data.
    """

    coefficients: Float[np.ndarray, "voxels rank"]
    scale: Float[np.ndarray, " voxels"]
    data_mean: Float[np.ndarray, " voxels"]
    data_sd: Float[np.ndarray, " voxels"]
    is_exact: Bool[np.ndarray, " voxels"]
    checksums: UInt64[np.ndarray, "voxels words"]


def least_squares(
    Y: Real[AnyArray, "scans voxels"],
    U: Float[np.ndarray, "scans rank"],
    offset: Float[np.ndarray, " scans"] | None = None,
) -> tuple[LeastSquares, Float[np.ndarray, "scans voxels"]]:
    """Project `Y`, less any `offset`, on the orthonormal `U`.

    Returns:
        The fit, and the residuals scaled to unit variance. A voxel that is fitted exactly gets
        stand-in residuals of the size of rounding, and one with bad data gets NaN.
    """
    scans, rank = U.shape
    # This is the only copy of the data. It becomes the residuals in place.
    r = np.array(Y, np.float64, order="C")
    sums = checksums(r)
    data_mean = (np.ones(scans) / scans) @ r
    if offset is not None:
        data_sd = r.std(0)
        r -= offset[:, None]
    coefficients = U.T @ r
    r -= U @ coefficients
    squares = np.einsum("ij,ij->j", r, r)
    fitted_squares = np.einsum("ij,ij->j", coefficients, coefficients)
    if offset is None:
        data_sd = _data_sd(U, coefficients, r, squares, data_mean)

    is_exact = squares <= EXACT_FIT * fitted_squares
    is_replaced = is_exact | is_bad_series(sums) | ~np.isfinite(squares)
    if is_replaced.any():
        sizes = np.where(is_exact, 1e-16 * np.sqrt(fitted_squares / scans), np.nan)
        r[:, is_replaced] = _stand_in(U)[:, None] * sizes[is_replaced]
        squares[is_replaced] = np.sum(r[:, is_replaced] ** 2, 0)
    scale = np.sqrt(squares / (scans - rank))
    r *= 1 / scale
    return LeastSquares(coefficients.T, scale, data_mean, data_sd, is_exact, sums), r


def _stand_in(U: Float[np.ndarray, "scans rank"]) -> Float[np.ndarray, " scans"]:
    """Fixed residuals that look like white noise, so that an exact fit has a noise to estimate."""
    series = np.cos(np.arange(len(U)) ** 2.0)
    return series - U @ (U.T @ series)


def _data_sd(
    U: Float[np.ndarray, "scans rank"],
    coefficients: Float[np.ndarray, "rank voxels"],
    r: Float[np.ndarray, "scans voxels"],
    squares: Float[np.ndarray, " voxels"],
    mean: Float[np.ndarray, " voxels"],
) -> Float[np.ndarray, " voxels"]:
    """The SD of the data, from their parts inside and outside the design, without cancellation."""
    constant_inside = U.sum(0)
    constant_outside = 1 - U @ constant_inside
    inside = np.sum((coefficients - constant_inside[:, None] * mean) ** 2, 0)
    cross = 2 * mean * (constant_outside @ r)
    of_mean = mean**2 * (constant_outside @ constant_outside)
    return np.sqrt((inside + squares - cross + of_mean) / len(r))
