"""A fit as a series of attempts: when to run the loop again, from where, and which result to keep.

Most fits take one attempt. One that ends on a saddle or a kink, gets lost, or leaves its model in
doubt gets a remedy, which proposes another start. The functions here work on NumPy or JAX arrays,
of one fit or with the items first. `engine.single` and `batch.attempts` drive them.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.status import Status, is_usable
from vbjax.engine.attempts.kinks import polish
from vbjax.engine.attempts.proposals import Proposal, Record, Review, Reviewer, begin_at
from vbjax.engine.attempts.saddles import leave_saddle
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Problem
from vbjax.engine.state import Attempt
from vbjax.engine.steps import StepRule
from vbjax.results.outcome import Laplace, Solution

DONE = -1
SAME_FREE_ENERGY = 0.01
"""Two usable attempts whose free energies are this close count as one optimum."""
CLEARLY_BETTER = 3.0
"""By so much, in both L and F, an unfinished attempt must beat a usable one to be kept."""


class Remedy(NamedTuple):
    """One way to go on.

    Attributes:
        needed: From a `Record` to where this remedy should be used.
        propose: `propose(problem, args, record)` gives the `Proposal`.
        traced: Whether that is a JAX function of one fit. Else it also takes NumPy arrays with
            the items first, and needs no compiling.
        most_uses: How often one fit may use it.
        continues: Whether it goes on from the best attempt, which its result then replaces.
        draws: Whether it draws its start from the prior.
    """

    needed: Callable[[Record], Any]
    propose: Callable[..., Proposal]
    traced: bool = False
    most_uses: int = 1
    continues: bool = False
    draws: bool = False


class Strategy(NamedTuple):
    """A model's own first attempt, its review of each solution, and its further starts."""

    first: Remedy
    review: Reviewer | None
    further: tuple[Remedy, ...]


@runtime_checkable
class HasStrategy(Protocol):
    """A problem that knows more of its optima than its energy tells."""

    def strategy(self, explore: bool) -> Strategy:
        """Without `explore`, it must begin at no other start than the given one."""


class Plan(NamedTuple):
    """The remedies of a problem, in the order in which they are considered."""

    problem: Problem
    rule: StepRule
    remedies: tuple[Remedy, ...]
    review: Reviewer | None
    max_iterations: int


def is_new(record: Record) -> Any:
    """Where no attempt was made yet."""
    return record.spent == 0


def has_status(record: Record, *statuses: Status) -> Any:
    """Where the best attempt ended with one of these."""
    found = record.best.solution.status
    return reduce(operator.or_, (found == status.value for status in statuses))


def _is_lost(record: Record) -> Any:
    return has_status(record, Status.STALLED, Status.INDEFINITE, Status.MAX_ITERATIONS)


def _may_be_saddle(record: Record) -> Any:
    return has_status(record, Status.INDEFINITE) | record.review.maybe_saddle


def _may_be_joint_saddle(record: Record) -> Any:
    """Blocks that are each concave can share a saddle, as a product has at zero.

    The loop is drawn to one only if it starts there, so some parameter has not moved.
    """
    unmoved = (record.best.solution.mean == record.origin).any(-1)
    return _may_be_saddle(record) | (has_status(record, Status.CONVERGED) & unmoved)


def _from_origin(
    problem: Problem, args: Args, record: Record, first_radius: float = 0.0
) -> Proposal:
    return begin_at(record.origin, first_radius=first_radius)


def _from_best(problem: Problem, args: Args, record: Record) -> Proposal:
    return begin_at(record.best.solution.mean)


def _has_stalled(record: Record) -> Any:
    return has_status(record, Status.STALLED)


def _is_still_moving(record: Record) -> Any:
    return has_status(record, Status.MAX_ITERATIONS)


FIRST = Remedy(is_new, _from_origin)
_SADDLE = Remedy(_may_be_saddle, leave_saddle, traced=True, most_uses=4)
_JOINT_SADDLE = _SADDLE._replace(needed=_may_be_joint_saddle)
_KINK = Remedy(_has_stalled, polish, traced=True, most_uses=12, continues=True)
# The first step often decides which optimum a fit reaches, so each restart has another radius.
_RESTARTS = tuple(
    Remedy(_is_lost, partial(_from_origin, first_radius=first_radius))
    for first_radius in (1.0, 0.25)
)
_GO_ON = Remedy(_is_still_moving, _from_best, continues=True)


def make_plan(problem: Problem, settings: Settings, explore: bool = True) -> Plan:
    """The plan of a problem. Plain Newton steps get one attempt, as they have no safeguards."""
    if isinstance(problem, HasStrategy):
        strategy = problem.strategy(explore)
    else:
        strategy = Strategy(FIRST, None, ())
    remedies = [strategy.first]
    if settings.rule.needs_ascent:
        is_plain = strategy.review is None and len(problem.sizes) > 1
        remedies += [_JOINT_SADDLE if is_plain else _SADDLE, _KINK, *strategy.further]
        if max(problem.sizes) > 1:
            remedies += _RESTARTS
        remedies.append(_GO_ON)
    return Plan(problem, settings.rule, tuple(remedies), strategy.review, settings.max_iterations)


def propose_for_item(static: tuple[Problem, Callable[..., Proposal]], args: Args) -> Proposal:
    """A traced remedy's proposal. The item holds the problem's item and the record."""
    problem, propose = static
    item, record = args.item
    return propose(problem, Args(item, args.shared), record)


def first_record(plan: Plan, start: Any) -> Record:
    """The record before any attempt."""
    xp = namespace(start)
    batch = start.shape[:-1]
    number = xp.full(batch, np.nan, start.dtype)
    count = xp.zeros(batch, np.int32)
    flag = xp.zeros(batch, bool)
    covariances = tuple(xp.zeros((*batch, n, n), start.dtype) for n in plan.problem.sizes)
    solution = Solution(start, Laplace(covariances, number, number), count, count)
    return Record(
        origin=start,
        best=Attempt(solution, number),
        review=Review(*[flag] * len(Review._fields)),
        uses=xp.zeros((*batch, len(plan.remedies)), np.int32),
        tried=xp.zeros((*batch, len(plan.remedies)), bool),
        draws=count,
        confirmations=count,
        spent=count,
        kept_at=count,
    )


def choose(plan: Plan, record: Record) -> Any:
    """The index of the first remedy that is needed and not used up, or DONE."""
    xp = namespace(record)
    choice = xp.full(record.spent.shape, DONE, np.int32)
    for index, remedy in reversed(list(enumerate(plan.remedies))):
        available = record.uses[..., index] < remedy.most_uses
        if not remedy.draws:  # any other remedy would only repeat itself
            available &= ~record.tried[..., index]
        choice = xp.where(available & remedy.needed(record), np.int32(index), choice)
    return xp.where(record.spent < plan.max_iterations, choice, np.int32(DONE))


def within_budget(plan: Plan, record: Record, choice: Any, proposal: Proposal) -> Proposal:
    """The proposal, with no more sweeps than are left. The last remedy gets all of those."""
    xp = namespace(record)
    left = plan.max_iterations - record.spent
    is_last = choice == len(plan.remedies) - 1
    budget = xp.where(is_last, left, xp.minimum(proposal.start.budget, left)).astype(np.int32)
    return proposal._replace(start=proposal.start._replace(budget=budget))


def update(plan: Plan, record: Record, choice: Any, proposal: Proposal, latest: Record) -> Record:
    """The record after the remedy `choice`. `latest` holds the attempt made, and its review."""
    xp = namespace(record)
    chosen = choice[..., None] == np.arange(len(plan.remedies))
    continues = xp.asarray([remedy.continues for remedy in plan.remedies])[choice]
    draws = xp.asarray([remedy.draws for remedy in plan.remedies])[choice]
    ran = proposal.start.budget > 0

    found = _with_status(latest.best, _is_exact(latest), Status.BOUNDARY)
    best = _with_status(record.best, proposal.is_boundary, Status.BOUNDARY)
    with np.errstate(invalid="ignore"):
        gain = found.solution.posterior.free_energy - best.solution.posterior.free_energy
        better = _is_better(found, best, gain)
    evaluated = found.solution.status < Status.NON_FINITE.value
    keep = ran & (is_new(record) | better | (continues & evaluated))
    confirms = ran & draws & (abs(gain) < SAME_FREE_ENERGY)
    spent = record.spent + xp.where(ran, found.solution.iterations, 0)

    def pick(new: Any, old: Any) -> Any:
        return xp.where(keep.reshape(keep.shape + (1,) * (old.ndim - keep.ndim)), new, old)

    return Record(
        origin=record.origin,
        best=jax.tree.map(pick, found, best),
        review=jax.tree.map(pick, latest.review, record.review),
        uses=record.uses + chosen,
        tried=pick(False, record.tried | chosen),
        draws=record.draws + draws,
        confirmations=pick(0, record.confirmations) + confirms,
        spent=spent,
        kept_at=pick(spent, record.kept_at),
    )


def result(record: Record) -> Solution:
    """The best solution, with the sweeps of all attempts as its iterations."""
    return record.best.solution._replace(iterations=record.spent)


def _is_exact(record: Record) -> Any:
    """Where only the lack of noise kept an attempt from settling."""
    unsettled = has_status(record, Status.STALLED, Status.MAX_ITERATIONS)
    proper = namespace(record).isfinite(record.best.solution.posterior.free_energy)
    return record.review.exact & unsettled & proper


def _with_status(attempt: Attempt, where: Any, status: Status) -> Attempt:
    solution = attempt.solution
    code = namespace(solution).where(where, np.int32(status.value), solution.status)
    return attempt._replace(solution=solution._replace(status=code))


def _is_better(new: Attempt, old: Attempt, gain: Any) -> Any:
    """Whether to keep the `new` attempt, whose free energy is higher by `gain`.

    F decides between usable attempts, and L between others, which may have no F. A usable attempt
    beats an unfinished one, unless that one has shown it to be a poor optimum.
    """
    xp = namespace(new)
    rise = xp.where(xp.isnan(old.energy), np.inf, new.energy - old.energy)
    new_usable = is_usable(new.solution.status)
    old_usable = is_usable(old.solution.status)
    clearly_higher = (gain > CLEARLY_BETTER) & (rise > CLEARLY_BETTER)
    clearly_lower = (gain < -CLEARLY_BETTER) & (rise < -CLEARLY_BETTER)
    better = xp.where(
        new_usable,
        xp.where(old_usable, gain > SAME_FREE_ENERGY, ~clearly_lower),
        xp.where(old_usable, clearly_higher, rise > 0),
    )
    return better & (new.solution.status < Status.NON_FINITE.value)
