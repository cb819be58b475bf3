"""The option `starts`: make further starts, keep the best result, and count the optima."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from vbjax.core.arrays import namespace
from vbjax.core.status import is_usable
from vbjax.core.types import AnyArray
from vbjax.engine.options import Settings
from vbjax.results.covariance import marginal_sd
from vbjax.results.outcome import Outcome, Solution

SAME_OPTIMUM = 0.1
"""Two solutions within so many posterior SDs in every parameter are one optimum."""

Scatter: TypeAlias = Callable[
    [Float[AnyArray, "*batch parameters"], Float[np.ndarray, " parameters"]],
    Float[AnyArray, "*batch parameters"],
]
"""From the first start and a standard normal vector to another start."""


def all_starts(
    settings: Settings, start: Float[AnyArray, "*batch parameters"], scatter: Scatter
) -> list[Float[AnyArray, "*batch parameters"]]:
    """The given start, then others in opposite pairs. The seed fixes them, for all items alike."""
    draws = np.random.default_rng(settings.seed).normal(size=(settings.starts, start.shape[-1]))
    # A draw shorter than 1 is stretched to that length, so that no start is close to the first.
    draws *= np.maximum(1, 1 / np.linalg.norm(draws, axis=1, keepdims=True))
    offsets = []
    for draw in draws:
        offsets += [draw, -draw]
    return [start, *(scatter(start, offset) for offset in offsets[: settings.starts - 1])]


def best_of(outcomes: Sequence[Outcome]) -> Outcome:
    """For each item, the usable outcome of highest free energy, with the number of optima found."""
    if len(outcomes) == 1:
        return outcomes[0]
    xp = namespace(outcomes)
    stacked: Outcome = jax.tree.map(lambda *leaves: xp.stack(leaves), *outcomes)
    free_energy = stacked.solution.posterior.free_energy
    usable = is_usable(stacked.solution.status)
    # Where no start gave a usable fit, the best of the others is kept.
    eligible = (usable | ~usable.any(axis=0)) & ~xp.isnan(free_energy)
    best = xp.argmax(xp.where(eligible, free_energy, -xp.inf), axis=0)

    def pick(stack: Shaped[AnyArray, "starts ..."]) -> Shaped[AnyArray, "..."]:
        own_axes = (1,) * (stack.ndim - best.ndim - 1)
        index = best.reshape(1, *best.shape, *own_axes)
        return xp.take_along_axis(stack, index, axis=0)[0]

    outcome = jax.tree.map(pick, stacked)
    return outcome._replace(optima=_count_optima(stacked.solution, usable))


def _count_optima(
    solutions: Solution, usable: Bool[AnyArray, " starts *batch"]
) -> Int[AnyArray, "*batch"]:
    """How many of the usable `solutions`, which have the starts first, differ from all before."""
    xp = namespace(solutions)
    mean = solutions.mean
    sd = xp.concatenate([marginal_sd(cov) for cov in solutions.posterior.covariances], axis=-1)
    is_new = []
    for i in range(len(mean)):
        is_close = abs(mean[:i] - mean[i][None]) < SAME_OPTIMUM * xp.maximum(sd[:i], sd[i][None])
        was_found = xp.any(xp.all(is_close, axis=-1) & usable[:i], axis=0)
        is_new.append(usable[i] & ~was_found)
    return xp.stack(is_new).sum(axis=0, dtype=np.int32)
