"""Gaussian noise as a mixture of precisions (Friston et al. 2007, A4.24) or covariances (A4.25)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.matrices import as_components, diagonal_of, stacked, whitener
from vbjax.core.records import pytree, static
from vbjax.core.small_linalg import inverse_and_log_det
from vbjax.core.validation import as_finite
from vbjax.errors import InputError, unknown_name
from vbjax.priors.families import Coordinates, Flat, coordinates
from vbjax.priors.normal import Normal, moments

DEFAULT_SD = 8.0
"""The SD of the default hyperprior on a log weight, around what the data's variance suggests."""


@dataclass(frozen=True, eq=False)
class _Mixture:
    components: Any
    prior: Normal | Flat | None = None
    _: KW_ONLY
    weights: str = "log"

    def __post_init__(self) -> None:
        if self.weights not in ("log", "linear"):
            raise unknown_name("kind of weights", self.weights, ("log", "linear"))
        if not isinstance(self.prior, Normal | Flat | None):
            raise InputError(
                f"The prior of the noise must be a Normal or Flat, not {self.prior!r}."
            )


class Precisions(_Mixture):
    """Noise with the precision Σ wᵢQᵢ. A component is a matrix over the flattened y, or a diagonal.

    `prior` is on the log weights, and by default weak and scaled to the data. With
    `weights="linear"` it is on the weights themselves, and flat by default.
    """


class Covariances(_Mixture):
    """Noise with the covariance Σ wᵢQᵢ. The arguments are those of `Precisions`."""


@pytree
class ModelNoise:
    """The noise of one shape of y. `kind` is "white", "known", "precisions" or "covariances".

    For diagonals, `levels` holds their distinct columns and `counts` how often each occurs. The
    hyperprior is `scaled` if its mean comes from each item's data.
    """

    kind: str = static()
    linear: bool = static()
    scaled: bool = static()
    components: Any
    levels: Any
    counts: Any
    hyperprior: Coordinates

    @property
    def name(self) -> str:
        """The name of the noise parameters among the unconstrained ones."""
        if self.kind == "white":
            return "noise_log_precision"
        return "noise_weights" if self.linear else "noise_log_weights"

    @property
    def sign(self) -> int:
        """1 if the weights grow with the precision, -1 if with the variance."""
        return -1 if self.kind == "covariances" else 1

    def weights(self, u: Any) -> Any:
        """The weights at the unconstrained `u`."""
        return (u if self.linear else jnp.exp(u)).ravel()

    def log_det(self, weights: Any) -> Any:
        """The log determinant of the precision."""
        if self.components.ndim == 3:
            return self.sign * inverse_and_log_det(self.mixture(weights))[1]
        return self.sign * jnp.sum(
            self.counts * jnp.log(jnp.sum(weights[:, None] * self.levels, 0))
        )

    def mixture(self, weights: Any) -> Any:
        """Σ wᵢQᵢ, or its diagonal."""
        return jnp.sum(weights.reshape(-1, *[1] * (self.components.ndim - 1)) * self.components, 0)

    def precision(self, weights: Any) -> Any:
        """The precision, or its diagonal."""
        return self.mixture(weights) if self.sign > 0 else inverse(self.mixture(weights))

    @property
    def has_own_prior(self) -> bool:
        """Whether the level is known or has the user's prior, and so needs no residuals."""
        return not self.scaled and self.hyperprior.whitener is not None

    @property
    def sizes(self) -> Any:
        """The mean of the nonzero entries on each component's diagonal."""
        return namespace(self.components).stack(
            [diagonal_of(Q).sum() / (diagonal_of(Q) != 0).sum() for Q in self.components]
        )

    def guess(self, variance: Any, sizes: Any = None) -> Any:
        """The unconstrained weights that would give the noise this `variance`, for each item.

        Items with gaps have `sizes` of their own.
        """
        xp = namespace(variance, self.components)
        weights = variance[..., None] ** -self.sign / (self.sizes if sizes is None else sizes)
        return (weights if self.linear else xp.log(weights)).reshape(
            variance.shape + self.hyperprior.mean.shape
        )


def inverse(matrix: Any) -> Any:
    """The inverse of a positive definite matrix, or of a diagonal."""
    return 1 / matrix if matrix.ndim == 1 else inverse_and_log_det(matrix)[0]


def resolve_noise(noise: Any, shape: tuple[int, ...], method: str) -> ModelNoise:
    """Check a model's `noise` for data of this `shape`."""
    size, linear, scaled = int(np.prod(shape)), False, False
    if isinstance(noise, Normal):
        mean, cov = moments(noise, "the known noise", shape)
        if not is_tracer(mean) and mean.any():
            raise InputError("Known noise has a mean of zero. Add its mean to the prediction.")
        if not is_tracer(cov):
            whitener(cov, "The known noise")
        kind, components = "known", [1 / cov if cov.ndim == 1 else namespace(cov).linalg.inv(cov)]
        hyperprior = coordinates(Normal([0.0], 0.0), "")
    else:
        kind = "white" if noise is None else type(noise).__name__.lower()
        noise = Precisions([np.ones(size)]) if noise is None else noise
        if method == "em" and isinstance(noise.prior, Normal):
            raise InputError("method='em' has no hyperprior. Drop the noise's prior, or use 'vb'.")
        components = _components(noise.components, shape)
        linear, scaled = noise.weights == "linear", noise.prior is None
        default = Flat(0.0) if linear or method == "em" else Normal(0.0, DEFAULT_SD)
        own = () if kind == "white" else (len(components),)
        hyperprior = coordinates(noise.prior or default, "the noise's prior", own)
    whole = stacked(components)
    levels, counts = (whole, np.ones(size)) if whole.ndim == 2 else (None, None)
    if whole.ndim == 2 and not is_tracer(whole):
        levels, counts = _distinct_columns(whole)
    return ModelNoise(
        kind=kind,
        linear=linear,
        scaled=scaled,
        components=whole,
        levels=levels,
        counts=counts,
        hyperprior=hyperprior,
    )


def _components(given: Any, shape: tuple[int, ...]) -> list[Any]:
    if isinstance(given, list | tuple):
        arrays = [as_finite(Q, f"The noise's components[{i}]") for i, Q in enumerate(given)]
        given = [Q.ravel() if Q.shape == shape else Q for Q in arrays]
    components = as_components(given, "The noise's components", int(np.prod(shape)))
    if not components:
        raise InputError("The noise has no components. Give at least one.")
    if not is_tracer(components):
        whitener(
            stacked([Q / Q.max() for Q in components]).sum(0), "The sum of the noise's components"
        )
    return components


def _distinct_columns(diagonals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered = diagonals[:, np.lexsort(diagonals)]
    firsts = np.flatnonzero(np.append(True, np.diff(ordered).any(0)))
    return ordered[:, firsts], 1.0 * np.diff(firsts, append=diagonals.shape[1])
