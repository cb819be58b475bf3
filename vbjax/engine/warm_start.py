"""Climb an energy with an Optax optimiser, to find a start for the loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.layout import split
from vbjax.engine.problem import Args, Problem


def descend(optimizer: Any, loss: Any, params: Any, state: Any) -> tuple[Array, Any, Any]:
    """The loss, and one update that lowers it, from any optimiser, L-BFGS and Polyak's included."""
    import optax

    value, grad = jax.value_and_grad(loss)(params)
    update = optax.with_extra_args_support(optimizer).update
    return value, *update(grad, state, params, value=value, grad=grad, value_fn=loss)


def warm_start(static: tuple[Problem, Any, int], args: Args) -> Array:
    """The best point that the optimiser meets. The item holds the problem's item and the start."""
    (problem, optimizer, steps), ((item, start), shared) = static, jax.lax.stop_gradient(args)

    def loss(x: Array) -> Array:
        return -problem.energy(split(x, problem.sizes), Args(item, shared), None)

    def step(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, best, least = carry
        value, update, state = descend(optimizer, loss, x, state)
        better = jnp.isfinite(value) & (value < least)
        return x + update, state, jnp.where(better, x, best), jnp.where(better, value, least)

    first = start, optimizer.init(start), start, jnp.asarray(jnp.inf, start.dtype)
    return jax.lax.fori_loop(0, steps + 1, step, first)[2]
