"""Hold the priors and values that a user gives to the names that a ready model reads."""

from collections.abc import Collection, Mapping
from typing import TypeVar

from vbjax.core.validation import one_of
from vbjax.errors import InputError, listing

Value = TypeVar("Value")


def override(defaults: Mapping[str, Value], given: Mapping[str, Value] | None) -> dict[str, Value]:
    """Return `defaults` with the entries that a user gave, each of which must be among them."""
    given = given or {}
    for name in given:
        one_of(name, defaults, "parameter")
    return {**defaults, **given}


def require_names(prior: Collection[str], names: Collection[str]) -> None:
    """Raise if an edited `prior` has other names than those that the model reads."""
    for name in prior:
        one_of(name, names, "parameter")
    lacking = [name for name in names if name not in prior]
    if lacking:
        raise InputError(f"The prior lacks {listing(lacking)}. To fix a value, give it an sd of 0.")
