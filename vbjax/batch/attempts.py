"""`engine.attempts` for a chunk of items. Each round runs the loop on those that need it."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch import devices
from vbjax.batch.kernels import Check, Kernel, take
from vbjax.batch.mapping import abstract, is_best_serial, map_kernel
from vbjax.batch.serial_driver import serial_kernel
from vbjax.batch.vmap_driver import lanes_kernel
from vbjax.core.layout import split
from vbjax.core.runtime import keep_compiled
from vbjax.core.status import Status
from vbjax.engine.attempts import plan as attempts
from vbjax.engine.attempts.proposals import Proposal, Record, begin_at
from vbjax.engine.options import Settings, mask_failed
from vbjax.engine.problem import Args, Problem
from vbjax.results.covariance import marginal_sd
from vbjax.results.outcome import Solution
from vbjax.tracing.messages import explaining_derivatives

SINGLE_ROUNDING = 0.01
"""The rounding error, in posterior SDs and in the free energy, that float32 may leave."""


def loop_kernel(problem: Problem, settings: Settings, like: Args, explore: bool = True) -> Kernel:
    """The kernel that takes a chunk's `(starts, items)` to its `Solution`.

    `like` has the shapes and types of one item, and the shared arrays themselves. Without
    `explore`, each fit begins at no other start than the given one.
    """
    dtype = jnp.result_type(float)
    plan = attempts.make_plan(problem, settings, explore)
    driver = (
        serial_kernel
        if _suits_one_core(problem, *abstract(like), devices.current())
        else lanes_kernel
    )
    with explaining_derivatives():
        loop = driver(problem, plan.rule, plan.review, like, settings.tolerance_in_force)
    one_record = attempts.first_record(plan, np.zeros(sum(problem.sizes), dtype))
    kernels: dict[attempts.Remedy, Kernel] = {}
    compiling = threading.Lock()

    def apply(remedy: attempts.Remedy, items: Any, record: Record, check: Check) -> Proposal:
        """A remedy's proposal for each item. A traced one is compiled when it is first needed."""
        if not remedy.traced:
            return remedy.propose(problem, Args(items, like.shared), record)
        with compiling, explaining_derivatives():
            if remedy not in kernels:
                own = Args((like.item, one_record), like.shared)
                static = problem, remedy.propose
                # Side by side, items share the curves that are drawn from the prior.
                kernels[remedy] = map_kernel(attempts.propose_for_item, static, own, remedy.draws)
        return kernels[remedy].work((items, record), check)

    def propose(choice: np.ndarray, items: Any, record: Record, check: Check) -> Proposal:
        proposal = begin_at(record.origin)
        for index in np.flatnonzero(np.bincount(choice)):
            chosen = choice == index
            own_items, own_record = _some((items, record), chosen)
            found = apply(plan.remedies[index], own_items, own_record, check)
            proposal = _merged(proposal, chosen, found)
        return attempts.within_budget(plan, record, choice, proposal)

    def once_more(choice: np.ndarray, items: Any, record: Record, check: Check) -> Record:
        proposal = propose(choice, items, record, check)
        runs = proposal.start.budget > 0
        found = record.best, record.review
        if runs.any():
            found = _merged(found, runs, loop.work(_some((proposal.start, items), runs), check))
        latest = record._replace(best=found[0], review=found[1])
        return attempts.update(plan, record, choice, proposal, latest)

    def finished(items: Any, record: Record, check: Check) -> Solution:
        choice = attempts.choose(plan, record)
        goes_on = choice != attempts.DONE
        solution = attempts.result(record)
        if not goes_on.any():
            return solution
        choice, items, record = _some((choice, items, record), goes_on)
        record = once_more(choice, items, record, check)
        return _merged(solution, goes_on, finished(items, record, check))

    def work(chunk: tuple[np.ndarray, Any], check: Check) -> Solution:
        starts, items = chunk
        record = attempts.first_record(plan, starts.astype(dtype, copy=False))
        return _doubt_rounding(mask_failed(finished(items, record, check)))

    return Kernel(work, loop.capacity, loop.thread_safe)


@keep_compiled
def _suits_one_core(problem: Problem, structure: Any, shapes: Any, place: devices.Target) -> bool:
    """Whether to fit one item after another, and not many side by side."""
    like = structure.unflatten(shapes)

    def energy(args: Args) -> Any:
        mean, item = args.item
        return problem.energy(split(mean, problem.sizes), Args(item, args.shared), None)

    mean = np.zeros(sum(problem.sizes), jnp.result_type(float))
    return is_best_serial(energy, Args((mean, like.item), like.shared))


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
