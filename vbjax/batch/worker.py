"""Pack a job for the workers of a Dask cluster, and run it on each of them."""

import os
import pickle
import sys
import threading
import types
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

from vbjax.batch.devices import make_targets
from vbjax.batch.kernels import Chunk, Kernel
from vbjax.batch.local import LocalRunner
from vbjax.batch.runner import RunnerOutput
from vbjax.core.blas import one_blas_thread
from vbjax.errors import InputError

if TYPE_CHECKING:
    from distributed import Worker

_PICKLE_LOCK = threading.Lock()
"""Guards cloudpickle's list of the modules that it sends by value, which all threads share."""
_RUNNER_LOCK = threading.Lock()
"""Lets only one of a worker's threads make the runner of a job."""


class PackedJob(NamedTuple):
    """What each worker is sent once.

    Attributes:
        pickled_build: The job's `build`, from `pickle_build`.
        device: The name of the workers' device, or None for their default.
        precision: "float64" or "float32".
        most_items: The most items in a chunk.
    """

    pickled_build: bytes
    device: str | None
    precision: str
    most_items: int


class JobHolder(Protocol):
    """The plugin that holds a job on a worker.

    The runner is made there on first use, and is freed with the plugin when the job ends.
    """

    job: PackedJob
    runner: LocalRunner | None


def pickle_build(build: Callable[[], Kernel]) -> bytes:
    """Pickle `build` with the code of the user's own modules, which the workers may not have."""
    import cloudpickle

    with _PICKLE_LOCK, ExitStack() as cleanup:
        registered = cloudpickle.list_registry_pickle_by_value()
        # The list is a copy, since another thread may import meanwhile.
        for name, module in list(sys.modules.items()):
            if _is_users_module(name, module) and name not in registered:
                cloudpickle.register_pickle_by_value(module)
                cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(build)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"The model cannot be sent to the workers: {error}. Let it refer only to arrays, "
                "numbers and functions."
            ) from error


def serve(worker: "Worker", job_name: str, chunk: Chunk | None) -> RunnerOutput | int:
    """On a worker, return the output for a chunk of a job. Without a chunk, return its capacity."""
    with _RUNNER_LOCK:
        if worker.nanny:
            # XLA would start a thread for each core in each of a machine's workers.
            os.environ.setdefault("PJRT_NPROC", str(worker.state.nthreads))
        holder = cast(JobHolder, worker.plugins[job_name])
        if holder.runner is None:
            holder.runner = _make_runner(holder.job, worker.state.nthreads)
        runner = holder.runner
    with one_blas_thread():
        if chunk is None:
            return runner.capacity(_never_give_up)
        return runner.work(chunk, _never_give_up)


def _make_runner(job: PackedJob, threads: int) -> LocalRunner:
    """Unpack a job into a runner on this worker's devices."""
    # A worker does not know how many items it will get, so only the chunks' size limits it.
    targets = make_targets(job.device, job.precision, sys.maxsize, job.most_items)
    try:
        build = pickle.loads(job.pickled_build)
    except ImportError as error:
        raise InputError(f"A worker cannot load the model: {error}. Install it on all.") from None
    return LocalRunner(build, targets, threads)


def _never_give_up() -> None:
    """The `Check` of a worker, which always finishes the chunk that it has begun."""


def _is_users_module(name: str, module: object) -> bool:
    """Whether a module is a Python file outside vbjax, the standard library and the packages."""
    # `sys.modules` also holds proxies and lazy modules, which may act when an attribute is read.
    if type(module) is not types.ModuleType:
        return False
    attributes = vars(module)
    file = str(attributes.get("__file__"))
    package, _, _ = name.partition(".")
    is_installed = "-packages" in file or package == "vbjax" or package in sys.stdlib_module_names
    return file.endswith(".py") and attributes["__name__"] == name and not is_installed
