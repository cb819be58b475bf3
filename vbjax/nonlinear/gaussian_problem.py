"""The energy of y = G(θ) + ε with Gaussian noise (Friston et al. 2007, A4.17).

The Gauss-Newton form of A4.18 is this energy with G linearised at the current mean. The loop
differentiates that, which gives A4.20 whole, with its terms A, B, C and D.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.matrices import diagonal_of, multiply
from vbjax.core.small_linalg import inner, inverse_and_log_det, mirrored, occam_penalty, times
from vbjax.core.types import AnyArray, Scalar
from vbjax.engine.derivatives import Quadratic, quadratic
from vbjax.engine.problem import Args, Parts
from vbjax.engine.speedups.separable_energy import Separation, on_scalars
from vbjax.nonlinear.noise.marginal import ItemNoise
from vbjax.nonlinear.problem import Linearised, ModelProblem, WeightUncertainty

LOG_2PI = math.log(2 * math.pi)
FUSED_UP_TO = 12
"""Up to so many parameters, JQJᵀ is faster as fused arithmetic than as a matrix product."""


class Products(NamedTuple):
    """The products of the residual e and the Jacobian J with one precision component Q, or each.

    Once these are known, no further work grows with the number of samples.
    """

    eQe: Float[Array, "*k"]
    JQe: Float[Array, "*k p"]
    JQJ: Float[Array, "*k p p"]


class ProductsAt(NamedTuple):
    """The `Products` of each component, with G linearised at `origin`."""

    origin: Float[AnyArray, " p"]
    products: Products


@dataclass(frozen=True)
class GaussianProblem(ModelProblem):
    """A `ModelProblem` whose noise is a `ModelNoise`."""

    def weights(self, parts: Parts, args: Args) -> Float[AnyArray, " k"]:
        """Return the weights of the noise components."""
        noise = args.shared.noise
        free = parts[0] if self.noise_size else jnp.zeros(0)
        return noise.weights(noise.hyperprior.unconstrained(free, hyperprior_mean(args)))

    def noise_log_prior(self, parts: Parts, args: Args) -> Scalar | float:
        if not self.noise_size:
            return 0.0
        return args.shared.noise.hyperprior.log_density(parts[0], hyperprior_mean(args))

    def expand(self, parts: Parts, args: Args) -> Linearised | ProductsAt | None:
        if not self.gauss_newton:
            return None
        linear = self.linearise(parts[-1], args)
        if not _item_noise(args).is_additive:
            return linear
        products = jax.vmap(lambda Q: _products(Q, linear, args))(args.shared.noise.components)
        return ProductsAt(linear.origin, products)

    def energy(self, parts: Parts, args: Args, expansion: Linearised | ProductsAt | None) -> Scalar:
        noise = _item_noise(args)
        weights = self.weights(parts, args)
        x = parts[-1]
        if isinstance(expansion, ProductsAt):
            misfit = _misfit_from_products(expansion, weights, x)
        elif isinstance(expansion, Linearised):
            e = expansion.residual - (x - expansion.origin) @ expansion.jacobian
            misfit = _misfit(e, weights, args)
        else:
            misfit = _misfit(args.item.y - self.predict(x, args), weights, args)
        log_likelihood = (noise.log_det(weights) - misfit - noise.count * LOG_2PI) / 2
        return log_likelihood + self.log_prior(parts, args)

    def separation(self, args: Args) -> Separation | None:
        """See `separable_energy`. The summaries are ln p(θ), and eᵀQe for each component."""
        noise = _item_noise(args)
        if not noise.is_additive:
            return None
        components = noise.noise.components_to_compile()

        def weights(outer: Parts) -> list[Array]:
            values = self.weights(outer, args)
            offset = (noise.log_det(values) - noise.count * LOG_2PI) / 2
            if self.noise_size:
                offset += self.noise_log_prior(outer, args)
            # A Python float, unlike an array, leaves no product with 1 in the trace.
            return [offset, 1.0, *(-values / 2)]  # type: ignore[list-item]

        def summaries(x: Float[Array, " p"]) -> list[Scalar]:
            e = args.item.y - self.predict(x, args)
            log_prior = self.parameter_log_prior(x, args)
            return [log_prior, *(_quadratic_form(Q, e, args) for Q in components)]

        quadratics = partial(self._summary_quadratics, components, args)
        if self.parameter_size > FUSED_UP_TO:
            # The Jacobian still gains from its zeros, but its products are best left whole.
            return Separation(weights, summaries, quadratics)
        return Separation(weights, on_scalars(summaries), on_scalars(quadratics))

    def data_precision(self, parts: Parts, args: Args) -> Float[Array, "p p"]:
        J = self.linearise(parts[-1], args).jacobian
        return J @ multiply(_item_noise(args).precision(self.weights(parts, args)), J.T)

    def weight_uncertainty(
        self, parts: Parts, args: Args, covariance: Float[AnyArray, "p p"]
    ) -> WeightUncertainty:
        """Return the terms that follow from the weights' expected information (A4.29, A4.31)."""
        noise = _item_noise(args)
        sign = noise.noise.sign
        weights = self.weights(parts, args)
        components = noise.components(weights)
        _, e, J = self.linearise(parts[-1], args)
        information = noise.information(weights, J, jnp.asarray(covariance))

        def weight_alone(Q: Float[AnyArray, "n ..."]) -> Scalar:
            """The weight at which this component alone would explain the residuals."""
            if sign > 0:
                return jnp.sum(diagonal_of(Q) > 0) / _quadratic_form(Q, e, args)
            return inner(e, e) / jnp.sum(diagonal_of(Q))

        # The residuals lack the degrees of freedom that θ has used.
        used = jnp.sum(covariance * (J @ multiply(noise.precision(weights), J.T)))
        weight_scale = jax.vmap(weight_alone)(components) * (1 - used / noise.count) ** sign
        weight_cov, _ = inverse_and_log_det(information)
        return WeightUncertainty(occam_penalty(information, weight_scale), weight_cov)

    def _summary_quadratics(
        self, components: Float[AnyArray, "k n ..."], args: Args, x: Float[Array, " p"]
    ) -> list[Quadratic]:
        """Each summary of the `separation` to second order."""

        def exact_form(Q: Float[AnyArray, "n ..."], at: Float[Array, " p"]) -> Scalar:
            return _quadratic_form(Q, args.item.y - self.predict(at, args), args)

        quadratics = [self.prior_quadratic(x, args)]
        if not self.gauss_newton:
            return quadratics + [quadratic(partial(exact_form, Q), x) for Q in components]
        linear = on_scalars(partial(self.linearise, args=args))(x)
        for Q in components:
            products = _products(Q, linear, args)
            quadratics.append(Quadratic(products.eQe, -2 * products.JQe, -2 * products.JQJ))
        return quadratics


def hyperprior_mean(args: Args) -> Float[AnyArray, "..."]:
    """Return the prior mean of the unconstrained weights: the item's own, or the shared one."""
    noise = args.shared.noise
    return args.item.means.get(noise.name, noise.hyperprior.mean)


def _item_noise(args: Args) -> ItemNoise:
    return ItemNoise(args.shared.noise, args.item.present)


def _misfit(e: Float[Array, " n"], weights: Float[AnyArray, " k"], args: Args) -> Scalar:
    """eᵀPe, where P is the precision of the noise."""
    noise = _item_noise(args)
    if not noise.is_additive:
        return _quadratic_form(noise.precision(weights), e, args)
    forms = jax.vmap(lambda Q: _quadratic_form(Q, e, args))(noise.noise.components)
    return inner(weights, forms)


def _misfit_from_products(
    expansion: ProductsAt, weights: Float[AnyArray, " k"], x: Float[Array, " p"]
) -> Scalar:
    """The same for the linearised G, without a pass over the samples."""
    products = expansion.products
    step = x - expansion.origin
    JPe = inner(weights[:, None], products.JQe)
    JPJ = inner(weights[:, None, None], products.JQJ)
    return inner(weights, products.eQe) + inner(step, times(JPJ, step) - 2 * JPe)


def _products(Q: Float[AnyArray, "n ..."], linear: Linearised, args: Args) -> Products:
    _, e, J = linear
    JQ = J * Q[None] if Q.ndim == 1 else J @ Q
    eQe = _quadratic_form(Q, e, args)
    if len(J) <= FUSED_UP_TO:
        return Products(eQe, times(JQ, e), mirrored(jnp.sum(JQ[:, None] * J[None], -1)))
    return Products(eQe, JQ @ e, JQ @ J.T)


def _quadratic_form(Q: Float[AnyArray, "n ..."], e: Float[Array, " n"], args: Args) -> Scalar:
    """eᵀQe. The rounding error of y counts as noise, so an exact fit has a finite precision."""
    # An error that is uniform over a step has the variance step² / 12.
    rounding = (jnp.finfo(e.dtype).eps * args.item.y) ** 2 / 12
    Qe = Q * e if Q.ndim == 1 else Q @ e
    return inner(e, Qe) + inner(diagonal_of(Q), rounding)
