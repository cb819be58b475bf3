"""How a `Model` whose noise is a user's `Likelihood` looks for its best optimum.

Gaussian noise is held small until the curve has found the data (see `strategy`), but of a user's
noise it is not known what small means. So the first attempt begins at the optimum of a `pilot` fit
under white noise. That may mislead, as with outliers or a prediction that is no mean of y. So where
the `review` leaves a doubt, the usual start and draws of the prior follow. Each attempt begins with
the noise parameters that suit its first curve.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.status import is_usable
from vbjax.core.types import AnyArray, Count, Scalar
from vbjax.engine.attempts.record import Proposal, Record, begin_at
from vbjax.engine.attempts.remedies import FIRST, Remedy, Strategy, has_no_attempt
from vbjax.engine.problem import Args
from vbjax.nonlinear.likelihood_problem import LikelihoodProblem, log_likelihood, noise_pieces
from vbjax.nonlinear.prior_draws import can_draw, drawn_start
from vbjax.nonlinear.review import review
from vbjax.nonlinear.strategy import MOST_DRAWS, is_in_doubt

_STRIDES = 2.0 ** np.arange(-7, 4)
NOISE_STEPS = np.concatenate([[0.0], _STRIDES, -_STRIDES])
"""The steps that the search for the first noise parameters tries, in prior SDs."""
NOISE_ROUNDS = 4


@dataclass(frozen=True)
class SearchingLikelihoodProblem(LikelihoodProblem):
    """A `LikelihoodProblem` with a strategy for its attempts."""

    @property
    def needs_pilot(self) -> bool:
        """Whether its items need a `pilot_optimum`. A start for every parameter ends the search."""
        return any(size and name not in self.given for name, size in self.free)

    def strategy(self, explore: bool) -> Strategy:
        """See `engine.attempts.remedies.HasStrategy`."""
        if not (explore and self.needs_pilot):
            first = Remedy(has_no_attempt, _from_origin, traced=True) if self.noise_size else FIRST
            return Strategy(first, review, ())
        further = [Remedy(_may_be_misled, _from_origin, traced=True)]
        if can_draw(self):
            further.append(
                Remedy(
                    is_in_doubt,
                    _from_a_draw,
                    traced=True,
                    most_uses=MOST_DRAWS,
                    draws_from_prior=True,
                )
            )
        return Strategy(Remedy(has_no_attempt, _from_pilot, traced=True), review, tuple(further))


def _may_be_misled(record: Record) -> Bool[AnyArray, "*batch"]:
    return record.review.doubtful | ~is_usable(record.best.solution.status)


def _from_pilot(problem: LikelihoodProblem, args: Args, record: Record) -> Proposal:
    return _with_fitted_noise(problem, args, record, args.item.pilot_optimum)


def _from_origin(problem: LikelihoodProblem, args: Args, record: Record) -> Proposal:
    origin = jnp.asarray(record.origin)[problem.noise_size :]
    return _with_fitted_noise(problem, args, record, origin)


def _from_a_draw(problem: LikelihoodProblem, args: Args, record: Record) -> Proposal:
    origin = jnp.asarray(record.origin)[problem.noise_size :]
    drawn = drawn_start(problem, args, origin, jnp.asarray(record.draws))
    return _with_fitted_noise(problem, args, record, drawn)


def _with_fitted_noise(
    problem: LikelihoodProblem, args: Args, record: Record, x: Float[Array, " p"]
) -> Proposal:
    """Propose x, with noise parameters that suit its curve, held until x is near its optimum."""
    if not problem.noise_size:
        return begin_at(x)
    usual = jnp.asarray(record.origin)[: problem.noise_size]
    return begin_at(jnp.concatenate([_fit_noise(problem, args, usual, x), x]), held=True)


def _fit_noise(
    problem: LikelihoodProblem, args: Args, start: Float[Array, " noise"], x: Float[Array, " p"]
) -> Float[Array, " noise"]:
    """About the noise parameters at which L is highest, with x fixed.

    In the units of the data they may lie many powers of ten from `start`, where Newton's steps on a
    log scale crawl. So steps of many lengths are tried, along one direction after another.
    """
    noise = args.shared.noise
    prediction = problem.predict(x, args)
    # Of two variances that are both far too large, neither gains by falling alone.
    axes = np.vstack([np.ones(len(start)), np.eye(len(start))]) if len(start) > 1 else np.eye(1)
    pieces = noise_pieces(noise, jnp.asarray(axes, start.dtype))
    offsets = [prior.offsets(piece) for prior, piece in zip(noise.own_priors, pieces, strict=True)]
    directions = jnp.concatenate(offsets, axis=-1)
    steps = jnp.asarray(NOISE_STEPS, start.dtype)

    def energy(noise_block: Float[Array, " noise"]) -> Scalar:
        log_prior = problem.noise_log_prior((noise_block, x), args)
        total = log_likelihood(args, noise_block, prediction) + log_prior
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def improve(turn: Count, best: Float[Array, " noise"]) -> Float[Array, " noise"]:
        candidates = best[None] + jnp.outer(steps, directions[turn % len(axes)])
        # The first step is zero, so a tie leaves the parameters where they are.
        return candidates[jnp.argmax(jax.vmap(energy)(candidates))]

    return jax.lax.fori_loop(0, NOISE_ROUNDS * len(axes), improve, start)
