"""Keep the record of a fit's attempts, and in it the best attempt so far."""

import jax
import numpy as np
from jaxtyping import Float, Shaped

from vbjax.core.arrays import namespace
from vbjax.core.status import Status, is_usable
from vbjax.core.types import AnyArray
from vbjax.engine.attempts.record import Counts, Flags, Proposal, Record, Review, no_review
from vbjax.engine.attempts.remedies import Plan, has_no_attempt
from vbjax.engine.state import Attempt
from vbjax.results.outcome import Laplace, Solution

SAME_FREE_ENERGY = 0.01
"""Two usable attempts whose free energies are this close count as one optimum."""
CLEARLY_BETTER = 3.0
"""By so much, in both L and F, an unfinished attempt must beat a usable one to be kept."""


def first_record(plan: Plan, start: Float[AnyArray, "*batch parameters"]) -> Record:
    """The record before any attempt."""
    xp = namespace(start)
    batch = start.shape[:-1]
    unknown = xp.full(batch, np.nan, start.dtype)
    zero = xp.zeros(batch, np.int32)
    covariances = tuple(xp.zeros((*batch, n, n), start.dtype) for n in plan.problem.sizes)
    posterior = Laplace(covariances, free_energy=unknown, adjusted_free_energy=unknown)
    return Record(
        origin=start,
        best=Attempt(Solution(start, posterior, status=zero, iterations=zero), energy=unknown),
        review=jax.tree.map(xp.asarray, no_review(batch)),
        uses=xp.zeros((*batch, len(plan.remedies)), np.int32),
        tried=xp.zeros((*batch, len(plan.remedies)), bool),
        draws=zero,
        confirmations=zero,
        sweeps=zero,
        sweeps_at_best=zero,
    )


def update_record(
    plan: Plan, record: Record, choice: Counts, proposal: Proposal, attempt: Attempt, review: Review
) -> Record:
    """The record after a remedy was used.

    Args:
        plan: The remedies.
        record: The record before.
        choice: The index of the remedy.
        proposal: What it proposed.
        attempt: The attempt that followed. It is ignored where the proposal had no budget.
        review: The review of that attempt.
    """
    xp = namespace(record)
    # The items' axis is made explicit, since an array must not gain one by broadcasting.
    indices = np.arange(len(plan.remedies)).reshape((1,) * choice.ndim + (-1,))
    is_chosen = choice[..., None] == indices
    continues = xp.asarray([remedy.continues for remedy in plan.remedies])[choice]
    was_drawn = xp.asarray([remedy.draws_from_prior for remedy in plan.remedies])[choice]
    has_run = proposal.start.budget > 0

    new = _marked_as_boundary(attempt, _lacks_only_noise(attempt, review))
    old = _marked_as_boundary(record.best, proposal.is_boundary)
    with np.errstate(invalid="ignore"):
        gain = new.solution.posterior.free_energy - old.solution.posterior.free_energy
        is_better = _is_better(new, old, gain)
    evaluated = new.solution.status < Status.NON_FINITE.value
    keeps_new = has_run & (has_no_attempt(record) | is_better | (continues & evaluated))
    confirms = has_run & was_drawn & (abs(gain) < SAME_FREE_ENERGY)
    sweeps = record.sweeps + xp.where(has_run, new.solution.iterations, 0)

    def if_kept(
        then: Shaped[AnyArray, "..."] | int, otherwise: Shaped[AnyArray, "..."]
    ) -> Shaped[AnyArray, "..."]:
        own_axes = (1,) * (otherwise.ndim - keeps_new.ndim)
        return xp.where(keeps_new.reshape(keeps_new.shape + own_axes), then, otherwise)

    return Record(
        origin=record.origin,
        best=jax.tree.map(if_kept, new, old),
        review=jax.tree.map(if_kept, review, record.review),
        uses=record.uses + is_chosen.astype(np.int32),
        # From a new best attempt every remedy is worth trying again, and nothing has confirmed it.
        tried=if_kept(False, record.tried | is_chosen),
        draws=record.draws + was_drawn.astype(np.int32),
        confirmations=if_kept(0, record.confirmations) + confirms.astype(np.int32),
        sweeps=sweeps,
        sweeps_at_best=if_kept(sweeps, record.sweeps_at_best),
    )


def best_solution(record: Record) -> Solution:
    """The solution of the best attempt, with the sweeps of all attempts as its iterations."""
    return record.best.solution._replace(iterations=record.sweeps)


def _lacks_only_noise(attempt: Attempt, review: Review) -> Flags:
    """Where only the lack of noise kept an attempt from settling."""
    status = attempt.solution.status
    is_unsettled = (status == Status.STALLED.value) | (status == Status.MAX_ITERATIONS.value)
    is_proper = namespace(attempt).isfinite(attempt.solution.posterior.free_energy)
    return review.exact & is_unsettled & is_proper


def _marked_as_boundary(attempt: Attempt, where: Flags) -> Attempt:
    """`attempt`, with the status BOUNDARY `where` that is true."""
    solution = attempt.solution
    status = namespace(solution).where(where, np.int32(Status.BOUNDARY.value), solution.status)
    return attempt._replace(solution=solution._replace(status=status))


def _is_better(new: Attempt, old: Attempt, gain: Float[AnyArray, "*batch"]) -> Flags:
    """Where to keep the `new` attempt, whose free energy is higher by `gain`.

    F decides between usable attempts, and L between others, which may have no F. A usable attempt
    beats an unfinished one, unless that one has shown it to be a poor optimum.
    """
    xp = namespace(new)
    rise = xp.where(xp.isnan(old.energy), np.inf, new.energy - old.energy)
    is_clearly_higher = (gain > CLEARLY_BETTER) & (rise > CLEARLY_BETTER)
    is_clearly_lower = (gain < -CLEARLY_BETTER) & (rise < -CLEARLY_BETTER)

    old_is_usable = is_usable(old.solution.status)
    if_new_is_usable = xp.where(old_is_usable, gain > SAME_FREE_ENERGY, ~is_clearly_lower)
    if_new_is_unusable = xp.where(old_is_usable, is_clearly_higher, rise > 0)
    is_better = xp.where(is_usable(new.solution.status), if_new_is_usable, if_new_is_unusable)
    return is_better & (new.solution.status < Status.NON_FINITE.value)
