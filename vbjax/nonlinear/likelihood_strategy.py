"""How a `Model` whose noise is a user's `Likelihood` looks for its best optimum.

Gaussian noise is held small until the curve has found the data (see `strategy`), but of a user's
noise it is not known what small means. So the first attempt begins at the optimum of a `pilot` fit
under white noise. That may mislead, as with outliers or a prediction that is no mean of y. So where
the `review` leaves a doubt, the usual start and draws of the prior follow. Each attempt begins with
the noise parameters that suit its first curve.

The pilot and the ranking of the draws are both least squares, which one outlier can rule. So data
with an outlier always leave a doubt, and every other draw is ranked on the data without it.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.status import is_usable
from vbjax.core.types import AnyArray, Count, Flag, Scalar
from vbjax.engine.attempts.record import Proposal, Record, Review, begin_at
from vbjax.engine.attempts.remedies import FIRST, Remedy, Strategy, has_no_attempt
from vbjax.engine.problem import Args
from vbjax.nonlinear.likelihood_problem import LikelihoodProblem, log_likelihood, noise_pieces
from vbjax.nonlinear.prior_draws import can_draw, drawn_start
from vbjax.nonlinear.review import review
from vbjax.nonlinear.strategy import MOST_DRAWS, is_in_doubt
from vbjax.results.outcome import Solution

_STRIDES = 2.0 ** np.arange(-7, 4)
NOISE_STEPS = np.concatenate([[0.0], _STRIDES, -_STRIDES])
"""The steps that the search for the first noise parameters tries, in prior SDs."""
NOISE_ROUNDS = 4
TAIL_SHARE = 0.15
"""The bulk of the data lies between the samples that have this share below and above them."""
MOST_OUTLIERS = 64
"""The tails hold at most so many samples, which keeps their cost linear in the data."""
OUTLYING = 2.0
"""A sample is an outlier if it lies beyond the bulk by more than so many times its width."""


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
        first = Remedy(has_no_attempt, _from_pilot, traced=True)
        return Strategy(first, _review_with_outliers, tuple(further))


def _review_with_outliers(
    problem: LikelihoodProblem, args: Args, start: Float[Array, " entries"], solution: Solution
) -> Review:
    found = review(problem, args, start, solution)
    return found._replace(doubtful=found.doubtful | _has_outlier(args.item.y))


def _has_outlier(y: Float[Array, " n"]) -> Flag:
    bulk = _clipped_to_bulk(y)
    return jnp.max(jnp.abs(y - bulk)) > OUTLYING * (jnp.max(bulk) - jnp.min(bulk))


def _clipped_to_bulk(y: Float[Array, " n"]) -> Float[Array, " n"]:
    """y, with the samples of both tails moved to the ends of the bulk."""
    return jnp.clip(y, -_upper_end_of_bulk(-y), _upper_end_of_bulk(y))


def _upper_end_of_bulk(y: Float[Array, " n"]) -> Scalar:
    """The largest sample that has `TAIL_SHARE` of the distinct samples above it, or the least.

    This takes maxima in turn, since a sort would keep the fit from being one function.
    """

    def next_below(_: Count, end: Scalar) -> Scalar:
        return jnp.max(jnp.where(y < end, y, jnp.min(y)))

    count = min(math.ceil(TAIL_SHARE * len(y)), MOST_OUTLIERS)
    return jax.lax.fori_loop(0, count, next_below, jnp.max(y))


def _may_be_misled(record: Record) -> Bool[AnyArray, "*batch"]:
    return record.review.doubtful | ~is_usable(record.best.solution.status)


def _from_pilot(problem: LikelihoodProblem, args: Args, record: Record) -> Proposal:
    return _with_fitted_noise(problem, args, record, args.item.pilot_optimum)


def _from_origin(problem: LikelihoodProblem, args: Args, record: Record) -> Proposal:
    origin = jnp.asarray(record.origin)[problem.noise_size :]
    return _with_fitted_noise(problem, args, record, origin)


def _from_a_draw(problem: LikelihoodProblem, args: Args, record: Record) -> Proposal:
    origin = jnp.asarray(record.origin)[problem.noise_size :]
    y = args.item.y
    draws = jnp.asarray(record.draws)
    has_outlier = _has_outlier(y)
    target = jnp.where(has_outlier & (draws % 2 == 0), _clipped_to_bulk(y), y)
    rank = jnp.where(has_outlier, draws // 2, draws)
    drawn = drawn_start(problem, Args(args.item._replace(y=target), args.shared), origin, rank)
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
