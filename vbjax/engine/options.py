"""The options of a fit, their defaults, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, TypedDict

import jax.numpy as jnp

from vbjax.core.validation import one_of, positive_integer
from vbjax.engine.steps import RULES, StepRule
from vbjax.engine.steps.user_rules import as_rule, rule_name, trace_rule
from vbjax.errors import InputError, refuse_unknown_options

if TYPE_CHECKING:
    from optax import GradientTransformation

MAX_ITERATIONS = 1500
TOLERANCES = {"float64": 1e-5, "float32": 1e-3}
"""The default tolerance at each precision, in posterior SDs."""
LEAST_IMPORTANCE_DRAWS = 100


class FitOptions(TypedDict, total=False):
    """The options of the loop. `vbjax.fit` describes them."""

    step: str | StepRule
    tolerance: float | None
    max_iterations: int
    starts: int
    optimizer: "GradientTransformation | None"
    optimizer_steps: int
    check: bool
    importance_draws: int | None
    seed: int


@dataclass(frozen=True)
class Settings:
    """The validated options of the loop, and a batch's `keep_cov`. `step` is the rule's name.

    Checkpoints hash the fields, so a new field here would make every stored checkpoint invalid.
    Further settings are fields of the subclasses, which only the fits that use them get.
    """

    step: str = "levenberg-marquardt"
    tolerance: float | None = None
    max_iterations: int = MAX_ITERATIONS
    starts: int = 1
    optimizer: "GradientTransformation | None" = None
    optimizer_steps: int = 500
    importance_draws: int | None = None
    seed: int = 0
    keep_cov: bool = True

    check = False  # without an annotation, this is no field

    def __post_init__(self) -> None:
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(
                f"tolerance is in posterior SDs, between 0 and 1, not {self.tolerance}."
            )
        positive_integer(self.max_iterations, "max_iterations")
        positive_integer(self.starts, "starts")
        positive_integer(self.optimizer_steps, "optimizer_steps")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must come from Optax, such as optax.adam(0.1).")
        if self.importance_draws is not None:
            draws = positive_integer(self.importance_draws, "importance_draws")
            if draws < LEAST_IMPORTANCE_DRAWS:
                raise InputError(
                    f"importance_draws={draws} shows no tail. Give at least "
                    f"{LEAST_IMPORTANCE_DRAWS}, say 4000."
                )

    def rule_for(self, sizes: tuple[int, ...]) -> StepRule:
        """The step rule for blocks of these `sizes`. Equal rules may share their compilations."""
        return RULES[self.step]

    @property
    def tolerance_in_force(self) -> float:
        """The tolerance. Its default is that of the precision in force."""
        return float(self.tolerance or TOLERANCES[jnp.result_type(float).name])


@dataclass(frozen=True)
class GaussianityCheckSettings(Settings):
    """The settings of a fit that also measures its non-Gaussianity."""

    check: bool = True


@dataclass(frozen=True)
class UserRuleSettings(Settings):
    """The settings of a fit whose step rule is the user's own."""

    check: bool = False
    user_rule: StepRule = field(kw_only=True)

    def rule_for(self, sizes: tuple[int, ...]) -> StepRule:
        """The user's rule as it is at this moment, traced for blocks of these `sizes`."""
        return trace_rule(self.user_rule, sizes)


def make_settings(options: Mapping[str, object]) -> Settings:
    """Check the options of a single fit, and return its settings."""
    refuse_unknown_options(options, FitOptions)
    return read_settings(options, check_by_default=True)


def read_settings(options: Mapping[str, Any], *, check_by_default: bool) -> Settings:
    """Check the values of those `options` that are settings, and return the settings."""
    if "optimizer_steps" in options and options.get("optimizer") is None:
        raise InputError("optimizer_steps needs an optimizer. Give one, or drop it.")
    check = options.get("check", check_by_default)
    if check not in (True, False):
        raise InputError(f"check is True or False, not {check!r}.")

    names = {setting.name for setting in fields(Settings)}
    given = {name: value for name, value in options.items() if name in names}
    step = given.pop("step", Settings.step)
    if not isinstance(step, str):
        rule = as_rule(step)
        return UserRuleSettings(step=rule_name(rule), user_rule=rule, check=bool(check), **given)
    kind = GaussianityCheckSettings if check else Settings
    return kind(step=one_of(step, RULES, "step rule"), **given)
