"""The GLM on a chunk of voxels: one pass over the data, the loop, and back to the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from vbjax.batch import devices
from vbjax.batch.attempts import loop_kernel
from vbjax.batch.kernels import Kernel, array_kernel
from vbjax.batch.mapping import map_kernel
from vbjax.core.fingerprint import checksums, is_bad
from vbjax.core.matrices import dense, whitener
from vbjax.core.status import Status, is_usable
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args
from vbjax.linear.glm import problem as objective
from vbjax.linear.glm.fast_ar1 import fit_ar1
from vbjax.linear.glm.problem import Collapsed, GlmShared, Variational, Voxel
from vbjax.linear.noise.base import Ar1, Components, Statistics, TwoComponents
from vbjax.linear.noise.dense import DenseComponents
from vbjax.linear.noise.setup import Setup
from vbjax.results.outcome import Laplace

LOG_WEIGHT_SD, CORRELATION_SD = 4.0, 1.0
"""The default hyperprior's SDs, for a log weight or log variance, and for atanh phi or theta."""


class Residuals(NamedTuple):
    """Least squares for some voxels. `residuals` is scans by voxels, and of unit variance."""

    residuals: Any
    coefficients: np.ndarray
    scale: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    exact: np.ndarray
    checksums: np.ndarray


class Results(NamedTuple):
    """The voxels' results, in the user's units. `prior_scale` multiplies the prior's SD."""

    beta: np.ndarray
    sd: np.ndarray
    parameters: np.ndarray
    parameter_cov: np.ndarray
    free_energy: np.ndarray
    adjusted_free_energy: np.ndarray
    prior_scale: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    checksums: np.ndarray


def least_squares(Y: np.ndarray, U: np.ndarray, offset: np.ndarray | None = None) -> Residuals:
    """Project `Y`, less any `offset`, on the orthonormal `U`. Bad voxels get stand-in residuals."""
    r = np.array(Y, np.float64, order="C")
    scans, sums = len(r), checksums(r)
    ones = np.ones(scans) / scans
    mean = ones @ r
    if offset is not None:
        sd = r.std(0)
        r -= offset[:, None]
    coefficients = U.T @ r
    r -= U @ coefficients
    squares = np.einsum("ij,ij->j", r, r)
    size = np.einsum("ij,ij->j", coefficients, coefficients)
    if offset is None:
        sd = _sd(U, coefficients, r, squares, mean)
    exact = squares <= 1e-28 * size
    if (unfit := exact | is_bad(sums) | ~np.isfinite(squares)).any():
        stand_in = np.cos(np.arange(scans) ** 2.0)
        stand_in -= U @ (U.T @ stand_in)
        r[:, unfit] = (
            stand_in[:, None] * np.where(exact, 1e-16 * np.sqrt(size / scans), np.nan)[unfit]
        )
        squares[unfit] = np.sum(r[:, unfit] ** 2, 0)
    scale = np.sqrt(squares / (scans - U.shape[1]))
    r *= 1 / scale
    return Residuals(r, coefficients.T, scale, mean, sd, exact, sums)


def _sd(U: np.ndarray, coefficients: Any, r: np.ndarray, squares: Any, mean: Any) -> np.ndarray:
    """The SD of the data, from its parts inside and outside the design, without cancellation."""
    level = U.sum(0)
    rest = 1 - U @ level
    inside = np.sum((coefficients - level[:, None] * mean) ** 2, 0)
    return np.sqrt((inside + squares - 2 * mean * (rest @ r) + mean**2 * (rest @ rest)) / len(r))


@dataclass(frozen=True)
class Glm:
    """A GLM that is ready to run.

    The prior's mean is `prior_mean`. If it is `scaled`, its mean and width are multiplied by each
    voxel's mean and SD. `hyperprior` is a mean and a covariance, or None for the default.
    """

    method: str
    X: np.ndarray
    setup: Setup
    prior_mean: np.ndarray
    scaled: bool
    hyperprior: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def common(self) -> GlmShared:
        """The arrays that all voxels share."""
        noise = self.setup.noise
        if self.method != "vb":
            return GlmShared(noise, self.setup.basis.to_beta)
        default = np.where(noise.is_scale, LOG_WEIGHT_SD, CORRELATION_SD) ** 2
        root, log_det = whitener(
            default if self.hyperprior is None else self.hyperprior[1], "hyperprior"
        )
        return GlmShared(noise, self.setup.basis.to_beta, dense(root).T @ dense(root), log_det)

    def kernel(self, settings: Settings) -> Kernel:
        """The kernel that takes `[Y]`, voxels first, to its `Results`."""
        solver = self.direct(settings) if self.is_direct else self.looped(settings)

        def work(chunk: list[np.ndarray], check: Callable[[], None]) -> Results:
            summary, voxels, starts = self._prepare(chunk[0])
            return self._in_users_units(summary, *solver.work((starts, voxels), check))

        return solver._replace(work=work)

    @property
    def is_direct(self) -> bool:
        """Whether NumPy can do the work of the loop."""
        simple = isinstance(self.setup.noise, Ar1) and self.method in ("reml", "ml")
        return simple and devices.current().allows_numpy

    def direct(self, settings: Settings) -> Kernel:
        """From `(starts, voxels)` to the estimate, the status and the iterations, in NumPy."""

        def fit(starts: np.ndarray, *arrays: np.ndarray) -> Any:
            return fit_ar1(self.common, self.method, settings, starts, Statistics(*arrays))

        blocks = array_kernel(fit, len(self.setup.basis.precision))
        return blocks._replace(
            work=lambda chunk, check: blocks.work([chunk[0], *chunk[1].statistics[:2]], check)
        )

    def looped(self, settings: Settings) -> Kernel:
        """The same as `direct` for any model, by the loop."""
        _, voxels, starts = self._prepare(np.zeros((1, len(self.X))))
        voxel, size = jax.tree.map(lambda a: a[0], voxels), starts.shape[1]
        problem: Any = Collapsed(self.method, (size,))
        estimate: Any = objective.estimate_points
        if self.method == "vb":
            count = len(self.setup.units)
            problem, estimate = Variational((count, size - count)), objective.estimate_gaussians
        else:
            # The loop's last Newton step squares the error, and the results are taken after it.
            settings = replace(settings, tolerance=settings.tolerance_in_force**0.5)
        search = loop_kernel(problem, settings, Args(voxel, self.common)) if size else None

        def solved(voxels: Voxel, mean: Any, covariances: Any, F: Any) -> Any:
            return (
                (mean, Laplace(covariances, F, F))
                if self.method == "vb"
                else (voxels, mean, *covariances)
            )

        squares = tuple(np.zeros((n, n)) for n in problem.sizes)
        like = solved(voxel, starts[0], squares, np.zeros(()))
        finish = map_kernel(estimate, problem, Args(like, self.common))

        def work(chunk: tuple[np.ndarray, Voxel], check: Callable[[], None]) -> Any:
            (starts, voxels), count = chunk, len(chunk[0])
            if search is None:
                item = solved(voxels, starts, (np.zeros((count, 0, 0)),), None)
                return finish.work(item, check), np.full(count, Status.CONVERGED), np.zeros(count)
            mean, posterior, status, iterations = search.work(chunk, check)
            item = solved(voxels, mean, posterior.covariances, posterior.free_energy)
            return finish.work(item, check), status, iterations

        first = search or finish
        return Kernel(work, first.capacity, finish.thread_safe and first.thread_safe)

    def _prepare(self, Y: np.ndarray) -> tuple[Residuals, Voxel, np.ndarray]:
        """The pass over the data, each voxel's priors, and its start."""
        basis, noise = self.setup.basis, self.setup.noise
        offset = None if self.scaled or not self.prior_mean.any() else self.X @ self.prior_mean

        def summarise(block: np.ndarray) -> tuple[Residuals, Statistics]:
            fitted = least_squares(block.T, basis.columns, offset)
            return fitted._replace(residuals=None), self.setup.statistics(fitted.residuals)

        summary, statistics = array_kernel(summarise, Y.shape[1]).work([Y], lambda: None)
        if self.scaled:
            level = basis.columns.T @ self.X @ self.prior_mean
            summary = summary._replace(
                coefficients=summary.coefficients - np.outer(summary.mean, level)
            )

        index, scale = self._best_shape(statistics, len(Y))
        starts, unit = noise.shapes()[index], self._grid[0][index]
        if isinstance(noise, DenseComponents):
            starts, unit, scale = noise.first_guess(statistics.extra)
        voxels = Voxel(statistics)
        if self.method in ("em", "vb"):
            precision = np.outer((summary.scale / self._prior_scale(summary)) ** 2, basis.precision)
            voxels = Voxel(statistics, -summary.coefficients / summary.scale[:, None], precision)
            starts = np.column_stack([np.log(scale), starts])
        if self.method == "vb":
            parameters = objective.rescale(noise, unit, scale[:, None])
            voxels = voxels._replace(hyperprior_mean=self._hyperprior_mean(summary))
            starts = np.column_stack(
                [objective.to_unbounded(noise, parameters), self._start_of_delta(voxels, index)]
            )
        return summary, voxels, starts

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each starting shape: its parameters, its coefficients, and its determinant's root."""
        noise, dof = self.setup.noise, len(self.X) - len(self.setup.basis.precision)
        parameters = np.array([noise.from_shape(shape) for shape in noise.shapes()])
        if noise.products is None:
            return parameters, np.empty(0), np.empty(0)
        if isinstance(noise, TwoComponents):
            f, log_det = map(
                np.array, zip(*map(noise.null_nodes.coefficients, parameters), strict=True)
            )
        else:
            f, log_det = map(np.array, zip(*map(noise.coefficients, parameters), strict=True))
            log_det += np.linalg.slogdet([noise.design(row) for row in parameters])[1]
        return parameters, f / dof, np.exp(log_det / dof)

    def _best_shape(self, statistics: Statistics, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The starting shape of greatest restricted likelihood at least squares, and its scale."""
        _, coefficients, determinants = self._grid
        if statistics.squares is None:
            return np.zeros(count, int), np.ones(count)
        index = np.argmin(statistics.squares @ (coefficients.T * determinants), axis=1)
        return index, np.einsum("ij,ij->i", statistics.squares, coefficients[index])

    def _start_of_delta(self, voxels: Voxel, index: np.ndarray) -> np.ndarray:
        """Generalised least squares under each voxel's starting shape, where that is cheap."""
        noise, coefficients = self.setup.noise, self._grid[1]
        delta = np.zeros_like(voxels.prior_mean)
        if type(noise) in (Components, Ar1):
            cross = np.einsum("vpk,vk->vp", voxels.statistics.cross, coefficients[index])
            for i in np.unique(index):
                design = np.tensordot(coefficients[i], noise.products, 1)
                delta[index == i] = np.linalg.solve(design, cross[index == i].T).T
        return delta

    def _prior_scale(self, summary: Residuals) -> np.ndarray:
        return summary.sd if self.scaled else np.ones_like(summary.sd)

    def _hyperprior_mean(self, summary: Residuals) -> np.ndarray:
        is_scale, log_unit = self.setup.noise.is_scale, 2 * np.log(summary.scale)[:, None]
        if self.hyperprior is None:
            return is_scale * (2 * np.log(summary.sd)[:, None] - np.log(is_scale.sum()) - log_unit)
        return self.hyperprior[0] - is_scale * (np.log(self.setup.units) + log_unit)

    def _in_users_units(
        self, summary: Residuals, estimate: objective.Estimate, status: Any, iterations: Any
    ) -> Results:
        basis, scale = self.setup.basis, summary.scale[:, None]
        units = objective.rescale(self.setup.noise, self.setup.units, scale**2)
        prior_scale = self._prior_scale(summary)
        centre = np.outer(summary.mean, self.prior_mean) if self.scaled else self.prior_mean
        unseen = np.outer(prior_scale**2, np.sum(basis.unseen**2, axis=1))
        of_data = -len(self.X) * np.log(summary.scale)
        of_beta = len(basis.precision) * np.log(summary.scale) + basis.log_volume
        numbers = [
            centre + summary.coefficients @ basis.to_beta.T + scale * estimate.shift,
            np.sqrt(scale**2 * estimate.variance + unseen),
            estimate.parameters * units,
            estimate.parameter_cov * units[:, :, None] * units[:, None],
            estimate.free_energy + of_data + of_beta * (self.method == "reml"),
            estimate.adjusted_free_energy + of_data + of_beta * (self.method in ("reml", "ml")),
            prior_scale,
        ]
        usable = is_usable(status)
        status = np.where(
            usable & (estimate.on_boundary.any(1) | summary.exact), Status.BOUNDARY, status
        )
        status[usable & ~np.isfinite(numbers[5] + numbers[1].sum(1))] = Status.INDEFINITE
        status[~np.isfinite(summary.scale)] = Status.NON_FINITE
        status[is_bad(summary.checksums)] = Status.BAD_DATA
        for array in numbers:
            array[status >= Status.NON_FINITE] = np.nan
        return Results._make(
            [*numbers, status.astype(np.int32), iterations.astype(np.int32), summary.checksums]
        )
