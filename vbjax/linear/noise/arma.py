"""Exact ARMA(1,1) noise, in the sine basis where the sum of neighbours S has the eigenvalues s.

With D = 1 + θ² + θs and u± = (first scan ± last scan)/√2, at unit innovation variance

    V⁻¹ = (1 + φ² - φs)/D - Σ± φ(φ + θ)(1 + φθ) / (1 + φθ u±ᵀD⁻¹u±) · D⁻¹u± u±ᵀD⁻¹.

Both fractions in D are a constant plus a multiple of s/D. So four sums over the nodes, those
weighted by 1, s/D and its two derivatives by θ, give all terms to second order in φ and θ.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.core.arrays import namespace
from vbjax.core.records import pytree
from vbjax.core.small_axes import with_small_axes
from vbjax.core.small_linalg import inner, inverse_and_log_det, outer, times
from vbjax.engine.derivatives import Quadratic, quadratic
from vbjax.linear.noise.base import Gram, Serial, Statistics

SUMS = 4


class _Shared(NamedTuple):
    """What follows from θ alone: the four sums of u±ᵀBₖu±, and ln|D| to second order."""

    corners: Array
    log_det: Quadratic


class _Sums(NamedTuple):
    """The four sums, along the first axis, of UᵀBₖU, UᵀBₖr, rᵀBₖr, u±ᵀBₖU and u±ᵀBₖr."""

    design: Array
    cross: Array
    residual: Array
    edges: Array
    own_edges: Array


class _Weights(NamedTuple):
    """The mixtures of the four sums that give V⁻¹ without its edges and D⁻¹, and the rest."""

    plain: Array
    reciprocal: Array
    gain: Array
    log_det: Array


@pytree
class Arma11(Serial):
    """`edges` holds u±ᵀBₖU, `edge_counts` u±ᵀBₖu±, and a voxel's `extra` u±ᵀBₖr."""

    names = ("variance", "phi", "theta")
    is_linear = False
    eigenvalues: Any
    counts: Any
    edges: Any
    edge_counts: Any

    def shapes(self) -> np.ndarray:
        phi, theta = np.meshgrid(np.linspace(-1.2, 1.44, 12), np.linspace(-0.73, 0.7, 13))
        return np.column_stack([phi.ravel(), theta.ravel()])

    def coefficients(self, parameters: np.ndarray) -> tuple[Any, Any]:
        rows, shared = self._rows(parameters[2])
        weights = _weights(self.scans, shared, parameters)
        return weights.plain @ rows, weights.log_det

    def design(self, parameters: Any) -> Any:
        nodes, size = self.products.shape[:2]
        blank = Statistics(np.zeros((size, nodes)), np.zeros(nodes), np.zeros((2, nodes)))
        return self.gram(parameters, blank).design

    def gram(self, parameters: Any, voxel: Statistics) -> Gram:
        rows, shared = self._rows(parameters[2])
        return _gram(self._sums(rows, voxel), _weights(self.scans, shared, parameters))

    def profile(self, shape: Array, voxel: Statistics, is_restricted: bool) -> Quadratic:
        """The energy of `objective.Collapsed` to second order, faster than by autodiff alone.

        That is -½(N ln m + ln|V| + ln|A|), with A = UᵀV⁻¹U and the misfit m at the best δ.
        """
        rows, shared = self._rows(self.from_shape(shape)[2])
        sums = self._sums(rows, voxel)

        def weights(at: Array) -> _Weights:
            return _weights(self.scans, shared, self.from_shape(at))

        def with_slopes(at: Array) -> tuple[_Weights, list[_Weights]]:
            return weights(at), [jax.jvp(weights, (at,), (axis,))[1] for axis in jnp.eye(2)]

        now, changes = with_small_axes(with_slopes, SUMS)(shape)
        gram, change_of_gram = jax.linearize(partial(_gram, sums), now)
        inverse, log_det = inverse_and_log_det(gram.design)
        delta = times(inverse, gram.cross)
        misfit = gram.residual - inner(delta, gram.cross)
        count = self.scans - len(delta) * is_restricted
        precision = count / misfit

        # With δ, m and A⁻¹ held, the energy is linear in the sums.
        spread = inverse if is_restricted else jnp.zeros_like(inverse)
        moment = spread + precision * outer(delta, delta)
        plain = sums.design.reshape(SUMS, -1) @ moment.ravel()
        plain += precision * (sums.residual - 2 * sums.cross @ delta)
        edges = sums.edges.reshape(2 * SUMS, -1)
        left = sums.own_edges.ravel() - edges @ delta
        between = (edges @ spread @ edges.T + precision * outer(left, left)).reshape(
            SUMS, 2, SUMS, 2
        )

        def held(at: Array) -> Array:
            mixture, reciprocal, gain, of_noise = weights(at)
            corners = [inner(reciprocal, times(between[:, i, :, i], reciprocal)) for i in (0, 1)]
            return -(inner(mixture, plain) - inner(gain, jnp.stack(corners)) + of_noise) / 2

        local = quadratic(held, shape)

        # What they give back as they follow.
        slopes = jax.tree.map(lambda *each: jnp.stack(each), *map(change_of_gram, changes))
        pulls = slopes.cross - slopes.design @ delta
        shares = (slopes.residual - (pulls + slopes.cross) @ delta) / misfit
        response = 2 * precision * pulls @ inverse @ pulls.T + count * outer(shares, shares)
        if is_restricted:
            relative = slopes.design @ inverse
            response += jnp.sum(relative[:, None] * relative.mT[None], axis=(2, 3))
        value = -(count * jnp.log(misfit) + gram.log_det + log_det * is_restricted) / 2
        return Quadratic(value, local.gradient, local.precision - response / 2)

    def _rows(self, theta: Any) -> tuple[Any, _Shared]:
        """The weights of the four sums at each node, at a θ that is held fixed."""
        xp = namespace(theta)
        theta = theta if xp is np else jax.lax.stop_gradient(theta)
        moving = 1 + theta**2 + theta * self.eigenvalues
        reciprocal = 1 / moving
        slope = (2 * theta + self.eigenvalues) * reciprocal
        fraction = self.eigenvalues * reciprocal
        rows = xp.stack(
            [xp.ones_like(slope), fraction, -fraction * slope, fraction * (slope**2 - reciprocal)]
        )
        logs = xp.stack([xp.log(moving), slope, slope**2 - 2 * reciprocal]) @ self.counts
        return rows, _Shared(rows @ self.edge_counts.T, Quadratic(*logs))

    def _sums(self, rows: Array, voxel: Statistics) -> _Sums:
        xp = namespace(rows)

        def summed(table: Array) -> Array:
            return (rows @ table.reshape(len(table), -1)).reshape(SUMS, *table.shape[1:])

        return _Sums(
            design=summed(self.products),
            cross=xp.stack([voxel.cross @ row for row in rows]),
            residual=rows @ voxel.squares,
            edges=summed(self.edges),
            own_edges=xp.stack([rows @ edge for edge in voxel.extra], axis=1),
        )


def _weights(scans: Any, shared: _Shared, parameters: Any) -> _Weights:
    xp = namespace(parameters)
    variance, phi, theta = parameters
    step = 0.0 if xp is np else _departure(theta)
    constant = np.eye(SUMS)[0]
    fraction = xp.stack([xp.zeros_like(step), xp.ones_like(step), step, step**2])
    reciprocal = (constant - theta * fraction) / (1 + theta**2)
    innovation = variance * (1 - phi**2) / (1 + 2 * phi * theta + theta**2)
    corners = 1 + phi * theta * (reciprocal @ shared.corners)
    value, slope, bend = shared.log_det
    log_det = value + step * (slope - step * bend / 2) + xp.log(corners[0] * corners[1])
    return _Weights(
        plain=((1 + phi**2) * reciprocal - phi * fraction) / innovation,
        reciprocal=reciprocal,
        gain=phi * (phi + theta) * (1 + phi * theta) / (corners * innovation),
        log_det=log_det + scans * xp.log(innovation) - xp.log1p(-(phi**2)),
    )


@jax.custom_jvp
def _departure(theta: Array) -> Array:
    """θ less its value where the sums were taken: a zero that changes as θ does."""
    return jnp.zeros_like(theta)


_departure.defjvp(lambda theta, change: (_departure(*theta), change[0]))


def _gram(sums: _Sums, weights: _Weights) -> Gram:
    def mixed(mixture: Array, four: Array) -> Any:
        return sum(mixture[i] * four[i] for i in range(SUMS))

    edges = mixed(weights.reciprocal, sums.edges)
    own = mixed(weights.reciprocal, sums.own_edges)
    pushed = weights.gain[:, None] * edges
    return Gram(
        design=mixed(weights.plain, sums.design) - sum(map(outer, pushed, edges)),
        cross=mixed(weights.plain, sums.cross) - own[0] * pushed[0] - own[1] * pushed[1],
        residual=mixed(weights.plain, sums.residual) - (weights.gain * own**2).sum(),
        log_det=weights.log_det,
    )
