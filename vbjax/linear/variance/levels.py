"""The levels of a hierarchy, unfolded into independent errors that each reach the data."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from vbjax.core.matrices import as_components, as_semidefinite, dense, multiply, stacked
from vbjax.core.records import record, shared, static
from vbjax.errors import InputError
from vbjax.linear.design import as_design
from vbjax.priors.normal import Normal, moments

Maps = dict[str, Any]
"""Matrices that carry something to the data ("y") and to levels. None is the identity."""


@dataclass(frozen=True)
class Level:
    """One level, θ_below = Xθ + ε. With `X=None`, the level below shrinks to zero.

    cov(ε) is `known`, if given, plus the `components` times their unknown weights. Each is a
    matrix or a diagonal.
    """

    X: Any
    components: Any = ()
    _: KW_ONLY
    known: Any = None


class Error(NamedTuple):
    """One level's error."""

    components: list[np.ndarray]
    known: np.ndarray
    maps: Maps

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """The covariance, or its diagonal, under these weights of the components."""
        return np.tensordot(np.append(weights, 1), stacked([*self.components, self.known]), 1)


class Unfolded(NamedTuple):
    """The errors from the data upward, the maps of the flat parameters, and the prior means."""

    errors: list[Error]
    flat: Maps
    centres: dict[str, np.ndarray]
    labels: dict[str, list[str]]


def unfold(levels: Sequence[Level], prior: Normal | None) -> Unfolded:
    """Check the levels, and multiply out their designs (Friston et al. 2007, A4.32)."""
    listed = isinstance(levels, list | tuple) and all(isinstance(level, Level) for level in levels)
    if not listed or not levels or any(level.X is None for level in [levels[0], *levels[:-1]]):
        raise InputError(
            "levels is a list of vbjax.Level. Only the last, above the first, may lack X."
        )
    maps: Maps = {"y": None}
    labels: dict[str, list[str]] = {}
    errors, size = [], len(as_design(levels[0].X)[0])
    sizes = {"y": size}
    for i, level in enumerate(levels):
        name = f"levels[{i}]"
        components = as_components(level.components, f"{name}.components", size)
        known = (
            np.zeros(size)
            if level.known is None
            else as_semidefinite(level.known, f"{name}.known", size)
        )
        errors.append(Error(components, known, maps))
        if level.X is not None:
            X, names = as_design(level.X, f"{name}.X")
            if len(X) != size:
                raise InputError(
                    f"{name}.X has shape {X.shape}, but the level below has {size} parameters. "
                    "Give it a row for each."
                )
            maps = {key: carry(matrix, X) for key, matrix in maps.items()} | {f"level{i + 1}": None}
            sizes[f"level{i + 1}"] = size = X.shape[1]
            labels |= {f"level{i + 1}": names} if names else {}

    mean, flat = np.zeros(size), {key: np.zeros((count, 0)) for key, count in sizes.items()}
    if prior is not None:
        if levels[-1].X is None:
            raise InputError(
                "The top level has no X, so prior applies to nothing. Drop one of them."
            )
        mean, cov = moments(prior, "prior", (size,))
        errors.append(Error([], cov, maps))
    elif levels[-1].X is not None:
        flat = maps
    return Unfolded(
        errors, flat, {key: carry(matrix, mean) for key, matrix in maps.items()}, labels
    )


def carry(matrix: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """Apply one of the `Maps`."""
    return values if matrix is None else matrix @ values


def sandwich(left: np.ndarray | None, middle: np.ndarray, right: np.ndarray | None) -> np.ndarray:
    """`left` `middle` `right`ᵀ, for two of the `Maps` and a matrix or diagonal."""
    if right is None:
        return middle if left is None else multiply(middle, left.T).T
    return carry(left, multiply(middle, right.T))


@record
class LevelCovariance:
    """A sum of terms A M Bᵀ, so that no matrix as large as a level is formed until asked for."""

    terms: tuple[tuple[Maps, np.ndarray], ...] = shared()
    columns: tuple[int, ...] = static()

    def between(self, first: str, second: str) -> np.ndarray:
        both = [(maps, middle) for maps, middle in self.terms if first in maps and second in maps]
        total: Any = sum(
            dense(sandwich(maps[first], middle, maps[second])) for maps, middle in both
        )
        return np.broadcast_to(total, self.columns + total.shape)

    def sd(self, name: str) -> np.ndarray:
        """One level's standard deviations, for each column of the data."""
        variance: Any = 0
        for maps, middle in self.terms:
            if name in maps and maps[name] is None:
                variance = variance + (middle if middle.ndim == 1 else np.diagonal(middle))
            elif name in maps:
                variance = variance + np.sum(maps[name].T * multiply(middle, maps[name].T), axis=0)
        return np.tile(np.sqrt(np.maximum(variance, 0)), (*self.columns, 1))
