"""Find which covariance components the data can tell apart, and which weights are zero.

Throughout, R = I - U Uᵀ projects out the orthonormal columns U of the fixed effects. ReML sees a
component Q only as R Q R. The stacked components are all matrices, or all diagonals.
"""

import math
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.matrices import diagonal_of, multiply, whitener
from vbjax.errors import FitWarning

ZERO_WEIGHT = 1e-4
"""A weight below this many standard errors is zero."""
LEAST_RESIDUAL_SHARE = 1e-12
"""A component lies within the design if R leaves less than this share of its squared norm."""
LEAST_EIGENVALUE = 1e-11
"""Components depend on one another if their normalised overlaps have an eigenvalue below this."""


class Overlaps(NamedTuple):
    """The inner products of components.

    Attributes:
        overlap: tr(R Qᵢ R Qⱼ), which is what the residuals see of each pair.
        sizes: tr(Qᵢ Qᵢ), the squared norms before the projection.
    """

    overlap: Float[np.ndarray, "components components"]
    sizes: Float[np.ndarray, " components"]


def refuse_singular_sum(components: Float[np.ndarray, "components scans ..."], name: str) -> None:
    """Refuse components that give a singular covariance under any weights."""
    total = np.zeros(components.shape[1:])
    for Q in components:
        if Q.any():
            # Each is brought to one scale, so that a large one does not hide the others.
            total += Q / Q.max()
    whitener(total, name)


def residual_traces(
    components: Float[np.ndarray, "components scans ..."], fixed: Float[np.ndarray, "scans rank"]
) -> Float[np.ndarray, " components"]:
    """Return tr(R Q) of each component: the residual sum of squares that a weight of 1 gives."""
    return np.array([diagonal_of(Q).sum() - np.sum(fixed * multiply(Q, fixed)) for Q in components])


def overlaps(
    components: Float[np.ndarray, "components scans ..."], fixed: Float[np.ndarray, "scans rank"]
) -> Overlaps:
    """Return the inner products of the components, with and without the `fixed` effects."""
    # tr(R Qᵢ R Qⱼ) is multiplied out, so that R, of scans by scans, is never formed.
    products = np.array([multiply(Q, fixed) for Q in components])
    products = products.reshape(len(components), *fixed.shape)
    Q = _flatten_each(components)
    QU = _flatten_each(products)
    UQU = _flatten_each(fixed.T @ products)
    return Overlaps(overlap=Q @ Q.T - 2 * QU @ QU.T + UQU @ UQU.T, sizes=np.sum(Q**2, axis=1))


def _flatten_each(stack: Float[np.ndarray, "count ..."]) -> Float[np.ndarray, "count entries"]:
    # NumPy cannot infer a length of -1 for an empty stack.
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def components_to_fit(
    overlap: Float[np.ndarray, "components components"],
    sizes: Float[np.ndarray, " components"],
    name: str,
    drop: bool = True,
    stacklevel: int = 4,
) -> Bool[np.ndarray, " components"]:
    """Return which components to fit, and warn of those that the data cannot identify.

    A component adds nothing if it lies within the design, or is a non-negative sum of others. Its
    weight can then be held at zero.

    Args:
        overlap: As `overlaps` gives it.
        sizes: As `overlaps` gives them.
        name: What the warning calls the list of components.
        drop: Whether to hold those weights at zero. Otherwise all components are fitted.
        stacklevel: That of the warning, counted from this function.
    """
    visible = np.diagonal(overlap) > LEAST_RESIDUAL_SHARE * sizes
    notes = [f"{name}[{i}] lies within the design" for i in np.flatnonzero(~visible)]
    keep, duplicates = _drop_duplicates(overlap, visible)
    if duplicates:
        notes.append(
            f"{name} {duplicates} duplicate one another, so only the sum of their weights is "
            "identified"
        )
    if not drop:
        keep = np.ones_like(keep)
    if notes:
        message = f"{'; '.join(notes)}."
        if not keep.all():
            message += f" The weights of {np.flatnonzero(~keep).tolist()} are held at zero."
        warnings.warn(f"{message} Remove what is redundant.", FitWarning, stacklevel=stacklevel)
    return keep


def _drop_duplicates(
    overlap: Float[np.ndarray, "components components"], visible: Bool[np.ndarray, " components"]
) -> tuple[Bool[np.ndarray, " components"], list[int]]:
    """Return which `visible` components to keep, and a list of those that depend on one another."""
    # An infinite length turns the row and the column of a hidden component into zeros.
    lengths = np.sqrt(np.where(visible, np.diagonal(overlap), np.inf))
    values, vectors = np.linalg.eigh(overlap / lengths[:, None] / lengths)
    is_positive = values > LEAST_EIGENVALUE
    if is_positive.sum() >= visible.sum():
        return visible, []

    from scipy.optimize import nnls

    # Each component becomes a short column with the same inner products.
    coordinates = np.sqrt(np.where(is_positive, values, 0))[:, None] * vectors.T
    in_null_space = np.abs(vectors[:, ~is_positive]).max(axis=1) > 1e-4
    duplicates = np.flatnonzero(visible & in_null_space).tolist()
    keep = visible.copy()
    # Going backwards keeps the first of several equal components.
    for i in reversed(duplicates):
        others = keep.copy()
        others[i] = False
        if others.any():
            # Weights cannot be negative, so only a non-negative sum can stand in for a component.
            _, distance = nnls(coordinates[:, others], coordinates[:, i])
            keep[i] = distance > 1e-6
    return keep, duplicates


def at_zero(weights: Float[Array, " k"], information: Float[Array, "k k"]) -> Bool[Array, " k"]:
    """Return which weights are on the boundary at zero, given their expected information."""
    return weights * jnp.sqrt(jnp.abs(jnp.diagonal(information))) < ZERO_WEIGHT


def restore_dropped(
    values: Float[np.ndarray, "*batch kept"], keep: Bool[np.ndarray, " components"], fill: float
) -> Float[np.ndarray, "*batch components"]:
    """Return the values of all components, with `fill` for those that were not kept."""
    full = np.full((*values.shape[:-1], len(keep)), fill)
    full[..., keep] = values
    return full
