"""The Gaussian noise of the samples that remain when some are missing.

The remaining samples have the marginal distribution of the noise. Shapes never change: an absent
sample has a residual of zero, and a row and a column of zeros in the precision.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.small_linalg import inverse_and_log_det
from vbjax.core.types import AnyArray, Scalar
from vbjax.nonlinear.noise.gaussian import ModelNoise, inverse


@dataclass(frozen=True)
class ItemNoise:
    """The noise of one item's remaining samples. `present` is None if the data have no gaps."""

    noise: ModelNoise
    present: Bool[AnyArray, " n"] | None

    @property
    def count(self) -> Scalar | int:
        """The number of samples."""
        if self.present is None:
            return self.noise.components.shape[-1]
        return jnp.sum(self.present, dtype=self.noise.components.dtype)

    @property
    def is_additive(self) -> bool:
        """Whether eᵀPe is Σ wᵢ eᵀQᵢe. Gaps in a dense precision mix its components."""
        return self.noise.sign > 0 and (self.present is None or not self.noise.is_dense)

    def precision(self, weights: Float[AnyArray, " k"]) -> Float[Array, "n ..."]:
        """Return the precision, or its diagonal."""
        if self.present is None:
            return self.noise.precision(weights)
        mixture = self.noise.mixture(weights)
        if self.noise.sign < 0:
            return _inverse_of_block(mixture, self.present)
        if self.noise.is_dense:
            # Integrating out the absent samples leaves the Schur complement of their block.
            mixture -= mixture @ _inverse_of_block(mixture, ~self.present) @ mixture
        return _zeros_outside(mixture, self.present)

    def covariance(self, weights: Float[AnyArray, " k"]) -> Float[Array, "n ..."]:
        """Return the covariance, or its diagonal, with the identity for absent samples."""
        precision = self.precision(weights)
        if self.present is not None:
            precision = _identity_outside(precision, self.present)
        return inverse(precision)

    def log_det(self, weights: Float[AnyArray, " k"]) -> Scalar:
        """Return the log determinant of the precision."""
        noise = self.noise
        if self.present is None:
            return noise.log_det(weights)
        mixture = noise.mixture(weights)
        if noise.is_dense and noise.sign > 0:
            # The determinant of a Schur complement is that of the whole over that of the block.
            return noise.log_det(weights) - _log_det_of_block(mixture, ~self.present)
        if noise.is_dense:
            return -_log_det_of_block(mixture, self.present)
        if noise.levels is not None and noise.levels.shape[1] == 1:
            # All samples are alike, so one logarithm will do.
            return noise.sign * self.count * jnp.log(mixture[0])
        return noise.sign * jnp.sum(jnp.log(_identity_outside(mixture, self.present)))

    def components(self, weights: Float[AnyArray, " k"]) -> Float[AnyArray, "k n ..."]:
        """Return components over the remaining samples, whose mixture at `weights` is the noise."""
        present = self.present
        if present is None:
            return self.noise.components
        if self.noise.sign > 0:
            return self._precision_slopes(weights)
        return jax.vmap(lambda Q: _zeros_outside(Q, present))(self.noise.components)

    def information(
        self,
        weights: Float[AnyArray, " k"],
        jacobian: Float[Array, "p n"],
        covariance: Float[Array, "p p"],
    ) -> Float[Array, "k k"]:
        """Return the expected information of the linear weights (Friston et al. 2007, A4.29).

        That is ½ tr(Pᵢ R Pⱼ R), where Pᵢ is the slope of the precision by weight i, R = V - JᵀΣJ,
        and Σ is the `covariance` of θ. It is multiplied out, so that diagonals stay diagonals.
        """
        slopes = self._precision_slopes(weights)
        V = self.covariance(weights)
        if V.ndim == 1:
            PJ = slopes[:, :, None] * jacobian.T[None]
            noise_term = (slopes * V[None] ** 2) @ slopes.T
            VPJ = V[None, :, None] * PJ
        else:
            PJ = slopes @ jacobian.T
            noise_term = jnp.einsum("iab,jba->ij", slopes @ V, slopes @ V)
            VPJ = V @ PJ
        projected = covariance @ jacobian @ PJ
        mixed_term = jnp.einsum("iab,jab->ij", PJ @ covariance, VPJ)
        return (noise_term - 2 * mixed_term + jnp.einsum("iab,jba->ij", projected, projected)) / 2

    def _precision_slopes(self, weights: Float[AnyArray, " k"]) -> Float[Array, "k n ..."]:
        """The derivative of the precision by each weight."""
        return jnp.moveaxis(jax.jacfwd(self.precision)(weights), -1, 0)


def _zeros_outside(
    matrix: Float[AnyArray, "n ..."], kept: Bool[AnyArray, " n"]
) -> Float[Array, "n ..."]:
    """A matrix, or a diagonal, with zeros outside the kept rows and columns."""
    is_inside = kept if matrix.ndim == 1 else kept[:, None] & kept[None]
    return jnp.where(is_inside, matrix, 0)


def _identity_outside(
    matrix: Float[Array, "n ..."], kept: Bool[AnyArray, " n"]
) -> Float[Array, "n ..."]:
    """The same with the identity there, which changes neither the inverse nor the determinant."""
    if matrix.ndim == 1:
        return jnp.where(kept, matrix, 1)
    return jnp.where(kept[:, None] & kept[None], matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def _inverse_of_block(
    matrix: Float[Array, "n ..."], kept: Bool[AnyArray, " n"]
) -> Float[Array, "n ..."]:
    """The inverse of the kept rows and columns, with zeros around it."""
    return _zeros_outside(inverse(_identity_outside(matrix, kept)), kept)


def _log_det_of_block(matrix: Float[Array, "n n"], kept: Bool[AnyArray, " n"]) -> Scalar:
    _, log_det = inverse_and_log_det(_identity_outside(matrix, kept))
    return log_det
