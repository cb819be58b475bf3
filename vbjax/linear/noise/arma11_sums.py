"""The precision of ARMA(1,1) noise as a mixture of four sums, and the derivatives that follow.

The sine basis makes S, which sums each scan's two neighbours, diagonal with the eigenvalues s. Let
D = 1 + θ² + θs, and u± = (first scan ± last scan)/√2. At unit innovation variance,

    V⁻¹ = (1 + φ² - φs)/D - Σ± φ(φ + θ)(1 + φθ) / (1 + φθ u±ᵀD⁻¹u±) · D⁻¹u± u±ᵀD⁻¹.

The first term is called the *bulk*, and the other two the *edges*. Both fractions in D are a
constant plus a multiple of s/D. So four sums over the nodes, those weighted by 1, by s/D and by its
two derivatives by θ, give all terms to second order in φ and θ.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.arrays import namespace
from vbjax.core.small_axes import with_small_axes
from vbjax.core.small_linalg import inner, inverse_and_log_det, outer, times
from vbjax.core.types import AnyArray, Scalar
from vbjax.engine.derivatives import Quadratic, quadratic
from vbjax.linear.noise.quantities import Gram

SUMS = 4
EDGES = 2


class Expansion(NamedTuple):
    """What follows from θ alone, around one value of it.

    Attributes:
        node_weights: The weight of each node in each of the four sums.
        corners: The four sums of u±ᵀBₖu±.
        log_det: ln|D| to second order in θ.
    """

    node_weights: Float[AnyArray, "4 nodes"]
    corners: Float[AnyArray, "4 2"]
    log_det: Quadratic


class Sums(NamedTuple):
    """The four sums over the nodes of UᵀBₖU, UᵀBₖr, rᵀBₖr, u±ᵀBₖU and u±ᵀBₖr."""

    design: Float[AnyArray, "4 rank rank"]
    cross: Float[AnyArray, "4 rank"]
    residual: Float[AnyArray, " 4"]
    design_edges: Float[AnyArray, "4 2 rank"]
    residual_edges: Float[AnyArray, "4 2"]


class Mixture(NamedTuple):
    """How the four sums make up V⁻¹ at some parameters.

    Attributes:
        bulk: The share of each sum in the bulk.
        reciprocal: The share of each sum in D⁻¹.
        gain: The factor of each edge's term.
        log_det: ln|V|.
    """

    bulk: Float[AnyArray, " 4"]
    reciprocal: Float[AnyArray, " 4"]
    gain: Float[AnyArray, " 2"]
    log_det: Float[AnyArray, ""]


def mixture_at(
    parameters: Float[AnyArray, " 3"], expansion: Expansion, scans: float | Scalar
) -> Mixture:
    """The mixture at (variance, φ, θ), whose θ is the one at which `expansion` was made."""
    xp = namespace(parameters)
    variance, phi, theta = parameters
    step = 0.0 if xp is np else _departure(theta)
    # These mixtures give 1, the Taylor series of s/D in θ, and 1/D.
    constant = np.eye(SUMS)[0]
    fraction = xp.stack([xp.zeros_like(step), xp.ones_like(step), step, step**2])
    reciprocal = (constant - theta * fraction) / (1 + theta**2)

    innovation = variance * (1 - phi**2) / (1 + 2 * phi * theta + theta**2)
    denominators = 1 + phi * theta * (reciprocal @ expansion.corners)
    value, slope, precision = expansion.log_det
    of_bulk = value + step * (slope - step * precision / 2)
    of_edges = xp.log(denominators[0] * denominators[1])
    return Mixture(
        bulk=((1 + phi**2) * reciprocal - phi * fraction) / innovation,
        reciprocal=reciprocal,
        gain=phi * (phi + theta) * (1 + phi * theta) / (denominators * innovation),
        log_det=of_bulk + of_edges + scans * xp.log(innovation) - xp.log1p(-(phi**2)),
    )


@jax.custom_jvp
def _departure(theta: Scalar) -> Scalar:
    """θ less its value where the sums were taken. This is zero, but its derivative is 1."""
    return jnp.zeros_like(theta)


@_departure.defjvp
def _departure_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
    (theta,) = primals
    (change,) = tangents
    return _departure(theta), change


def gram_of(sums: Sums, mixture: Mixture) -> Gram:
    """One voxel's `Gram`: the bulk less the edges."""

    def mix(
        shares: Float[AnyArray, " 4"], four: Float[AnyArray, "4 ..."]
    ) -> Float[AnyArray, "..."]:
        return reduce(operator.add, [shares[i] * four[i] for i in range(SUMS)])

    design_edges = mix(mixture.reciprocal, sums.design_edges)
    residual_edges = mix(mixture.reciprocal, sums.residual_edges)
    gained = mixture.gain[:, None] * design_edges
    design = mix(mixture.bulk, sums.design) - sum(map(outer, gained, design_edges))
    cross = mix(mixture.bulk, sums.cross)
    for edge in range(EDGES):
        cross = cross - residual_edges[edge] * gained[edge]
    residual = mix(mixture.bulk, sums.residual) - (mixture.gain * residual_edges**2).sum()
    return Gram(design, cross, residual, mixture.log_det)


def profile(
    shape: Float[Array, " 2"],
    sums: Sums,
    mixture_of: Callable[[Array], Mixture],
    scans: float | Scalar,
    is_restricted: bool,
) -> Quadratic:
    """The energy of ReML or ML to second order in the shape, faster than by autodiff alone.

    That energy is -½(N ln m + ln|V| + ln|A|), with A = UᵀV⁻¹U and the misfit m at the best δ. ML
    has no ln|A|. Its gradient is that with δ, m and A⁻¹ held. Its curvature has a second part, the
    response of these three to the shape.
    """

    def with_slopes(at: Float[Array, " 2"]) -> tuple[Mixture, list[Mixture]]:
        mixture = mixture_of(at)
        slopes = []
        for axis in jnp.eye(2):
            _, slope = jax.jvp(mixture_of, (at,), (axis,))
            slopes.append(slope)
        return mixture, slopes

    mixture, mixture_slopes = with_small_axes(with_slopes, SUMS)(shape)
    gram, gram_slope = jax.linearize(partial(gram_of, sums), mixture)
    inverse, design_log_det = inverse_and_log_det(gram.design)
    delta = times(inverse, gram.cross)
    misfit = gram.residual - inner(delta, gram.cross)
    dimensions = scans - len(delta) if is_restricted else scans
    precision = dimensions / misfit

    delta_cov = inverse if is_restricted else jnp.zeros_like(inverse)
    held = quadratic(_held_energy(sums, mixture_of, delta, delta_cov, precision), shape)

    slopes = jax.tree.map(lambda *each: jnp.stack(each), *map(gram_slope, mixture_slopes))
    # A times the slope of δ, and the slope of ln m, along each axis of the shape.
    of_delta = slopes.cross - slopes.design @ delta
    of_misfit = (slopes.residual - (of_delta + slopes.cross) @ delta) / misfit
    response = 2 * precision * of_delta @ inverse @ of_delta.T
    response += dimensions * outer(of_misfit, of_misfit)
    deviance = dimensions * jnp.log(misfit) + gram.log_det
    if is_restricted:
        relative = slopes.design @ inverse
        response += jnp.sum(relative[:, None] * relative.mT[None], axis=(2, 3))
        deviance += design_log_det
    return Quadratic(-deviance / 2, held.gradient, held.precision - response / 2)


def _held_energy(
    sums: Sums,
    mixture_of: Callable[[Array], Mixture],
    delta: Float[Array, " rank"],
    delta_cov: Float[Array, "rank rank"],
    precision: Scalar,
) -> Callable[[Array], Array]:
    """The energy as a function of the shape, with δ, its covariance and the scale held.

    It is then linear in the `Gram`. So the axes of the design are summed away once, here, and
    autodiff sees only arrays of four sums and two edges.
    """
    moment = delta_cov + precision * outer(delta, delta)
    of_bulk = sums.design.reshape(SUMS, -1) @ moment.ravel()
    of_bulk += precision * (sums.residual - 2 * sums.cross @ delta)
    design_edges = sums.design_edges.reshape(SUMS * EDGES, -1)
    errors = sums.residual_edges.ravel() - design_edges @ delta
    of_edges = design_edges @ delta_cov @ design_edges.T + precision * outer(errors, errors)
    of_edges = of_edges.reshape(SUMS, EDGES, SUMS, EDGES)

    def energy(shape: Float[Array, " 2"]) -> Scalar:
        bulk, reciprocal, gain, log_det = mixture_of(shape)
        forms = [inner(reciprocal, times(of_edges[:, i, :, i], reciprocal)) for i in range(EDGES)]
        return -(inner(bulk, of_bulk) - inner(gain, jnp.stack(forms)) + log_det) / 2

    return energy
