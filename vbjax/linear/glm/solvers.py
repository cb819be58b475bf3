"""The kernels that take a chunk's `(starts, voxels)` to its `Solved`.

Two of them run the loop, which fits any noise. The third runs a kind's own solver in NumPy. The
loop is compiled for the shapes of `like`, which holds one `Voxel` and the `GlmShared`.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from vbjax.batch.attempts import loop_kernel
from vbjax.batch.kernels import Check, Kernel, array_kernel
from vbjax.batch.mapping import map_kernel
from vbjax.core.status import Status
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args
from vbjax.linear.glm.estimates import (
    PointSolution,
    VariationalSolution,
    estimate_gaussians,
    estimate_points,
)
from vbjax.linear.glm.problem import Collapsed, Variational, Voxel
from vbjax.linear.noise.base import NumpySolver
from vbjax.linear.noise.quantities import Solved

Chunk: TypeAlias = tuple[Float[np.ndarray, "voxels search"], Voxel]
"""The voxels' starts, and the voxels."""


def numpy_kernel(
    solver: NumpySolver,
    method: str,
    settings: Settings,
    to_beta: Float[np.ndarray, "regressors rank"],
) -> Kernel:
    """The kernel of ReML or ML by a kind's own solver."""

    def fit(starts: Float[np.ndarray, "voxels shape"], voxels: Voxel) -> Solved:
        is_restricted = method == "reml"
        return solver.fit(starts, voxels.statistics, to_beta, settings, is_restricted)

    rank = to_beta.shape[1]
    return array_kernel(fit, rank)


def point_kernel(method: str, settings: Settings, like: Args, size: int) -> Kernel:
    """The kernel of EM, ReML or ML, whose search has `size` coordinates."""
    problem = Collapsed(method, (size,))
    one_solution = PointSolution(like.item, np.zeros(size), np.zeros((size, size)))
    finish = map_kernel(estimate_points, problem, Args(one_solution, like.shared))

    def in_closed_form(chunk: Chunk, check: Check) -> Solved:
        starts, voxels = chunk
        count = len(starts)
        estimate = finish.work(PointSolution(voxels, starts, np.zeros((count, 0, 0))), check)
        return Solved(estimate, np.full(count, Status.CONVERGED), np.zeros(count, np.int32))

    if size == 0:
        # A single component under ReML or ML has only a scale, which needs no search.
        return finish._replace(work=in_closed_form)

    # The loop's last Newton step squares the error, and the results are taken after it.
    settings = replace(settings, tolerance=settings.tolerance_in_force**0.5)
    search = loop_kernel(problem, settings, like)

    def by_search(chunk: Chunk, check: Check) -> Solved:
        _, voxels = chunk
        found = search.work(chunk, check)
        (point_cov,) = found.posterior.covariances
        estimate = finish.work(PointSolution(voxels, found.mean, point_cov), check)
        return Solved(estimate, found.status, found.iterations)

    return Kernel(by_search, search.capacity, search.thread_safe and finish.thread_safe)


def variational_kernel(settings: Settings, like: Args, parameter_count: int, rank: int) -> Kernel:
    """The kernel of VB, for so many noise parameters and columns of the basis."""
    problem = Variational((parameter_count, rank))
    search = loop_kernel(problem, settings, like)
    one_solution = VariationalSolution(
        mean=np.zeros(parameter_count + rank),
        unbounded_cov=np.zeros((parameter_count, parameter_count)),
        delta_cov=np.zeros((rank, rank)),
        free_energy=np.zeros(()),
    )
    finish = map_kernel(estimate_gaussians, problem, Args(one_solution, like.shared))

    def work(chunk: Chunk, check: Check) -> Solved:
        found = search.work(chunk, check)
        unbounded_cov, delta_cov = found.posterior.covariances
        free_energy = found.posterior.free_energy
        solution = VariationalSolution(found.mean, unbounded_cov, delta_cov, free_energy)
        return Solved(finish.work(solution, check), found.status, found.iterations)

    return Kernel(work, search.capacity, search.thread_safe and finish.thread_safe)
