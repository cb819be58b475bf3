"""What the data can tell of a set of covariance components."""

import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from vbjax.core.matrices import diagonal_of, multiply
from vbjax.errors import FitWarning

ZERO_WEIGHT = 1e-4
"""A weight below this many standard errors is zero."""


def residual_traces(components: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """tr(R Q) of each component, where R projects out the orthonormal columns `fixed`."""
    return np.array([diagonal_of(Q).sum() - np.sum(fixed * multiply(Q, fixed)) for Q in components])


def overlaps(components: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """tr(R Qᵢ R Qⱼ), and tr(Qᵢ Qᵢ)."""
    seen = np.array([multiply(Q, fixed) for Q in components]).reshape(len(components), *fixed.shape)
    whole, once, twice = (
        a.reshape(len(a), math.prod(a.shape[1:])) for a in (components, seen, fixed.T @ seen)
    )
    return whole @ whole.T - 2 * once @ once.T + twice @ twice.T, np.sum(whole**2, axis=1)


def needed(overlap: np.ndarray, sizes: np.ndarray, name: str, drop: bool = True) -> np.ndarray:
    """Which components to fit, given their `overlaps`. Warns of those that the data cannot tell.

    One that is a non-negative sum of others adds nothing, and can be held at zero.
    """
    keep = np.diagonal(overlap) > 1e-12 * sizes
    notes = [f"{name}[{i}] lies within the design" for i in np.flatnonzero(~keep)]
    lengths = np.sqrt(np.where(keep, np.diagonal(overlap), np.inf))
    values, vectors = np.linalg.eigh(overlap / lengths[:, None] / lengths)
    if np.sum(values > 1e-11) < keep.sum():
        from scipy.optimize import nnls

        points = np.sqrt(np.where(values > 1e-11, values, 0))[:, None] * vectors.T
        involved = keep & (np.abs(vectors[:, values <= 1e-11]).max(axis=1) > 1e-4)
        for i in np.flatnonzero(involved)[::-1]:
            keep[i] = False
            keep[i] = not keep.any() or nnls(points[:, keep], points[:, i])[1] > 1e-6
        notes.append(
            f"{name} {np.flatnonzero(involved).tolist()} duplicate one another, so only the sum of "
            "their weights is identified"
        )
    if notes:
        held = f" The weights of {np.flatnonzero(~keep).tolist()} are held at zero." * (
            drop and not keep.all()
        )
        warnings.warn(
            f"{'; '.join(notes)}.{held} Remove what is redundant.", FitWarning, stacklevel=4
        )
    return keep | (not drop)


def at_zero(weights: Any, information: Any) -> Any:
    """Which weights are on the boundary."""
    return weights * jnp.sqrt(jnp.abs(jnp.diagonal(information))) < ZERO_WEIGHT


def restore(values: np.ndarray, keep: np.ndarray, fill: float) -> np.ndarray:
    """Values of the components that were kept, on the last axis, among all components."""
    full = np.full((*values.shape[:-1], len(keep)), fill)
    full[..., keep] = values
    return full
