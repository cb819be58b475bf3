"""Work on chunks in a Dask cluster. Each worker gets the job once, and runs it as `Local` does."""

import asyncio
import os
import pickle
import sys
import threading
import time
import types
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from vbjax._version import __version__
from vbjax.batch.devices import make_places
from vbjax.batch.kernels import Check, Kernel
from vbjax.batch.local import Local, one_blas_thread
from vbjax.errors import FitWarning, InputError, require_extra

CONNECT_SECONDS, SILENT_SECONDS = 10.0, 120.0
"""How long a scheduler may take to answer at first, and during a job."""
CHUNKS_A_THREAD = 2
"""While a worker's thread fits one chunk, its next is on the way."""
MOST_IN_FLIGHT = 1000
RECOUNT_SECONDS = 2.0

_PICKLING, _OPENING = threading.Lock(), threading.Lock()


class Shipment(NamedTuple):
    """What each worker is sent once: the pickled `build`, and what `make_places` needs."""

    build: bytes
    device: str | None
    precision: str
    most: int


class Cluster:
    """The runner on a cluster whose workers hold the job under `name`."""

    def __init__(self, client: Any, name: str, task: Any) -> None:
        self._client, self._name, self._task = client, name, task
        self._threads, self._counted, self._warned = dict[str, int](), -RECOUNT_SECONDS, False

    def width(self) -> int:
        """How many chunks may be in flight. Workers may come and go."""
        if time.monotonic() > self._counted + RECOUNT_SECONDS or not self._threads:
            with _explaining():
                self._threads = self._client.nthreads(callback_timeout=SILENT_SECONDS)
            self._counted = time.monotonic()
        if not self._threads and not self._warned:
            self._warned = True
            warnings.warn("The cluster has no workers. The fit waits for some.", FitWarning, 1)
        return min(CHUNKS_A_THREAD * max(sum(self._threads.values()), 1), MOST_IN_FLIGHT)

    def capacity(self, check: Check) -> int:
        """Have all workers compile at once, and ask one how many items make a good chunk."""
        self.width()
        asked = [self._submit(None, workers=[w], allow_other_workers=True) for w in self._threads]
        return min(self._result(future, check) for future in asked or [self._submit(None)])

    def work(self, chunk: Any, check: Check) -> Any:
        """The results for a chunk. If its worker dies, Dask gives it to another."""
        return self._result(self._submit(chunk), check)

    def _submit(self, chunk: Any, **where: Any) -> Any:
        with _explaining():
            key = f"vbjax-{uuid.uuid4().hex}"
            return self._client.submit(self._task, self._name, chunk, key=key, **where)

    def _result(self, future: Any, check: Check) -> Any:
        finished = threading.Event()
        future.add_done_callback(lambda _: finished.set())
        try:
            while not finished.wait(0.1) and not future.done():
                check()
            with _explaining():
                return future.result()
        finally:
            future.release()


@contextmanager
def open_cluster(
    client: Any, build: Callable[[], Kernel], device: str | None, precision: str, most: int
) -> Iterator[Cluster]:
    """Send a job to the workers of a client, or of the scheduler at an address."""
    distributed, expected = require_extra("distributed", "dask"), __version__

    # What is defined here travels by value, so it runs even where vbjax is old or missing.
    def fault() -> str | None:
        try:
            found = __import__("vbjax").__version__
        except (ImportError, AttributeError):
            found = "no version"
        return None if found == expected else f"has {found} of vbjax, and this process {expected}"

    def task(name: str, chunk: Any) -> Any:
        worker = __import__("distributed").get_worker()
        if why := fault():
            raise ValueError(f"The worker {worker.address} {why}. Install the same on all.")
        from vbjax.batch.cluster import serve

        return serve(worker, name, chunk)

    class Carrier(distributed.WorkerPlugin):  # type: ignore[name-defined]
        job: Any
        runner: Any = None  # made on the worker, and freed there when the job ends

    carrier, name = Carrier(), f"vbjax-{uuid.uuid4().hex}"
    carrier.job = Shipment(_pickled(build), device, precision, most)
    with ExitStack() as stack:
        client = stack.enter_context(_connect(client)) if isinstance(client, str) else client
        if not isinstance(client, distributed.Client):
            raise InputError(f"client is a Dask Client or a scheduler's address, not {client!r}.")
        with _explaining():
            client.nthreads(callback_timeout=CONNECT_SECONDS)
            for worker, why in client.run(fault, on_error="ignore").items():
                if why:
                    raise InputError(f"The worker {worker} {why}. Install the same on all.")
            client.register_plugin(carrier, name)
        try:
            yield Cluster(client, name, task)
        finally:
            with suppress(Exception):  # the scheduler may be gone, which has been reported
                client.sync(
                    client.scheduler.unregister_worker_plugin,
                    name=name,
                    callback_timeout=CONNECT_SECONDS,
                )


def serve(worker: Any, name: str, chunk: Any) -> Any:
    """On a worker: the results for a chunk of the job `name`, or without one, the capacity."""
    with _OPENING:
        if worker.nanny:  # XLA would start a thread for each core in each of a machine's workers
            os.environ.setdefault("PJRT_NPROC", str(worker.state.nthreads))
        carrier = worker.plugins[name]
        if carrier.runner is None:
            carrier.runner = _runner(carrier.job, worker.state.nthreads)
        runner = carrier.runner
    with one_blas_thread():
        return runner.capacity(_go_on) if chunk is None else runner.work(chunk, _go_on)


def _runner(job: Shipment, threads: int) -> Local:
    places = make_places(job.device, job.precision, sys.maxsize, job.most)
    return Local(_unpickled(job.build), places, threads)


def _unpickled(build: bytes) -> Any:
    try:
        return pickle.loads(build)
    except ImportError as error:
        raise InputError(f"A worker cannot load the model: {error}. Install it on all.") from None


def _go_on() -> None:
    pass


def _pickled(build: Callable[[], Kernel]) -> bytes:
    """`build`, with the code of the user's own modules, which the workers may not have."""
    import cloudpickle

    with _PICKLING, ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for name, module in list(sys.modules.items()):
            if _is_users(name, module) and name not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(build)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"The model cannot be sent to the workers: {error}. Let it refer only to arrays, "
                "numbers and functions."
            ) from error


def _is_users(name: str, module: Any) -> bool:
    """Whether a module is a Python file outside vbjax, the standard library and the packages."""
    facts = vars(module) if type(module) is types.ModuleType else {}
    file, top = str(facts.get("__file__")), name.partition(".")[0]
    installed = "-packages" in file or top == "vbjax" or top in sys.stdlib_module_names
    return file.endswith(".py") and facts["__name__"] == name and not installed


def _connect(address: str) -> Any:
    from distributed import Client, Security, comm

    async def greet() -> None:
        greeting = comm.connect(address, **Security().get_connection_args("client"))
        (await asyncio.wait_for(greeting, CONNECT_SECONDS)).abort()

    try:
        # Client waits for good on a port that is open but silent. A notebook has its own loop.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(asyncio.run, greet()).result()
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        reason = f"within {CONNECT_SECONDS:g} s" if isinstance(error, OSError) else f"({error})"
        raise InputError(
            f"No scheduler answers at {address} {reason}. Check the address, and that it runs."
        ) from None


@contextmanager
def _explaining() -> Iterator[None]:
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
