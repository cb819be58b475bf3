"""Climb an energy with an Optax optimiser, to find a start for the loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.types import ArrayTree, Count, Scalar
from vbjax.engine.problem import Args, Problem, exact_energy

if TYPE_CHECKING:
    from optax import GradientTransformation


class Descent(NamedTuple):
    """One step of an optimiser: the `loss` before it, the `update` to add, and the next `state`."""

    loss: Scalar
    update: Float[Array, " parameters"]
    state: ArrayTree


def descend(
    optimizer: "GradientTransformation",
    loss: Callable[[Float[Array, " parameters"]], Scalar],
    params: Float[Array, " parameters"],
    state: ArrayTree,
) -> Descent:
    """Compute one update that lowers `loss`, with any Optax optimiser."""
    import optax

    value, gradient = jax.value_and_grad(loss)(params)
    # L-BFGS and Polyak's step size need the further arguments. Other optimisers then ignore them.
    update, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, params, value=value, grad=gradient, value_fn=loss
    )
    return Descent(value, update, state)


class _Climb(NamedTuple):
    """Where the optimiser is, and the best point that it has met."""

    mean: Float[Array, " parameters"]
    state: ArrayTree
    best_mean: Float[Array, " parameters"]
    least_loss: Scalar


@dataclass(frozen=True)
class WarmStart:
    """So many `steps` of an `optimizer`. Equal ones share their compilations."""

    optimizer: "GradientTransformation"
    steps: int

    def __call__(
        self, problem: Problem, args: Args, mean: Float[Array, " parameters"]
    ) -> Float[Array, " parameters"]:
        """The point of highest L that the optimiser meets on its way from `mean`."""
        # The fixed point does not depend on the start, so no derivative need pass through here.
        args = jax.lax.stop_gradient(args)
        start = jax.lax.stop_gradient(mean)

        def loss(at: Float[Array, " parameters"]) -> Scalar:
            return -exact_energy(problem, args, at)

        def step(_: Count, climb: _Climb) -> _Climb:
            descent = descend(self.optimizer, loss, climb.mean, climb.state)
            is_better = jnp.isfinite(descent.loss) & (descent.loss < climb.least_loss)
            return _Climb(
                mean=climb.mean + descent.update,
                state=descent.state,
                best_mean=jnp.where(is_better, climb.mean, climb.best_mean),
                least_loss=jnp.where(is_better, descent.loss, climb.least_loss),
            )

        first = _Climb(
            mean=start,
            state=self.optimizer.init(start),
            best_mean=start,
            least_loss=jnp.asarray(jnp.inf, start.dtype),
        )
        # A point is judged in the turn after the step that led to it, so there is one more turn.
        return jax.lax.fori_loop(0, self.steps + 1, step, first).best_mean
