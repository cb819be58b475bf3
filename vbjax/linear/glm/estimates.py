"""Turn the loop's solution for one voxel into its results. These functions are compiled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.types import AnyArray
from vbjax.engine.problem import Args
from vbjax.linear.glm.problem import Collapsed, Variational, Voxel, delta_posterior
from vbjax.linear.noise.quantities import LOG_2PI, Estimate, Optimum


class PointSolution(NamedTuple):
    """A voxel, the point at which the search of `Collapsed` ended, and the point's covariance."""

    voxel: Voxel
    point: Float[AnyArray, "*voxels search"]
    point_cov: Float[AnyArray, "*voxels search search"]


class VariationalSolution(NamedTuple):
    """The posterior of `Variational`. The mean holds the noise and δ end to end."""

    mean: Float[AnyArray, "*voxels both"]
    unbounded_cov: Float[AnyArray, "*voxels k k"]
    delta_cov: Float[AnyArray, "*voxels rank rank"]
    free_energy: Float[AnyArray, "*voxels"]


def estimate_points(problem: Collapsed, args: Args) -> Estimate:
    """The results of EM, ReML or ML. The item of `args` is a `PointSolution`."""
    solution, shared = args
    voxel = solution.voxel
    voxel_args = Args(voxel, shared)
    dimensions = problem.dimensions(voxel_args)
    optimum = Optimum(
        point=solution.point,
        covariance=solution.point_cov,
        parameters_at=lambda point: problem.parameters(point, voxel_args),
        log_det_at=lambda parameters: problem.deviance(parameters, voxel_args).log_det,
        scale_dof=None if problem.searches_scale else dimensions,
    )
    noise = shared.noise.estimate(optimum)
    delta = delta_posterior(shared.noise.gram(noise.parameters, voxel.statistics), voxel.prior)

    occam = noise.occam
    if problem.method == "ml":
        # Under ML, β is a point too, and so has an Occam term of its own.
        occam += (len(delta.mean) * LOG_2PI - delta.log_det) / 2
    misfit, log_det = problem.deviance(noise.parameters, voxel_args)
    free_energy = -(misfit + log_det + dimensions * LOG_2PI) / 2
    return Estimate(
        beta_shift=shared.to_beta @ delta.mean,
        beta_variance=_beta_variance(shared.to_beta, delta.covariance),
        parameters=noise.parameters,
        parameter_cov=noise.covariance,
        free_energy=free_energy,
        adjusted_free_energy=free_energy + occam,
        on_boundary=noise.on_boundary,
    )


def estimate_gaussians(problem: Variational, args: Args) -> Estimate:
    """The results of VB. The item of `args` is a `VariationalSolution`."""
    solution, shared = args
    parameter_count, _ = problem.sizes
    unbounded, delta = jnp.split(solution.mean, [parameter_count])
    # The map is monotonic, so these are the parameters' medians.
    parameters = shared.noise.from_unbounded(unbounded)
    slope = shared.noise.slope_by_unbounded(parameters)
    return Estimate(
        beta_shift=shared.to_beta @ delta,
        beta_variance=_beta_variance(shared.to_beta, solution.delta_cov),
        parameters=parameters,
        parameter_cov=solution.unbounded_cov * jnp.outer(slope, slope),
        free_energy=solution.free_energy,
        adjusted_free_energy=solution.free_energy,
        on_boundary=jnp.zeros(parameter_count, bool),
    )


def _beta_variance(
    to_beta: Float[Array, "regressors rank"], delta_cov: Float[Array, "rank rank"]
) -> Float[Array, " regressors"]:
    """The diagonal of cov(β), without the rest of that matrix."""
    return jnp.sum(delta_cov @ to_beta.T * to_beta.T, 0)
