"""A user's MODEL.py: run it, and report its faults by line."""

import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from vbjax.cli.model_settings import FileSettings, read_settings
from vbjax.core import runtime
from vbjax.errors import InputError
from vbjax.nonlinear.model import Model


class ModelFile(NamedTuple):
    """The model or the energy, the index into each voxel's data or None, and the settings."""

    subject: Any
    samples: Any
    settings: FileSettings


def load_model_file(path: str) -> ModelFile:
    """What the file defines. It can import the files beside it, as a script can."""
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
    is_model = isinstance(vars(module).get("model"), Model)
    if is_model:
        if own:
            raise InputError(f"{path} defines both model and {own[0]}. Keep one of them.")
    elif missing := [name for name in ("energy", "init") if name not in vars(module)]:
        raise InputError(
            f"{path} does not define {' or '.join(missing)}. It needs a function "
            "energy(params, data) and an init, or a vbjax.Model named model."
        )
    subject = module.model if is_model else module.energy
    settings = read_settings(path, source, vars(module))
    return ModelFile(subject, vars(module).get("samples"), settings)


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
