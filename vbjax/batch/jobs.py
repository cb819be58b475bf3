"""A batched fit, wherever it runs. This is all that a model knows of devices and clusters."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from vbjax.batch.checkpoints import open_checkpoint
from vbjax.batch.chunks import Runner, run
from vbjax.batch.cluster import open_cluster
from vbjax.batch.devices import make_places
from vbjax.batch.isolation import Isolating
from vbjax.batch.items import Source, count_items
from vbjax.batch.kernels import Kernel
from vbjax.batch.local import Local
from vbjax.batch.options import CheckpointFolder, JobOptions

HOST_BYTES, ACCELERATOR_BYTES, CLUSTER_BYTES = 32e6, 256e6, 8e6
"""The most data in a chunk."""


class Job(NamedTuple):
    """The work of a batched fit.

    Attributes:
        build: Makes the kernel, whose results have a `status`. It is called in each place, perhaps
            on another machine, so it traces what it needs and holds none of the sources.
        sources: The arrays that have items.
        identity: All else that the results depend on, as trees under "data", "options" and other
            words for the user.
        complete: `complete(chunk, result)` adds what is known without a fit to the blank result
            of an item that raised.
    """

    build: Callable[[], Kernel]
    sources: Sequence[Source]
    identity: Callable[[], dict[str, Any]]
    complete: Callable[[Any, Any], Any] | None = None


def run_job(job: Job, options: JobOptions) -> tuple[Any, dict[str, Any]]:
    """The results for all items, and what the fit's `info` should say of how they were made."""
    count, size = count_items(job.sources), sum(source.item_bytes for source in job.sources)
    device, precision = options.get("device"), str(options.get("precision") or "float64")

    def items_in(limit: float) -> int:
        return min(max(int(limit / max(size, 1)), 1), options.get("chunk_size") or count, count)

    with ExitStack() as stack:
        checkpoint = None
        runner: Runner
        if options.get("checkpoint") is not None:
            folder, identity = CheckpointFolder.of(options["checkpoint"]), job.identity()
            checkpoint = stack.enter_context(
                open_checkpoint(folder, job.sources, identity | {"precision": precision})
            )
        if options.get("client") is not None:
            most = items_in(CLUSTER_BYTES)
            runner = stack.enter_context(
                open_cluster(options["client"], job.build, device, precision, most)
            )
        else:
            places = make_places(device, precision, count, items_in(ACCELERATOR_BYTES))
            most = items_in(HOST_BYTES if places[0].is_host else ACCELERATOR_BYTES)
            runner = Local(job.build, places, options.get("threads"))
        runner = Isolating(runner, job.sources, job.complete)
        result, refitted = run(runner, job.sources, options, most, checkpoint)
    single = {"precision": precision, "refitted": int(refitted.sum())}
    return result, {} if precision == "float64" else single
