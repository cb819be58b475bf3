"""Fisher scoring for one set of covariance weights over many realisations.

Friston et al. (2007), A4.29 and A4.39. The model is y = Zb + ε. The columns of Z are fixed
effects, or random effects whose variance is a weight or is known. With every random effect in Z
this is the augmented form (A4.34); with none, the covariance form (A4.36).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.core import runtime
from vbjax.core.matrices import diagonal_of, multiply
from vbjax.core.small_linalg import occam
from vbjax.core.status import Status
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Parts
from vbjax.engine.solve import solve
from vbjax.errors import InputError
from vbjax.linear.identifiability import at_zero, needed, overlaps, residual_traces, restore
from vbjax.tracing.jit import compiled


class Mixed(NamedTuple):
    """cov(ε) is `known` plus a weighted sum of the stacked `components`; all may be diagonals.

    The variance of each column of `effects` is `base` plus the further weights times `members`.
    The orthonormal columns of `fixed` have a flat prior. `data` `data`ᵀ is the sum of y yᵀ over
    `count` realisations, with the fixed effects projected out.
    """

    components: Any
    known: Any
    effects: Any
    members: Any
    base: Any
    fixed: Any
    data: Any
    count: Any


class Score(NamedTuple):
    """The restricted log likelihood at `weights`, its gradient, and the expected information."""

    weights: Any
    value: Any
    gradient: Any
    information: Any


class Conditional(NamedTuple):
    """The precision of ε, all the columns Z, and the posterior covariance of their coefficients."""

    precision: Any
    columns: Any
    covariance: Any
    solved: Any
    value: Any


class Weights(NamedTuple):
    """The estimated weights and their covariance, the free energies, and how the search ended."""

    values: np.ndarray
    cov: np.ndarray
    free_energy: float
    adjusted_free_energy: float
    status: int
    iterations: int


def condition(weights: Any, model: Mixed) -> Conditional:
    """Integrate out the coefficients. They are scaled by their prior SD, which may then be zero."""
    own, fixed = len(model.components), model.fixed.shape[1]
    V = model.known + jnp.tensordot(weights[:own], model.components, 1)
    P, log_det = (1 / V, jnp.sum(jnp.log(V))) if V.ndim == 1 else _invert(V)
    Z = jnp.hstack([model.effects, model.fixed])
    sd = jnp.append(jnp.sqrt(model.base + weights[own:] @ model.members), jnp.ones(fixed))
    random = jnp.append(jnp.ones(len(model.base)), jnp.zeros(fixed))
    PZ = multiply(P, Z * sd[None])
    inverse, inner_log_det = _invert((Z * sd[None]).T @ PZ + jnp.diag(random))
    u = inverse @ (PZ.T @ model.data)
    error = model.data - Z @ (sd[:, None] * u)
    solved = multiply(P, error)
    misfit = jnp.sum(error * solved) + jnp.sum(random[:, None] * u**2)
    constant = log_det + inner_log_det + (len(Z) - fixed) * jnp.log(2 * jnp.pi)
    value = -(misfit + model.count * constant) / 2
    return Conditional(P, Z, inverse * jnp.outer(sd, sd), solved, value)


def score(weights: Any, model: Mixed) -> Score:
    """gᵢ = ½ yᵀP̃QᵢP̃y - ½ tr(P̃Qᵢ) and Hᵢⱼ = ½ tr(P̃QᵢP̃Qⱼ), where P̃ = P - PZ cov(b) ZᵀP."""
    P, Z, T, solved, value = condition(weights, model)
    PZ, Q = multiply(P, Z), model.components
    QPZ = jax.vmap(multiply, (0, None))(Q, PZ)
    TD = T @ (PZ.T @ QPZ)
    PQ = P[None] * Q if P.ndim == 1 else P @ Q
    whole = PQ @ PQ.T if P.ndim == 1 else jnp.einsum("iab,jba->ij", PQ, PQ)
    mixed = jnp.einsum("iab,jab->ij", QPZ @ T, jax.vmap(multiply, (None, 0))(P, QPZ))
    of_noise = whole - 2 * mixed + jnp.einsum("iab,jba->ij", TD, TD)
    traces = jax.vmap(lambda m: jnp.sum(diagonal_of(m)))(PQ) - jnp.trace(TD, axis1=1, axis2=2)
    fits = jax.vmap(lambda q: jnp.sum(solved * multiply(q, solved)))(Q)

    E, G = model.effects, model.members
    reduced = multiply(P, E) - PZ @ (T @ (PZ.T @ E))
    inner = E.T @ reduced
    across = jax.vmap(lambda q: jnp.sum(reduced * multiply(q, reduced), 0))(Q) @ G.T
    information = jnp.block([[of_noise, across], [across.T, G @ inner**2 @ G.T]])
    traces = jnp.append(traces, G @ jnp.diagonal(inner))
    fits = jnp.append(fits, G @ jnp.sum((E.T @ solved) ** 2, 1))
    return Score(weights, value, (fits - model.count * traces) / 2, model.count * information / 2)


@dataclass(frozen=True)
class Scoring:
    """The loop's problem. It seeks roots of the weights, so that zero is an ordinary maximum."""

    sizes: tuple[int, ...]
    points = (True,)

    def expand(self, parts: Parts, args: Args) -> Score:
        model, reach = args.shared
        return score(reach * parts[0] ** 2, model)

    def energy(self, parts: Parts, args: Args, expansion: Score | None) -> Any:
        model, reach = args.shared
        weights = reach * parts[0] ** 2
        if expansion is None:
            return condition(weights, model).value
        change = weights - expansion.weights
        return expansion.value + change @ (expansion.gradient - expansion.information @ change / 2)


def estimate_weights(model: Mixed, settings: Settings) -> Weights:
    """Maximise the restricted likelihood over non-negative weights."""
    overlap, sizes, traces = _geometry(model)
    keep, own = needed(overlap, sizes, "components"), len(model.components)
    model = model._replace(
        components=model.components[keep[:own]], members=model.members[keep[own:]]
    )
    squares = np.sum(model.data**2) / model.count
    if keep.any() and not squares > 0:
        raise InputError("The design explains the data exactly, so there is no variance to divide.")
    reach, count = squares / traces[keep], int(keep.sum())
    weights, status, iterations = np.zeros(0), Status.CONVERGED.value, 0
    with runtime.precision():
        if count:
            found, _ = solve(
                Scoring((count,)), settings, np.full(count, count**-0.5), Args((), (model, reach))
            )
            weights, status, iterations = (
                reach * np.square(found.mean),
                int(found.status),
                int(found.iterations),
            )
        zero, value, cov, penalty = map(np.array, compiled(_conclude)(weights, model, reach))
    status = Status.BOUNDARY.value if status == Status.CONVERGED and zero.any() else status
    cov = restore(restore(cov, keep, np.nan).T, keep, np.nan)
    weights = restore(np.where(zero, 0, weights), keep, 0.0)
    return Weights(weights, cov, float(value), float(value + penalty), status, iterations)


def _conclude(weights: Any, model: Mixed, reach: Any) -> tuple[Any, ...]:
    _, value, _, information = score(weights, model)
    if not len(reach):
        return weights > 0, value, information, 0.0
    return at_zero(weights, information), value, _invert(information)[0], occam(information, reach)


def _geometry(model: Mixed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """tr(R Qᵢ R Qⱼ), tr(Qᵢ Qᵢ) and tr(R Qᵢ) over all components; R projects out fixed effects."""
    Q, U, G, E = model.components, model.fixed, model.members, model.effects
    RE = E - U @ (U.T @ E)
    of_noise, sizes = overlaps(Q, U)
    across = np.array([np.sum(RE * multiply(q, RE), 0) for q in Q]).reshape(len(Q), len(G.T)) @ G.T
    overlap = np.block([[of_noise, across], [across.T, G @ (RE.T @ RE) ** 2 @ G.T]])
    sizes = np.append(sizes, np.sum(G @ (E.T @ E) ** 2 * G, 1))
    return overlap, sizes, np.append(residual_traces(Q, U), G @ np.sum(RE**2, 0))


def _invert(matrix: Any) -> tuple[Any, Any]:
    root = jnp.linalg.cholesky(matrix)
    inverse = jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(matrix)))
    return inverse, 2 * jnp.sum(jnp.log(jnp.diagonal(root)))


def compress(Y: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The residuals of `Y`, in no more columns than rows, with the same second moment."""
    residuals = Y - fixed @ (fixed.T @ Y)
    residuals *= np.sum(residuals**2) > 1e-28 * np.sum(Y**2)
    return residuals if Y.shape[1] <= len(Y) else np.linalg.qr(residuals.T)[1].T
