"""Run a batched fit, wherever the options send it.

A model describes its work as a `Job` and calls `run_job`. That is all that it knows of devices,
clusters and checkpoints.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypedDict

from vbjax.batch.checkpoints import Checkpoint, Identity, open_checkpoint
from vbjax.batch.chunks import run
from vbjax.batch.cluster import open_cluster
from vbjax.batch.devices import make_targets
from vbjax.batch.isolation import CompleteResult, IsolatingRunner
from vbjax.batch.items import Source, count_items
from vbjax.batch.kernels import Kernel
from vbjax.batch.local import LocalRunner
from vbjax.batch.options import CheckpointFolder, JobOptions
from vbjax.batch.runner import Runner
from vbjax.core.types import ItemTree

# The most data in a chunk, by where it is sent.
HOST_CHUNK_BYTES = 32e6
ACCELERATOR_CHUNK_BYTES = 256e6
CLUSTER_CHUNK_BYTES = 8e6


class Job(NamedTuple):
    """The work of a batched fit.

    Attributes:
        build: Makes the kernel, whose results have a `status`. It is called for each target,
            perhaps on another machine, so it traces what it needs and holds none of the sources.
        sources: The arrays that have items.
        identity: Returns all else that the results depend on. It is called only for a checkpoint.
        complete: `complete(chunk, result)` adds what is known without a fit to the blank result
            of an item that raised.
    """

    build: Callable[[], Kernel]
    sources: Sequence[Source]
    identity: Callable[[], Identity]
    complete: CompleteResult | None = None


class JobInfo(TypedDict, total=False):
    """The entries of `FitInfo` that say how a job ran. A job in float64 has none."""

    precision: str
    refitted: int


def run_job(job: Job, options: JobOptions) -> tuple[ItemTree, JobInfo]:
    """Fit all items. Return their results, and what the fit's `info` should say of the job."""
    count = count_items(job.sources)
    device = options.get("device")
    precision = str(options.get("precision") or "float64")

    opening_runner: AbstractContextManager[Runner]
    with _open_checkpoint(job, options, precision) as checkpoint:
        if options.get("client") is not None:
            most_items = _items_within(CLUSTER_CHUNK_BYTES, job.sources, options)
            client = options["client"]
            name = None if device is None else str(device)  # on a cluster it is always a name
            opening_runner = open_cluster(client, job.build, name, precision, most_items)
        else:
            most_items = _items_within(ACCELERATOR_CHUNK_BYTES, job.sources, options)
            targets = make_targets(device, precision, count, most_items)
            if targets[0].is_host:
                most_items = _items_within(HOST_CHUNK_BYTES, job.sources, options)
            opening_runner = nullcontext(LocalRunner(job.build, targets, options.get("threads")))
        with opening_runner as runner:
            isolating = IsolatingRunner(runner, job.sources, job.complete)
            results, refitted = run(isolating, job.sources, options, most_items, checkpoint)

    if precision == "float64":
        return results, JobInfo()
    return results, JobInfo(precision=precision, refitted=int(refitted.sum()))


def _open_checkpoint(
    job: Job, options: JobOptions, precision: str
) -> AbstractContextManager[Checkpoint | None]:
    """Return a context that holds the job's checkpoint, or None if the options name none."""
    if options.get("checkpoint") is None:
        return nullcontext()
    folder = CheckpointFolder.of(options["checkpoint"])
    identity = {**job.identity(), "precision": precision}
    return open_checkpoint(folder, job.sources, identity)


def _items_within(chunk_bytes: float, sources: Sequence[Source], options: JobOptions) -> int:
    """Count the items that a chunk of so many bytes holds: at least one, at most `chunk_size`."""
    count = count_items(sources)
    item_bytes = max(sum(source.item_bytes for source in sources), 1)
    fitting = max(int(chunk_bytes / item_bytes), 1)
    return min(fitting, options.get("chunk_size") or count, count)
