"""Code that serves NumPy and JAX arrays alike asks here which kind it has."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_tracer(value: Any) -> bool:
    """Whether any part of `value` belongs to a caller's `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(*arrays: Any) -> Any:
    """jax.numpy if any array is JAX's, else NumPy."""
    return jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(arrays)) else np
