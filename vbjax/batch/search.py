"""`engine.search` for a chunk of items."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vbjax.batch.chunks import BatchOptions, Kernel, check_options
from vbjax.batch.lanes import loop_kernel
from vbjax.batch.mapping import map_kernel
from vbjax.engine import importance
from vbjax.engine.derivatives import Problem
from vbjax.engine.first_order import warm_start
from vbjax.engine.loop import Args
from vbjax.engine.search import Outcome, Scatter, all_starts, best_of, normal_draws
from vbjax.engine.solve import FitOptions, Settings, make_settings
from vbjax.errors import unknown_name


class BatchFitOptions(FitOptions, BatchOptions, total=False):
    """The options of the loop, and those of a batch."""


def split_options(options: Any) -> tuple[Settings, BatchOptions]:
    """Check the options, and tell the two kinds apart."""
    for name in options:
        if name not in BatchFitOptions.__annotations__:
            raise unknown_name("option", name, BatchFitOptions.__annotations__)
    batch: Any = {k: v for k, v in options.items() if k in BatchOptions.__annotations__}
    check_options(batch)
    return make_settings({k: v for k, v in options.items() if k not in batch}), batch


def search_kernel(problem: Problem, settings: Settings, like: Args, scatter: Scatter) -> Kernel:
    """The kernel that takes a chunk's `(starts, items)` to its `Outcome`."""
    loop, warm, check = loop_kernel(problem, settings, like), None, None
    mean, covariances = np.zeros(sum(problem.sizes)), tuple(np.zeros((n, n)) for n in problem.sizes)
    if settings.optimizer is not None:
        static = problem, settings.optimizer, settings.optimizer_steps
        warm = map_kernel(warm_start, static, Args((like.item, mean), like.shared))
    if settings.importance_draws is not None:
        shared = like.shared, normal_draws(problem, settings)
        check = map_kernel(importance.check, problem, Args((like.item, mean, covariances), shared))

    def work(chunk: tuple[np.ndarray, Any], go_on: Callable[[], None]) -> Outcome:
        (starts, items), outcomes = chunk, []
        for first in all_starts(settings, starts, scatter):
            first = first if warm is None else warm.work((items, first), go_on)
            outcomes.append(Outcome(loop.work((first, items), go_on)))
        outcome = best_of(outcomes)
        if check is None:
            return outcome
        found = outcome.solution
        k, evidence = check.work((items, found.mean, found.posterior.covariances), go_on)
        return outcome._replace(pareto_k=k, corrected_log_evidence=evidence)

    return Kernel(work, loop.capacity, all(k.thread_safe for k in (loop, warm, check) if k))
