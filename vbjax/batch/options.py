"""The options that say how a batch runs, and their checks."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypedDict, TypeVar, cast

import jax

from vbjax.batch.devices import find_devices
from vbjax.core import runtime
from vbjax.core.validation import one_of, positive_integer
from vbjax.engine.options import TOLERANCES, FitOptions, Settings, read_settings
from vbjax.errors import InputError, refuse_unknown_options, require_extra

Options = TypeVar("Options", bound=Mapping[str, object])


@dataclass(frozen=True)
class CheckpointFolder:
    """Where the finished chunks of a job are kept.

    Attributes:
        path: The folder.
        discard: Whether chunks of another job are deleted. Otherwise they are refused.
        remedy: What that refusal tells the user to do.
        tell: Is given a note when chunks are discarded, or when a job resumes.
    """

    path: Path
    discard: bool = False
    remedy: str = "Delete it, or choose another folder."
    tell: Callable[[str], None] = lambda note: None

    @classmethod
    def of(cls, value: object) -> "CheckpointFolder":
        """The folder that the option `checkpoint` names."""
        if isinstance(value, cls):
            return value
        if isinstance(value, str | os.PathLike):
            return cls(Path(value))
        raise InputError(f"checkpoint is the path of a folder, not {value!r}.")


class BatchOptions(TypedDict, total=False):
    """The options of any pass over many items. None of them changes a result.

    Attributes:
        chunk_size: The most items that a thread takes at a time.
        threads: By default, one for each core that this process may use.
        progress: Show a bar on long work. By default only in a terminal or a notebook.
    """

    chunk_size: int | None
    threads: int | None
    progress: bool | None


class JobOptions(BatchOptions, total=False):
    """The options that say where and how a batched fit runs. `vbjax.fit_batch` describes them."""

    device: "str | jax.Device | Sequence[str | jax.Device] | None"
    precision: str
    client: object
    checkpoint: str | os.PathLike[str] | CheckpointFolder | None


class BatchFitOptions(FitOptions, JobOptions, total=False):
    """All options of a batched fit: those of the loop, and those of the job."""

    keep_cov: bool


_NEED_PLAIN_CALL = JobOptions.__annotations__.keys() - BatchOptions.__annotations__.keys()
"""The options that cannot be followed under a caller's transformation."""


def check_options(options: Mapping[str, object], kind: type = BatchOptions) -> None:
    """Before any work, refuse an option that `kind` lacks, or a bad value of a job's option."""
    refuse_unknown_options(options, kind)
    given = {name: value for name, value in options.items() if value is not None}
    for name in ("chunk_size", "threads"):
        if name in given:
            positive_integer(given[name], name)
    if "precision" in given:
        # `str` lets a NumPy dtype stand for its name.
        one_of(str(given["precision"]), TOLERANCES, "precision")
    plain_only = sorted(given.keys() & _NEED_PLAIN_CALL)
    if plain_only and runtime.is_traced():
        raise InputError(f"Under jit, vmap or grad, JAX runs the batch. Drop {plain_only[0]}.")
    if "checkpoint" in given:
        CheckpointFolder.of(given["checkpoint"])
    if "client" in given:
        _check_cluster_options(given)
    elif "device" in given:
        find_devices(given["device"])


def _check_cluster_options(given: Mapping[str, object]) -> None:
    """Refuse what cannot be used together with `client`."""
    require_extra("distributed", "dask")
    if "threads" in given:
        raise InputError("On a cluster, the workers have the threads. Drop threads.")
    if "device" in given and not isinstance(given["device"], str):
        raise InputError("On a cluster, name the workers' device, as in device='gpu'.")


def split_options(options: Mapping[str, object]) -> tuple[Settings, JobOptions]:
    """Check the options of a batched fit. Return the loop's settings, and the job's options."""
    check_options(options, BatchFitOptions)
    return read_settings(options, check_by_default=False), options_of(options, JobOptions)


def options_of(options: Mapping[str, object], kind: type[Options]) -> Options:
    """Those of the options that the TypedDict `kind` has."""
    known = {name: value for name, value in options.items() if name in kind.__annotations__}
    return cast(Options, known)


def for_part(options: Options, name: str) -> Options:
    """The options of one among several jobs. Its checkpoint is kept in the subfolder `name`."""
    if options.get("checkpoint") is None:
        return options
    folder = CheckpointFolder.of(options["checkpoint"])
    subfolder = replace(folder, path=folder.path / name)
    return cast(Options, {**options, "checkpoint": subfolder})
