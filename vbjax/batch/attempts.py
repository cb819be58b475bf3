"""The attempts of `engine.attempts` for a chunk of items, in rounds.

Each round gives every unfinished item its next remedy, and runs the loop on those that need it.
"""

import threading
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Bool, Float, Int, Shaped

from vbjax.batch import devices
from vbjax.batch.kernels import Check, Kernel, take
from vbjax.batch.mapping import map_kernel, signature_of
from vbjax.batch.serial_driver import serial_kernel
from vbjax.batch.sizing import is_best_serial
from vbjax.batch.vmap_driver import vmap_kernel
from vbjax.core.runtime import keep_compiled
from vbjax.core.status import Status
from vbjax.core.types import AnyArray, ItemTree, Scalar
from vbjax.engine.attempts.best_attempt import best_solution, first_record, update_record
from vbjax.engine.attempts.next_attempt import DONE, choose_remedy, within_budget
from vbjax.engine.attempts.record import Proposal, Record, begin_at
from vbjax.engine.attempts.remedies import Plan, Remedy, make_plan
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Problem, call_packed, exact_energy, pack
from vbjax.results.covariance import marginal_sd
from vbjax.results.outcome import Solution, mask_failed
from vbjax.tracing.messages import explaining_derivatives

SINGLE_ROUNDING = 0.01
"""The rounding error, in posterior SDs and in the free energy, that float32 may leave."""


def loop_kernel(problem: Problem, settings: Settings, like: Args, explore: bool = True) -> Kernel:
    """The kernel that takes a chunk's `(starts, items)` to its `Solution`.

    Args:
        problem: The model.
        settings: The step rule, the tolerance and the most sweeps.
        like: The shapes and types of one item, and the shared arrays themselves.
        explore: Whether a fit may also begin at other starts than the given one.
    """
    plan = make_plan(problem, settings, explore)
    structure, shapes = signature_of(like)
    is_serial = _suits_one_core(problem, structure, shapes, devices.current())
    driver = serial_kernel if is_serial else vmap_kernel
    with explaining_derivatives():
        loop = driver(problem, plan.rule, plan.review, like, settings.tolerance_in_force)
    return Kernel(_Rounds(plan, like, loop).solve, loop.capacity, loop.thread_safe)


class _Rounds:
    """Makes the attempts of a plan, with a kernel `loop` that makes one attempt for each item.

    Several threads may use it at once, each for its own chunk.
    """

    def __init__(self, plan: Plan, like: Args, loop: Kernel) -> None:
        self._plan = plan
        self._like = like
        self._loop = loop
        self._dtype = jnp.result_type(float)
        self._remedy_kernels: dict[Remedy, Kernel] = {}
        self._compiling = threading.Lock()

    def solve(
        self, chunk: tuple[Float[np.ndarray, "items parameters"], ItemTree], check: Check
    ) -> Solution:
        """The solution of each item, from its start."""
        starts, items = chunk
        record = first_record(self._plan, starts.astype(self._dtype, copy=False))
        solution = mask_failed(self._finish(items, record, check))
        return _stall_if_unresolved(solution)

    def _finish(self, items: ItemTree, record: Record, check: Check) -> Solution:
        """Make all remaining attempts. Each round works only on the items that are left."""
        choice = choose_remedy(self._plan, record)
        goes_on = choice != DONE
        solution = best_solution(record)
        if not goes_on.any():
            return solution
        items = _select(items, goes_on)
        record = self._one_round(_select(choice, goes_on), items, _select(record, goes_on), check)
        return _merge(solution, goes_on, self._finish(items, record, check))

    def _one_round(
        self, choice: Int[np.ndarray, " items"], items: ItemTree, record: Record, check: Check
    ) -> Record:
        """The record after each item has used the remedy of its `choice`."""
        proposal = begin_at(record.origin)
        for index in np.flatnonzero(np.bincount(choice)):
            chosen = choice == index
            remedy = self._plan.remedies[index]
            part = self._propose(remedy, _select(items, chosen), _select(record, chosen), check)
            proposal = _merge(proposal, chosen, part)
        proposal = within_budget(self._plan, record, choice, proposal)

        # For an item that does not run, the best attempt only fills the place.
        attempt = record.best
        review = record.review
        runs = proposal.start.budget > 0
        if runs.any():
            results = self._loop.work(_select((proposal.start, items), runs), check)
            attempt, review = _merge((attempt, review), runs, results)
        return update_record(self._plan, record, choice, proposal, attempt, review)

    def _propose(self, remedy: Remedy, items: ItemTree, record: Record, check: Check) -> Proposal:
        """A remedy's proposal for each item."""
        if not remedy.traced:
            return remedy.propose(self._plan.problem, Args(items, self._like.shared), record)
        return self._remedy_kernel(remedy).work((items, {"record": record}), check)

    def _remedy_kernel(self, remedy: Remedy) -> Kernel:
        """The kernel of a traced remedy, which is compiled when it is first needed."""
        problem = self._plan.problem
        with self._compiling, explaining_derivatives():
            if remedy not in self._remedy_kernels:
                record = first_record(self._plan, np.zeros(sum(problem.sizes), self._dtype))
                packed = pack(self._like, {"record": record})
                # Side by side, items share the curves that are drawn from the prior.
                in_tiles = remedy.draws_from_prior
                kernel = map_kernel(call_packed, (problem, remedy.propose), packed, in_tiles)
                self._remedy_kernels[remedy] = kernel
            return self._remedy_kernels[remedy]


@keep_compiled
def _suits_one_core(
    problem: Problem,
    structure: PyTreeDef,
    shapes: Sequence[jax.ShapeDtypeStruct],
    target: devices.Target,
) -> bool:
    """Whether to fit one item after another, and not many side by side.

    The `target` is the current one. It is an argument so that each has its own remembered answer.
    """
    like = jax.tree.unflatten(structure, shapes)
    mean = np.zeros(sum(problem.sizes), jnp.result_type(float))

    def energy(packed: Args) -> Scalar:
        return call_packed((problem, exact_energy), packed)

    return is_best_serial(energy, pack(like, {"mean": mean}))


def _select(tree: ItemTree, chosen: Bool[AnyArray, " items"]) -> ItemTree:
    """The `chosen` items of a tree. If that is all of them, nothing is copied."""
    return tree if chosen.all() else take(tree, chosen)


def _merge(whole: ItemTree, chosen: Bool[AnyArray, " items"], part: ItemTree) -> ItemTree:
    """`whole`, with its `chosen` items replaced by those of `part`."""
    if chosen.all():
        return part

    def with_rows(
        array: Shaped[np.ndarray, " items *shape"], rows: Shaped[AnyArray, " chosen *shape"]
    ) -> Shaped[np.ndarray, " items *shape"]:
        merged = np.array(array)  # a copy, since several fields may share one array
        merged[chosen] = rows
        return merged

    return jax.tree.map(with_rows, whole, part)


def _stall_if_unresolved(solution: Solution) -> Solution:
    """In float32, mark a fit as STALLED if its posterior is too narrow to resolve."""
    if solution.mean.dtype == np.float64:
        return solution
    posterior = solution.posterior
    sd = np.concatenate([marginal_sd(matrix) for matrix in posterior.covariances], axis=-1)
    mean_in_sds = np.linalg.norm(solution.mean / sd, axis=-1)
    rounding = np.finfo(sd.dtype).eps * np.maximum(4 * mean_in_sds, abs(posterior.free_energy))
    is_unresolved = (solution.status == Status.CONVERGED) & (rounding > SINGLE_ROUNDING)
    status = np.where(is_unresolved, np.int32(Status.STALLED), solution.status)
    return solution._replace(status=status)
