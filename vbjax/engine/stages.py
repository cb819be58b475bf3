"""The stages of a whole fit: the warm start, the loop from each start, the best result, the checks.

The sequence is the same for one fit and for a chunk of items, whose arrays have the items first. A
`Runner` says how a stage is carried out: that of `single_fit` for one fit, and that of
`batch.stages` for a chunk.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from vbjax.core.arrays import namespace
from vbjax.core.status import Status, is_usable
from vbjax.core.types import AnyArray, ArrayTree
from vbjax.engine.checks.gaussianity import non_gaussianity, principal_axes
from vbjax.engine.checks.importance import importance_sample, normal_draws
from vbjax.engine.options import Settings
from vbjax.engine.point_covariance import (
    has_both_kinds,
    point_block,
    point_covariance,
    with_point_covariance,
)
from vbjax.engine.problem import Problem
from vbjax.engine.several_starts import Scatter, all_starts, best_of
from vbjax.engine.warm_start import WarmStart
from vbjax.results.outcome import Outcome


class Estimate(NamedTuple):
    """What a stage works on. Before the loop has run, there are no covariances."""

    mean: Float[AnyArray, "*batch parameters"]
    covariances: tuple[Float[AnyArray, "*batch _ _"], ...] = ()


class Stage(NamedTuple):
    """Work on one fit that is compiled apart from the loop.

    Attributes:
        function: `function(problem, args, ...)` in JAX, with the arrays below as keywords.
        inputs: From an estimate to each fit's own arrays, by name. It runs before the compiled
            code, and takes a whole chunk at once.
        shared: The arrays that are the same for all fits, by name.
        if_callback_fails: The result for a single fit if the user's callback raises. With None,
            the error is passed on.
    """

    function: Callable[..., ArrayTree]
    inputs: Callable[[Estimate], dict[str, ArrayTree]]
    shared: Mapping[str, ArrayTree] | None = None
    if_callback_fails: float | None = None


class Stages(NamedTuple):
    """The stages before and after the loop. One that a fit does not need is None."""

    warm_start: Stage | None = None
    non_gaussianity: Stage | None = None
    importance: Stage | None = None
    point_covariance: Stage | None = None


class StageRunner(Protocol):
    """How the loop and the stages are carried out, for one fit or for a chunk."""

    def solve(self, start: Float[AnyArray, "*batch parameters"], explore: bool) -> Outcome:
        """Run the loop from `start`. Without `explore`, it begins at no other start."""

    def run(self, stage: Stage, estimate: Estimate) -> ArrayTree:
        """The result of a stage for every fit."""

    def run_where(
        self,
        wanted: Bool[AnyArray, "*batch"],
        stage: Stage,
        estimate: Estimate,
        blank: Float[AnyArray, "..."],
    ) -> Float[AnyArray, "..."]:
        """The result of a stage where it is `wanted`, and `blank` elsewhere."""


def choose_stages(problem: Problem, settings: Settings) -> Stages:
    """The stages that a fit of this problem needs under these settings."""
    stages = Stages()
    if settings.optimizer is not None:
        climb = WarmStart(settings.optimizer, settings.optimizer_steps)
        stages = stages._replace(warm_start=Stage(climb, _mean_alone))
    if settings.check:
        # If a user's solver gives up at a probe, the model is not defined there.
        probe = Stage(non_gaussianity, partial(_mean_and_axes, problem), if_callback_fails=np.inf)
        stages = stages._replace(non_gaussianity=probe)
    if settings.importance_draws is not None:
        normals = normal_draws(problem, settings.importance_draws, settings.seed)
        weigh = Stage(importance_sample, _mean_and_covariances, shared={"normals": normals})
        stages = stages._replace(importance=weigh)
    if has_both_kinds(problem):
        stages = stages._replace(point_covariance=Stage(point_covariance, _mean_alone))
    return stages


def run_stages(
    problem: Problem,
    settings: Settings,
    stages: Stages,
    runner: StageRunner,
    start: Float[AnyArray, "*batch parameters"],
    scatter: Scatter,
) -> Outcome:
    """Fit from each start, keep the best outcome, and add the results of the checks to it."""
    outcomes = []
    for index, mean in enumerate(all_starts(settings, start, scatter)):
        if stages.warm_start is not None:
            mean = runner.run(stages.warm_start, Estimate(mean))
        # Only the first start explores, since the others are there to try their own region.
        outcomes.append(runner.solve(mean, explore=index == 0))
    outcome = best_of(outcomes)

    solution = outcome.solution
    xp = namespace(solution)
    estimate = Estimate(solution.mean, solution.posterior.covariances)
    if stages.non_gaussianity is not None:
        blank = xp.full(solution.status.shape, np.nan, solution.mean.dtype)
        usable = is_usable(solution.status)
        factor = runner.run_where(usable, stages.non_gaussianity, estimate, blank)
        outcome = outcome._replace(non_gaussianity=factor)
    if stages.importance is not None:
        corrections = runner.run(stages.importance, estimate)
        outcome = outcome._replace(**corrections._asdict())
    if stages.point_covariance is not None:
        blank = xp.full_like(estimate.covariances[point_block(problem)], np.nan)
        evaluated = solution.status < Status.NON_FINITE.value
        covariance = runner.run_where(evaluated, stages.point_covariance, estimate, blank)
        outcome = outcome._replace(solution=with_point_covariance(problem, solution, covariance))
    return outcome


def _mean_alone(estimate: Estimate) -> dict[str, ArrayTree]:
    return {"mean": estimate.mean}


def _mean_and_covariances(estimate: Estimate) -> dict[str, ArrayTree]:
    return {"mean": estimate.mean, "covariances": estimate.covariances}


def _mean_and_axes(problem: Problem, estimate: Estimate) -> dict[str, ArrayTree]:
    return {"mean": estimate.mean, "axes": principal_axes(problem, estimate.covariances)}
