"""Tell NumPy arrays from those of JAX, for code that serves both."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np


def is_tracer(value: object) -> bool:
    """Whether any part of the tree `value` belongs to a caller's `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(*trees: object) -> ModuleType:
    """Return `jax.numpy` if any array in the `trees` is JAX's, and `numpy` otherwise."""
    has_jax_array = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return jnp if has_jax_array else np
