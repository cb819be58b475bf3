"""The energy of the group model, in which the subjects' z and the effects B are integrated out.

Subject i has zᵢ = Bᵀxᵢ + sεᵢ, where εᵢ and the entries of B are standard normal. The
between-subject SDs are s = `BETWEEN_SD` exp(-γ/2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import multivariate_normal
from jaxtyping import Float

from vbjax.core.small_linalg import inverse_and_log_det
from vbjax.core.types import AnyArray, Params, Scalar
from vbjax.models.peb.first_level import Likelihoods

BETWEEN_SD = 0.25
"""The between-subject SD that is expected, as a share of the first-level prior's."""


class GroupData(NamedTuple):
    """The data of `energy`.

    Attributes:
        X: The design, with columns whose root mean square is 1.
        likelihoods: Each subject's likelihood of z.
        gamma_mean: The prior mean of γ.
        gamma_cov: The prior covariance of γ.
    """

    X: Float[AnyArray, "subjects columns"]
    likelihoods: Likelihoods
    gamma_mean: Float[AnyArray, " z"]
    gamma_cov: Float[AnyArray, "z z"]


class GivenGamma(NamedTuple):
    """The group model at one value of γ.

    Attributes:
        log_likelihood: ln p(data | γ), less the subjects' own log evidences.
        effects: The posterior mean of B, columns by z, flattened.
        effects_cov: Its posterior covariance.
    """

    log_likelihood: Scalar
    effects: Float[Array, " effects"]
    effects_cov: Float[Array, "effects effects"]


class _Quadratic(NamedTuple):
    """A subject's log likelihood of μ = Bᵀx: value + slope·μ - ½ μᵀ curvature μ."""

    value: Float[Array, "*subjects"]
    slope: Float[Array, "*subjects z"]
    curvature: Float[Array, "*subjects z z"]


def energy(params: Params, data: GroupData) -> Scalar:
    """Return ln p(data, γ), less the subjects' own log evidences."""
    gamma = params["gamma"]
    log_likelihood = given_gamma(gamma, data).log_likelihood
    return log_likelihood + multivariate_normal.logpdf(gamma, data.gamma_mean, data.gamma_cov)


def given_gamma(gamma: Float[AnyArray, " z"], data: GroupData) -> GivenGamma:
    """Integrate out each subject's z, and then the effects B."""
    between_sd = BETWEEN_SD * jnp.exp(-gamma / 2)
    subjects = jax.vmap(_integrate_subject, in_axes=(0, 0, None))(
        data.likelihoods.means, data.likelihoods.precisions, between_sd
    )
    # Each μᵢ is linear in B, so the subjects' quadratics add up to one in the flattened B.
    value = jnp.sum(data.likelihoods.log_values + subjects.value)
    slope = (data.X.T @ subjects.slope).ravel()
    curvature = jnp.einsum("ik,il,iab->kalb", data.X, data.X, subjects.curvature)
    # The identity is the prior precision of B.
    precision = jnp.eye(len(slope)) + curvature.reshape(len(slope), -1)
    cov, log_det = inverse_and_log_det(precision)
    return GivenGamma(
        log_likelihood=value + (slope @ cov @ slope - log_det) / 2,
        effects=cov @ slope,
        effects_cov=cov,
    )


def _integrate_subject(
    m: Float[AnyArray, " z"], precision: Float[AnyArray, "z z"], s: Float[Array, " z"]
) -> _Quadratic:
    """Average one subject's likelihood, without its constant, over z ~ N(μ, diag(s²)).

    `m` and `precision` are the subject's part of `Likelihoods`. That precision is singular where
    the data say nothing, so only I + S Π S is inverted, with S = diag(s).
    """
    identity = jnp.eye(len(s))
    inverse, log_det = inverse_and_log_det(identity + precision * jnp.outer(s, s))
    curvature = (identity - inverse) / jnp.outer(s, s)
    slope_at_m = inverse @ (s * m) / s
    # The first two terms are twice the value at μ = m. The others move the expansion to μ = 0.
    twice_value = (s**2 * m) @ slope_at_m - log_det - m @ curvature @ m - 2 * slope_at_m @ m
    return _Quadratic(value=twice_value / 2, slope=slope_at_m + curvature @ m, curvature=curvature)
