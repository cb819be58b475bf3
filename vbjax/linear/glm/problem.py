"""One voxel of the GLM as a problem for the loop, and what follows from its solution.

Data come scaled to residuals of unit variance, and δ is the coefficients' distance from least
squares, in the design's basis. For the point methods δ is eliminated in closed form (Friston et
al. 2007, A4.28), which leaves the noise parameters alone. VB keeps both blocks.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.small_linalg import inner, inverse_and_log_det, occam, times
from vbjax.engine.derivatives import Quadratic
from vbjax.engine.problem import Args, Parts
from vbjax.engine.terms import Separation, single_summary
from vbjax.linear.identifiability import at_zero
from vbjax.linear.noise.arma import Arma11
from vbjax.linear.noise.base import PHI_LIMIT, Components, GlmNoise, Gram, Serial, Statistics

LOG_2PI = float(np.log(2 * np.pi))


class Voxel(NamedTuple):
    """A voxel's statistics, its prior on δ, and the mean of its hyperprior."""

    statistics: Statistics
    prior_mean: Any = None
    prior_precision: Any = None
    hyperprior_mean: Any = None


class GlmShared(NamedTuple):
    """What all voxels share."""

    noise: GlmNoise
    to_beta: Any
    hyperprior_precision: Any = None
    hyperprior_log_det: Any = None


class Estimate(NamedTuple):
    """One voxel's results. `shift` and `variance` are of β, the rest of the noise."""

    shift: Any
    variance: Any
    parameters: Any
    parameter_cov: Any
    free_energy: Any
    adjusted_free_energy: Any
    on_boundary: Any


@dataclass(frozen=True)
class Collapsed:
    """EM, ReML or ML. EM seeks a log scale and a shape; the others get the scale in closed form."""

    method: str
    sizes: tuple[int, ...]
    points = (True,)

    def expand(self, parts: Parts, args: Args) -> None:
        return None

    def energy(self, parts: Parts, args: Args, expansion: None = None) -> Any:
        noise, shape = args.shared.noise, parts[0][int(self.method == "em") :]
        # Three or more weights have a shape of as many entries, whose sum is arbitrary.
        anchor = -((jnp.sum(shape) - 1) ** 2) * noise.scans if len(shape) > 2 else 0
        if self.method == "em":
            return anchor - sum(self.terms(self.parameters(parts[0], args), args)) / 2
        misfit, log_det = self.terms(noise.from_shape(shape), args)
        return anchor - (self.count(args) * jnp.log(misfit) + log_det) / 2

    def separation(self, args: Args) -> Separation | None:
        """See `engine.terms`. The only summary is the energy, for which ARMA has a short way."""
        noise, voxel = args.shared.noise, args.item.statistics
        found = single_summary(lambda shape: self.energy((shape,), args))
        if not isinstance(noise, Arma11) or self.method == "em" or voxel.squares.ndim > 1:
            return found
        is_restricted = self.method == "reml"
        return found._replace(quadratics=lambda shape: [noise.profile(shape, voxel, is_restricted)])

    def count(self, args: Args) -> Any:
        """The number of dimensions in which the data have a density."""
        return args.shared.noise.scans - args.shared.to_beta.shape[1] * (self.method == "reml")

    def terms(self, parameters: Any, args: Args) -> tuple[Any, Any]:
        """The misfit and the log determinant: -2F is their sum, plus `count` times ln 2π."""
        noise, voxel = args.shared.noise, args.item
        if self.method != "em":
            misfit, whole, restricted = noise.restricted(parameters, voxel.statistics)
            return misfit, restricted if self.method == "reml" else whole
        gram = noise.gram(parameters, voxel.statistics)
        delta, _, log_det = posterior(gram, voxel)
        return _misfit(gram, voxel, delta), gram.log_det + log_det - jnp.sum(
            jnp.log(voxel.prior_precision)
        )

    def parameters(self, found: Any, args: Args) -> Any:
        """The noise parameters at a point of the search."""
        noise = args.shared.noise
        unit = noise.from_shape(found[int(self.method == "em") :])
        scale = (
            jnp.exp(found[0])
            if self.method == "em"
            else self.terms(unit, args)[0] / self.count(args)
        )
        return rescale(noise, unit, scale)


@dataclass(frozen=True)
class Pooled(Collapsed):
    """ReML or ML of one shape for many series, whose statistics have a first axis."""

    def terms(self, parameters: Any, args: Args) -> tuple[Any, Any]:
        def of_one(voxel: Voxel) -> tuple[Any, Any]:
            return Collapsed.terms(self, parameters, Args(voxel, args.shared))

        misfit, log_det = jax.vmap(of_one, out_axes=(0, None))(args.item)
        return jnp.sum(misfit), log_det


@dataclass(frozen=True)
class Variational:
    """A4.13 with two Gaussian blocks: the noise in the coordinates of `to_unbounded`, and δ."""

    sizes: tuple[int, ...]
    points = (False, False)

    def expand(self, parts: Parts, args: Args) -> None:
        return None

    def energy(self, parts: Parts, args: Args, expansion: None = None) -> Any:
        (hyper, delta), voxel, common = parts, args.item, args.shared
        gram = common.noise.gram(from_unbounded(common.noise, hyper), voxel.statistics)
        away = hyper - voxel.hyperprior_mean
        misfit = _misfit(gram, voxel, delta) + _form(common.hyperprior_precision, away)
        log_det = gram.log_det + common.hyperprior_log_det - jnp.sum(jnp.log(voxel.prior_precision))
        return -(misfit + log_det + (common.noise.scans + sum(self.sizes)) * LOG_2PI) / 2

    def separation(self, args: Args) -> Separation | None:
        """See `engine.terms`. The summaries are the prior's misfit, and eᵀBₖe for each Bₖ."""
        voxel, common = args
        noise = common.noise
        if not noise.is_linear:
            return None
        cross, squares, _ = voxel.statistics
        constant = common.hyperprior_log_det - jnp.sum(jnp.log(voxel.prior_precision))
        constant += (noise.scans + sum(self.sizes)) * LOG_2PI

        def weights(outer: Parts) -> list[Any]:
            coefficients, log_det = noise.coefficients(from_unbounded(noise, outer[0]))
            of_prior = _form(common.hyperprior_precision, outer[0] - voxel.hyperprior_mean)
            return [-(log_det + of_prior + constant) / 2, 1.0, coefficients]

        def quadratics(delta: Any) -> list[Quadratic]:
            away = delta - voxel.prior_mean
            pull = -voxel.prior_precision * away
            prior = Quadratic(inner(pull, away) / 2, pull, jnp.diag(voxel.prior_precision))
            pushed = (noise.products.reshape(-1, len(delta)) @ delta).reshape(len(squares), -1)
            slopes = cross.T - pushed
            values = ((cross.T + slopes) @ delta - squares) / 2
            return [prior, Quadratic(values, slopes, noise.products)]

        return Separation(weights, lambda delta: [q.value for q in quadratics(delta)], quadratics)


def rescale(noise: GlmNoise, parameters: Any, scale: Any) -> Any:
    """The parameters of `scale` times the covariance."""
    return parameters * namespace(parameters, scale).where(noise.is_scale, scale, 1)


def to_unbounded(noise: GlmNoise, parameters: np.ndarray) -> np.ndarray:
    """Logs of the weights, or (ln variance, atanh phi, atanh theta)."""
    return np.where(noise.is_scale, np.log(parameters), np.arctanh(parameters))


def from_unbounded(noise: GlmNoise, hyper: Any) -> Any:
    """Undo `to_unbounded`."""
    return (
        jnp.concatenate([jnp.exp(hyper[:1]), jnp.tanh(hyper[1:])])
        if isinstance(noise, Serial)
        else jnp.exp(hyper)
    )


def posterior(gram: Gram, voxel: Voxel) -> tuple[Any, Any, Any]:
    """The mean and covariance of δ, and the log determinant of its precision."""
    precision, pull = gram.design, gram.cross
    if voxel.prior_precision is not None:
        precision += jnp.diag(voxel.prior_precision)
        pull += voxel.prior_precision * voxel.prior_mean
    covariance, log_det = inverse_and_log_det(precision)
    return times(covariance, pull), covariance, log_det


def estimate_points(problem: Collapsed, args: Args) -> Estimate:
    """The results of a point method. The item is the voxel, and the loop's mean and covariance."""
    (voxel, found, found_cov), common = args
    noise, args = common.noise, Args(voxel, common)
    if isinstance(noise, Components):
        parameters = problem.parameters(found, args)
        # V is linear in the weights, so this is the expected information of A4.29.
        information = jax.jacfwd(jax.jacfwd(lambda w: -problem.terms(w, args)[1] / 2))(parameters)
        edge = at_zero(parameters, information)
        parameters = jnp.where(edge, 0, parameters)
        cov, penalty = inverse_and_log_det(information)[0], occam(information, noise.reach)
    else:
        slopes, parameters = jax.jacfwd(lambda x: (problem.parameters(x, args),) * 2, has_aux=True)(
            found
        )
        cov = jnp.sum(
            slopes[:, None, :, None] * slopes[None, :, None] * found_cov[None, None], (2, 3)
        )
        if problem.method != "em":  # the variance given the shape
            cov += jnp.diag(noise.is_scale * 2 * parameters**2 / problem.count(args))
        edge = ~noise.is_scale & (jnp.abs(parameters) > PHI_LIMIT - 1e-6)
        cov = jnp.where(edge[:, None] | edge[None], 0, cov)
        stretch = jnp.where(edge, 0, LOG_2PI / 2 - jnp.log(_slope(noise, parameters)))
        penalty = jnp.sum(stretch) + inverse_and_log_det(cov + jnp.diag(1.0 * edge))[1] / 2
    delta, covariance, log_det = posterior(noise.gram(parameters, voxel.statistics), voxel)
    if problem.method == "ml":
        penalty += (len(delta) * LOG_2PI - log_det) / 2
    F = -(sum(problem.terms(parameters, args)) + problem.count(args) * LOG_2PI) / 2
    return Estimate(*_of_beta(common, delta, covariance), parameters, cov, F, F + penalty, edge)


def estimate_gaussians(problem: Variational, args: Args) -> Estimate:
    """The results of VB. The item is the loop's mean and posterior."""
    (mean, laplace), common = args
    hyper, delta = jnp.split(mean, problem.sizes[:1])
    parameters = from_unbounded(common.noise, hyper)
    slope = _slope(common.noise, parameters)
    cov, F = laplace.covariances[0] * jnp.outer(slope, slope), laplace.free_energy
    return Estimate(
        *_of_beta(common, delta, laplace.covariances[1]),
        parameters,
        cov,
        F,
        F,
        jnp.zeros(len(hyper), bool),
    )


def _slope(noise: GlmNoise, parameters: Any) -> Any:
    """The derivative of `from_unbounded`."""
    return jnp.where(noise.is_scale, parameters, 1 - parameters**2)


def _of_beta(common: GlmShared, delta: Any, covariance: Any) -> tuple[Any, Any]:
    return common.to_beta @ delta, jnp.sum(covariance @ common.to_beta.T * common.to_beta.T, 0)


def _form(matrix: Any, vector: Any) -> Any:
    return inner(vector, times(matrix, vector))


def _misfit(gram: Gram, voxel: Voxel, delta: Any) -> Any:
    of_data = gram.residual - 2 * jnp.sum(delta * gram.cross) + _form(gram.design, delta)
    return of_data + jnp.sum(voxel.prior_precision * (delta - voxel.prior_mean) ** 2)
