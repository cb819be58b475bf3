"""The algebra of the NumPy solver of AR(1) noise, for many voxels that each have their own φ.

Write V⁻¹ = P / (variance (1 - φ²)), with P = (1 + φ²) I - φ S - φ² EᵀE as in `ar1`. The matrix
M = UᵀPU is diagonal but for the two end scans, so Woodbury's identity solves it in time linear in
the rank. The voxels are on the last axis here, so that NumPy's inner loops run over them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from vbjax.linear.noise.quantities import Statistics
from vbjax.linear.noise.serial import PHI_LIMIT

# Where I, S and EᵀE stand on an axis of terms.
IDENTITY = 0
LAGGED = 1
ENDS = 2

FACTORS_A_LOG = 16
"""Logarithms are slow, and a product of so many entries of a diagonal stays within range."""


class Ar1Design(NamedTuple):
    """What AR(1) noise needs of a design: the diagonal of UᵀSU, EU, and the number of scans."""

    lagged: Float[np.ndarray, " rank"]
    ends: Float[np.ndarray, "2 rank"]
    scans: float

    def slope_forms(
        self, phi: Float[np.ndarray, " voxels"], vectors: Float[np.ndarray, "n rank voxels"]
    ) -> Float[np.ndarray, "voxels n n"]:
        """uᵀ (∂M/∂φ) v for each pair of `vectors`."""
        lagged = self.lagged[:, None] * vectors
        at_ends = self.ends @ vectors
        pairs = [(vectors, vectors), (vectors, lagged), (at_ends, at_ends)]
        forms = np.array([np.einsum("apv,bpv->abv", u, v) for u, v in pairs])
        # These are the derivatives of the coefficients of I, S and EᵀE in P.
        slopes = np.array([2 * phi, -np.ones_like(phi), -2 * phi])
        return np.einsum("kv,kabv->vab", slopes, forms)


class Precision:
    """M = D - φ² (EU)ᵀEU for each voxel, where D is diagonal.

    Its inverse is D⁻¹ + D⁻¹ (EU)ᵀ G EU D⁻¹, with the 2 x 2 gain G = φ² (I - φ² EU D⁻¹ (EU)ᵀ)⁻¹.
    """

    def __init__(self, design: Ar1Design, phi: Float[np.ndarray, " voxels"]) -> None:
        phi_squared = phi**2
        self._ends = design.ends
        self._reciprocal = 1 / ((1 + phi_squared) - design.lagged[:, None] * phi)
        first, last = design.ends
        end_pairs = np.array([first * first, first * last, last * last])
        # The matrix that G inverts is [[1 + a, b], [b, 1 + c]].
        a, b, c = -phi_squared * (end_pairs @ self._reciprocal)
        self._determinant = (1 + a) * (1 + c) - b**2
        self._gain = np.array([[1 + c, -b], [-b, 1 + a]]) * (phi_squared / self._determinant)

    def log_det(self) -> Float[np.ndarray, " voxels"]:
        """ln|M|."""
        firsts = range(0, len(self._reciprocal), FACTORS_A_LOG)
        products = (self._reciprocal[i : i + FACTORS_A_LOG].prod(0) for i in firsts)
        return np.log(self._determinant) - sum(map(np.log, products))

    def solve(
        self, vectors: Float[np.ndarray, "*n rank #voxels"]
    ) -> Float[np.ndarray, "*n rank voxels"]:
        """M⁻¹ times `vectors`."""
        by_diagonal = vectors * self._reciprocal
        at_ends = np.einsum("abv,...bv->...av", self._gain, self._ends @ by_diagonal)
        return by_diagonal + self._reciprocal * (self._ends.T @ at_ends)

    def inverse_form(self, v: Float[np.ndarray, "rank voxels"]) -> Float[np.ndarray, " voxels"]:
        """vᵀM⁻¹v."""
        by_diagonal = v * self._reciprocal
        at_ends = self._ends @ by_diagonal
        return np.einsum("pv,pv->v", by_diagonal, v) + self._gain_form(at_ends)

    def variances(self, rows: Float[np.ndarray, "rows rank"]) -> Float[np.ndarray, "rows voxels"]:
        """The diagonal of `rows` M⁻¹ `rows`ᵀ."""
        at_ends = (self._ends[:, None] * rows) @ self._reciprocal
        return rows**2 @ self._reciprocal + self._gain_form(at_ends)

    def _gain_form(self, at_ends: Float[np.ndarray, "2 ..."]) -> Float[np.ndarray, "..."]:
        """xᵀGx, where x is `at_ends`."""
        (a, b), (_, c) = self._gain
        first, last = at_ends
        return (a * first + 2 * b * last) * first + c * last**2


@dataclass(frozen=True)
class Profile:
    """The likelihood of φ at some voxels, with β and the variance eliminated.

    Attributes:
        design: The design.
        is_restricted: Whether this is the likelihood of ReML, or else of ML.
        cross: UᵀSr and UᵀEᵀEr.
        squares: rᵀr, rᵀSr and rᵀEᵀEr.
    """

    design: Ar1Design
    is_restricted: bool
    cross: Float[np.ndarray, "2 rank voxels"]
    squares: Float[np.ndarray, "3 voxels"]

    @classmethod
    def of(cls, design: Ar1Design, voxels: Statistics, is_restricted: bool) -> Self:
        """The profile of statistics that have the voxels first."""
        # The term of the identity, Uᵀr, is zero.
        cross = np.ascontiguousarray(voxels.cross[..., LAGGED:].T)
        return cls(design, is_restricted, cross, np.ascontiguousarray(voxels.squares.T))

    def select(self, voxels: Bool[np.ndarray, " voxels"]) -> Self:
        """The profile of some of the voxels."""
        return replace(self, cross=self.cross[..., voxels], squares=self.squares[:, voxels])

    @property
    def dimensions(self) -> float:
        """The number of dimensions in which the data have a density."""
        if self.is_restricted:
            return self.design.scans - len(self.design.lagged)
        return self.design.scans

    def weighted_cross(self, phi: Float[np.ndarray, " voxels"]) -> Float[np.ndarray, "rank voxels"]:
        """UᵀPr."""
        lagged, ends = self.cross
        return (lagged + phi * ends) * -phi

    def misfit(
        self, phi: Float[np.ndarray, " voxels"], precision: Precision
    ) -> Float[np.ndarray, " voxels"]:
        """The residual sum of squares under P, at the best δ."""
        whole, lagged, ends = self.squares
        at_least_squares = whole + phi * (phi * (whole - ends) - lagged)
        return at_least_squares - precision.inverse_form(self.weighted_cross(phi))

    def misfit_slope(
        self, phi: Float[np.ndarray, " voxels"], delta: Float[np.ndarray, "rank voxels"]
    ) -> Float[np.ndarray, " voxels"]:
        """The derivative of `misfit` by φ. At the best δ, it is the derivative with δ held."""
        whole, lagged, ends = self.squares
        cross_lagged, cross_ends = self.cross
        slope = 2 * phi * (whole - ends) - lagged
        slope += 2 * np.einsum("pv,pv->v", delta, cross_lagged + 2 * phi * cross_ends)
        slope += self.design.slope_forms(phi, delta[None])[:, 0, 0]
        return slope

    def free_energy(self, shape: Float[np.ndarray, " voxels"]) -> Float[np.ndarray, " voxels"]:
        """The free energy, less a constant."""
        phi = PHI_LIMIT * np.sin(shape)
        precision = Precision(self.design, phi)
        twice = np.log1p(-(phi**2)) - self.dimensions * np.log(self.misfit(phi, precision))
        if self.is_restricted:
            twice -= precision.log_det()
        return twice / 2
