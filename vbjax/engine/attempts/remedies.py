"""The remedies for a fit that has not ended well, and the order in which they are considered."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, Protocol, runtime_checkable

from vbjax.core.status import Status
from vbjax.engine.attempts.kinks import follow_kink
from vbjax.engine.attempts.record import Flags, Proposal, Record, Reviewer, begin_at
from vbjax.engine.attempts.saddles import leave_saddle
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Problem
from vbjax.engine.steps import StepRule


class Remedy(NamedTuple):
    """One way to go on.

    Attributes:
        needed: From a `Record` to where this remedy should be used.
        propose: `propose(problem, args, record)` gives the `Proposal`. Its third parameter must
            be named `record`, since `call_packed` passes it by keyword.
        traced: Whether that is a JAX function of one fit. Else it also takes NumPy arrays with
            the items first, and needs no compiling.
        most_uses: How often one fit may use it.
        continues: Whether it goes on from the best attempt, which its result then replaces.
        draws_from_prior: Whether it draws its start from the prior.
    """

    needed: Callable[[Record], Flags]
    propose: Callable[..., Proposal]
    traced: bool = False
    most_uses: int = 1
    continues: bool = False
    draws_from_prior: bool = False


class Strategy(NamedTuple):
    """What a model adds to the general remedies.

    Attributes:
        first: Its first attempt.
        review: Its look at each solution, if it has one.
        further: Its further starts.
    """

    first: Remedy
    review: Reviewer | None
    further: tuple[Remedy, ...]


@runtime_checkable
class HasStrategy(Protocol):
    """A problem that knows more of its optima than its energy tells."""

    def strategy(self, explore: bool) -> Strategy:
        """The problem's strategy. Without `explore`, it begins at no other start than the given."""


class Plan(NamedTuple):
    """All that the attempts of a fit go by. Equal plans share their compilations.

    Attributes:
        problem: The model.
        rule: The step rule.
        remedies: The first attempt and then the remedies, in the order of their precedence.
        review: The model's look at each solution, if it has one.
        max_iterations: The most sweeps of all attempts together.
    """

    problem: Problem
    rule: StepRule
    remedies: tuple[Remedy, ...]
    review: Reviewer | None
    max_iterations: int


def make_plan(problem: Problem, settings: Settings, explore: bool = True) -> Plan:
    """The plan of a problem. Without `explore`, it begins at no other start than the given one."""
    if isinstance(problem, HasStrategy):
        strategy = problem.strategy(explore)
    else:
        strategy = Strategy(first=FIRST, review=None, further=())
    rule = settings.rule_for(problem.sizes)

    remedies = [strategy.first]
    # Plain Newton steps get one attempt, as they have no safeguards.
    if rule.needs_ascent:
        may_share_saddle = strategy.review is None and len(problem.sizes) > 1
        remedies.append(_JOINT_SADDLE if may_share_saddle else _SADDLE)
        remedies.append(_KINK)
        remedies.extend(strategy.further)
        # A block of one parameter ignores the first radius, so a restart would change nothing.
        if max(problem.sizes) > 1:
            remedies.extend(_RESTARTS)
        remedies.append(_GO_ON)
    return Plan(problem, rule, tuple(remedies), strategy.review, settings.max_iterations)


def has_no_attempt(record: Record) -> Flags:
    """Where no attempt was made yet."""
    return record.sweeps == 0


def has_status(record: Record, *statuses: Status) -> Flags:
    """Where the best attempt ended with one of these `statuses`."""
    code = record.best.solution.status
    return reduce(operator.or_, (code == status.value for status in statuses))


def _may_be_saddle(record: Record) -> Flags:
    return has_status(record, Status.INDEFINITE) | record.review.maybe_saddle


def _may_be_joint_saddle(record: Record) -> Flags:
    """Where the fit may be on a saddle, even if each of its blocks is concave.

    Such blocks can share a saddle, as a product has at zero. The loop is drawn to one only if it
    starts there, so some parameter has not moved.
    """
    has_unmoved = (record.best.solution.mean == record.origin).any(-1)
    return _may_be_saddle(record) | (has_status(record, Status.CONVERGED) & has_unmoved)


def _has_stalled(record: Record) -> Flags:
    return has_status(record, Status.STALLED)


def _is_lost(record: Record) -> Flags:
    return has_status(record, Status.STALLED, Status.INDEFINITE, Status.MAX_ITERATIONS)


def _is_still_moving(record: Record) -> Flags:
    return has_status(record, Status.MAX_ITERATIONS)


def _from_origin(
    problem: Problem, args: Args, record: Record, first_radius: float = 0.0
) -> Proposal:
    return begin_at(record.origin, first_radius=first_radius)


def _from_best(problem: Problem, args: Args, record: Record) -> Proposal:
    return begin_at(record.best.solution.mean)


FIRST = Remedy(has_no_attempt, _from_origin)
"""The usual first attempt, from the start that was given."""
_SADDLE = Remedy(_may_be_saddle, leave_saddle, traced=True, most_uses=4)
_JOINT_SADDLE = _SADDLE._replace(needed=_may_be_joint_saddle)
_KINK = Remedy(_has_stalled, follow_kink, traced=True, most_uses=12, continues=True)
# The first step often decides which optimum a fit reaches, so each restart has another radius.
_RESTARTS = (
    Remedy(_is_lost, partial(_from_origin, first_radius=1.0)),
    Remedy(_is_lost, partial(_from_origin, first_radius=0.25)),
)
_GO_ON = Remedy(_is_still_moving, _from_best, continues=True)
