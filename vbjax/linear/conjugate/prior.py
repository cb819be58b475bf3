"""The normal-gamma distribution, which is the conjugate GLM's prior and its posterior."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.matrices import as_semidefinite, low_rank_root
from vbjax.core.types import Shape
from vbjax.core.validation import as_finite
from vbjax.errors import InputError


@dataclass(frozen=True, eq=False)
class NormalGamma:
    """β | τ ~ N(`mean`, (τ `precision`)⁻¹), and the noise precision τ ~ Gamma(`shape`, `rate`).

    This is the prior of `vbjax.conjugate_glm`, which checks the values, and also its posterior.

    Args:
        mean: A number, one for each regressor, or voxels by regressors as in a posterior.
        precision: A matrix, its diagonal, or a number that multiplies the identity.
        shape: A number. It may be as low as minus half the number of regressors.
        rate: A number of zero or more, or one for each voxel as in a posterior.

    References:
        Soch and Allefeld (2018).

    Examples:
        Each scan adds a half to the shape.

        >>> import numpy as np
        >>> import vbjax as vb
        >>> prior = vb.NormalGamma(mean=0, precision=1, shape=1, rate=1)
        >>> print(vb.conjugate_glm([1.0, 2.0, 5.0], np.ones(3), prior=prior).posterior.shape)
        2.5
    """

    mean: ArrayLike
    precision: ArrayLike
    shape: ArrayLike
    rate: ArrayLike


class CheckedPrior(NamedTuple):
    """A `NormalGamma` with a mean and a rate for each voxel, and a `root` of its precision."""

    mean: Float[np.ndarray, "voxels regressors"]
    precision: Float[np.ndarray, "regressors ..."]
    root: Float[np.ndarray, "regressors rank"]
    shape: float
    rate: Float[np.ndarray, " voxels"]

    @property
    def flat_directions(self) -> int:
        """The number of directions of β in which the prior is flat."""
        regressors, rank = self.root.shape
        return regressors - rank

    @property
    def is_proper(self) -> bool:
        """Whether the prior integrates to one, without which there is no evidence."""
        return bool(self.flat_directions == 0 and self.shape > 0 and self.rate.all())


def check_prior(prior: object, regressors: int, voxels: int) -> CheckedPrior:
    """Check a user's prior. None stands for zero precision, shape and rate."""
    if prior is None:
        prior = NormalGamma(mean=0, precision=0, shape=0, rate=0)
    if not isinstance(prior, NormalGamma):
        raise InputError(f"prior must be a vbjax.NormalGamma, not {type(prior).__name__}.")
    mean = _as_shaped(prior.mean, "mean", [(), (regressors,), (voxels, regressors)])
    shape = _as_shaped(prior.shape, "shape", [()])
    rate = _as_shaped(prior.rate, "rate", [(), (voxels,)])
    # A shape of -regressors / 2 is allowed, since it gives the classical t and F tests.
    if (rate < 0).any() or shape < -regressors / 2:
        raise InputError("The prior's shape or rate is negative. Give zero or more.")
    precision = as_finite(prior.precision, "The prior's precision")
    if precision.ndim == 0:
        precision = np.full(regressors, precision)
    precision = as_semidefinite(precision, "The prior's precision", regressors)
    return CheckedPrior(
        mean=np.broadcast_to(mean, (voxels, regressors)),
        precision=precision,
        root=low_rank_root(precision),
        shape=float(shape),
        rate=np.broadcast_to(rate, voxels),
    )


def _as_shaped(value: ArrayLike, name: str, shapes: list[Shape]) -> Float[np.ndarray, "..."]:
    """Return a field of the prior as a finite array, if it has one of these shapes."""
    array = as_finite(value, f"The prior's {name}")
    if array.shape not in shapes:
        raise InputError(f"The prior's {name} has shape {array.shape}. Give one of {shapes}.")
    return array
