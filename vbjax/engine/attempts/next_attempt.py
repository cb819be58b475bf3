"""Choose the remedy for a fit's next attempt, and the sweeps that it may take."""

import numpy as np

from vbjax.core.arrays import namespace
from vbjax.engine.attempts.record import Counts, Proposal, Record
from vbjax.engine.attempts.remedies import Plan

DONE = -1
"""The choice for a fit that makes no further attempt."""


def choose_remedy(plan: Plan, record: Record) -> Counts:
    """The index of the first remedy that is needed and not used up, or DONE."""
    xp = namespace(record)
    choice = xp.full(record.sweeps.shape, DONE, np.int32)
    # Going backward lets an earlier remedy overwrite a later one.
    for index in reversed(range(len(plan.remedies))):
        remedy = plan.remedies[index]
        available = record.uses[..., index] < remedy.most_uses
        if not remedy.draws_from_prior:  # from the same best attempt, it would only repeat itself
            available &= ~record.tried[..., index]
        choice = xp.where(available & remedy.needed(record), np.int32(index), choice)
    return xp.where(record.sweeps < plan.max_iterations, choice, np.int32(DONE))


def within_budget(plan: Plan, record: Record, choice: Counts, proposal: Proposal) -> Proposal:
    """The proposal, with no more sweeps than are left. The last remedy gets all of those."""
    xp = namespace(record)
    sweeps_left = plan.max_iterations - record.sweeps
    is_last = choice == len(plan.remedies) - 1
    budget = xp.where(is_last, sweeps_left, xp.minimum(proposal.start.budget, sweeps_left))
    return proposal._replace(start=proposal.start._replace(budget=budget.astype(np.int32)))
