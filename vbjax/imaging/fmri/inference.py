"""Contrasts over runs, posterior probability maps, and the false discovery rate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vbjax.files.folders import file_safe
from vbjax.imaging.io.geometry import Region
from vbjax.linear.contrasts.estimate import Contrast, Rows, make_contrast


class Finding(NamedTuple):
    """A contrast. For t, also the prior's SD, a threshold, and the probability of exceeding it."""

    contrast: Contrast
    prior_sd: float | None = None
    threshold: float | None = None
    probability: np.ndarray | None = None

    def maps(self, stem: str, region: Region) -> dict[str, Any]:
        """The images, named as nilearn names them."""
        c = self.contrast
        values = {
            "effect": c.effect,
            "variance": c.sd**2,
            c.kind: c.stat,
            "z": c.z,
            "ppm": self.probability,
        }
        return {map_name(stem, k): region.image(v) for k, v in values.items() if v is not None}


def contrast_stem(name: str) -> str:
    """The start of a contrast's file names."""
    return f"contrast-{file_safe(name)}"


def map_name(stem: str, stat: str) -> str:
    """The name of one map of a contrast."""
    return f"{stem}_stat-{stat}_statmap"


def combine(kind: str, estimates: Sequence[tuple[Any, Any, Any]], usable: np.ndarray) -> Contrast:
    """Weigh independent (effect, covariance, dof) by their precision, with Satterthwaite's dof."""
    effect, cov, dof = estimates[0]
    rank = effect.shape[1]
    if len(estimates) > 1:
        effects, covs, dofs = map(np.array, zip(*estimates, strict=True))
        usable = usable & (np.linalg.slogdet(np.nan_to_num(covs))[0] > 0).all(0)
        precisions = np.linalg.inv(np.where(usable[:, None, None], covs, np.eye(rank)))
        cov = np.linalg.inv(precisions.sum(0))
        effect = (cov @ np.sum(precisions @ effects[..., None], 0))[..., 0]
        shares = np.einsum("rvab,vba->rv", precisions, cov) / rank
        dof = 1 / np.sum(shares**2 / dofs, 0)
    return make_contrast(
        Rows(kind, np.eye(rank), np.eye(rank)), effect, cov, dof, usable, "two-sided"
    )


def with_empirical_prior(contrast: Contrast, threshold: float | None, peak: float) -> Finding:
    """The probability that each effect exceeds `threshold`, by default one prior SD.

    The prior is normal around zero, with the variance that is most likely given all the voxels
    (Friston and Penny 2003). The threshold and the prior's SD are signal changes, which are
    effects times the `peak` of their regressor.
    """
    from scipy.optimize import minimize_scalar
    from scipy.special import ndtr

    if contrast.kind != "t":
        return Finding(contrast)
    known = np.isfinite(contrast.stat)
    if not known.any():
        return Finding(contrast, np.nan, np.nan, contrast.stat)
    squares, variances = contrast.effect[known] ** 2, contrast.sd[known] ** 2

    def misfit(log_variance: float) -> float:
        total = variances + np.exp(log_variance)
        return np.sum(np.log(total) + squares / total)

    bounds = np.log([1e-8 * np.median(variances), squares.max() + np.median(variances)])
    prior = float(np.exp(minimize_scalar(misfit, bounds=bounds).x))
    # Without any effect, the prior shrinks to a point at zero, which exceeds no threshold.
    vanishes = misfit(-np.inf) <= misfit(np.log(prior))
    limit = prior**0.5 if threshold is None else threshold / peak
    share = prior / (prior + contrast.sd**2)
    probability = ndtr((share * contrast.effect - limit) / (np.sqrt(share) * contrast.sd))
    probability = probability * 0 + (limit < 0) if vanishes else probability
    return Finding(contrast, prior**0.5 * peak, limit * peak, probability)


def discoveries(contrast: Contrast, rate: float) -> np.ndarray:
    """The voxels that pass at this false discovery rate (Benjamini and Hochberg 1995)."""
    ranked = np.sort(contrast.p_value[np.isfinite(contrast.p_value)])
    passing = ranked[ranked <= rate * np.arange(1, len(ranked) + 1) / max(len(ranked), 1)]
    return contrast.p_value <= passing.max(initial=-1)
