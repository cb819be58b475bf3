"""A user's MODEL.py: run it, and report its faults by line."""

import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from vbjax.engine import runtime
from vbjax.errors import InputError
from vbjax.nonlinear.model import Model


def load_model_file(path: str) -> dict[str, Any]:
    """The names that the file defines. It can import the files beside it, as a script can."""
    source, module = Path(path).read_bytes(), types.ModuleType("vbjax_model_file")
    module.__file__ = path
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        code = compile(source, path, "exec")
    except (SyntaxError, ValueError) as error:
        line, reason = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {reason}") from None
    with faults_by_line(path), runtime.precision():
        exec(code, vars(module))
    own = [name for name in ("energy", "blocks", "point") if name in vars(module)]
    if isinstance(vars(module).get("model"), Model):
        if own:
            raise InputError(f"{path} defines both model and {own[0]}. Keep one of them.")
    elif missing := [name for name in ("energy", "init") if name not in vars(module)]:
        raise InputError(
            f"{path} does not define {' or '.join(missing)}. It needs a function "
            "energy(params, data) and a dict init, or a vbjax.Model named model."
        )
    return vars(module)


@contextmanager
def faults_by_line(path: str) -> Iterator[None]:
    """Report an error that passed through the file with the last of its lines that ran."""
    try:
        yield
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
        if not frames or f"{Path(path).name}, line" in str(error):
            raise
        reason = str(error).partition("\n")[0]
        if isinstance(error, KeyError):
            reason += ". Give it with --input NAME=FILE."
        raise InputError(
            f"{path}, line {frames[-1].lineno}: {type(error).__name__}: {reason}"
        ) from error
