"""Noise models of the GLM, as functions of a few statistics of each voxel.

With U the design's basis and r a voxel's least-squares residual, the likelihood needs the noise
covariance V only through UᵀV⁻¹U, UᵀV⁻¹r, rᵀV⁻¹r and ln|V|: a `Gram`. Its `parameters` are the
weights of the components, or (variance, phi, theta).

Point estimates are sought over a `shape`: coordinates without limits and without the overall
scale, in which a weight of zero or the edge of stationarity is an ordinary maximum.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.records import pytree
from vbjax.core.small_linalg import inner, inverse_and_log_det, times

PHI_LIMIT = 0.9999


class Gram(NamedTuple):
    """UᵀV⁻¹U, UᵀV⁻¹r, rᵀV⁻¹r and ln|V|."""

    design: Any
    cross: Any
    residual: Any
    log_det: Any


class Statistics(NamedTuple):
    """One voxel: UᵀBₖr and rᵀBₖr for each matrix Bₖ of a noise model, and what else it needs."""

    cross: Any
    squares: Any
    extra: Any = None


class Restricted(NamedTuple):
    """The generalised residual sum of squares, ln|V|, and ln|V| + ln|UᵀV⁻¹U|."""

    misfit: Any
    log_det: Any
    restricted_log_det: Any


@pytree
class GlmNoise(ABC):
    """A precision V⁻¹ = Σₖ fₖ Bₖ, with fixed matrices Bₖ. `products` holds UᵀBₖU.

    Unless the model `is_linear`, V⁻¹ has further terms.
    """

    is_linear: ClassVar[bool] = True
    products: Any
    scans: Any

    @property
    @abstractmethod
    def is_scale(self) -> np.ndarray:
        """Which parameters grow with the variance."""

    @abstractmethod
    def from_shape(self, shape: Any) -> Any:
        """The parameters at unit scale."""

    @abstractmethod
    def shapes(self) -> np.ndarray:
        """Shapes from which to choose a start."""

    @abstractmethod
    def coefficients(self, parameters: Any) -> tuple[Any, Any]:
        """The coefficients fₖ, and ln|V|."""

    def design(self, parameters: Any) -> Any:
        """UᵀV⁻¹U."""
        return namespace(parameters).tensordot(self.coefficients(parameters)[0], self.products, 1)

    def gram(self, parameters: Any, voxel: Statistics) -> Gram:
        """All that the likelihood needs."""
        f, log_det = self.coefficients(parameters)
        cross, residual = jnp.sum(voxel.cross * f[None], 1), jnp.sum(f * voxel.squares)
        return Gram(self.design(parameters), cross, residual, log_det)

    def restricted(self, parameters: Any, voxel: Statistics) -> Restricted:
        """The likelihood's terms once β has been eliminated under a flat prior."""
        gram = self.gram(parameters, voxel)
        explained, log_det = _inverse_form(gram.design, gram.cross)
        return Restricted(gram.residual - explained, gram.log_det, gram.log_det + log_det)


class Nodes(NamedTuple):
    """Eigenvalues of each component, how many scans each node stands for, and a constant."""

    values: Any
    counts: Any
    log_det: Any

    def coefficients(self, weights: Any) -> tuple[Any, Any]:
        """1/v at each node, and the log determinant."""
        xp = namespace(weights)
        variances = xp.sum(self.values * (weights + 1e-15 * xp.sum(weights))[:, None], 0)
        return 1 / variances, self.log_det + xp.sum(self.counts * xp.log(variances))


@pytree
class Components(GlmNoise):
    """V = Σ wᵢ Qᵢ, diagonal in one basis. `reach` is S of the Occam term, for unit residuals."""

    nodes: Any
    reach: Any

    @property
    def is_scale(self) -> np.ndarray:
        return np.ones(len(self.reach), bool)

    def from_shape(self, shape: Any) -> Any:
        xp = namespace(shape)
        if len(self.reach) > 2:
            return shape**2 / xp.sum(shape**2)
        if len(self.reach) == 2:
            return xp.concatenate([xp.cos(shape / 2), xp.sin(shape / 2)]) ** 2
        return xp.ones(1)

    def shapes(self) -> np.ndarray:
        count = len(self.reach)
        if count == 2:
            return 2 * np.arctan(np.exp(np.sinh(np.linspace(-2.2, 2.2, 80))))[:, None]
        return np.full((1, count if count > 2 else 0), 1 / count)

    def coefficients(self, parameters: Any) -> tuple[Any, Any]:
        return self.nodes.coefficients(parameters)


@pytree
class TwoComponents(Components):
    """Two components under a flat prior. They are diagonal in the null space of the design too.

    A voxel's `squares` belong to the nodes of that space, so no matrix is inverted in a sweep.
    """

    null_nodes: Nodes

    def gram(self, parameters: Any, voxel: Statistics) -> Gram:
        """Without rᵀV⁻¹r, which `restricted` makes needless."""
        return super().gram(parameters, voxel._replace(squares=jnp.nan))

    def restricted(self, parameters: Any, voxel: Statistics) -> Restricted:
        f, log_det = self.null_nodes.coefficients(parameters)
        return Restricted(jnp.sum(f * voxel.squares), self.coefficients(parameters)[1], log_det)


@pytree
class Serial(GlmNoise):
    """eₜ = φ eₜ₋₁ + zₜ + θ zₜ₋₁, stationary, with its marginal variance as the scale."""

    names: ClassVar[tuple[str, ...]]

    @property
    def is_scale(self) -> np.ndarray:
        return np.arange(len(self.names)) == 0

    def from_shape(self, shape: Any) -> Any:
        xp = namespace(shape)
        sine, cosine = xp.sin(shape[1:]), xp.cos(shape[1:])
        flip = abs(sine) > abs(cosine)  # θ and 1/θ give the same covariance
        theta = xp.where(flip, cosine, sine) / xp.where(flip, sine, cosine)
        return xp.concatenate([xp.ones(1), PHI_LIMIT * xp.sin(shape[:1]), theta])


@pytree
class Ar1(Serial):
    """V⁻¹ ∝ (1 + φ²) I - φ S - φ² EᵀE, where S sums neighbours and E picks the end scans.

    Under a flat prior the basis makes UᵀSU diagonal. `ends` is EU.
    """

    names = ("variance", "phi")
    ends: Any

    def shapes(self) -> np.ndarray:
        return np.linspace(-1.5, 1.5, 160)[:, None]

    def coefficients(self, parameters: Any) -> tuple[Any, Any]:
        xp, (variance, phi) = namespace(parameters), parameters
        f = xp.stack([1 + phi**2, -phi, -(phi**2)]) / (variance * (1 - phi**2))
        return f, self.scans * xp.log(variance) + (self.scans - 1) * xp.log1p(-(phi**2))

    def restricted(self, parameters: Any, voxel: Statistics) -> Restricted:
        """UᵀV⁻¹U is diagonal but for the two end scans, so Woodbury's identity makes this O(p)."""
        f, log_det = self.coefficients(parameters)
        diagonal = f[0] + f[1] * jnp.diagonal(self.products[1])
        cross = f[1] * voxel.cross[:, 1] + f[2] * voxel.cross[:, 2]
        first, last = self.ends

        def dot(u: Any, v: Any) -> Any:
            return jnp.sum(u * v * (1 / diagonal))

        a, b, c = 1 + f[2] * dot(first, first), f[2] * dot(first, last), 1 + f[2] * dot(last, last)
        s, t, det = dot(first, cross), dot(last, cross), a * c - b**2
        explained = dot(cross, cross) - f[2] * (c * s**2 - 2 * b * s * t + a * t**2) / det
        of_design = jnp.sum(jnp.log(diagonal)) + jnp.log(det)
        return Restricted(jnp.sum(f * voxel.squares) - explained, log_det, log_det + of_design)


def _inverse_form(A: Any, b: Any) -> tuple[Any, Any]:
    """bᵀA⁻¹b and ln|A|. A step of refinement carries two derivatives, so the inverse needs none."""
    inverse, log_det = inverse_and_log_det(A)
    inverse = jax.lax.stop_gradient(inverse)
    solved = times(inverse, jax.lax.stop_gradient(b))
    left = b - times(A, solved)
    return inner(solved, b) + inner(left, solved) + inner(left, times(inverse, left)), log_det
