"""How a `Model` looks for its best optimum.

With unknown noise there is always an optimum that calls the whole signal noise, and leaves the
parameters at their prior. A fit that begins with large noise is drawn to it. So the first attempt
holds the noise small until the curve has found the data. Further attempts follow only where the
result leaves a doubt, and the free energy decides between them.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.core.arrays import namespace
from vbjax.core.layout import split
from vbjax.core.small_axes import with_small_axes
from vbjax.core.small_linalg import SCALARS_UP_TO, diagonal, inner, norm
from vbjax.core.status import Status, is_usable
from vbjax.engine.attempts.plan import FIRST, Remedy, Strategy, has_status, is_new
from vbjax.engine.attempts.proposals import Proposal, Record, Review, begin_at
from vbjax.engine.problem import Args
from vbjax.nonlinear import gaps
from vbjax.nonlinear.prior_draws import drawn_start
from vbjax.nonlinear.problem import ModelProblem
from vbjax.results.outcome import Solution

HELD_NOISE = 0.03
"""The SD at which the noise is held, as a share of the data's."""
WELL_EXPLAINED = 0.05
"""An optimum that leaves more than this share of the data's variance is in doubt."""
POORLY_EXPLAINED = 0.4
"""Above this share, calling the data noise may give the higher free energy."""
EXACT = 1e-6
"""Residuals below this share of the data's size count as none."""
CLOSE = 1e-3
"""Residuals below this share of the data's size may be on their way to none."""
MOST_DRAWS = 6
CONFIRMATIONS = 2
"""The draws end when so many of them have led to the best optimum again."""


@dataclass(frozen=True)
class SearchingProblem(ModelProblem):
    """A `ModelProblem` with a strategy for its attempts.

    `proper` names the parameters whose prior is proper.
    """

    proper: tuple[str, ...]

    def strategy(self, explore: bool) -> Strategy:
        """See `engine.attempts.HasStrategy`."""
        first = FIRST
        further: list[Remedy] = []
        if self.noise_size:
            further.append(Remedy(_is_closing_in, _accept_if_exact, traced=True))
        if self.noise_size and self.proper:
            first = Remedy(is_new, _with_held_noise)
            further.append(Remedy(_may_be_noise, _with_large_noise))
        if explore and set(self.proper) - set(self.given) and not self._is_adaptive:
            further.append(Remedy(_has_idle_part, _with_idle_part_drawn, True, most_uses=3))
            further.append(Remedy(_is_in_doubt, _from_a_draw, True, MOST_DRAWS, draws=True))
        return Strategy(first, _review, tuple(further))

    @cached_property
    def _is_adaptive(self) -> bool:
        """An adaptive solver may raise or take hours at a draw from the tail of a prior."""
        return bool(re.search(r"= (while|\w*callback)\[", self.function.text))


def _is_closing_in(record: Record) -> Array:
    return record.review.close & has_status(record, Status.STALLED, Status.MAX_ITERATIONS)


def _accept_if_exact(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    """End a fit whose residuals hold no noise: a step along the tangents would remove them.

    Such a fit creeps along a valley that narrows as the noise falls, as when a decay meets zeros.
    """
    solution = record.best.solution
    mean = split(solution.mean, problem.sizes)[-1]
    _, residual, jacobian = problem.linearise(mean, args)
    # Gram-Schmidt, since the normal equations would lose the faint tangents to rounding.
    rows = jnp.vstack([jacobian, residual])

    def project_out(i: Array, rows: Array) -> Array:
        length = norm(rows[i])
        axis = jnp.where(length > 0, rows[i] / length, 0)
        return rows - jnp.outer(rows @ axis, axis)

    left = jax.lax.fori_loop(0, len(mean), project_out, rows)[-1]
    is_exact = norm(left) < 0.05 * norm(residual)
    is_proper = jnp.isfinite(solution.posterior.free_energy)
    return begin_at(solution.mean, wanted=False, is_boundary=is_exact & is_proper)


def _may_be_noise(record: Record) -> Array:
    return record.review.noisy | ~is_usable(record.best.solution.status)


def _is_in_doubt(record: Record) -> Array:
    failed = has_status(record, Status.STALLED, Status.INDEFINITE, Status.MAX_ITERATIONS)
    is_met = record.review.close & has_status(record, Status.BOUNDARY)
    in_doubt = (record.review.doubtful & ~is_met) | failed
    return in_doubt & (record.confirmations < CONFIRMATIONS)


def _has_idle_part(record: Record) -> Array:
    """Asked only after some draws, which are cheaper, since items can share them."""
    return record.review.idle & (record.draws >= CONFIRMATIONS)


def _with_large_noise(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    return begin_at(record.origin)


def _with_held_noise(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    return _hold_noise(problem, args, record.origin)


def _from_a_draw(problem: SearchingProblem, args: Args, record: Record) -> Proposal:
    *noise, origin = split(record.origin, problem.sizes)
    start = jnp.concatenate([*noise, drawn_start(problem, args, origin, record.draws)])
    return _hold_noise(problem, args, start) if problem.noise_size else begin_at(start)


def _with_idle_part_drawn(problem: ModelProblem, args: Args, record: Record) -> Proposal:
    """Keep what the data have informed, and draw the rest anew, such as a second peak."""
    solution = record.best.solution
    *noise, mean = split(solution.mean, problem.sizes)
    shares = _prior_shares(problem, args, mean, solution.posterior.covariances[-1])
    is_informed = diagonal(shares) < 0.5
    drawn = drawn_start(problem, args, mean, jnp.int32(0), is_informed)
    start = jnp.concatenate([*noise, drawn])
    return _hold_noise(problem, args, start) if problem.noise_size else begin_at(start)


def _hold_noise(problem: ModelProblem, args: Args, start: Array) -> Proposal:
    """Propose `start`, with its noise made small and held there. Batch axes may lead."""
    xp = namespace(start, args)
    variance = _variance(args)
    noise = args.shared.noise
    mean = args.item.means.get(noise.name, noise.hyperprior.mean)
    with np.errstate(all="ignore"):
        small = noise.hyperprior.free(noise.guess(HELD_NOISE**2 * variance), mean)
    usual, parameters = split(start, problem.sizes)
    held = xp.isfinite(small).all(axis=-1) & (variance > 0)
    first = xp.where(held[..., None], small, usual).astype(start.dtype)
    return begin_at(xp.concatenate([first, parameters], axis=-1), held=held)


def _variance(args: Args) -> Array:
    return gaps.variance(args.item.y, args.item.present)


def _review(problem: ModelProblem, args: Args, start: Array, solution: Solution) -> Review:
    """Look for the marks of a wrong optimum in the residuals and the posterior."""
    look: Callable[..., Review] = partial(_marks, problem, args)
    if problem.sizes[-1] <= SCALARS_UP_TO:
        look = with_small_axes(look, problem.sizes[-1])
    return look(start, solution)


def _marks(problem: ModelProblem, args: Args, start: Array, solution: Solution) -> Review:
    item = args.item
    evaluated = solution.status < Status.NON_FINITE.value
    mean = split(jnp.where(evaluated, solution.mean, start), problem.sizes)[-1]
    residual = item.y - problem.predict(mean, args)
    samples = gaps.ItemNoise(args.shared.noise, item.present).count
    squares = inner(residual, residual)
    # The share that is unexplained, with the degrees of freedom that the fit has used.
    unexplained = squares / jnp.maximum(samples - len(mean), 1) / _variance(args)
    is_smooth = inner(residual[1:], residual[:-1]) > 1.5 * squares / samples**0.5

    shares = _prior_shares(problem, args, mean, solution.posterior.covariances[-1])
    # A direction that the data do not inform marks a part of the curve that has died out, or two
    # parts that do the same. It adds 1 to this sum of the fourth powers of the eigenvalues.
    squared = shares @ shares
    is_uninformed = jnp.sum(squared * squared.T) > 0.5
    is_far = _prior_distance(problem, args, mean) > len(mean) + 2 * (2 * len(mean)) ** 0.5

    exact = squares <= EXACT**2 * inner(item.y, item.y)
    doubtful = (unexplained > WELL_EXPLAINED) | is_smooth | is_uninformed | is_far
    return Review(
        doubtful=evaluated & ~exact & doubtful,
        noisy=evaluated & ~exact & (unexplained > POORLY_EXPLAINED),
        maybe_saddle=evaluated & ~exact & is_uninformed & problem.gauss_newton,
        idle=evaluated & ~exact & is_smooth & (jnp.max(diagonal(shares)) > 0.5),
        exact=exact,
        close=evaluated & (squares <= CLOSE**2 * inner(item.y, item.y)),
    )


def _prior_shares(problem: ModelProblem, args: Args, x: Array, covariance: Array) -> Array:
    """The share of the posterior precision that comes from the prior, as a matrix."""
    return problem.prior_quadratic(x, args).precision @ covariance


def _prior_distance(problem: ModelProblem, args: Args, x: Array) -> Array:
    """The squared distance of x from the prior's centre, in prior SDs."""
    total = jnp.zeros((), x.dtype)
    for name, piece in problem.pieces(x).items():
        prior = args.shared.priors[name]
        mean = args.item.means.get(name, prior.mean)
        highest = prior.log_density(prior.free(mean, mean), mean)
        total += 2 * (highest - prior.log_density(piece, mean))
    return total
