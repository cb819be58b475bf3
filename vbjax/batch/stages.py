"""The stages of `engine.stages` for a chunk of items, and the fingerprint of their settings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.batch.attempts import loop_kernel
from vbjax.batch.kernels import Check, Kernel, take
from vbjax.batch.mapping import map_kernel
from vbjax.core.fingerprint import digest_program
from vbjax.core.types import AnyArray, ArrayTree, ItemTree
from vbjax.engine.options import Settings, UserRuleSettings
from vbjax.engine.problem import Args, Problem, call_packed, pack
from vbjax.engine.several_starts import Scatter
from vbjax.engine.stages import Estimate, Stage, choose_stages, run_stages
from vbjax.engine.steps.user_rules import trace_rule
from vbjax.engine.warm_start import descend
from vbjax.results.outcome import Outcome


def stages_kernel(problem: Problem, settings: Settings, like: Args, scatter: Scatter) -> Kernel:
    """The kernel that takes a chunk's `(starts, items)` to its `Outcome`.

    Args:
        problem: The model.
        settings: The options of the fit.
        like: The shapes and types of one item, and the shared arrays themselves.
        scatter: Makes the further starts.
    """
    exploring_loop = loop_kernel(problem, settings, like)
    local_loop = exploring_loop
    if settings.starts > 1:
        local_loop = loop_kernel(problem, settings, like, explore=False)

    # The stages are compiled at once, since the kernel must tell whether threads may share it.
    stages = choose_stages(problem, settings)
    stage_kernels = {
        stage.function: _stage_kernel(problem, stage, like) for stage in stages if stage is not None
    }

    def work(
        chunk: tuple[Float[np.ndarray, "items parameters"], ItemTree], check: Check
    ) -> Outcome:
        starts, items = chunk
        runner = _ChunkRunner(exploring_loop, local_loop, stage_kernels, items, check)
        return run_stages(problem, settings, stages, runner, starts, scatter)

    thread_safe = all(kernel.thread_safe for kernel in (exploring_loop, *stage_kernels.values()))
    return Kernel(work, exploring_loop.capacity, thread_safe)


def _stage_kernel(problem: Problem, stage: Stage, like: Args) -> Kernel:
    """The kernel that takes a chunk's `(items, inputs of the stage)` to the stage's results."""
    blank = Estimate(
        mean=np.zeros(sum(problem.sizes)),
        covariances=tuple(np.zeros((size, size)) for size in problem.sizes),
    )
    packed = pack(like, stage.inputs(blank), stage.shared)
    return map_kernel(call_packed, (problem, stage.function), packed)


@dataclass(frozen=True)
class _ChunkRunner:
    """The `engine.stages.Runner` of one chunk.

    Attributes:
        exploring_loop: The loop's kernel for the first start.
        local_loop: Its kernel for the further starts.
        stage_kernels: The kernel of each stage, by the stage's function.
        items: The chunk's arrays.
        check: Raises once the batch has been given up.
    """

    exploring_loop: Kernel
    local_loop: Kernel
    stage_kernels: Mapping[Callable[..., ArrayTree], Kernel]
    items: ItemTree
    check: Check

    def solve(self, start: Float[AnyArray, "items parameters"], explore: bool) -> Outcome:
        kernel = self.exploring_loop if explore else self.local_loop
        return Outcome(kernel.work((start, self.items), self.check))

    def run(self, stage: Stage, estimate: Estimate) -> ItemTree:
        return self._run_on(self.items, stage, estimate)

    def run_where(
        self,
        wanted: Bool[AnyArray, " items"],
        stage: Stage,
        estimate: Estimate,
        blank: Float[AnyArray, " items *shape"],
    ) -> Float[np.ndarray, " items *shape"]:
        results = np.asarray(blank)
        # The other items never reach the energy, where a user's solver might raise on their NaN.
        if wanted.any():
            results[wanted] = self._run_on(take(self.items, wanted), stage, take(estimate, wanted))
        return results

    def _run_on(self, items: ItemTree, stage: Stage, estimate: Estimate) -> ItemTree:
        kernel = self.stage_kernels[stage.function]
        return kernel.work((items, stage.inputs(estimate)), self.check)


def fingerprint(settings: Settings, sizes: tuple[int, ...]) -> dict[str, object]:
    """The settings as a tree of numbers and text, for the identity of a checkpoint.

    An optimiser counts by what it computes. So does a user's step rule, for blocks of these
    `sizes`.
    """
    entries: dict[str, object] = dict(vars(settings))
    if isinstance(settings, UserRuleSettings):
        del entries["user_rule"]
        entries["step"] = trace_rule(settings.user_rule, sizes).digest()

    optimizer = settings.optimizer
    if optimizer is not None:
        # Stored checkpoints hold the digest of just this program, whose result is a plain tuple.
        def first_step(x: Float[Array, " 2"]) -> ArrayTree:
            return tuple(descend(optimizer, lambda x: (x**4).sum(), x, optimizer.init(x)))

        entries["optimizer"] = digest_program(first_step, np.zeros(2))
    return entries
