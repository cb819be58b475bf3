"""`engine.search` for a chunk of items."""

from typing import Any

import numpy as np

from vbjax.batch.attempts import loop_kernel
from vbjax.batch.kernels import Check, Kernel, take
from vbjax.batch.mapping import map_kernel
from vbjax.core.fingerprint import digest_program
from vbjax.core.status import Status, is_usable
from vbjax.engine.checks import importance
from vbjax.engine.checks.gaussianity import non_gaussianity, principal_axes
from vbjax.engine.checks.standard_errors import (
    has_both_kinds,
    point_covariance,
    with_point_covariance,
)
from vbjax.engine.multistart import Scatter, all_starts, best_of, normal_draws
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Problem
from vbjax.engine.warm_start import descend, warm_start
from vbjax.results.outcome import Outcome


def fingerprint(settings: Settings) -> dict[str, Any]:
    """The settings as a tree of numbers and text. An optimiser counts by what it computes."""
    if (optimizer := settings.optimizer) is None:
        return dict(vars(settings))

    def step(x: Any) -> Any:
        return descend(optimizer, lambda x: (x**4).sum(), x, optimizer.init(x))

    return vars(settings) | {"optimizer": digest_program(step, np.zeros(2))}


def search_kernel(problem: Problem, settings: Settings, like: Args, scatter: Scatter) -> Kernel:
    """The kernel that takes a chunk's `(starts, items)` to its `Outcome`."""
    loop = loop_kernel(problem, settings, like)
    further = loop_kernel(problem, settings, like, explore=False) if settings.starts > 1 else loop
    warm = weigh = probe = widen = None
    mean, covariances = np.zeros(sum(problem.sizes)), tuple(np.zeros((n, n)) for n in problem.sizes)
    if settings.optimizer is not None:
        static = problem, settings.optimizer, settings.optimizer_steps
        warm = map_kernel(warm_start, static, Args((like.item, mean), like.shared))
    if settings.importance_draws is not None:
        shared = like.shared, normal_draws(problem, settings)
        weigh = map_kernel(importance.check, problem, Args((like.item, mean, covariances), shared))
    if settings.check:
        probed = like.item, mean, principal_axes(problem, covariances)
        probe = map_kernel(non_gaussianity, problem, Args(probed, like.shared))
    if has_both_kinds(problem):
        widen = map_kernel(point_covariance, problem, Args((like.item, mean), like.shared))

    def work(chunk: tuple[np.ndarray, Any], go_on: Check) -> Outcome:
        (starts, items), outcomes = chunk, []
        for index, first in enumerate(all_starts(settings, starts, scatter)):
            first = first if warm is None else warm.work((items, first), go_on)
            kernel = further if index else loop
            outcomes.append(Outcome(kernel.work((first, items), go_on)))
        outcome = best_of(outcomes)
        found = outcome.solution
        if weigh is not None:
            corrections = weigh.work((items, found.mean, found.posterior.covariances), go_on)
            outcome = outcome._replace(**corrections._asdict())
        if probe is not None:
            probed = items, found.mean, principal_axes(problem, found.posterior.covariances)
            blank = np.full(len(starts), np.nan, found.mean.dtype)
            factors = _fill(blank, is_usable(found.status), probe, probed, go_on)
            outcome = outcome._replace(non_gaussianity=factors)
        if widen is not None:
            blank = np.full_like(found.posterior.covariances[problem.points.index(True)], np.nan)
            finite = found.status < Status.NON_FINITE.value
            covariance = _fill(blank, finite, widen, (items, found.mean), go_on)
            outcome = outcome._replace(solution=with_point_covariance(problem, found, covariance))
        return outcome

    kernels = [kernel for kernel in (loop, warm, weigh, probe, widen) if kernel is not None]
    return Kernel(work, loop.capacity, all(kernel.thread_safe for kernel in kernels))


def _fill(results: np.ndarray, chosen: Any, kernel: Kernel, items: Any, go_on: Check) -> Any:
    """`results`, with the kernel's for the `chosen` items. The others never reach the energy."""
    if chosen.any():
        results[chosen] = kernel.work(take(items, chosen), go_on)
    return results
