"""How a batch runs."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypedDict

from vbjax.batch.devices import find_devices
from vbjax.core import runtime
from vbjax.core.validation import positive_integer
from vbjax.engine.options import TOLERANCES, FitOptions, Settings, make_settings
from vbjax.errors import InputError, refuse_unknown_options, require_extra, unknown_name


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
    """The options of a batched fit. `vbjax.fit_batch` describes them."""

    device: Any
    precision: str
    client: Any
    checkpoint: Any


class BatchFitOptions(FitOptions, JobOptions, total=False):
    """Those, and the options of the loop."""

    keep_cov: bool


@dataclass(frozen=True)
class CheckpointFolder:
    """Where chunks are kept. Those of another job are refused, unless they may be discarded."""

    path: Path
    discard: bool = False
    remedy: str = "Delete it, or choose another folder."
    tell: Callable[[str], None] = lambda note: None

    @classmethod
    def of(cls, value: Any) -> "CheckpointFolder":
        """The folder that the option `checkpoint` names."""
        if not isinstance(value, cls | str | os.PathLike):
            raise InputError(f"checkpoint is the path of a folder, not {value!r}.")
        return value if isinstance(value, cls) else cls(Path(value))  # type: ignore[arg-type]


def check_options(options: Any, kind: type = BatchOptions) -> None:
    """Refuse an option that `kind` lacks, or that is out of range, before any work."""
    refuse_unknown_options(options, kind)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & {"chunk_size", "threads"}:
        positive_integer(given[name], name)
    if str(given.get("precision", "float64")) not in TOLERANCES:
        raise unknown_name("precision", given["precision"], TOLERANCES)
    if (placing := sorted(given.keys() & PLACING)) and runtime.is_traced():
        raise InputError(f"Under jit, vmap or grad, JAX runs the batch. Drop {placing[0]}.")
    if "checkpoint" in given:
        CheckpointFolder.of(given["checkpoint"])
    if "client" in given:
        require_extra("distributed", "dask")
        if "threads" in given:
            raise InputError("On a cluster, the workers have the threads. Drop threads.")
        if not isinstance(given.get("device", ""), str):
            raise InputError("On a cluster, name the workers' device, as in device='gpu'.")
    elif "device" in given:
        find_devices(given["device"])


PLACING = JobOptions.__annotations__.keys() - BatchOptions.__annotations__.keys()


def split_options(options: Any) -> tuple[Settings, JobOptions]:
    """Check the options of a batched fit, and tell those of the loop from those of the job."""
    settings, job = make_settings(options, BatchFitOptions), only(options, JobOptions)
    check_options(job, JobOptions)
    return settings, job


def only(options: Any, kind: type) -> Any:
    """Those of the options that `kind` has."""
    return {name: value for name, value in options.items() if name in kind.__annotations__}


def for_part(options: Any, name: str) -> Any:
    """The options of one among several jobs, which each need a checkpoint of their own."""
    if options.get("checkpoint") is None:
        return options
    folder = CheckpointFolder.of(options["checkpoint"])
    return {**options, "checkpoint": replace(folder, path=folder.path / name)}
