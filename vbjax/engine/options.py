"""The options of the loop."""

from dataclasses import dataclass
from typing import Any, TypedDict

import jax
import jax.numpy as jnp

from vbjax.core.arrays import namespace
from vbjax.core.status import Status
from vbjax.core.validation import positive_integer
from vbjax.engine.steps import RULES, StepRule
from vbjax.errors import InputError, refuse_unknown_options, unknown_name
from vbjax.results.outcome import Solution

STEP, MAX_ITERATIONS = "levenberg-marquardt", 1500
TOLERANCES = {"float64": 1e-5, "float32": 1e-3}


class FitOptions(TypedDict, total=False):
    """The options of the loop. `vbjax.fit` describes them."""

    step: str
    tolerance: float | None
    max_iterations: int
    starts: int
    optimizer: Any
    optimizer_steps: int
    check: bool
    importance_draws: int | None
    seed: int


@dataclass(frozen=True)
class Settings:
    """`FitOptions`, checked, with their defaults."""

    step: str = STEP
    tolerance: float | None = None
    max_iterations: int = MAX_ITERATIONS
    starts: int = 1
    optimizer: Any = None
    optimizer_steps: int = 500
    importance_draws: int | None = None
    seed: int = 0
    keep_cov: bool = True

    check = False  # no field, since checkpoints hash the fields; see `CheckedSettings`

    def __post_init__(self) -> None:
        if self.step not in RULES:
            raise unknown_name("step rule", self.step, RULES)
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(
                f"tolerance is in posterior SDs, between 0 and 1, not {self.tolerance}."
            )
        for name in ("max_iterations", "starts", "optimizer_steps"):
            positive_integer(getattr(self, name), name)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must come from Optax, such as optax.adam(0.1).")
        draws = self.importance_draws
        if draws is not None and positive_integer(draws, "importance_draws") < 100:
            raise InputError(
                f"importance_draws={draws} shows no tail. Give at least 100, say 4000."
            )

    @property
    def rule(self) -> StepRule:
        return RULES[self.step]

    @property
    def tolerance_in_force(self) -> float:
        """The tolerance. Its default is that of the precision in force."""
        return float(self.tolerance or TOLERANCES[jnp.result_type(float).name])


@dataclass(frozen=True)
class CheckedSettings(Settings):
    """The settings of a fit that also measures its non-Gaussianity."""

    check: bool = True


def make_settings(options: Any, kind: type = FitOptions) -> Settings:
    """The settings among the options that a user gave, all of which `kind` must know."""
    refuse_unknown_options(options, kind)
    if "optimizer_steps" in options and options.get("optimizer") is None:
        raise InputError("optimizer_steps needs an optimizer. Give one, or drop it.")
    is_single = kind is FitOptions
    check = options.get("check", is_single)
    if check not in (True, False):
        raise InputError(f"check is True or False, not {check!r}.")
    given = {k: v for k, v in options.items() if k in Settings.__annotations__}
    return CheckedSettings(**given) if check else Settings(**given)


def mask_failed(solution: Solution) -> Solution:
    """`solution`, with NaN for the numbers of fits that could not be evaluated. Batch axes lead."""
    xp, failed = namespace(solution), solution.status >= Status.NON_FINITE.value

    def erase(array: Any) -> Any:
        return xp.where(
            failed.reshape(failed.shape + (1,) * (array.ndim - failed.ndim)), xp.nan, array
        )

    mean, posterior = jax.tree.map(erase, (solution.mean, solution.posterior))
    return solution._replace(mean=mean, posterior=posterior)
