"""One voxel of the GLM as a problem for the loop.

The data come scaled to residuals of unit variance, and δ is the coefficients' distance from least
squares, in the basis of the design. The point methods eliminate δ in closed form (Friston et al.
2007, A4.28), which leaves only the noise to search for. VB keeps both blocks.

In each problem's `args`, the item is a `Voxel`, and what is shared is a `GlmShared`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.small_linalg import inner, inverse_and_log_det, times
from vbjax.core.types import AnyArray, Scalar
from vbjax.engine.derivatives import Quadratic
from vbjax.engine.problem import Args, Parts
from vbjax.engine.speedups.separable_energy import Separation, single_summary
from vbjax.linear.noise.base import GlmNoise
from vbjax.linear.noise.quantities import LOG_2PI, Gram, Statistics


class DeltaPrior(NamedTuple):
    """A voxel's prior on δ. The basis of the design makes its precision diagonal."""

    mean: Float[AnyArray, "*voxels rank"]
    precision: Float[AnyArray, "*voxels rank"]


class Voxel(NamedTuple):
    """A voxel's statistics, its prior unless that is flat, and for VB its hyperprior's mean."""

    statistics: Statistics
    prior: DeltaPrior | None = None
    hyperprior_mean: Float[AnyArray, "*voxels k"] | None = None


class GlmShared(NamedTuple):
    """What all voxels share.

    Attributes:
        noise: The noise model.
        to_beta: The map from the basis of the design to β.
        hyperprior_precision: For VB, the precision of the hyperprior.
        hyperprior_log_det: For VB, the log determinant of its covariance.
    """

    noise: GlmNoise
    to_beta: Float[AnyArray, "regressors rank"]
    hyperprior_precision: Float[AnyArray, "k k"] | None = None
    hyperprior_log_det: float | Scalar | None = None


class Deviance(NamedTuple):
    """The terms of -2F that depend on the noise. The rest is ln 2π for each dimension."""

    misfit: Float[AnyArray, ""]
    log_det: Float[AnyArray, ""]


class DeltaPosterior(NamedTuple):
    """The Gaussian of δ at given noise. `log_det` is that of its precision."""

    mean: Float[Array, " rank"]
    covariance: Float[Array, "rank rank"]
    log_det: Scalar


@dataclass(frozen=True)
class Collapsed:
    """EM, ReML or ML, with δ eliminated.

    ReML and ML search over the shape of the noise, and get its scale in closed form. A prior on δ
    rules that out, so EM searches over the log scale followed by the shape.
    """

    method: str
    sizes: tuple[int, ...]
    points = (True,)

    @property
    def searches_scale(self) -> bool:
        """Whether the first coordinate of the search is the log scale."""
        return self.method == "em"

    def expand(self, parts: Parts, args: Args) -> None:
        return None

    def energy(self, parts: Parts, args: Args, expansion: None = None) -> Scalar:
        """The free energy at a point of the search, less a constant."""
        (point,) = parts
        noise = args.shared.noise
        shape = self._shape(point)
        anchor = 0
        if len(shape) > 2:
            # Three or more weights have a shape whose length is arbitrary. This term fixes it.
            anchor = -((jnp.sum(shape) - 1) ** 2) * noise.scans
        if self.searches_scale:
            misfit, log_det = self.deviance(self.parameters(point, args), args)
            return jnp.asarray(anchor - (misfit + log_det) / 2)
        misfit, log_det = self.deviance(noise.from_shape(shape), args)
        return anchor - (self.dimensions(args) * jnp.log(misfit) + log_det) / 2

    def separation(self, args: Args) -> Separation | None:
        """The energy as a single summary of `separable_energy`, by any fast path of the noise."""
        separation = self._by_autodiff(args)
        if self.searches_scale:
            return separation
        profile = args.shared.noise.fast_profile(args.item.statistics, self.method == "reml")
        if profile is None:
            return separation
        return separation._replace(quadratics=lambda shape: [profile(shape)])

    def dimensions(self, args: Args) -> float | Scalar:
        """The number of dimensions in which the data have a density."""
        if self.method == "reml":
            rank = args.shared.to_beta.shape[1]
            return args.shared.noise.scans - rank
        return args.shared.noise.scans

    def deviance(self, parameters: Float[AnyArray, " k"], args: Args) -> Deviance:
        """The misfit at the best δ, and the log determinant, under these noise parameters."""
        noise = args.shared.noise
        voxel = args.item
        if self.method == "em":
            gram = noise.gram(parameters, voxel.statistics)
            posterior = delta_posterior(gram, voxel.prior)
            misfit = _misfit(gram, voxel.prior, posterior.mean)
            return Deviance(misfit, gram.log_det + posterior.log_det - _log_det(voxel.prior))
        terms = noise.restricted(parameters, voxel.statistics)
        if self.method == "reml":
            return Deviance(terms.misfit, terms.restricted_log_det)
        return Deviance(terms.misfit, terms.log_det)

    def parameters(self, point: Float[Array, " search"], args: Args) -> Float[AnyArray, " k"]:
        """The noise parameters at a point of the search."""
        noise = args.shared.noise
        unit_parameters = noise.from_shape(self._shape(point))
        if self.searches_scale:
            return noise.rescale(unit_parameters, jnp.exp(point[0]))
        misfit = self.deviance(unit_parameters, args).misfit
        return noise.rescale(unit_parameters, misfit / self.dimensions(args))

    def _shape(self, point: Float[Array, " search"]) -> Float[Array, " shape"]:
        return point[1:] if self.searches_scale else point

    def _by_autodiff(self, args: Args) -> Separation:
        return single_summary(lambda point: self.energy((point,), args))


@dataclass(frozen=True)
class Pooled(Collapsed):
    """ReML or ML of one shape for many series, whose statistics have a first axis."""

    def separation(self, args: Args) -> Separation | None:
        # The fast paths are written for a single series.
        return self._by_autodiff(args)

    def deviance(self, parameters: Float[AnyArray, " k"], args: Args) -> Deviance:
        def of_one(voxel: Voxel) -> tuple[AnyArray, AnyArray]:
            misfit, log_det = Collapsed.deviance(self, parameters, Args(voxel, args.shared))
            return misfit, log_det

        # The log determinant does not depend on the data, so it is computed once.
        misfits, log_det = jax.vmap(of_one, out_axes=(0, None))(args.item)
        return Deviance(jnp.sum(misfits), log_det)


@dataclass(frozen=True)
class Variational:
    """VB (A4.13) with two Gaussian blocks: the noise in its unbounded coordinates, and δ."""

    sizes: tuple[int, ...]
    points = (False, False)

    def expand(self, parts: Parts, args: Args) -> None:
        return None

    def energy(self, parts: Parts, args: Args, expansion: None = None) -> Scalar:
        """The log joint density."""
        unbounded, delta = parts
        voxel, shared = args
        gram = shared.noise.gram(shared.noise.from_unbounded(unbounded), voxel.statistics)
        misfit = _misfit(gram, voxel.prior, delta) + _hyperprior_misfit(unbounded, args)
        log_det = gram.log_det + shared.hyperprior_log_det - _log_det(voxel.prior)
        return -(misfit + log_det + self._constant(shared.noise)) / 2

    def separation(self, args: Args) -> Separation | None:
        """The energy in the parts of `separable_energy`, if the precision is linear in its terms.

        The summaries of δ are -½ times the prior's misfit, and -½ eᵀBₖe for the errors e = r - Uδ.
        """
        voxel, shared = args
        noise = shared.noise
        if not noise.is_linear:
            return None
        cross = voxel.statistics.cross
        squares = voxel.statistics.squares
        constant = shared.hyperprior_log_det - _log_det(voxel.prior) + self._constant(noise)

        def weights(outer: Parts) -> list[Array]:
            (unbounded,) = outer
            coefficients, log_det = noise.coefficients(noise.from_unbounded(unbounded))
            offset = -(log_det + _hyperprior_misfit(unbounded, args) + constant) / 2
            return [offset, jnp.asarray(1.0), coefficients]

        def quadratics(delta: Float[Array, " rank"]) -> list[Quadratic]:
            away = delta - voxel.prior.mean
            slope = -voxel.prior.precision * away
            of_prior = Quadratic(inner(slope, away) / 2, slope, jnp.diag(voxel.prior.precision))
            # With the terms' rows end to end, all UᵀBₖUδ come from one product.
            fitted = (noise.products.reshape(-1, len(delta)) @ delta).reshape(len(squares), -1)
            slopes = cross.T - fitted
            values = ((cross.T + slopes) @ delta - squares) / 2
            return [of_prior, Quadratic(values, slopes, noise.products)]

        def summaries(delta: Float[Array, " rank"]) -> list[Array]:
            return [summary.value for summary in quadratics(delta)]

        return Separation(weights, summaries, quadratics)

    def _constant(self, noise: GlmNoise) -> float | Scalar:
        """The ln 2π in -2L, for each scan and each parameter."""
        return (noise.scans + sum(self.sizes)) * LOG_2PI


def delta_posterior(gram: Gram, prior: DeltaPrior | None) -> DeltaPosterior:
    """The posterior of δ at given noise. A `prior` of None is flat."""
    precision = jnp.asarray(gram.design)
    weighted_mean = jnp.asarray(gram.cross)
    if prior is not None:
        precision += jnp.diag(prior.precision)
        weighted_mean += prior.precision * prior.mean
    covariance, log_det = inverse_and_log_det(precision)
    return DeltaPosterior(times(covariance, weighted_mean), covariance, log_det)


def _misfit(gram: Gram, prior: DeltaPrior, delta: Float[Array, " rank"]) -> Scalar:
    """The weighted squares of the errors r - Uδ, and of δ's distance from its prior mean."""
    of_data = gram.residual - 2 * jnp.sum(delta * gram.cross) + _form(gram.design, delta)
    return of_data + jnp.sum(prior.precision * (delta - prior.mean) ** 2)


def _hyperprior_misfit(unbounded: Float[Array, " k"], args: Args) -> Scalar:
    return _form(args.shared.hyperprior_precision, unbounded - args.item.hyperprior_mean)


def _log_det(prior: DeltaPrior) -> Scalar:
    """The log determinant of the prior's precision."""
    return jnp.sum(jnp.log(prior.precision))


def _form(matrix: Float[AnyArray, "n n"], vector: Float[Array, " n"]) -> Scalar:
    return inner(vector, times(matrix, vector))
