"""AR(1) noise under a flat prior, in NumPy, so that the commonest GLM has nothing to compile.

The results are those of the loop on `objective.Collapsed`, and a test holds them equal. With
V⁻¹ = P / (variance (1 - φ²)), the matrix M = UᵀPU is diagonal but for the two end scans, so
Woodbury's identity solves it in O(p). The voxels are on the last axis here.
"""

from typing import Any

import numpy as np

from vbjax.core.status import Status
from vbjax.engine.options import Settings
from vbjax.linear.glm.problem import LOG_2PI, Estimate, GlmShared
from vbjax.linear.noise.base import PHI_LIMIT, Ar1, Statistics

DIFFERENCE = 2e-3
"""The step of the central differences in the arcsine of φ, at φ = 0. It shrinks toward ±1."""
LONGEST_STEP = 0.25


class Precision:
    """M = D - φ² EᵀE for each φ, and the 2 x 2 matrix (I - φ² E D⁻¹ Eᵀ)⁻¹ φ² that inverts it."""

    def __init__(self, noise: Ar1, phi: np.ndarray) -> None:
        self.ends, square = noise.ends, phi**2
        self.reciprocal = 1 / ((1 + square) - np.diagonal(noise.products[1])[:, None] * phi)
        a, b, c = -square * ((self.ends[[0, 0, 1]] * self.ends[[0, 1, 1]]) @ self.reciprocal)
        self.corner = (1 + a) * (1 + c) - b**2
        self.gain = np.array([[1 + c, -b], [-b, 1 + a]]) * (square / self.corner)

    @property
    def log_det(self) -> np.ndarray:
        """ln|M|. Logarithms are slow, and a product of 16 entries of D stays within range."""
        groups = (self.reciprocal[i : i + 16].prod(0) for i in range(0, len(self.reciprocal), 16))
        return np.log(self.corner) - sum(map(np.log, groups))

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """M⁻¹ times `vectors`, whose last two axes are the regressors and the voxels."""
        plain = vectors * self.reciprocal
        pushed = np.einsum("abv,...bv->...av", self.gain, self.ends @ plain)
        return plain + self.reciprocal * (self.ends.T @ pushed)

    def form(self, vector: np.ndarray) -> np.ndarray:
        """vᵀM⁻¹v."""
        plain = vector * self.reciprocal
        edge = self.ends @ plain
        return np.einsum("pv,pv->v", plain, vector) + self._edge_form(edge)

    def variances(self, rows: np.ndarray) -> np.ndarray:
        """The diagonal of `rows` M⁻¹ `rows`ᵀ."""
        edges = (self.ends[:, None] * rows) @ self.reciprocal
        return rows**2 @ self.reciprocal + self._edge_form(edges)

    def _edge_form(self, edge: np.ndarray) -> np.ndarray:
        (a, b), (_, c) = self.gain
        return (a * edge[0] + 2 * b * edge[1]) * edge[0] + c * edge[1] ** 2


class Profile:
    """The likelihood of φ, with β and the variance eliminated, for some voxels."""

    def __init__(self, noise: Ar1, method: str, cross: np.ndarray, squares: np.ndarray) -> None:
        self.noise, self.method, self.cross, self.squares = noise, method, cross, squares
        self.count = noise.scans - cross.shape[1] * (method == "reml")

    def __getitem__(self, voxels: np.ndarray) -> "Profile":
        return Profile(self.noise, self.method, self.cross[..., voxels], self.squares[:, voxels])

    def pull(self, phi: np.ndarray) -> np.ndarray:
        """UᵀPr."""
        return (self.cross[0] + phi * self.cross[1]) * -phi

    def misfit(self, phi: np.ndarray, precision: Precision) -> np.ndarray:
        """The residual sum of squares under P."""
        whole, lagged, ends = self.squares
        return whole + phi * (phi * (whole - ends) - lagged) - precision.form(self.pull(phi))

    def __call__(self, shape: np.ndarray) -> np.ndarray:
        """The free energy, less a constant."""
        phi = PHI_LIMIT * np.sin(shape)
        precision = Precision(self.noise, phi)
        of_design = precision.log_det if self.method == "reml" else 0
        of_data = self.count * np.log(self.misfit(phi, precision))
        return (np.log1p(-(phi**2)) - of_data - of_design) / 2


def fit_ar1(
    common: GlmShared, method: str, settings: Settings, starts: np.ndarray, voxels: Statistics
) -> tuple[Estimate, np.ndarray, np.ndarray]:
    """The estimate, the status and the number of iterations of each voxel, voxels first."""
    assert isinstance(common.noise, Ar1)
    cross, squares = (np.ascontiguousarray(a.T) for a in (voxels.cross[..., 1:], voxels.squares))
    profile = Profile(common.noise, method, cross, squares)
    shape, curvature, status, iterations = _climb(profile, starts[:, 0].copy(), settings)
    return _estimate(profile, common.to_beta, shape, curvature), status, iterations


def _climb(profile: Profile, shape: np.ndarray, settings: Settings) -> tuple[np.ndarray, ...]:
    """Newton's method, kept inside the bracket that the slopes so far give the maximum."""
    curvature, iterations = np.full_like(shape, np.nan), np.zeros(len(shape), np.int32)
    status, left = np.full(len(shape), Status.MAX_ITERATIONS.value), np.arange(len(shape))
    low, high = np.full_like(shape, -np.inf), np.full_like(shape, np.inf)
    tolerance, most = settings.tolerance_in_force, settings.max_iterations
    for iteration in range(1, most + 1):
        at = shape[left]
        h = DIFFERENCE * np.sqrt(1 - (PHI_LIMIT * np.sin(at)) ** 2)
        below, value, above = (profile(x) for x in (at - h, at, at + h))
        slope = (above - below) / (2 * h)
        bend = curvature[left] = (2 * value - above - below) / h**2
        low, high = np.where(slope > 0, at, low), np.where(slope > 0, high, at)
        step = np.where(bend > 0, slope / bend, np.where(slope > 0, np.inf, -np.inf))
        trial = at + np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        # The results are taken after this step, which squares the error.
        near = (slope**2 < tolerance * bend) | (high - low < 1e-8)
        inside = ((low < trial) & (trial < high)) | (slope**2 < tolerance * bend)
        shape[left], iterations[left] = np.where(inside, trial, (low + high) / 2), iteration
        status[left[near]] = np.where(bend[near] > 0, Status.CONVERGED, Status.INDEFINITE)
        status[left[~np.isfinite(bend)]] = Status.NON_FINITE
        running = ~near & np.isfinite(bend)
        if not running.any():
            break
        if not running.all():
            profile, left, low, high = profile[running], left[running], low[running], high[running]
    return shape, curvature, status, iterations


def _estimate(profile: Profile, to_beta: Any, shape: np.ndarray, curvature: np.ndarray) -> Estimate:
    """What `objective.estimate_points` gives."""
    noise, count, phi = profile.noise, profile.count, PHI_LIMIT * np.sin(shape)
    precision, shrink = Precision(noise, phi), 1 - phi**2
    delta, misfit = precision.solve(profile.pull(phi)), profile.misfit(phi, precision)
    innovation, variance = misfit / count, misfit / count / shrink

    # At the best δ, the misfit's slope in φ is that with δ held.
    whole, lagged, ends = profile.squares
    slope = 2 * phi * (whole - ends) - lagged
    slope += 2 * np.einsum("pv,pv->v", delta, profile.cross[0] + 2 * phi * profile.cross[1])
    slope += np.einsum("kv,kv->v", _slopes(phi), _products(noise, delta[None])[:, 0, 0])
    along = variance * (slope / misfit + 2 * phi / shrink)
    edge = np.abs(phi) > PHI_LIMIT - 1e-6
    of_phi = (PHI_LIMIT * np.cos(shape)) ** 2 / curvature
    between, kept = along * of_phi * ~edge, of_phi * ~edge
    cov = np.array([[2 * variance**2 / count + along**2 * of_phi, between], [between, kept]])

    volume = np.where(edge, cov[0, 0], 2 * variance**2 / count * of_phi * 2 * np.pi / shrink**2)
    penalty = (LOG_2PI + np.log(volume / variance**2)) / 2
    of_design = precision.log_det - len(delta) * np.log(innovation)
    F = count * (1 + LOG_2PI) + noise.scans * np.log(innovation) - np.log(shrink)
    F = -(F + of_design * (profile.method == "reml")) / 2
    if profile.method == "ml":
        penalty += (len(delta) * LOG_2PI - of_design) / 2
    return Estimate(
        (to_beta @ delta).T,
        (innovation * precision.variances(to_beta)).T,
        np.column_stack([variance, phi]),
        cov.T,
        F,
        F + penalty,
        np.column_stack([np.zeros_like(edge), edge]),
    )


def spread(
    noise: Ar1, weights: np.ndarray, with_dof: bool, parameters: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What `glm_result._spread` gives, voxels first."""
    variance, phi = np.ascontiguousarray(parameters.T)
    solved = Precision(noise, phi).solve(weights[..., None])
    unit = np.moveaxis(weights @ solved, -1, 0)
    effects = unit * (variance * (1 - phi**2))[:, None, None]
    if not with_dof:
        return effects, np.full(len(phi), np.inf)
    change, eye = (
        np.einsum("kv,kabv->vab", _slopes(phi), _products(noise, solved)),
        np.eye(len(weights)),
    )
    known = np.isfinite(phi)[:, None, None]
    by_phi = change / unit if len(eye) == 1 else np.linalg.solve(np.where(known, unit, eye), change)
    by_phi += (2 * phi / (1 - phi**2))[:, None, None] * eye
    relative = np.stack([-eye / variance[:, None, None], by_phi], -1)
    traces = np.einsum("vabi,vbaj->vij", relative, relative)
    return effects, 2 * len(eye) / np.einsum("vij,vij->v", traces, cov)


def _slopes(phi: np.ndarray) -> np.ndarray:
    """The derivatives by φ of the coefficients of I, S and EᵀE in P."""
    return np.array([2 * phi, -np.ones_like(phi), -2 * phi])


def _products(noise: Ar1, vectors: np.ndarray) -> np.ndarray:
    """uᵀBv for each pair of `vectors`, with B each of I, UᵀSU and UᵀEᵀEU."""
    lagged, edges = np.diagonal(noise.products[1])[:, None] * vectors, noise.ends @ vectors
    pairs = (vectors, vectors), (vectors, lagged), (edges, edges)
    return np.array([np.einsum("apv,bpv->abv", u, v) for u, v in pairs])
