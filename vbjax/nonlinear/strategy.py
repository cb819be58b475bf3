"""How a `Model` with Gaussian noise looks for its best optimum.

With unknown noise there is always an optimum that calls the whole signal noise, and leaves the
parameters at their prior. A fit that begins with large noise is drawn to it. So the first attempt
holds the noise small until the curve has found the data. Further attempts follow only where the
`review` leaves a doubt, and the free energy decides between them.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.arrays import namespace
from vbjax.core.layout import split
from vbjax.core.small_linalg import diagonal, norm
from vbjax.core.status import Status, is_usable
from vbjax.core.types import AnyArray, Count
from vbjax.engine.attempts.record import Proposal, Record, begin_at
from vbjax.engine.attempts.remedies import FIRST, Remedy, Strategy, has_no_attempt, has_status
from vbjax.engine.problem import Args
from vbjax.nonlinear import gaps
from vbjax.nonlinear.gaussian_problem import GaussianProblem, hyperprior_mean
from vbjax.nonlinear.prior_draws import can_draw, drawn_start
from vbjax.nonlinear.problem import ModelProblem
from vbjax.nonlinear.review import UNINFORMED, prior_shares, review

HELD_NOISE = 0.03
"""The SD at which the noise is held, as a share of the data's."""
OFF_TANGENTS = 0.05
"""Residuals hold no noise if less than this share of their length is outside the tangent plane."""
MOST_DRAWS = 6
MOST_PARTIAL_DRAWS = 3
CONFIRMATIONS = 2
"""The draws end when so many of them have led to the best optimum again."""


@dataclass(frozen=True)
class SearchingProblem(GaussianProblem):
    """A `GaussianProblem` with a strategy for its attempts."""

    def strategy(self, explore: bool) -> Strategy:
        """See `engine.attempts.remedies.HasStrategy`."""
        first = FIRST
        further: list[Remedy] = []
        if self.noise_size:
            further.append(Remedy(_is_closing_in, _accept_if_exact, traced=True))
        if self.noise_size and self.proper:
            first = Remedy(has_no_attempt, _with_held_noise)
            further.append(Remedy(_may_be_noise, _with_large_noise))
        if explore and can_draw(self):
            further += [
                Remedy(
                    _has_idle_part, _with_idle_part_drawn, traced=True, most_uses=MOST_PARTIAL_DRAWS
                ),
                Remedy(
                    is_in_doubt,
                    _from_a_draw,
                    traced=True,
                    most_uses=MOST_DRAWS,
                    draws_from_prior=True,
                ),
            ]
        return Strategy(first, review, tuple(further))


def is_in_doubt(record: Record) -> Bool[AnyArray, "*batch"]:
    """Return where another start may find a better optimum, and too few have confirmed the best."""
    has_failed = has_status(record, Status.STALLED, Status.INDEFINITE, Status.MAX_ITERATIONS)
    meets_the_data = record.review.close & has_status(record, Status.BOUNDARY)
    in_doubt = (record.review.doubtful & ~meets_the_data) | has_failed
    return in_doubt & (record.confirmations < CONFIRMATIONS)


def _is_closing_in(record: Record) -> Bool[AnyArray, "*batch"]:
    return record.review.close & has_status(record, Status.STALLED, Status.MAX_ITERATIONS)


def _may_be_noise(record: Record) -> Bool[AnyArray, "*batch"]:
    return record.review.noisy | ~is_usable(record.best.solution.status)


def _has_idle_part(record: Record) -> Bool[AnyArray, "*batch"]:
    """Where a part of the model does nothing. Whole draws come first, as items can share them."""
    return record.review.idle & (record.draws >= CONFIRMATIONS)


def _accept_if_exact(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    """End a fit whose residuals hold no noise: a step along the tangents would remove them.

    Such a fit creeps along a valley that narrows as the noise falls, as when a decay meets zeros.
    """
    solution = record.best.solution
    x = _parameter_block(problem, solution.mean)
    _, residual, jacobian = problem.linearise(x, args)

    # Gram-Schmidt, since the normal equations would lose the faint tangents to rounding.
    def project_out(i: Count, rows: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
        length = norm(rows[i])
        axis = jnp.where(length > 0, rows[i] / length, 0)
        return rows - jnp.outer(rows @ axis, axis)

    projected = jax.lax.fori_loop(0, len(x), project_out, jnp.vstack([jacobian, residual]))
    remainder = projected[-1]
    is_exact = norm(remainder) < OFF_TANGENTS * norm(residual)
    is_proper = jnp.isfinite(solution.posterior.free_energy)
    return begin_at(solution.mean, wanted=False, is_boundary=is_exact & is_proper)


def _with_large_noise(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    return begin_at(record.origin)


def _with_held_noise(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    return _hold_noise(problem, args, record.origin)


def _from_a_draw(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    origin = _parameter_block(problem, record.origin)
    drawn = drawn_start(problem, args, origin, jnp.asarray(record.draws))
    return _with_parameters(problem, args, record.origin, drawn)


def _with_idle_part_drawn(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    """Keep what the data have informed, and draw the rest anew, such as a second peak."""
    solution = record.best.solution
    x = _parameter_block(problem, solution.mean)
    shares = prior_shares(problem, args, x, solution.posterior.covariances[-1])
    is_informed = diagonal(shares) < UNINFORMED
    drawn = drawn_start(problem, args, x, jnp.int32(0), is_kept=is_informed)
    return _with_parameters(problem, args, solution.mean, drawn)


def _parameter_block(
    problem: ModelProblem, mean: Float[AnyArray, " entries"]
) -> Float[Array, " p"]:
    return jnp.asarray(mean)[problem.noise_size :]


def _with_parameters(
    problem: ModelProblem, args: Args, mean: Float[AnyArray, " entries"], x: Float[Array, " p"]
) -> Proposal:
    """Propose `mean` with x for its parameters, and with any free noise held."""
    if not problem.noise_size:
        return begin_at(x)
    return _hold_noise(problem, args, jnp.concatenate([mean[: problem.noise_size], x]))


def _hold_noise(
    problem: ModelProblem, args: Args, start: Float[AnyArray, "*batch entries"]
) -> Proposal:
    """Propose `start`, with its noise made small and held there."""
    xp = namespace(start, args)
    noise = args.shared.noise
    variance = gaps.variance(args.item.y, args.item.present)
    with np.errstate(all="ignore"):
        small_weights = noise.for_variance(HELD_NOISE**2 * variance)
        small = noise.hyperprior.free(small_weights, hyperprior_mean(args))
    usual, x = split(start, problem.sizes)
    # Constant data give no scale by which noise could be called small.
    held = xp.isfinite(small).all(axis=-1) & (variance > 0)
    noise_start = xp.where(held[..., None], small, usual).astype(start.dtype)
    return begin_at(xp.concatenate([noise_start, x], axis=-1), held=held)
