"""The posterior of each level of a hierarchy, once the weights are known.

The equations are A4.37 and A4.40 of Friston et al. (2007), in the notation of `likelihood.py`. One
formula serves both forms. A level depends on the coefficients b through its loadings. In the
covariance form it also has a covariance K with the noise ε, which holds the upper levels' errors.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from vbjax.core import runtime
from vbjax.core.matrices import dense, diagonal_of, multiply
from vbjax.core.records import record, shared, static
from vbjax.core.types import Shape
from vbjax.linear.variance.forms import Form
from vbjax.linear.variance.levels import Maps, sandwich
from vbjax.linear.variance.likelihood import condition
from vbjax.tracing.jit import compiled

Term: TypeAlias = tuple[Maps, Float[np.ndarray, "_ ..."]]
"""A matrix or diagonal M, after the maps A that carry it to the levels as A M Aᵀ.

Saved fits hold these as plain pairs.
"""


@record
class LevelCovariance:
    """The covariance of all levels, as a sum of terms.

    No matrix as large as a level is formed until it is asked for.

    Attributes:
        terms: A term adds to the covariance of two levels if it has a map to each.
        columns: The shape of the data's columns, which all have this covariance.
    """

    terms: tuple[Term, ...] = shared()
    columns: Shape = static()

    def between(self, first: str, second: str) -> Float[np.ndarray, "*columns first second"]:
        """Return the covariance of two levels, for each column of the data."""
        parts = (
            dense(sandwich(maps[first], middle, maps[second]))
            for maps, middle in self.terms
            if first in maps and second in maps
        )
        total = np.asarray(sum(parts))
        return np.broadcast_to(total, self.columns + total.shape)

    def sd(self, name: str) -> Float[np.ndarray, "*columns parameters"]:
        """Return one level's standard deviations, for each column of the data."""
        variance = np.zeros(())
        for maps, middle in self.terms:
            if name not in maps:
                continue
            matrix = maps[name]
            if matrix is None:
                variance = variance + diagonal_of(middle)
            else:
                variance = variance + np.sum(matrix.T * multiply(middle, matrix.T), axis=0)
        # One term is subtracted, so rounding can leave a variance just below zero.
        sd = np.sqrt(np.maximum(variance, 0))
        return np.tile(sd, (*self.columns, 1))


class LevelPosterior(NamedTuple):
    """The posterior of all levels.

    Attributes:
        shifts: Each level's posterior mean less its prior mean.
        terms: Those of the `LevelCovariance`.
        effective_parameters: MacKay's γ.
    """

    shifts: dict[str, Float[np.ndarray, "_ realisations"]]
    terms: tuple[Term, ...]
    effective_parameters: Float[np.ndarray, ""]


def level_posterior(
    form: Form, weights: Float[np.ndarray, " weights"], Y: Float[np.ndarray, "scans realisations"]
) -> LevelPosterior:
    """Return the posterior under these weights, for data `Y` less their prior mean."""
    with runtime.precision():
        given = compiled(condition)(weights, form.model)
        P = np.asarray(given.precision)
        Z = np.asarray(given.design)
        T = np.asarray(given.covariance)
    PY = multiply(P, Y)
    PZ = multiply(P, Z)
    coefficients = T @ (Z.T @ PY)
    (_, first_covariance), *upper_terms = _noise_terms(form, weights)

    # With the loadings L and the gain G = L - K P Z, a level has the mean G b + K P y. Its
    # covariance is G T Gᵀ - K P Kᵀ, plus what it has from the errors within ε.
    shifts = {}
    gains: Maps = {}
    with_noise: Maps = {}
    for name, loading in form.loadings.items():
        if name == "y":
            continue
        parts = [sandwich(maps[name], cov, maps["y"]) for maps, cov in upper_terms if name in maps]
        if parts:
            K = np.sum(parts, axis=0)
            gain = loading - K @ PZ
            shifts[name] = K @ PY + gain @ coefficients
            with_noise[name] = K
        else:
            gain = loading
            shifts[name] = gain @ coefficients
        gains[name] = gain
    return LevelPosterior(
        shifts=shifts,
        terms=((gains, T), (with_noise, -P), *upper_terms),
        effective_parameters=_effective_parameters(first_covariance, P, PZ, T),
    )


def _noise_terms(form: Form, weights: Float[np.ndarray, " weights"]) -> list[Term]:
    """Return the maps and the covariance of each error within ε, whose weights come first."""
    terms = []
    start = 0
    for error in form.noise_errors:
        stop = start + len(error.components)
        terms.append((error.maps, error.covariance(weights[start:stop])))
        start = stop
    return terms


def _effective_parameters(
    C: Float[np.ndarray, "scans ..."],
    P: Float[np.ndarray, "scans ..."],
    PZ: Float[np.ndarray, "scans coefficients"],
    T: Float[np.ndarray, "coefficients coefficients"],
) -> Float[np.ndarray, ""]:
    """Return γ = scans - tr(P̃C), where C is the covariance of the first level's error."""
    # A diagonal C meets only the diagonal of P.
    trace_of_PC = np.sum(diagonal_of(P) * C) if C.ndim == 1 else np.sum(P * C)
    through_coefficients = np.sum(T * sandwich(PZ.T, C, PZ.T))
    return np.asarray(len(C) - trace_of_PC + through_coefficients)
