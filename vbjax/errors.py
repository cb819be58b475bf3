"""The errors and warnings that vbjax raises on purpose."""

import difflib
import importlib
from collections.abc import Callable, Iterable
from typing import Any, ClassVar


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy."""


class EnergyError(InputError, TypeError):
    """JAX cannot trace or differentiate a user's function."""


class MissingExtraError(InputError, ImportError):
    """A feature needs a package that the plain install leaves out."""


class FitWarning(UserWarning):
    """A result was returned, but it needs a second look."""

    _listeners: ClassVar[list[Callable[[str], None]]] = []

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        # This runs before the filters do, so a record gets even the warnings that they hide.
        for listen in self._listeners:
            listen(str(self))


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Quote the first `limit` names, and count the rest."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest ones."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names)
    hint = f"Did you mean {listing(nearest)}? " if nearest else ""
    return InputError(f"Unknown {kind} {name!r}. {hint}Choose from {listing(names) or 'none'}.")


def refuse_unknown_options(options: Iterable[str], kind: type) -> None:
    """Refuse a keyword that the TypedDict `kind` does not have."""
    for name in options:
        if name not in kind.__annotations__:
            raise unknown_name("option", name, kind.__annotations__)


def require_extra(module: str, extra: str) -> Any:
    """A module that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which is not installed. In a clone of vbjax, run: "
            f'pip install ".[{extra}]"'
        ) from error
