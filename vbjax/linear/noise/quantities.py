"""The named tuples that pass between the GLM and its kinds of noise.

The symbols and the names of axes are explained in `base`. Where a tuple holds many voxels, they
are on the first axis of each array.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from vbjax.core.types import AnyArray, Scalar

LOG_2PI = float(np.log(2 * np.pi))


class Statistics(NamedTuple):
    """All that the likelihood needs of a voxel's residuals r.

    Attributes:
        cross: UᵀBₖr for each fixed matrix Bₖ of the noise.
        squares: rᵀBₖr for each of them.
        extra: Whatever else the kind of noise needs.
    """

    cross: Float[AnyArray, "*voxels rank terms"]
    squares: Float[AnyArray, "*voxels squares"]
    extra: Float[AnyArray, "..."] | None = None


class Coefficients(NamedTuple):
    """The coefficients fₖ of V⁻¹ = Σₖ fₖ Bₖ, and a log determinant such as ln|V|."""

    values: Float[AnyArray, "*grid terms"]
    log_det: Float[AnyArray, "*grid"]


class Gram(NamedTuple):
    """All that the likelihood needs of the covariance V: UᵀV⁻¹U, UᵀV⁻¹r, rᵀV⁻¹r and ln|V|."""

    design: Float[AnyArray, "rank rank"]
    cross: Float[AnyArray, " rank"]
    residual: Float[AnyArray, ""]
    log_det: Float[AnyArray, ""]


class Restricted(NamedTuple):
    """The likelihood's terms once β has been eliminated under a flat prior.

    Attributes:
        misfit: The generalised residual sum of squares.
        log_det: ln|V|.
        restricted_log_det: ln|V| + ln|UᵀV⁻¹U|.
    """

    misfit: Float[AnyArray, ""]
    log_det: Float[AnyArray, ""]
    restricted_log_det: Float[AnyArray, ""]


class Optimum(NamedTuple):
    """Where the search of a point method ended, for one voxel.

    Attributes:
        point: The estimate, in the coordinates of the search.
        covariance: The inverse of minus the energy's curvature there.
        parameters_at: The noise parameters as a function of the point.
        log_det_at: The log determinant in -2F as a function of the noise parameters.
        scale_dof: The degrees of freedom of the overall scale, if that was found in closed form.
            It is None if the scale is part of the point.
    """

    point: Float[Array, " search"]
    covariance: Float[Array, "search search"]
    parameters_at: Callable[[Array], AnyArray]
    log_det_at: Callable[[Array], AnyArray]
    scale_dof: float | Scalar | None


class NoiseEstimate(NamedTuple):
    """One voxel's noise parameters and their uncertainty. `occam` is what adjusts F for it."""

    parameters: Float[Array, " k"]
    covariance: Float[Array, "k k"]
    occam: Scalar
    on_boundary: Bool[Array, " k"]


class Estimate(NamedTuple):
    """A voxel's results, for data that are scaled to residuals of unit variance.

    Attributes:
        beta_shift: The distance of β from least squares.
        beta_variance: The variance of each entry of β.
        parameters: The noise parameters.
        parameter_cov: Their covariance.
        free_energy: F.
        adjusted_free_energy: F with the Occam term of the point estimates.
        on_boundary: Which noise parameters are at the edge of their range.
    """

    beta_shift: Float[AnyArray, "*voxels regressors"]
    beta_variance: Float[AnyArray, "*voxels regressors"]
    parameters: Float[AnyArray, "*voxels k"]
    parameter_cov: Float[AnyArray, "*voxels k k"]
    free_energy: Float[AnyArray, "*voxels"]
    adjusted_free_energy: Float[AnyArray, "*voxels"]
    on_boundary: Bool[AnyArray, "*voxels k"]


class Solved(NamedTuple):
    """What either solver gives for a chunk of voxels."""

    estimate: Estimate
    status: Int[np.ndarray, " voxels"]
    iterations: Int[np.ndarray, " voxels"]


class ContrastCovariance(NamedTuple):
    """The covariance of a contrast's rows, and Satterthwaite's degrees of freedom."""

    cov: Float[AnyArray, "*voxels rows rows"]
    dof: Float[AnyArray, "*voxels"]
