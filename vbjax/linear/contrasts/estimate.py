"""The statistics of a t or F contrast at each voxel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from vbjax.core.types import HostArray
from vbjax.core.validation import one_of
from vbjax.errors import InputError
from vbjax.linear.contrasts.p_values import f_tail, t_tail
from vbjax.linear.contrasts.weights import ContrastRows
from vbjax.linear.design import column_lengths

ALTERNATIVES = ("two-sided", "greater", "less")


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """A t or F contrast at each voxel. All is NaN where the fit cannot be used.

    For a single series there is no axis of voxels.

    Attributes:
        kind: "t" or "F".
        effect: The weighted sum of the coefficients. For F there is one for each row, on the last
            axis.
        sd: The standard deviation of `effect`.
        stat: The t or F statistic.
        rank: The number of independent rows, which is the numerator's degrees of freedom for F.
        dof: The degrees of freedom of t, or of the denominator of F.
        p_value: For t it is two-sided, unless another `alternative` was asked for.
        z: The normal deviate with the same upper tail as `stat`.

    Examples:
        >>> import vbjax as vb
        >>> X = [[1, 0], [1, 0], [1, 0], [0, 1], [0, 1], [0, 1]]
        >>> fit = vb.fit_glm([4.0, 5.0, 6.0, 1.0, 2.0, 3.0], X, noise="white")
        >>> found = fit.contrast([1, -1])
        >>> print(found.kind, found.effect.round(2), found.stat.round(2), found.p_value.round(3))
        t 3.0 3.67 0.021
    """

    kind: str
    effect: Float[np.ndarray, "..."]
    sd: Float[np.ndarray, "..."]
    stat: Float[np.ndarray, "*voxels"]
    rank: int
    dof: Float[np.ndarray, "*voxels"]
    p_value: Float[np.ndarray, "*voxels"]
    z: Float[np.ndarray, "*voxels"]
    # The effect's posterior is Student's t with these degrees of freedom, or else it is normal.
    _posterior_dof: float | None = None

    def probability(self, threshold: ArrayLike = 0.0) -> Float[HostArray, "..."]:
        """Return the posterior probability that `effect` exceeds a threshold.

        Args:
            threshold: A number in the units of `effect`, or an array that broadcasts with it.

        Returns:
            A probability for each entry of `effect`.
        """
        from scipy.special import ndtr, stdtr

        with np.errstate(divide="ignore", invalid="ignore"):
            excess = (self.effect - np.asarray(threshold)) / self.sd
        if self._posterior_dof is None:
            return ndtr(excess)
        return stdtr(self._posterior_dof, excess)


class _Test(NamedTuple):
    """A statistic, with its p value and z score."""

    stat: Float[HostArray, "*voxels"]
    p_value: Float[HostArray, "*voxels"]
    z: Float[HostArray, "*voxels"]


def make_contrast(
    rows: ContrastRows,
    beta: Float[np.ndarray, "*voxels regressors"],
    cov: Float[np.ndarray, "... rank rank"],
    dof: ArrayLike,
    usable: Bool[HostArray, "*voxels"],
    alternative: str,
    posterior_dof: float | None = None,
) -> Contrast:
    """Return the statistics of a contrast.

    Args:
        rows: The contrast.
        beta: The coefficients.
        cov: The covariance of the effects of `rows.independent`.
        dof: Its degrees of freedom, for all voxels or for each.
        usable: Where the fit can be used.
        alternative: One of `ALTERNATIVES`.
        posterior_dof: The degrees of freedom of β's posterior, if that is Student's t.
    """
    one_of(alternative, ALTERNATIVES, "alternative")
    if rows.kind == "F" and alternative != "two-sided":
        raise InputError(
            "An F contrast has no direction. Drop alternative, or give a single vector."
        )
    beta = np.where(np.asarray(usable)[..., None], beta, np.nan)
    effect = beta @ rows.weights.T
    mixtures = _as_mixtures(rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.einsum("ia,...ab,ib->...i", mixtures, cov, mixtures)
        # Adding zero times the effect gives the SD the effect's shape and its NaNs.
        sd = np.sqrt(variance) + 0 * effect
        if rows.kind == "t":
            effect = effect[..., 0]
            sd = sd[..., 0]
            test = _t_test(effect / sd, dof, alternative)
        else:
            test = _f_test(beta @ rows.independent.T, cov, dof)
    # Indexing with () turns the arrays of a single series into scalars.
    return Contrast(
        kind=rows.kind,
        effect=effect[()],
        sd=sd[()],
        stat=test.stat[()],
        rank=len(rows.independent),
        dof=np.where(usable, dof, np.nan)[()],
        p_value=test.p_value[()],
        z=test.z[()],
        _posterior_dof=posterior_dof,
    )


def _as_mixtures(rows: ContrastRows) -> Float[np.ndarray, "rows rank"]:
    """Return each row as a weighted sum of the independent rows."""
    lengths = column_lengths(rows.independent)
    solution, *_ = np.linalg.lstsq((rows.independent / lengths).T, (rows.weights / lengths).T)
    return solution.T


def _t_test(stat: Float[HostArray, "*voxels"], dof: ArrayLike, alternative: str) -> _Test:
    tail, z = t_tail(stat, dof)
    if alternative == "two-sided":
        return _Test(stat, 2 * tail, z)
    is_on_other_side = stat < 0 if alternative == "greater" else stat > 0
    return _Test(stat, np.where(is_on_other_side, 1 - tail, tail), z)


def _f_test(
    effect: Float[np.ndarray, "*voxels rank"],
    cov: Float[np.ndarray, "... rank rank"],
    dof: ArrayLike,
) -> _Test:
    rank = effect.shape[-1]
    # One singular matrix would stop the solve for all voxels, so the identity stands in for it.
    is_invertible = np.linalg.slogdet(np.nan_to_num(cov)).sign > 0
    safe_cov = np.where(is_invertible[..., None, None], cov, np.eye(rank))
    solved = np.linalg.solve(safe_cov, np.nan_to_num(effect)[..., None])[..., 0]
    squared_distance = np.where(is_invertible, np.sum(effect * solved, axis=-1), np.nan)
    stat = squared_distance / rank
    p_value, z = f_tail(stat, rank, dof)
    return _Test(stat, p_value, z)
