"""`engine.attempts` for a chunk of items. Each round runs the loop on those that need it."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch.kernels import Check, Kernel, take
from vbjax.batch.lanes import attempt_kernel
from vbjax.batch.mapping import map_kernel
from vbjax.engine import attempts
from vbjax.engine.advice import explaining_derivatives
from vbjax.engine.covariance import marginal_sd
from vbjax.engine.derivatives import Problem
from vbjax.engine.proposals import Proposal, Record, begin_at
from vbjax.engine.solve import Settings, void
from vbjax.engine.state import Args, Solution
from vbjax.engine.status import Status

SINGLE_ROUNDING = 0.01
"""The rounding error, in posterior SDs and in the free energy, that float32 may leave."""


def loop_kernel(problem: Problem, settings: Settings, like: Args, explore: bool = True) -> Kernel:
    """The kernel that takes a chunk's `(starts, items)` to its `Solution`.

    `like` has the shapes and types of one item, and the shared arrays themselves. Without
    `explore`, each fit begins at no other start than the given one.
    """
    dtype = jnp.result_type(float)
    plan = attempts.make_plan(problem, settings, explore)
    loop = attempt_kernel(problem, settings, like)
    one_record = attempts.first_record(plan, np.zeros(sum(problem.sizes), dtype))
    kernels: dict[Callable[..., Any], Kernel] = {}
    compiling = threading.Lock()

    def apply(function: Callable[..., Any], items: Any, record: Record, check: Check) -> Any:
        """A JAX function of one fit, for each item. It is compiled when it is first needed."""
        with compiling, explaining_derivatives():
            if function not in kernels:
                own = Args((like.item, one_record), like.shared)
                kernels[function] = map_kernel(function, problem, own)
        return kernels[function].work((items, record), check)

    def propose(choice: np.ndarray, items: Any, record: Record, check: Check) -> Proposal:
        proposal = begin_at(record.origin)
        for index in np.unique(choice):
            remedy = plan.remedies[index]
            chosen = choice == index
            own_items, own_record = _some((items, record), chosen)
            if remedy.traced:
                found = apply(remedy.propose, own_items, own_record, check)
            else:
                found = remedy.propose(own_record)
            proposal = _merged(proposal, chosen, found)
        return attempts.within_budget(plan, record, choice, proposal)

    def once_more(choice: np.ndarray, items: Any, record: Record, check: Check) -> Record:
        proposal = propose(choice, items, record, check)
        runs = proposal.start.budget > 0
        latest = record
        if runs.any():
            starts, own_items, own = _some((proposal.start, items, record), runs)
            own = own._replace(best=loop.work((starts, own_items), check))
            if plan.review is not None:
                own = own._replace(review=apply(plan.review, own_items, own, check))
            latest = _merged(record, runs, own)
        return attempts.update(plan, record, choice, proposal, latest)

    def work(chunk: tuple[np.ndarray, Any], check: Check) -> Solution:
        starts, items = chunk
        record = attempts.first_record(plan, starts.astype(dtype, copy=False))
        while True:
            choice = attempts.choose(plan, record)
            unfinished = choice != attempts.DONE
            if not unfinished.any():
                return _doubt_rounding(void(attempts.result(record)))
            own_choice, own_items, own = _some((choice, items, record), unfinished)
            updated = once_more(own_choice, own_items, own, check)
            record = _merged(record, unfinished, updated)

    return Kernel(work, loop.capacity, loop.thread_safe)


def _some(tree: Any, chosen: np.ndarray) -> Any:
    return tree if chosen.all() else take(tree, chosen)


def _merged(whole: Any, chosen: np.ndarray, part: Any) -> Any:
    """`whole`, with its `chosen` items replaced by those of `part`."""
    if chosen.all():
        return part

    def merge(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
        array = np.array(array)
        array[chosen] = rows
        return array

    return jax.tree.map(merge, whole, part)


def _doubt_rounding(found: Any) -> Solution:
    """In float32, a fit has stalled if its posterior is too narrow for the numbers to resolve."""
    if found.mean.dtype == np.float64:
        return found
    sd = np.concatenate([marginal_sd(cov) for cov in found.posterior.covariances], axis=-1)
    size = np.maximum(
        4 * np.linalg.norm(found.mean / sd, axis=-1), abs(found.posterior.free_energy)
    )
    coarse = (found.status == Status.CONVERGED) & (np.finfo(sd.dtype).eps * size > SINGLE_ROUNDING)
    return found._replace(status=np.where(coarse, np.int32(Status.STALLED), found.status))
