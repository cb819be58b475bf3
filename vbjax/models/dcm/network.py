"""The neural network of a bilinear DCM, dz/dt = (A + Σₖ uₖBₖ) z + C u (Friston et al. 2003).

A holds the connections between the regions, from a column to a row. B holds their modulation by
each input, and C the inputs' direct drive. A mask says which entries of each are free.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.types import Params
from vbjax.core.validation import as_finite
from vbjax.errors import InputError
from vbjax.models.names import as_names
from vbjax.priors.normal import Normal, moments

Masks: TypeAlias = dict[str, Float[np.ndarray, "..."]]
"""For "A", "B" and "C", an array of that shape with 1 at the free entries and 0 elsewhere."""


class Names(NamedTuple):
    """The names of the regions and of the inputs, in the order of the masks, if they are known."""

    regions: list[str] | None
    conditions: list[str] | None


def as_masks(a: object, b: object, c: object) -> Masks:
    """Check a user's masks. With one input, `b` and `c` may lack their last axis."""
    A = as_finite(a, "a")
    C = as_finite(c, "c")
    if C.ndim == 1:
        C = C[:, None]
    B = np.zeros(A.shape + C.shape[1:]) if b is None else as_finite(b, "b")
    if B.ndim == 2:
        B = B[..., None]

    is_matrix = C.ndim == 2 and C.size > 0
    if not is_matrix or A.shape != (len(C), len(C)) or B.shape != (len(C), *C.shape):
        raise InputError(
            f"The masks disagree: a has shape {A.shape}, b {B.shape} and c {C.shape}. For R "
            "regions and K inputs, give (R, R), (R, R, K) and (R, K)."
        )
    masks = {"A": A, "B": B, "C": C}
    for name, mask in masks.items():
        if not np.isin(mask, (0, 1)).all():
            raise InputError(
                f"{name.lower()} must hold 1 where a connection is free, and 0 elsewhere."
            )
    return masks


def as_network_names(
    regions: Sequence[str] | None, conditions: Sequence[str] | None, masks: Masks
) -> Names:
    """Check that the names, where they are given, are as many as the masks need."""
    names = Names(as_names(regions, "region"), as_names(conditions, "condition"))
    region_count, input_count = masks["C"].shape
    _require_count(names.regions, region_count, "regions")
    _require_count(names.conditions, input_count, "inputs")
    return names


def _require_count(names: list[str] | None, count: int, kind: str) -> None:
    if names is not None and len(names) != count:
        raise InputError(f"The masks have {count} {kind}, but the names are {names}.")


def priors(masks: Masks) -> dict[str, Normal]:
    """Return the default priors of A, B and C. An SD of zero holds an absent connection at zero."""
    return {
        "A": Normal(masks["A"] / 128, masks["A"] / 8),
        "B": Normal(np.zeros(masks["B"].shape), masks["B"]),
        "C": Normal(np.zeros(masks["C"].shape), masks["C"]),
    }


def masked_prior(prior: Normal, name: str, mask: Float[np.ndarray, "..."]) -> Normal:
    """Check a prior, broadcast it to the shape of `mask`, and fix it at zero outside the mask."""
    mean, cov = moments(prior, f"the prior of {name!r}", mask.shape)
    is_diagonal = cov.ndim == 1
    cov_mask = mask.ravel() if is_diagonal else np.outer(mask, mask)
    return Normal(mean * mask, cov=cov * cov_mask)


def connectivity(params: Params, u: Float[Array, " inputs"]) -> Float[Array, "regions regions"]:
    """Return the effective connectivity E = A + Σₖ uₖBₖ under the inputs `u`, in Hz.

    On the diagonal the sum is a log factor on -0.5 Hz, so that a region always inhibits itself.
    """
    E = params["A"] + params["B"] @ u
    is_self = jnp.eye(len(E), dtype=bool)
    return jnp.where(is_self, -jnp.exp(E) / 2, E)


def is_stable(
    draws: Mapping[str, Float[np.ndarray, "draws ..."]], levels: Float[np.ndarray, "levels inputs"]
) -> Bool[np.ndarray, " draws"]:
    """Tell for each draw of the parameters whether activity decays under every input vector.

    It must do so for both integrators: in the equations as they stand, and in their expansion.
    """
    A = draws["A"][:, None]
    modulation = np.einsum("nijk,lk->nlij", draws["B"], levels)
    # Only the self-connections are not linear in the inputs, so only they differ between the two.
    exact_self = -np.exp(A + modulation) / 2
    expanded_self = -np.exp(A) * (1 + modulation) / 2
    is_self = np.eye(A.shape[-1], dtype=bool)
    E = np.where(is_self, np.array([exact_self, expanded_self]), A + modulation)
    growth_rates = np.linalg.eigvals(E).real  # integrators × draws × levels × regions
    return growth_rates.max(axis=(0, 2, 3)) < 0


def connection_labels(regions: list[str], conditions: list[str]) -> dict[str, list[str]]:
    """Return a name for each flattened entry of A, B and C, such as "V1 → V5 by motion"."""
    links = [f"{source} → {target}" for target in regions for source in regions]
    return {
        "A": links,
        "B": [f"{link} by {condition}" for link in links for condition in conditions],
        "C": [f"{condition} → {target}" for target in regions for condition in conditions],
    }
