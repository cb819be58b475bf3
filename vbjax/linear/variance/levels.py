"""The levels of a hierarchy, and how they unfold into independent errors.

Putting each level into the one below gives y = ε₁ + X₁ε₂ + X₁X₂ε₃ + ..., with the top level's
parameters as the last term (Friston et al. 2007, A4.32). Each level's parameters are such a sum
too. So an error is described by its covariance, and by the matrices that carry it to the data and
to the levels below it.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.matrices import as_components, as_semidefinite, multiply, stacked
from vbjax.errors import InputError
from vbjax.linear.design import as_design
from vbjax.priors.normal import Normal, moments

Map: TypeAlias = Float[np.ndarray, "_ _"] | None
"""A matrix, or None for the identity, which may be too large to form."""

Maps: TypeAlias = dict[str, Map]
"""The maps that carry one vector to the data ("y") and to the levels ("level1" and so on)."""


@dataclass(frozen=True)
class Level:
    """One level of `vbjax.fit_hierarchy`: θ_below = Xθ + ε.

    Below the first level are the data. cov(ε) is `known` plus the `components` times their unknown
    weights. The values are checked when the hierarchy is fitted.

    Args:
        X: The design, with a row for each entry of the level below. With None, that level shrinks
            to zero. Only the last level may have None, and only if it is not the first.
        components: The covariance components of ε, each a matrix or a diagonal.
        known: The part of cov(ε) that is known, as a matrix or a diagonal.

    References:
        Friston et al. (2007), A4.32.

    Examples:
        Two subjects with three scans each vary around the mean of their group.

        >>> import numpy as np
        >>> import vbjax as vb
        >>> scans = vb.Level(np.repeat(np.eye(2), 3, axis=0), components=[np.ones(6)])
        >>> subjects = vb.Level(np.ones((2, 1)), components=[np.ones(2)])
        >>> scans.X.shape, subjects.X.shape
        ((6, 2), (2, 1))
    """

    X: ArrayLike | None
    components: Sequence[ArrayLike] | ArrayLike = ()
    _: KW_ONLY
    known: ArrayLike | None = None


class LevelError(NamedTuple):
    """The error ε of one level: the parts of its covariance, and where it is carried."""

    components: list[Float[np.ndarray, "n ..."]]
    known: Float[np.ndarray, "n ..."]
    maps: Maps

    def covariance(self, weights: Float[np.ndarray, " components"]) -> Float[np.ndarray, "n ..."]:
        """Return the covariance, or its diagonal, under these weights of the components."""
        return np.tensordot(np.append(weights, 1), stacked([*self.components, self.known]), 1)


class Unfolded(NamedTuple):
    """A hierarchy as a sum of independent terms.

    Attributes:
        first_design: The first level's X.
        errors: From the data upward. A prior on the top level counts as the last.
        flat: The maps of the parameters that have a flat prior. If there are none, these have no
            columns.
        prior_means: Those of the data and of each level.
        labels: The names of the parameters, for each level whose design has names.
    """

    first_design: Float[np.ndarray, "scans _"]
    errors: list[LevelError]
    flat: Maps
    prior_means: dict[str, Float[np.ndarray, " _"]]
    labels: dict[str, list[str]]

    @property
    def flat_design(self) -> Float[np.ndarray, "scans flat"]:
        """The matrix that carries the parameters with a flat prior to the data."""
        matrix = self.flat["y"]
        assert matrix is not None, "the first level has a design"
        return matrix


def unfold(levels: Sequence[Level], prior: Normal | None) -> Unfolded:
    """Check the levels, and multiply out their designs (A4.32)."""
    _check_list(levels)
    first_design, _ = as_design(levels[0].X)
    errors = []
    labels = {}
    # Going upward, `size` and `maps` describe the highest vector so far. At first it is the data.
    size = len(first_design)
    maps: Maps = {"y": None}
    sizes = {"y": size}
    for i, level in enumerate(levels):
        errors.append(_read_error(level, f"levels[{i}]", size, maps))
        if level.X is None:
            break
        X, names = _read_design(level, f"levels[{i}]", size)
        level_name = f"level{i + 1}"
        maps = {name: carry(matrix, X) for name, matrix in maps.items()}
        maps[level_name] = None
        size = X.shape[1]
        sizes[level_name] = size
        if names:
            labels[level_name] = names

    top_has_parameters = levels[-1].X is not None
    top_mean = np.zeros(size)
    flat: Maps = {name: np.zeros((rows, 0)) for name, rows in sizes.items()}
    if prior is not None:
        if not top_has_parameters:
            raise InputError(
                "The top level has no X, so prior applies to nothing. Drop one of them."
            )
        top_mean, top_cov = moments(prior, "prior", (size,))
        errors.append(LevelError(components=[], known=top_cov, maps=maps))
    elif top_has_parameters:
        flat = maps
    prior_means = {name: carry(matrix, top_mean) for name, matrix in maps.items()}
    return Unfolded(first_design, errors, flat, prior_means, labels)


def _check_list(levels: Sequence[Level]) -> None:
    """Refuse anything but a list of levels, in which those that need a design have one."""
    is_list = isinstance(levels, list | tuple)
    if is_list and levels and all(isinstance(level, Level) for level in levels):
        need_design = [levels[0], *levels[:-1]]
        if all(level.X is not None for level in need_design):
            return
    raise InputError("levels is a list of vbjax.Level. Only the last, above the first, may lack X.")


def _read_error(level: Level, name: str, size: int, maps: Maps) -> LevelError:
    components = as_components(level.components, f"{name}.components", size)
    if level.known is None:
        return LevelError(components, np.zeros(size), maps)
    return LevelError(components, as_semidefinite(level.known, f"{name}.known", size), maps)


def _read_design(
    level: Level, name: str, size: int
) -> tuple[Float[np.ndarray, "size parameters"], list[str] | None]:
    X, names = as_design(level.X, f"{name}.X")
    if len(X) != size:
        raise InputError(
            f"{name}.X has shape {X.shape}, but the level below has {size} parameters. "
            "Give it a row for each."
        )
    return X, names


def carry(matrix: Map, values: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "m ..."]:
    """Return `matrix @ values`, where None is the identity."""
    return values if matrix is None else matrix @ values


def sandwich(
    left: Map, middle: Float[np.ndarray, "n ..."], right: Map
) -> Float[np.ndarray, "m ..."]:
    """Return `left` `middle` `right`ᵀ for a symmetric `middle`, which may be a diagonal.

    Between two identities, a diagonal stays a diagonal.
    """
    if right is not None:
        return carry(left, multiply(middle, right.T))
    if left is not None:
        return multiply(middle, left.T).T
    return middle
