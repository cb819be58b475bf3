"""State a hierarchy as a `MixedModel`, in the augmented or in the covariance form.

The two differ in where the errors above the first level go (Friston et al. 2007). The augmented
form (A4.34) makes them random effects, and inverts matrices as large as the parameters. The
covariance form (A4.36) adds them to the covariance of the data, and inverts matrices as large as
the scans.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vbjax.core.matrices import diagonal_of, low_rank_root, stacked
from vbjax.linear.design import Basis
from vbjax.linear.identifiability import refuse_singular_sum
from vbjax.linear.variance.levels import LevelError, Unfolded, carry, sandwich
from vbjax.linear.variance.likelihood import MixedModel, compress

FORMS = ("auto", "augmented", "covariance")


class Form(NamedTuple):
    """A hierarchy as a mixed model, with what is needed to get back to its levels.

    Attributes:
        model: The mixed model, y = Zb + ε.
        noise_errors: The errors that make up ε. The first level's is always among them.
        loadings: The matrices that carry the coefficients b to the data and to each level.
    """

    model: MixedModel[np.ndarray]
    noise_errors: list[LevelError]
    loadings: dict[str, Float[np.ndarray, "_ coefficients"]]


class _Effects(NamedTuple):
    """Errors as independent random effects. The fields are those of `Form` and `MixedModel`."""

    loadings: dict[str, Float[np.ndarray, "_ coefficients"]]
    membership: Float[np.ndarray, "effect_weights effects"]
    known_variances: Float[np.ndarray, " effects"]


def smaller_form(errors: list[LevelError], basis: Basis) -> str:
    """Return the name of the form that inverts the smaller matrices."""
    first, *upper = errors
    # The augmented form inverts the first level's covariance, so each scan needs some variance.
    every_scan_varies = np.any(_variances(first), axis=0).all()
    coefficients = basis.rank + sum(np.count_nonzero(_variances(error)) for error in upper)
    scans = len(basis.columns)
    return "augmented" if every_scan_varies and coefficients < scans else "covariance"


def _variances(error: LevelError) -> Float[np.ndarray, "parts n"]:
    """Return the diagonal of each part of an error's covariance."""
    return np.array([diagonal_of(Q) for Q in (*error.components, error.known)])


def make_form(
    name: str, hierarchy: Unfolded, basis: Basis, Y: Float[np.ndarray, "scans realisations"]
) -> Form:
    """Return the form of this `name`, for data `Y` less their prior mean.

    `basis` is that of the parameters with a flat prior.
    """
    noise_count = 1 if name == "augmented" else len(hierarchy.errors)
    noise_errors = hierarchy.errors[:noise_count]
    fixed_loadings = {key: carry(matrix, basis.to_beta) for key, matrix in hierarchy.flat.items()}
    effects = _as_effects(hierarchy.errors[noise_count:], fixed_loadings)
    effect_count = len(effects.known_variances)
    components, known = _as_noise(noise_errors)
    model = MixedModel(
        components=components,
        known=known,
        effects=effects.loadings["y"][:, :effect_count],
        membership=effects.membership,
        known_variances=effects.known_variances,
        fixed=basis.columns,
        data=compress(Y, basis.columns),
        realisations=float(Y.shape[1]),
    )
    return Form(model, noise_errors, effects.loadings)


def _as_noise(
    errors: list[LevelError],
) -> tuple[Float[np.ndarray, "components scans ..."], Float[np.ndarray, "scans ..."]]:
    """Return the components and the known covariance that these errors give the data (A4.36)."""
    components = []
    known = []
    for error in errors:
        to_data = error.maps["y"]
        components += [sandwich(to_data, Q, to_data) for Q in error.components]
        known.append(sandwich(to_data, error.known, to_data))
    # One stack makes them all diagonals or all matrices.
    parts = stacked(components + known)
    refuse_singular_sum(parts, "The data's covariance")
    return parts[: len(components)], parts[len(components) :].sum(axis=0)


def _as_effects(
    errors: list[LevelError], fixed_loadings: dict[str, Float[np.ndarray, "_ fixed"]]
) -> _Effects:
    """Return these errors as independent effects, with the fixed effects after them (A4.34).

    A covariance w R Rᵀ is that of independent effects with the variance w and the columns R.
    """
    weighted = [(error.maps, low_rank_root(Q)) for error in errors for Q in error.components]
    known = [(error.maps, low_rank_root(error.known)) for error in errors]
    parts = weighted + known

    loadings = {}
    for name, of_fixed in fixed_loadings.items():
        blocks = []
        for maps, root in parts:
            if name in maps:
                blocks.append(carry(maps[name], root))
            else:
                # An error does not act on the levels above it.
                blocks.append(np.zeros((len(of_fixed), root.shape[1])))
        loadings[name] = np.hstack([*blocks, of_fixed])

    widths = np.array([root.shape[1] for _, root in parts], int)
    part_of_effect = np.repeat(np.arange(len(parts)), widths)
    belongs = part_of_effect == np.arange(len(weighted))[:, None]
    is_known = part_of_effect >= len(weighted)
    # The root of a known covariance holds its scale, so those effects have a variance of 1.
    return _Effects(loadings, belongs.astype(float), known_variances=is_known.astype(float))
