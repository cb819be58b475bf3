"""Posterior covariances, kept in the smallest form that a model allows."""

import numbers
from collections.abc import Sequence
from typing import Any, NoReturn, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.layout import Layout, split
from vbjax.core.records import record, static
from vbjax.errors import InputError


class Covariance(Protocol):
    """Whatever can give the covariance of named parameters."""

    def between(self, first: str, second: str) -> Any:
        """The covariance of two flattened parameters, with any batch axes first."""


@record
class BlockCovariance:
    """One matrix for each block of `layout`. Blocks are independent."""

    layout: Layout
    matrices: tuple[Any, ...]

    def between(self, first: str, second: str) -> Any:
        for block, matrix in zip(self.layout.blocks, self.matrices, strict=True):
            if first in block and second in block:
                sizes = [self.layout.size(name) for name in block]
                columns = split(matrix, sizes)[block.index(second)]
                return split(columns.swapaxes(-1, -2), sizes)[block.index(first)].swapaxes(-1, -2)
        return independent(self.matrices[0], self.layout.size(first), self.layout.size(second))

    def sd(self) -> dict[str, Any]:
        """The marginal standard deviations."""
        return self.layout.unflatten([marginal_sd(matrix) for matrix in self.matrices])


@record
class NoCovariance:
    """Stands for a covariance that is not there, and tells the `reason`."""

    reason: str = static()

    def between(self, first: str, second: str) -> NoReturn:
        raise InputError(self.reason)


def spread(layout: Layout, matrices: Sequence[Any], sd: Any) -> tuple[Covariance, dict[str, Any]]:
    """The covariance and the SDs by name, from the blocks' `matrices`, or else the flat `sd`."""
    if sd is None:
        covariance = BlockCovariance(layout=layout, matrices=tuple(matrices))
        return covariance, covariance.sd()
    reason = "This needs the covariances, which were not kept. Fit again with keep_cov=True."
    return NoCovariance(reason=reason), layout.unflatten(split(sd, layout.sizes))


def independent(like: Any, rows: int, columns: int) -> Any:
    """Zeros, with the batch axes and type of the matrices `like`."""
    return namespace(like).zeros((*like.shape[:-2], rows, columns), like.dtype)


def marginal_sd(matrix: Any) -> Any:
    """The roots of the diagonal."""
    return root(namespace(matrix).diagonal(matrix, axis1=-2, axis2=-1))


def root(variance: Any) -> Any:
    """The square root, with a derivative of zero where a parameter is fixed."""
    xp = namespace(variance)
    return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))


def joined(covariance: Covariance, names: Sequence[str]) -> Any:
    """The covariance of these parameters, flattened and joined in order."""
    tiles = [[covariance.between(first, second) for second in names] for first in names]
    return namespace(tiles).block(tiles)


def as_key(key: Any) -> jax.Array:
    """A JAX random key, from a key or a seed."""
    return jax.random.key(int(key)) if isinstance(key, numbers.Integral) else key


def square_root(matrix: Any) -> jax.Array:
    """A factor R with R Rᵀ = `matrix`, which may be singular and of any scale."""
    sd = marginal_sd(jnp.asarray(matrix))
    unit = jnp.where(sd > 0, sd, 1)
    ridge = jnp.where(sd > 0, 64 * sd.shape[-1] * np.finfo(sd.dtype).eps, 1)
    correlation = matrix / unit[..., None] / unit[..., None, :]
    identity = jnp.eye(sd.shape[-1], dtype=sd.dtype)
    return sd[..., None] * jnp.linalg.cholesky(correlation + ridge[..., None] * identity)
