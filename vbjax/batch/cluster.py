"""Work on chunks in a Dask cluster. This is the client's side, and `worker.py` is the other.

Each worker gets the job once, as a plugin. After that, only chunks and their results travel.
"""

import asyncio
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeAlias

from vbjax._version import __version__
from vbjax.batch.kernels import Check, Chunk, Kernel
from vbjax.batch.runner import RunnerOutput
from vbjax.batch.worker import PackedJob, pickle_build
from vbjax.errors import FitWarning, InputError, require_extra

if TYPE_CHECKING:
    from distributed import Client, Future, WorkerPlugin

CONNECT_SECONDS = 10.0
"""How long a scheduler may take to answer at first."""
SILENT_SECONDS = 120.0
"""How long it may take to answer during a job."""
RECOUNT_SECONDS = 2.0
"""How often the workers are counted again, since they may come and go."""
CHECK_SECONDS = 0.1
"""How often a thread that waits for a worker checks whether the batch has been given up."""
CHUNKS_PER_THREAD = 2
"""While a worker's thread fits one chunk, its next is on the way."""
MOST_CHUNKS_IN_FLIGHT = 1000

Task: TypeAlias = Callable[[str, Chunk | None], RunnerOutput | int]
"""What a worker runs: `worker.serve` of a job's name and a chunk, after a check of its version."""


class ClusterRunner:
    """The `Runner` on a cluster whose workers hold the job under `job_name`."""

    def __init__(self, client: "Client", job_name: str) -> None:
        self._client = client
        self._job_name = job_name
        self._task = _make_task()
        self._threads_by_worker: dict[str, int] = {}
        self._counted_at = -RECOUNT_SECONDS
        self._has_warned_of_no_workers = False

    def concurrency(self) -> int:
        """Return how many chunks may be in flight, given the workers that there are."""
        self._count_workers()
        threads = max(sum(self._threads_by_worker.values()), 1)
        return min(CHUNKS_PER_THREAD * threads, MOST_CHUNKS_IN_FLIGHT)

    def capacity(self, check: Check) -> int:
        """Return the least capacity among the workers. Asking them all has them compile at once."""
        self._count_workers()
        requests = [self._submit(None, worker) for worker in self._threads_by_worker]
        if not requests:
            requests = [self._submit(None)]  # for the first worker that arrives
        return min(_wait_for(request, check) for request in requests)

    def work(self, chunk: Chunk, check: Check) -> RunnerOutput:
        """Have a worker fit a chunk. If that worker dies, Dask gives the chunk to another."""
        return _wait_for(self._submit(chunk), check)

    def _count_workers(self) -> None:
        """Ask the scheduler for the workers' threads, unless its last answer is fresh."""
        is_stale = time.monotonic() > self._counted_at + RECOUNT_SECONDS
        if is_stale or not self._threads_by_worker:
            with _explaining_cluster_errors():
                self._threads_by_worker = self._client.nthreads(callback_timeout=SILENT_SECONDS)
            self._counted_at = time.monotonic()
        if not self._threads_by_worker and not self._has_warned_of_no_workers:
            self._has_warned_of_no_workers = True
            note = "The cluster has no workers. The fit waits for some."
            warnings.warn(note, FitWarning, stacklevel=1)

    def _submit(self, chunk: Chunk | None, preferred_worker: str | None = None) -> "Future":
        """Send a chunk to the cluster, or with None a request for the capacity."""
        has_preference = preferred_worker is not None
        with _explaining_cluster_errors():
            return self._client.submit(
                self._task,
                self._job_name,
                chunk,
                # Without a key, Dask would hash the chunk, and merge the requests that are equal.
                key=_unique_name(),
                workers=[preferred_worker] if has_preference else None,
                allow_other_workers=has_preference,
            )


@contextmanager
def open_cluster(
    client: object,
    build: Callable[[], Kernel],
    device: str | None,
    precision: str,
    most_items: int,
) -> Iterator[ClusterRunner]:
    """Send a job to the workers of a cluster, and take it back at the end of this context.

    Args:
        client: A Dask client, or the address of a scheduler.
        build: Makes the job's kernel. It is called on each worker.
        device: The name of the workers' device, or None for their default.
        precision: "float64" or "float32".
        most_items: The most items in a chunk.
    """
    require_extra("distributed", "dask")
    from distributed import Client

    plugin = _make_plugin(PackedJob(pickle_build(build), device, precision, most_items))
    job_name = _unique_name()
    with ExitStack() as cleanup:
        if isinstance(client, str):
            client = cleanup.enter_context(_connect(client))
        if not isinstance(client, Client):
            raise InputError(f"client is a Dask Client or a scheduler's address, not {client!r}.")
        with _explaining_cluster_errors():
            client.nthreads(callback_timeout=CONNECT_SECONDS)  # raises if the scheduler is silent
            _refuse_other_versions(client)
            client.register_plugin(plugin, job_name)
        cleanup.callback(_remove_plugin, client, job_name)
        yield ClusterRunner(client, job_name)


def _refuse_other_versions(client: "Client") -> None:
    """Raise unless every worker has this version of vbjax."""
    mismatches = client.run(_make_version_check(), on_error="ignore")
    for worker, mismatch in mismatches.items():
        if mismatch:
            raise InputError(f"The worker {worker} {mismatch}. Install the same on all.")


def _remove_plugin(client: "Client", job_name: str) -> None:
    """Free a job on the workers. The scheduler may be gone, which has then been reported."""
    with suppress(Exception):
        unregister = client.scheduler.unregister_worker_plugin
        client.sync(unregister, name=job_name, callback_timeout=CONNECT_SECONDS)


# What the next three functions define is local to them, and so is pickled by value. The version
# check and the task therefore run even where vbjax is old or missing. To keep it so, they use no
# global of this module, and they quote their annotations, which are pickled too.


def _make_version_check() -> Callable[[], str | None]:
    """Make the function by which a worker says how its vbjax differs from this one, if it does."""
    expected = __version__

    def version_mismatch() -> "str | None":
        try:
            found = __import__("vbjax").__version__
        except (ImportError, AttributeError):
            found = "no version"
        if found == expected:
            return None
        return f"has {found} of vbjax, and this process {expected}"

    return version_mismatch


def _make_task() -> Task:
    """Make the function that a worker runs for each chunk."""
    version_mismatch = _make_version_check()

    def task(job_name: "str", chunk: "Chunk | None") -> "RunnerOutput | int":
        from distributed import get_worker

        worker = get_worker()
        # A worker may have joined since all were checked.
        mismatch = version_mismatch()
        if mismatch:
            raise ValueError(f"The worker {worker.address} {mismatch}. Install the same on all.")
        from vbjax.batch.worker import serve

        return serve(worker, job_name, chunk)

    return task


def _make_plugin(job: PackedJob) -> "WorkerPlugin":
    """Make the `worker.JobHolder` of a job. Dask also gives it to workers that join later."""
    from distributed import WorkerPlugin

    class JobPlugin(WorkerPlugin):
        job: "PackedJob"
        runner = None

    plugin = JobPlugin()
    plugin.job = job
    return plugin


def _unique_name() -> str:
    """Make a name for a job or a task that no other on the cluster has."""
    return f"vbjax-{uuid.uuid4().hex}"


def _wait_for(future: "Future", check: Check) -> Any:
    """Return a task's result, unless the batch is given up first. Either way, release the task."""
    finished = threading.Event()
    future.add_done_callback(lambda _: finished.set())
    try:
        while not finished.wait(CHECK_SECONDS) and not future.done():
            check()
        with _explaining_cluster_errors():
            return future.result()
    finally:
        future.release()


def _connect(address: str) -> "Client":
    """Connect to the scheduler at an address, or raise if none answers in time."""
    from distributed import Client, Security, comm

    async def greet() -> None:
        connecting = comm.connect(address, **Security().get_connection_args("client"))
        connection = await asyncio.wait_for(connecting, CONNECT_SECONDS)
        connection.abort()

    try:
        # `Client` waits for good on a port that is open but silent, so the greeting comes first.
        # It runs in another thread, because a notebook already has an event loop in this one.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(asyncio.run, greet()).result()
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        reason = f"within {CONNECT_SECONDS:g} s" if isinstance(error, OSError) else f"({error})"
        raise InputError(
            f"No scheduler answers at {address} {reason}. Check the address, and that it runs."
        ) from None


@contextmanager
def _explaining_cluster_errors() -> Iterator[None]:
    """Turn Dask's errors about dead workers and lost schedulers into ones that name a remedy."""
    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except KilledWorker as error:
        raise InputError(
            "Several workers died on one chunk. Give them more memory, or lower chunk_size."
        ) from error
    except (OSError, CancelledError, ClosedClientError) as error:
        raise InputError(
            f"The scheduler does not answer ({error!r}). Start it again; a checkpoint resumes."
        ) from error
