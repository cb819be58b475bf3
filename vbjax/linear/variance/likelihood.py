"""The restricted likelihood of a mixed model, with its gradient and expected information.

The model is y = Zb + ε (Friston et al. 2007, A4.29 and A4.39). The columns of Z are fixed effects,
or random effects whose variance is a weight or is known. With every random effect in Z this is the
augmented form (A4.34). With none it is the covariance form (A4.36).

P is the precision of ε, and T the posterior covariance of b. With b integrated out, the data have
the precision P̃ = P - PZ T ZᵀP. It is never formed, so that a diagonal P needs no matrix of scans
by scans. The shape "scans ..." is that of a matrix or of its diagonal.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.matrices import diagonal_of, multiply
from vbjax.core.types import ArrayT, Scalar


class MixedModel(NamedTuple, Generic[ArrayT]):
    """A mixed model and its data. The weights of ε come first, and then those of the effects.

    Attributes:
        components: cov(ε) is their weighted sum, plus `known`.
        known: The part of cov(ε) that has no weight.
        effects: The columns of the random effects, which are independent of one another.
        membership: 1 where a weight adds to the variance of an effect, and otherwise 0.
        known_variances: The part of each effect's variance that has no weight.
        fixed: Orthonormal columns whose coefficients have a flat prior.
        data: A root of the sum of y yᵀ over the realisations, with `fixed` projected out.
        realisations: How many columns y that sum has.
    """

    components: Float[ArrayT, "noise_weights scans ..."]
    known: Float[ArrayT, "scans ..."]
    effects: Float[ArrayT, "scans effects"]
    membership: Float[ArrayT, "effect_weights effects"]
    known_variances: Float[ArrayT, " effects"]
    fixed: Float[ArrayT, "scans fixed"]
    data: Float[ArrayT, "scans columns"]
    realisations: float


class Conditional(NamedTuple):
    """What follows from one choice of the weights.

    Attributes:
        precision: P.
        design: Z, with the random effects before the fixed ones.
        covariance: T.
        weighted_residuals: P̃ times the model's `data`.
        log_likelihood: The restricted log likelihood of all realisations.
    """

    precision: Float[Array, "scans ..."]
    design: Float[Array, "scans coefficients"]
    covariance: Float[Array, "coefficients coefficients"]
    weighted_residuals: Float[Array, "scans columns"]
    log_likelihood: Scalar


class Score(NamedTuple):
    """The restricted log likelihood at `weights`, its gradient, and the expected information."""

    weights: Float[Array, " weights"]
    log_likelihood: Scalar
    gradient: Float[Array, " weights"]
    information: Float[Array, "weights weights"]


class _Traces(NamedTuple):
    """For some of the weights: Σ yᵀP̃QᵢP̃y over the realisations, tr(P̃Qᵢ) and tr(P̃QᵢP̃Qⱼ)."""

    observed: Float[Array, " k"]
    expected: Float[Array, " k"]
    pairs: Float[Array, "k k"]


def compress(
    Y: Float[np.ndarray, "scans realisations"], fixed: Float[np.ndarray, "scans fixed"]
) -> Float[np.ndarray, "scans columns"]:
    """Return the residuals of `Y`, in no more columns than rows, with the same second moment."""
    scans, realisations = Y.shape
    residuals = Y - fixed @ (fixed.T @ Y)
    # An exact fit leaves rounding errors, which must not pass for noise.
    has_noise = np.sum(residuals**2) > 1e-28 * np.sum(Y**2)
    if not has_noise:
        residuals[:] = 0
    if realisations <= scans:
        return residuals
    return np.linalg.qr(residuals.T).R.T


def condition(weights: Float[Array, " weights"], model: MixedModel[Array]) -> Conditional:
    """Integrate out the coefficients b under these weights."""
    noise_count = len(model.components)
    scans, fixed_count = model.fixed.shape
    V = model.known + jnp.tensordot(weights[:noise_count], model.components, 1)
    P, noise_log_det = invert_definite(V)

    # The coefficients are taken in units of their prior SD, b = sd u. Nothing is then divided by
    # a variance, so a weight may be zero.
    Z = jnp.hstack([model.effects, model.fixed])
    variances = model.known_variances + weights[noise_count:] @ model.membership
    sd = jnp.append(jnp.sqrt(variances), jnp.ones(fixed_count))
    prior_precision = jnp.append(jnp.ones(len(variances)), jnp.zeros(fixed_count))
    scaled = Z * sd[None]
    weighted = multiply(P, scaled)
    u_cov, u_log_det = invert_definite(scaled.T @ weighted + jnp.diag(prior_precision))
    u = u_cov @ (weighted.T @ model.data)

    residuals = model.data - Z @ (sd[:, None] * u)
    weighted_residuals = multiply(P, residuals)
    misfit = jnp.sum(residuals * weighted_residuals) + jnp.sum(prior_precision[:, None] * u**2)
    normaliser = noise_log_det + u_log_det + (scans - fixed_count) * jnp.log(2 * jnp.pi)
    return Conditional(
        precision=P,
        design=Z,
        covariance=u_cov * jnp.outer(sd, sd),
        weighted_residuals=weighted_residuals,
        log_likelihood=-(misfit + model.realisations * normaliser) / 2,
    )


def score(weights: Float[Array, " weights"], model: MixedModel[Array]) -> Score:
    """Return the restricted log likelihood with its gradient g and expected information H.

    Each realisation adds gᵢ = ½ yᵀP̃QᵢP̃y - ½ tr(P̃Qᵢ) and Hᵢⱼ = ½ tr(P̃QᵢP̃Qⱼ).
    """
    given = condition(weights, model)
    PZ = multiply(given.precision, given.design)
    of_noise = _noise_traces(model.components, given, PZ)

    # The weight i of the effects E has the component Qᵢ = E diag(Gᵢ) Eᵀ, so its traces are sums
    # over the entries of EᵀP̃E.
    E = model.effects
    G = model.membership
    weighted_effects = multiply(given.precision, E) - PZ @ (given.covariance @ (PZ.T @ E))
    inner = E.T @ weighted_effects
    of_effects = _Traces(
        observed=G @ jnp.sum((E.T @ given.weighted_residuals) ** 2, axis=1),
        expected=G @ jnp.diagonal(inner),
        pairs=G @ inner**2 @ G.T,
    )

    def noise_in_effects(Q: Float[Array, "scans ..."]) -> Float[Array, " effects"]:
        return jnp.sum(weighted_effects * multiply(Q, weighted_effects), axis=0)

    across = jax.vmap(noise_in_effects)(model.components) @ G.T
    pairs = jnp.block([[of_noise.pairs, across], [across.T, of_effects.pairs]])
    expected = jnp.append(of_noise.expected, of_effects.expected)
    observed = jnp.append(of_noise.observed, of_effects.observed)
    return Score(
        weights=weights,
        log_likelihood=given.log_likelihood,
        gradient=(observed - model.realisations * expected) / 2,
        information=model.realisations * pairs / 2,
    )


def _noise_traces(
    Q: Float[Array, "k scans ..."], given: Conditional, PZ: Float[Array, "scans coefficients"]
) -> _Traces:
    """Return the traces for the components of ε, with P̃ = P - PZ T ZᵀP multiplied out."""
    P = given.precision
    T = given.covariance
    residuals = given.weighted_residuals
    QPZ = jax.vmap(multiply, in_axes=(0, None))(Q, PZ)
    TZPQPZ = T @ (PZ.T @ QPZ)

    # The terms of tr(P̃QᵢP̃Qⱼ) are named by how often T stands in them.
    if P.ndim == 1:
        PQ = P[None] * Q
        without_T = PQ @ PQ.T
    else:
        PQ = P @ Q
        without_T = jnp.einsum("iab,jba->ij", PQ, PQ)
    PQPZ = jax.vmap(multiply, in_axes=(None, 0))(P, QPZ)
    with_one_T = jnp.einsum("iab,jab->ij", QPZ @ T, PQPZ)
    with_two_T = jnp.einsum("iab,jba->ij", TZPQPZ, TZPQPZ)

    traces = jax.vmap(lambda matrix: jnp.sum(diagonal_of(matrix)))(PQ)
    return _Traces(
        observed=jax.vmap(lambda matrix: jnp.sum(residuals * multiply(matrix, residuals)))(Q),
        expected=traces - jnp.trace(TZPQPZ, axis1=1, axis2=2),
        pairs=without_T - 2 * with_one_T + with_two_T,
    )


def invert_definite(matrix: Float[Array, "n ..."]) -> tuple[Float[Array, "n ..."], Scalar]:
    """Return the inverse and the log determinant of a positive definite matrix or diagonal."""
    if matrix.ndim == 1:
        return 1 / matrix, jnp.sum(jnp.log(matrix))
    root = jnp.linalg.cholesky(matrix)
    is_lower = True
    inverse = jax.scipy.linalg.cho_solve((root, is_lower), jnp.eye(len(matrix)))
    return inverse, 2 * jnp.sum(jnp.log(jnp.diagonal(root)))
