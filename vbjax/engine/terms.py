"""The terms of A4.13 near the current mean: L and each I(ϑⁱ), to second order in one block.

`General` gets them from any energy by autodiff. `Separable` gets the same numbers at far less cost
where the blocks meet only in products, as noise and parameters mostly do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.small_axes import with_small_axes
from vbjax.core.small_linalg import inner, times
from vbjax.engine import derivatives
from vbjax.engine.derivatives import Covariances, Quadratic, Value
from vbjax.engine.problem import Args, Parts, Problem
from vbjax.engine.shortcut import with_shortcut
from vbjax.tracing.rewrites.factors import Factored, factored


class Terms(Protocol):
    """What a sweep needs of a problem. The last block is where it was when these were made."""

    def energies(self, parts: Parts) -> list[Quadratic]:
        """L to second order in each block."""

    def variational(
        self, parts: Parts, covariances: Covariances, i: int
    ) -> tuple[Quadratic, Callable[[Array], Array]]:
        """I(ϑⁱ) to second order, and as a function of block i."""


class Separation(NamedTuple):
    """L = offset(λ) + Σₖ weightₖ(λ) summaryₖ(θ), where θ is the last block and λ the others.

    A weight and its summary may be vectors, whose axis then leads in the summary's quadratic.

    Attributes:
        weights: From λ to the offset and then each weight.
        summaries: From θ to each summary.
        quadratics: From θ to each summary to second order. The curvature may be approximate.
    """

    weights: Callable[[Parts], list[Array]]
    summaries: Callable[[Array], list[Array]]
    quadratics: Callable[[Array], list[Quadratic]]


@runtime_checkable
class HasSeparation(Protocol):
    """A problem that knows itself whether its energy separates."""

    def separation(self, args: Args) -> Separation | None:
        """The energy in parts, or None if it has no such form."""


def terms_at(problem: Problem, parts: Parts, args: Args) -> Terms:
    """The cheapest terms that the problem allows."""
    if isinstance(problem, HasSeparation):
        separation = problem.separation(args)
    else:
        separation = find_separation(lambda at: problem.energy(at, args, None), parts)
    if separation is None:
        return General(problem, parts, args)
    return Separable(separation, parts)


def find_separation(energy: derivatives.Energy, parts: Parts) -> Separation | None:
    """The separation that the trace of `energy` shows, if any."""
    if len(parts) == 1:
        return single_summary(lambda last: energy((last,)))
    found = factored(lambda blocks: energy(tuple(blocks)), parts)
    return None if found is None else _by_autodiff(found)


def single_summary(energy: Callable[[Array], Array]) -> Separation:
    """The separation of an energy that has one block."""
    return _by_autodiff(Factored(lambda _: [jnp.zeros(()), jnp.ones(())], [energy]))


def _by_autodiff(found: Factored) -> Separation:
    weights, summaries = found
    return Separation(
        weights=weights,
        summaries=on_scalars(lambda last: [summary(last) for summary in summaries]),
        quadratics=on_scalars(lambda last: [derivatives.quadratic(s, last) for s in summaries]),
    )


def on_scalars(function: Callable[[Array], Value]) -> Callable[[Array], Value]:
    """A function of one block, marked so that a CPU takes the block's parameters one by one."""
    return lambda part: with_small_axes(function, len(part))(part)


class General:
    """The terms of any energy."""

    def __init__(self, problem: Problem, parts: Parts, args: Args) -> None:
        self._small = partial(with_small_axes, limit=max(problem.sizes))
        expansion = problem.expand(parts, args)
        self._near = lambda at: problem.energy(at, args, expansion)
        self._exact = lambda at: problem.energy(at, args, None)

    def energies(self, parts: Parts) -> list[Quadratic]:
        """See `Terms`."""
        return self._small(partial(derivatives.block_quadratics, self._near))(parts)

    def variational(
        self, parts: Parts, covariances: Covariances, i: int
    ) -> tuple[Quadratic, Callable[[Array], Array]]:
        """See `Terms`."""

        def along(energy: derivatives.Energy, part: Array) -> Array:
            moved = derivatives.replace(parts, i, part)
            return derivatives.variational_energy(energy, moved, covariances, i)

        local = self._small(partial(derivatives.quadratic, partial(along, self._near)))(parts[i])
        is_last = i == len(parts) - 1
        return local, self._small(partial(along, self._exact if is_last else self._near))


class Separable:
    """The terms of a `Separation`.

    As L is linear in both, the trace terms only replace the summaries by their expectations under
    the last block's Gaussian, and the weights by theirs under the other Gaussians.
    """

    def __init__(self, separation: Separation, parts: Parts) -> None:
        self._last = len(parts) - 1
        self._weights = separation.weights
        outer_size = sum(map(len, parts[:-1]))
        # Derivatives by a single parameter are scalars already.
        self._small = partial(with_small_axes, limit=outer_size) if outer_size > 1 else lambda f: f
        self._summaries = separation.summaries
        self._quadratics = separation.quadratics(parts[-1])
        self._values = [summary.value for summary in self._quadratics]

    def energies(self, parts: Parts) -> list[Quadratic]:
        """See `Terms`."""
        outer = parts[:-1]
        energies = partial(derivatives.block_quadratics, partial(self._energy, self._values))
        return [*self._small(energies)(outer), self._mixed(self._weights(outer))]

    def variational(
        self, parts: Parts, covariances: Covariances, i: int
    ) -> tuple[Quadratic, Callable[[Array], Array]]:
        """See `Terms`."""
        outer = parts[:-1]
        of_outer = {j: matrix for j, matrix in covariances.items() if j != self._last}
        if i == self._last:
            expected = partial(derivatives.variational_energy, self._weights, i=i)
            weights = self._small(expected)(outer, of_outer)
            return self._mixed(weights), lambda part: _weighted(weights, self._summaries(part))

        # ½ tr(Σ s_θθ) for each summary s.
        shifts = [jnp.zeros(()) for _ in self._values]
        if (covariance := covariances.get(self._last)) is not None:
            shifts = [-_trace(s.precision, covariance) / 2 for s in self._quadratics]

        def shares(part: Array) -> list[Array]:
            _, *weights = self._weights(derivatives.replace(outer, i, part))
            return [weight * shift for weight, shift in zip(weights, shifts, strict=True)]

        def objective(part: Array) -> Array:
            moved = derivatives.replace(outer, i, part)
            energy = partial(self._energy, self._values)
            trace_term = sum(map(jnp.sum, shares(part)))
            return derivatives.variational_energy(energy, moved, of_outer, i) + trace_term

        local = self._small(partial(derivatives.quadratic, objective))(outer[i])
        if covariance is None or sum(map(len, outer)) > 1 or any(map(jnp.ndim, shifts)):
            return local, self._small(objective)
        slope = self._mixed(self._weights(outer)).gradient
        # An indefinite block has a covariance of zero here, and is near no mode.
        squared = jnp.where(covariance[0, 0] > 0, inner(slope, times(covariance, slope)), jnp.inf)
        return with_shortcut(local, objective, shares, outer[i], jnp.sqrt(squared))

    def _energy(self, summaries: list[Array], outer: Parts) -> Array:
        return _weighted(self._weights(outer), summaries)

    def _mixed(self, weights: list[Array]) -> Quadratic:
        """The last block's quadratic under these weights."""
        offset, *factors = weights
        mixed = jax.tree.map(lambda *each: _weighted([0.0, *factors], each), *self._quadratics)
        return mixed._replace(value=offset + mixed.value)


def _weighted(weights: Any, summaries: Any) -> Array:
    total, *factors = weights
    for factor, summary in zip(factors, summaries, strict=True):
        total = total + (
            jnp.tensordot(factor, summary, 1) if jnp.ndim(factor) else factor * summary
        )
    return total


def _trace(precision: Array, covariance: Array) -> Array:
    """tr(P Σ), for one precision or for each of a stack."""
    if precision.ndim == 2:
        return jnp.sum(precision * covariance)
    return precision.reshape(len(precision), -1) @ covariance.ravel()
