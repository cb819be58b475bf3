"""Samples that are missing: which they are, and the noise of those that remain.

The remaining samples have the marginal distribution of the noise. Shapes never change: an absent
sample has a residual of zero, and a row and a column of zeros in the precision.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.data_tree import Leaf
from vbjax.core.matrices import diagonal_of
from vbjax.core.small_linalg import inverse_and_log_det
from vbjax.nonlinear.likelihood import ModelNoise, inverse


def mask_of(y: Leaf) -> tuple[Leaf, Leaf | None]:
    """The data, and their mask if any sample is masked. A list may hold masked arrays."""
    value = y.value
    holds_masks = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
    if holds_masks and len({np.shape(row) for row in value}) == 1:
        value = np.ma.stack(value)
    if not np.ma.isMaskedArray(value) or not np.ma.is_masked(value):
        return y, None
    mask = np.ma.getmaskarray(value)
    return Leaf(y.name, value, y.axis), Leaf(f"the mask of {y.name}", mask, y.axis)


def variance(y: Any, present: Any) -> Any:
    """The variance of each item's remaining samples."""
    if present is None:
        return y.var(-1)
    count = present.sum(-1)
    away = namespace(y).where(present, y - (y.sum(-1) / count)[..., None], 0)
    return (away**2).sum(-1) / count


def bridged(y: Any, present: Any) -> Any:
    """`y` with each gap holding the sample before it, or if there is none, the first one."""
    if present is None:
        return y
    xp = namespace(y, present)
    first = xp.argmax(present, axis=-1, keepdims=True)
    latest = xp.maximum.accumulate(xp.where(present, xp.arange(y.shape[-1]), first), axis=-1)
    return xp.take_along_axis(y, latest, axis=-1)


def component_sizes(noise: ModelNoise, present: Any) -> Any:
    """`sizes` over each item's remaining samples. A component without any keeps its own."""
    xp = namespace(noise.components, present)
    diagonals = [diagonal_of(Q) for Q in noise.components]
    if noise.components.ndim == 3 and noise.sign > 0 and len(diagonals) == 1:
        cov = xp.linalg.inv(noise.components[0])

        def marginal_diagonal(kept: Any) -> Any:
            padded = xp.where(xp.outer(kept, kept), cov, xp.eye(len(kept)))
            return xp.linalg.inv(padded).diagonal()

        diagonals = [xp.vectorize(marginal_diagonal, signature="(n)->(n)")(present)]
    totals = xp.stack([xp.where(present, d, 0).sum(-1) for d in diagonals], axis=-1)
    counts = xp.stack([(present & (d != 0)).sum(-1) for d in diagonals], axis=-1)
    return xp.where(counts > 0, totals / xp.maximum(counts, 1), noise.sizes)


@dataclass(frozen=True)
class ItemNoise:
    """The noise of one item's remaining samples. `present` is None if the data have no gaps."""

    noise: ModelNoise
    present: Any

    @property
    def count(self) -> Any:
        """The number of samples."""
        if self.present is None:
            return self.noise.components.shape[-1]
        return jnp.sum(self.present, dtype=self.noise.components.dtype)

    @property
    def is_additive(self) -> bool:
        """Whether eᵀPe is Σ wᵢ eᵀQᵢe. Gaps in a dense precision mix its components."""
        return self.noise.sign > 0 and (self.present is None or not self._is_dense)

    def precision(self, weights: Any) -> Any:
        """The precision, or its diagonal."""
        if self.present is None:
            return self.noise.precision(weights)
        mixture = self.noise.mixture(weights)
        if self.noise.sign < 0:
            return _block(inverse(_padded(mixture, self.present)), self.present)
        if self._is_dense:
            # Integrating out the absent samples leaves the Schur complement of their block.
            absent = ~self.present
            mixture -= mixture @ _block(inverse(_padded(mixture, absent)), absent) @ mixture
        return _block(mixture, self.present)

    def covariance(self, weights: Any) -> Any:
        """The covariance, or its diagonal, with the identity for absent samples."""
        precision = self.precision(weights)
        return inverse(precision if self.present is None else _padded(precision, self.present))

    def log_det(self, weights: Any) -> Any:
        """The log determinant of the precision."""
        noise = self.noise
        if self.present is None:
            return noise.log_det(weights)
        mixture = noise.mixture(weights)
        if self._is_dense and noise.sign > 0:
            return noise.log_det(weights) - inverse_and_log_det(_padded(mixture, ~self.present))[1]
        if self._is_dense:
            return -inverse_and_log_det(_padded(mixture, self.present))[1]
        if noise.levels.shape[1] == 1:  # all samples are alike, so one logarithm will do
            return noise.sign * self.count * jnp.log(mixture[0])
        return noise.sign * jnp.sum(jnp.log(_padded(mixture, self.present)))

    def components(self, weights: Any) -> Any:
        """The components over the remaining samples, whose mixture at `weights` is the noise."""
        if self.present is None:
            return self.noise.components
        if self.noise.sign > 0:
            return self._slopes(weights)
        return jax.vmap(lambda Q: _block(Q, self.present))(self.noise.components)

    def information(self, weights: Any, jacobian: Any, covariance: Any) -> Any:
        """The expected information of the linear weights (A4.29), for θ with this `covariance`."""
        slopes = self._slopes(weights)
        V = self.covariance(weights)
        if V.ndim == 1:
            PJ = slopes[:, :, None] * jacobian.T[None]
            whole = (slopes * V[None] ** 2) @ slopes.T
            VPJ = V[None, :, None] * PJ
        else:
            PJ = slopes @ jacobian.T
            whole = jnp.einsum("iab,jba->ij", slopes @ V, slopes @ V)
            VPJ = V @ PJ
        inner = covariance @ jacobian @ PJ
        mixed = jnp.einsum("iab,jab->ij", PJ @ covariance, VPJ)
        return (whole - 2 * mixed + jnp.einsum("iab,jba->ij", inner, inner)) / 2

    @property
    def _is_dense(self) -> bool:
        return self.noise.components.ndim == 3

    def _slopes(self, weights: Any) -> Any:
        """The derivative of the precision by each weight."""
        return jnp.moveaxis(jax.jacfwd(self.precision)(weights), -1, 0)


def _block(matrix: Any, kept: Any) -> Any:
    """A matrix, or a diagonal, with zeros outside the kept rows and columns."""
    return jnp.where(kept if matrix.ndim == 1 else jnp.outer(kept, kept), matrix, 0)


def _padded(matrix: Any, kept: Any) -> Any:
    """The same with the identity there, which changes neither the inverse nor the determinant."""
    if matrix.ndim == 1:
        return jnp.where(kept, matrix, 1)
    return jnp.where(jnp.outer(kept, kept), matrix, jnp.eye(len(kept), dtype=matrix.dtype))
