"""Run a user's MODEL.py, and report its faults by line."""

import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from jax.typing import ArrayLike

from vbjax.cli.model_settings import FileSettings, read_settings
from vbjax.core import runtime
from vbjax.errors import InputError
from vbjax.nonlinear.model import Model


class ModelFile(NamedTuple):
    """What a model file defines.

    Attributes:
        model: The `Model`, or the energy.
        samples: The index into each voxel's data, or None for all of it.
        settings: The options of the fit.
    """

    model: Model | Callable[..., ArrayLike]
    samples: object
    settings: FileSettings


def load_model_file(path: str) -> ModelFile:
    """Run the file, and return what it defines."""
    source = Path(path).read_bytes()
    module = _run_as_module(path, source)
    names = vars(module)
    if isinstance(names.get("model"), Model):
        _refuse_names_of_energy(path, names)
        model = module.model
    else:
        _require_energy(path, names)
        model = module.energy
    return ModelFile(model, names.get("samples"), read_settings(path, source, names))


@contextmanager
def faults_by_line(path: str) -> Iterator[None]:
    """Report an error that passed through the file with the last of its lines that ran."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == path]
        names_a_line = f"{Path(path).name}, line" in str(error)
        if not lines or names_a_line:
            raise
        reason = str(error).partition("\n")[0]
        if isinstance(error, KeyError):
            reason += ". Give it with --input NAME=FILE."
        raise InputError(f"{path}, line {lines[-1]}: {type(error).__name__}: {reason}") from error


def _run_as_module(path: str, source: bytes) -> ModuleType:
    module = ModuleType("vbjax_model_file")
    module.__file__ = path
    # Dataclasses and pickle look a class's module up by its name.
    sys.modules[module.__name__] = module
    # The file can import the files beside it, as a script can.
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        code = compile(source, path, "exec")
    except (SyntaxError, ValueError) as error:
        # A null byte gives an error without a line, which in some Pythons is a ValueError.
        line = getattr(error, "lineno", None) or 1
        reason = getattr(error, "msg", error)
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {reason}") from None
    # Constants that the file makes with jax.numpy would otherwise be rounded to float32.
    with faults_by_line(path), runtime.precision():
        exec(code, vars(module))
    return module


def _refuse_names_of_energy(path: str, names: Mapping[str, object]) -> None:
    for name in ("energy", "blocks", "point"):
        if name in names:
            raise InputError(f"{path} defines both model and {name}. Keep one of them.")


def _require_energy(path: str, names: Mapping[str, object]) -> None:
    missing = [name for name in ("energy", "init") if name not in names]
    if missing:
        raise InputError(
            f"{path} does not define {' or '.join(missing)}. It needs a function "
            "energy(params, data) and an init, or a vbjax.Model named model."
        )
