"""Gaussian noise as a mixture of precisions (Friston et al. 2007, A4.24) or covariances (A4.25).

White noise and known noise are mixtures of one precision component, so all four kinds share this.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.matrices import diagonal_of, stacked
from vbjax.core.records import pytree, static
from vbjax.core.small_linalg import inverse_and_log_det
from vbjax.core.types import AnyArray, ArrayTree, GivenParams, HostArray, Params, Scalar, Shape
from vbjax.core.validation import as_finite
from vbjax.errors import InputError
from vbjax.nonlinear import gaps
from vbjax.nonlinear.noise.base import Noise, NoiseChoice, NoiseDraws, NoiseEstimate
from vbjax.priors.coordinates import Coordinates
from vbjax.results.covariance import cholesky_root


@pytree
class ModelNoise(Noise):
    """Gaussian noise whose precision or covariance is Σ wᵢQᵢ.

    Checkpoints hash the names and the order of the fields.

    Attributes:
        sign: 1 if the weights grow with the precision, and -1 if with the variance.
        reported_name: The name of the weights in `Fit.noise`.
        linear: Whether the weights themselves are fitted, and not their logarithms.
        scaled: Whether the mean of the hyperprior comes from each item's data.
        components: The matrices Qᵢ, or their diagonals if all are diagonal.
        levels, counts: For diagonals, their distinct columns and how often each occurs.
        hyperprior: The prior of the weights or of their logarithms.
    """

    sign: ClassVar[int] = 1
    reported_name: ClassVar[str] = "weights"

    linear: bool = static()
    scaled: bool = static()
    components: Float[HostArray, "k n ..."]
    levels: Float[HostArray, "k levels"] | None
    counts: Float[HostArray, " levels"] | None
    hyperprior: Coordinates

    @classmethod
    def of(
        cls,
        components: list[Float[HostArray, "n ..."]],
        hyperprior: Coordinates,
        *,
        linear: bool,
        scaled: bool,
    ) -> Self:
        """Return the noise with these checked components."""
        stack = stacked(components)
        levels = None
        counts = None
        if stack.ndim == 2:
            levels, counts = _distinct_columns(stack)
        return cls(
            linear=linear,
            scaled=scaled,
            components=stack,
            levels=levels,
            counts=counts,
            hyperprior=hyperprior,
        )

    @property
    def name(self) -> str:
        """The name of the weights among the unconstrained parameters."""
        return "noise_weights" if self.linear else "noise_log_weights"

    @property
    def priors(self) -> dict[str, Coordinates]:
        return {self.name: self.hyperprior}

    @property
    def has_own_prior(self) -> bool:
        return not self.scaled and not self.hyperprior.is_flat

    @property
    def is_dense(self) -> bool:
        """Whether the components are matrices, and not diagonals."""
        return self.components.ndim == 3

    def identity(self) -> ArrayTree:
        return self, self.kind, self.linear, self.scaled

    def components_to_compile(self) -> Float[AnyArray, "k n ..."]:
        """Return the components, in the form that gives the fastest code."""
        return self.components

    def weights(self, u: Float[AnyArray, "..."]) -> Float[AnyArray, " k"]:
        """Return the weights at the unconstrained `u`."""
        return (u if self.linear else jnp.exp(u)).ravel()

    def mixture(self, weights: Float[AnyArray, " k"]) -> Float[Array, "n ..."]:
        """Return Σ wᵢQᵢ, or its diagonal."""
        shape = (-1, 1, 1) if self.is_dense else (-1, 1)
        return jnp.sum(weights.reshape(shape) * self.components, 0)

    def precision(self, weights: Float[AnyArray, " k"]) -> Float[Array, "n ..."]:
        """Return the precision, or its diagonal."""
        mixture = self.mixture(weights)
        return mixture if self.sign > 0 else inverse(mixture)

    def log_det(self, weights: Float[AnyArray, " k"]) -> Scalar:
        """Return the log determinant of the precision."""
        if self.levels is None or self.counts is None:
            _, log_det = inverse_and_log_det(self.mixture(weights))
            return self.sign * log_det
        # Samples that are alike in every component share one logarithm.
        distinct = jnp.sum(weights[:, None] * self.levels, 0)
        return self.sign * jnp.sum(self.counts * jnp.log(distinct))

    def item_means(
        self, y: Float[AnyArray, "*batch n"], present: Bool[AnyArray, "*batch n"] | None
    ) -> Params:
        if not self.scaled:
            return {}
        return {self.name: self.for_variance(gaps.variance(y, present), present)}

    def for_variance(
        self, variance: Float[AnyArray, "*batch"], present: Bool[AnyArray, "*batch n"] | None = None
    ) -> Float[AnyArray, "..."]:
        """Return the unconstrained weights at which each component gives each item's `variance`."""
        xp = namespace(variance, self.components)
        sizes = self._component_sizes() if present is None else self._remaining_sizes(present)
        weights = variance[..., None] ** -self.sign / sizes
        u = weights if self.linear else xp.log(weights)
        return u.reshape(variance.shape + self.hyperprior.mean.shape)

    def estimate(
        self, unconstrained: NoiseEstimate, weight_cov: Float[AnyArray, "*batch k k"] | None
    ) -> NoiseEstimate | None:
        weights = unconstrained.values[self.name]
        sd = unconstrained.sds[self.name]
        xp = namespace(weights)
        if not self.linear:
            weights = xp.exp(weights)
            sd = weights * sd
        if weight_cov is not None:
            sd = xp.sqrt(xp.diagonal(weight_cov, axis1=-2, axis2=-1)).reshape(weights.shape)
        value, sd = self._reported(weights, sd)
        name = self.reported_name
        return NoiseEstimate({name: xp.asarray(value)}, {name: xp.asarray(sd)})

    def draw_parameters(self, given: GivenParams | None, key: Array, count: int) -> NoiseDraws:
        """See `Sampler`. The parameters are each series' weights."""
        name = self.reported_name
        values: AnyArray
        if given is None and not self.scaled:
            values = jax.vmap(self.weights)(self.hyperprior.draw(key, count, "noise"))
        elif isinstance(given, Mapping) and set(given) == {name}:
            label = f"noise[{name!r}]"
            values = self.hyperprior.repeat(as_finite(given[name], label), count, label)
        else:
            raise InputError(f"The noise needs a level to simulate. Give noise={{{name!r}: ...}}.")
        return NoiseDraws(self._weights_of_reported(values).reshape(count, -1), {name: values})

    def draw_randomness(self, key: Array, count: int) -> Float[Array, "count n"]:
        """See `Sampler`. The numbers are standard normal."""
        return jax.random.normal(key, (count, self.components.shape[-1]))

    def observe(
        self,
        curve: Float[Array, "*shape"],
        parameters: Float[Array, " k"],
        randomness: Float[Array, " n"],
    ) -> Float[Array, "*shape"]:
        """See `Sampler`."""
        mixture = self.mixture(parameters)
        cov = mixture if self.sign < 0 else inverse(mixture)
        error = cholesky_root(cov) @ randomness if self.is_dense else jnp.sqrt(cov) * randomness
        return curve + error.reshape(curve.shape)

    def _reported(
        self, weights: Float[AnyArray, "*shape"], sd: Float[AnyArray, "*shape"]
    ) -> tuple[Float[AnyArray, "*shape"], Float[AnyArray, "*shape"]]:
        """The weights and their SDs as `Fit.noise` and `Fit.noise_sd` give them."""
        return weights, sd

    def _weights_of_reported(self, values: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
        """The weights, from values in the form of `Fit.noise`."""
        return values

    def _component_sizes(self) -> Float[AnyArray, " k"]:
        """The mean of the nonzero entries on each component's diagonal."""
        diagonals = [diagonal_of(Q) for Q in self.components]
        sizes = [diagonal.sum() / (diagonal != 0).sum() for diagonal in diagonals]
        return namespace(self.components).stack(sizes)

    def _remaining_sizes(self, present: Bool[AnyArray, "*batch n"]) -> Float[AnyArray, "*batch k"]:
        """The same over each item's remaining samples. A component without any keeps its size."""
        xp = namespace(self.components, present)
        if self.is_dense and self.sign > 0 and len(self.components) == 1:
            diagonals = [_marginal_diagonal(self.components[0], present)]
        else:
            diagonals = [diagonal_of(Q) for Q in self.components]
        totals = xp.stack([xp.where(present, d, 0).sum(-1) for d in diagonals], axis=-1)
        counts = xp.stack([(present & (d != 0)).sum(-1) for d in diagonals], axis=-1)
        return xp.where(counts > 0, totals / xp.maximum(counts, 1), self._component_sizes())


class GaussianChoice(NoiseChoice):
    """A user's choice of Gaussian noise, which is fitted and simulated by one `ModelNoise`."""

    @abstractmethod
    def _set_up(self, shape: Shape, method: str) -> ModelNoise: ...

    def _sampler(self, shape: Shape) -> ModelNoise:
        return self._set_up(shape, "vb")


def inverse(matrix: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Return the inverse of a positive definite matrix, or of a diagonal."""
    if matrix.ndim == 1:
        return 1 / matrix
    inverted, _ = inverse_and_log_det(matrix)
    return inverted


def _marginal_diagonal(
    precision: Float[AnyArray, "n n"], present: Bool[AnyArray, "*batch n"]
) -> Float[AnyArray, "*batch n"]:
    """The diagonal of the precision that each item's remaining samples have on their own."""
    xp = namespace(precision, present)
    cov = xp.linalg.inv(precision)

    def of_one_item(kept: Bool[AnyArray, " n"]) -> Float[AnyArray, " n"]:
        padded = xp.where(xp.outer(kept, kept), cov, xp.eye(len(cov)))
        return xp.linalg.inv(padded).diagonal()

    return xp.vectorize(of_one_item, signature="(n)->(n)")(present)


def _distinct_columns(
    diagonals: Float[HostArray, "k n"],
) -> tuple[Float[HostArray, "k levels"], Float[np.ndarray, " levels"]]:
    """The distinct columns, and how often each occurs. Traced columns all count as distinct."""
    samples = diagonals.shape[1]
    if is_tracer(diagonals):
        return diagonals, np.ones(samples)
    ordered = diagonals[:, np.lexsort(diagonals)]
    firsts = np.flatnonzero(np.append(True, np.diff(ordered).any(0)))
    return ordered[:, firsts], np.diff(firsts, append=samples).astype(float)
