"""The energy of y = G(θ) + ε (Friston et al. 2007, A4.17), as a problem for the loop.

The Gauss-Newton form of A4.18 is this energy with G linearised at the current mean. The loop
differentiates that, which gives A4.20 whole, with its terms A, B, C and D.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vbjax.core.layout import split
from vbjax.core.matrices import diagonal_of, multiply
from vbjax.core.small_linalg import diagonal, inner, inverse_and_log_det, mirrored, occam, times
from vbjax.energy.problem import interleave
from vbjax.engine.derivatives import Quadratic, block_quadratic, quadratic
from vbjax.engine.problem import Args, Parts
from vbjax.engine.terms import Separation, on_scalars
from vbjax.nonlinear.gaps import ItemNoise
from vbjax.nonlinear.likelihood import ModelNoise
from vbjax.priors.families import Coordinates
from vbjax.tracing.trace import Traced

LOG_2PI = math.log(2 * math.pi)
SMALL = 12
"""Up to so many parameters, JᵀQJ is faster as fused arithmetic than as a matrix product."""


class Item(NamedTuple):
    """One item's flattened data, its own inputs, and those prior means that are its own.

    `present` marks the samples that count, and is None without gaps. The others hold 0 in `y`.
    """

    y: Any
    inputs: list[Any]
    means: dict[str, Any]
    present: Any = None


class ModelShared(NamedTuple):
    """What `predict` closed over, the shared inputs, the priors and the noise."""

    constants: list[Any]
    inputs: list[Any]
    priors: dict[str, Coordinates]
    noise: ModelNoise


class Linearised(NamedTuple):
    """The residual e and the Jacobian J (parameters first) at `origin`."""

    origin: Any
    residual: Any
    jacobian: Any


class Products(NamedTuple):
    """eᵀQe, JQe and JQJᵀ for each precision component: after these, nothing grows with the data."""

    origin: Any
    squares: Any
    cross: Any
    design: Any


class Assessment(NamedTuple):
    """What follows from a solution. `unidentified` marks entries of θ in a flat direction."""

    complexity: Any
    occam: Any
    weight_cov: Any
    unidentified: Any


@dataclass(frozen=True)
class ModelProblem:
    """The noise block, unless the noise is known, and then the block of all the parameters.

    `given` names the parameters whose start the user gave.
    """

    function: Traced
    free: tuple[tuple[str, int], ...]
    noise_size: int
    per_item: tuple[bool, ...]
    method: str
    gauss_newton: bool
    given: tuple[str, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.noise_size,) * bool(self.noise_size) + (sum(size for _, size in self.free),)

    @property
    def points(self) -> tuple[bool, ...]:
        return (self.method == "em",) * bool(self.noise_size) + (False,)

    def pieces(self, x: Any) -> dict[str, Any]:
        """The free entries of each parameter."""
        return dict(zip(dict(self.free), split(x, [size for _, size in self.free]), strict=True))

    def predict(self, x: Any, args: Args) -> Any:
        """G, flattened. Like y it is 0 at absent samples, so they have no residual or slope."""
        item, common = args
        params = {}
        for name, piece in self.pieces(x).items():
            prior = common.priors[name]
            params[name] = prior.transform.forward(
                prior.unconstrained(piece, item.means.get(name, prior.mean))
            )
        prediction = self.function(
            common.constants, params, interleave(self.per_item, item.inputs, common.inputs)
        ).ravel()
        return prediction if item.present is None else jnp.where(item.present, prediction, 0)

    def weights(self, parts: Parts, args: Args) -> Any:
        """The weights of the noise components."""
        noise = args.shared.noise
        free = parts[0] if self.noise_size else jnp.zeros(0)
        return noise.weights(noise.hyperprior.unconstrained(free, _noise_mean(args)))

    def log_prior(self, parts: Parts, args: Args) -> Any:
        """ln p(θ) + ln p(λ)."""
        total = (
            args.shared.noise.hyperprior.log_density(parts[0], _noise_mean(args))
            if self.noise_size
            else 0.0
        )
        return total + self.parameter_log_prior(parts[-1], args)

    def parameter_log_prior(self, x: Any, args: Args) -> Any:
        """ln p(θ)."""
        total = 0.0
        for name, piece in self.pieces(x).items():
            prior = args.shared.priors[name]
            total += prior.log_density(piece, args.item.means.get(name, prior.mean))
        return jnp.asarray(total, x.dtype)

    def curve_and_jacobian(self, x: Any, args: Args) -> tuple[Any, Any]:
        """G and its Jacobian at x, parameters first."""
        along = jax.vmap(
            lambda v: jax.jvp(lambda x: self.predict(x, args), (x,), (v,)), out_axes=(None, 0)
        )
        return along(jnp.eye(len(x), dtype=x.dtype))

    def linearise(self, x: Any, args: Args) -> Linearised:
        """G to first order at x."""
        prediction, jacobian = self.curve_and_jacobian(x, args)
        return Linearised(x, args.item.y - prediction, jacobian)

    def expand(self, parts: Parts, args: Args) -> Linearised | Products | None:
        if not self.gauss_newton:
            return None
        linear = self.linearise(parts[-1], args)
        if not _item_noise(args).is_additive:
            return linear
        products = jax.vmap(lambda Q: _products(Q, linear, args))(args.shared.noise.components)
        return Products(linear.origin, *products)

    def separation(self, args: Args) -> Separation | None:
        """See `engine.terms`. The summaries are ln p(θ), and eᵀQe for each precision component."""
        noise = _item_noise(args)
        if not noise.is_additive:
            return None
        hyperprior = args.shared.noise.hyperprior
        components = args.shared.noise.components
        if args.shared.noise.kind == "white":
            components = jnp.ones_like(components)  # which the compiler can then leave out

        def weights(outer: Parts) -> list[Any]:
            values = self.weights(outer, args)
            offset = (noise.log_det(values) - noise.count * LOG_2PI) / 2
            if self.noise_size:
                offset += hyperprior.log_density(outer[0], _noise_mean(args))
            return [offset, 1.0, *(-values / 2)]

        def misfit(Q: Any, x: Any) -> Any:
            return _form(Q, args.item.y - self.predict(x, args), args)

        def summaries(x: Any) -> list[Any]:
            e = args.item.y - self.predict(x, args)
            return [self.parameter_log_prior(x, args), *(_form(Q, e, args) for Q in components)]

        def quadratics(x: Any) -> list[Quadratic]:
            prior = self.prior_quadratic(x, args)
            if not self.gauss_newton:
                return [prior, *(quadratic(partial(misfit, Q), x) for Q in components)]
            linear = on_scalars(partial(self.linearise, args=args))(x)
            each = (_products(Q, linear, args) for Q in components)
            return [prior, *(Quadratic(eQe, -2 * JQe, -2 * JQJ) for eQe, JQe, JQJ in each)]

        if self.sizes[-1] > SMALL:
            # The Jacobian still gains from its zeros, but its products are best left whole.
            return Separation(weights, summaries, quadratics)
        return Separation(weights, on_scalars(summaries), on_scalars(quadratics))

    def prior_quadratic(self, x: Any, args: Args) -> Quadratic:
        """ln p(θ) to second order."""
        return quadratic(lambda at: self.parameter_log_prior(at, args), x)

    def energy(self, parts: Parts, args: Args, expansion: Linearised | Products | None) -> Any:
        noise = _item_noise(args)
        weights = self.weights(parts, args)
        x = parts[-1]
        if isinstance(expansion, Products):
            step = x - expansion.origin
            cross, design = (
                inner(weights[:, None], expansion.cross),
                inner(weights[:, None, None], expansion.design),
            )
            misfit = inner(weights, expansion.squares) + inner(
                step, times(design, step) - 2 * cross
            )
        else:
            if expansion is None:
                e = args.item.y - self.predict(x, args)
            else:
                e = expansion.residual - (x - expansion.origin) @ expansion.jacobian
            if noise.is_additive:
                components = args.shared.noise.components
                misfit = inner(weights, jax.vmap(lambda Q: _form(Q, e, args))(components))
            else:
                misfit = _form(noise.precision(weights), e, args)
        likelihood = noise.log_det(weights) - misfit - noise.count * LOG_2PI
        return likelihood / 2 + self.log_prior(parts, args)


def assess(problem: ModelProblem, args: Args) -> Assessment:
    """The complexity (Stephan et al. 2005, equation 23) and more. The item has the solution too."""
    (item, mean, covariances), common = args
    args, parts = Args(item, common), split(mean, problem.sizes)
    complexity = -problem.log_prior(parts, args)
    for i, cov in enumerate(covariances):
        if not problem.points[i]:
            precision = block_quadratic(lambda at: problem.log_prior(at, args), parts, i).precision
            entropy = inverse_and_log_det(cov)[1] + len(cov) * (1 + jnp.log(2 * jnp.pi))
            complexity += (jnp.sum(precision * cov) - entropy) / 2

    penalty = weight_cov = unidentified = None
    if problem.points[0]:
        noise = _item_noise(args)
        weights = problem.weights(parts, args)
        components = noise.components(weights)
        _, e, J = problem.linearise(parts[-1], args)
        H = noise.information(weights, J, covariances[-1])
        # The weight at which each component alone would explain the residuals, given their dof.
        if common.noise.sign > 0:
            reach = jax.vmap(lambda Q: jnp.sum(diagonal_of(Q) > 0) / _form(Q, e, args))(components)
        else:
            reach = inner(e, e) / jax.vmap(lambda Q: jnp.sum(diagonal_of(Q)))(components)
        fitted = jnp.sum(covariances[-1] * (J @ multiply(noise.precision(weights), J.T)))
        reach *= (1 - fitted / noise.count) ** common.noise.sign
        penalty, weight_cov = occam(H, reach), inverse_and_log_det(H)[0]
    if any(prior.whitener is None for prior in common.priors.values()):
        _, _, J = problem.linearise(parts[-1], args)
        precision = J @ multiply(_item_noise(args).precision(problem.weights(parts, args)), J.T)
        precision += block_quadratic(
            lambda at: problem.log_prior(at, args), parts, len(parts) - 1
        ).precision
        unidentified = _in_flat_direction(precision)
    return Assessment(complexity, penalty, weight_cov, unidentified)


def _in_flat_direction(precision: Any) -> Any:
    ridge, size = 1e4 * jnp.finfo(precision.dtype).eps, diagonal(precision)
    unit = jnp.where(size > 0, jax.lax.rsqrt(size), 1)
    scaled = precision * jnp.outer(unit, unit) + ridge * jnp.eye(len(size))
    return ridge * diagonal(inverse_and_log_det(scaled)[0]) > 1e-3


def _products(Q: Any, linear: Linearised, args: Args) -> tuple[Any, Any, Any]:
    """eᵀQe, JQe and JQJᵀ."""
    _, e, J = linear
    JQ = J * Q[None] if Q.ndim == 1 else J @ Q
    if len(J) <= SMALL:
        return _form(Q, e, args), times(JQ, e), mirrored(jnp.sum(JQ[:, None] * J[None], -1))
    return _form(Q, e, args), JQ @ e, JQ @ J.T


def _form(Q: Any, e: Any, args: Args) -> Any:
    """eᵀQe. The rounding error of y counts as noise, so an exact fit has a finite precision."""
    rounding = (jnp.finfo(e.dtype).eps * args.item.y) ** 2 / 12
    return inner(e, Q * e if Q.ndim == 1 else Q @ e) + inner(diagonal_of(Q), rounding)


def _item_noise(args: Args) -> ItemNoise:
    return ItemNoise(args.shared.noise, args.item.present)


def _noise_mean(args: Args) -> Any:
    noise = args.shared.noise
    return args.item.means.get(noise.name, noise.hyperprior.mean)
