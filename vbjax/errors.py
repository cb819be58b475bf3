"""The errors and warnings that vbjax raises on purpose, and parts of their messages."""

import difflib
import importlib
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import ClassVar


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the remedy.

    Examples:
        >>> import vbjax as vb
        >>> try:
        ...     vb.Normal(0.0, -1.0).sd
        ... except vb.InputError as error:
        ...     print(error)
        The sd of Normal is negative. Give zero or more.
    """


class EnergyError(InputError, TypeError):
    """JAX cannot trace or differentiate a user's function."""


class MissingExtraError(InputError, ImportError):
    """A feature needs a package that the plain install leaves out."""


class FitWarning(UserWarning):
    """A result was returned, but it needs a second look. The message says why, and what to try.

    A single fit that failed comes with this warning. To make it an error, call
    `warnings.simplefilter("error", vb.FitWarning)`.

    Args:
        *args: The message, as for any warning.

    Examples:
        This energy has no maximum.

        >>> import warnings
        >>> import vbjax as vb
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", vb.FitWarning)
        ...     fit = vb.fit(lambda params: params["x"], {"x": 0.0}, max_iterations=2)
        >>> print(fit.converged, caught[-1].category.__name__)
        False FitWarning
    """

    # Each is called with the message of every FitWarning that is made.
    _listeners: ClassVar[list[Callable[[str], None]]] = []

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        # This runs before the filters do, so a listener gets even the warnings that they hide.
        for listener in self._listeners:
            listener(str(self))


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Quote the first `limit` names, and count the rest."""
    quoted = [repr(name) for name in names]
    shown = ", ".join(quoted[:limit])
    if len(quoted) <= limit:
        return shown
    return f"{shown} and {len(quoted) - limit} more"


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among the `known`, with the nearest ones."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names)
    hint = f"Did you mean {listing(nearest)}? " if nearest else ""
    choices = listing(names) if names else "none"
    return InputError(f"Unknown {kind} {name!r}. {hint}Choose from {choices}.")


def refuse_unknown_options(options: Iterable[str], kind: type) -> None:
    """Raise for a keyword that the TypedDict `kind` does not have."""
    known = kind.__annotations__
    for name in options:
        if name not in known:
            raise unknown_name("option", name, known)


def require_extra(module: str, extra: str) -> ModuleType:
    """Import a module that only an extra installs, or raise an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which is not installed. In a clone of vbjax, run: "
            f'pip install ".[{extra}]"'
        ) from error
