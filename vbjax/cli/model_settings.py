"""Which names of a model file are settings of the fit. None of them is dropped in silence."""

import ast
import difflib
import importlib.util
import inspect
import symtable
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from vbjax.batch.options import BatchFitOptions
from vbjax.energy.batched import fit_batch
from vbjax.errors import FitWarning, InputError
from vbjax.nonlinear.model import Model

DEFINITIONS = ("model", "energy", "samples")
"""What the command itself reads."""

ALWAYS_SETTINGS = ("init", "method", "blocks", "point")
"""These are settings even if the file's own code reads them too."""

_FROM_INPUTS = "Give data with --input NAME=FILE: an image has one entry for each voxel."
REMEDIES = {
    "Y": "The data are the command's IMAGE.",
    "data": _FROM_INPUTS,
    "inputs": _FROM_INPUTS,
    "in_axes": _FROM_INPUTS,
    "input_axes": _FROM_INPUTS,
    "init_axes": "For a start at each voxel, make init a function of the voxel's data.",
    "prior_mean": "Give the means as an image with --input, and fit the departure from them.",
    "keep_cov": "The command writes no covariances. Remove it.",
    "history": "Only a single fit has a history. Remove it.",
    "progress": "The bar shows in a terminal. Remove it.",
    "mask": "Pass --mask.",
    "threads": "Pass --threads.",
    "chunk_size": "Pass --chunk-size.",
    "device": "Pass --device.",
    "precision": "Pass --precision.",
    "client": "Pass --scheduler.",
    "checkpoint": "Pass --checkpoint.",
    "prior": "Pass it to vbjax.Model, or add it to the energy.",
    "noise": "Pass it to vbjax.Model, or write it into the energy.",
}
"""The names that a model file cannot set, and what to do instead."""

NEAR_MISS = 0.8
"""How alike a name must be to a setting's, by `difflib`, to be pointed out."""


class FileSettings(NamedTuple):
    """The keywords for `fit_batch`, and what the user should be told about other names."""

    keywords: dict[str, Any]
    notes: list[str]


def read_settings(path: str, source: bytes, names: Mapping[str, Any]) -> FileSettings:
    """Sort the `names` that running `source` defined.

    A name that the file's own code reads, such as the `step` of an integrator, is its variable.
    """
    nodes = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)]
    assigned = {node.id for node in nodes if isinstance(node.ctx, ast.Store)}
    read = _globals_read(source, path)
    of_model = _keywords(Model.fit_batch)
    of_energy = _keywords(fit_batch)
    is_model = isinstance(names.get("model"), Model)
    allowed = of_model if is_model else of_energy
    known = of_model | of_energy | {*DEFINITIONS}

    found = FileSettings({}, [])
    for name, value in names.items():
        if name in DEFINITIONS or inspect.ismodule(value):
            continue
        if name in read and not (name in ALWAYS_SETTINGS and name in allowed):
            if name in allowed:
                found.notes.append(
                    f"{path} uses {name} in its own code, so it is not taken as a setting of the "
                    "fit. To set that, give the code's variable another name."
                )
        elif name in allowed:
            found.keywords[name] = value
        elif name in REMEDIES:
            if name in assigned:
                raise InputError(f"{path} sets {name}, which a model file cannot. {REMEDIES[name]}")
        elif name in known:
            owner = "an energy" if is_model else "a vbjax.Model"
            raise InputError(f"{path} sets {name}, which only {owner} takes. Remove or rename it.")
        elif name in assigned or inspect.isfunction(value):
            unset = known - names.keys()
            for meant in difflib.get_close_matches(name.lower(), unset, 1, NEAR_MISS):
                hint = f"{path} defines {name}, which nothing uses. Did you mean {meant}?"
                warnings.warn(hint, FitWarning, stacklevel=2)
    return found


def _keywords(function: Any) -> set[str]:
    """The arguments of a `fit_batch` that a model file may give."""
    parameters = inspect.signature(function).parameters.values()
    names = {p.name for p in parameters if p.kind is not p.VAR_KEYWORD}
    return (names | BatchFitOptions.__annotations__.keys()) - {"self", *DEFINITIONS, *REMEDIES}


def _globals_read(source: bytes, path: str) -> set[str]:
    """The file's names that its code reads. A function's local variable is another name."""
    read = set()
    scopes = [symtable.symtable(importlib.util.decode_source(source), path, "exec")]
    while scopes:
        scope = scopes.pop()
        scopes += scope.get_children()
        read |= {s.get_name() for s in scope.get_symbols() if s.is_referenced() and s.is_global()}
    return read
