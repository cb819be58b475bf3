"""What a runner is: the object that `chunks.run` hands its chunks to.

`LocalRunner` works in this process, and `ClusterRunner` on the workers of Dask. `IsolatingRunner`
wraps either.
"""

from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool

from vbjax.batch.kernels import Check, Chunk
from vbjax.core.types import ItemTree

# This is a plain pair, because checkpoints store it as one.
RunnerOutput: TypeAlias = tuple[ItemTree, Bool[np.ndarray, " items"]]
"""The kernel's results, and which items were fitted again in float64 because float32 failed."""


class Runner(Protocol):
    """Works on chunks. Its methods are called from many threads at once."""

    def concurrency(self) -> int:
        """Return how many chunks it can work on at once. This may change during a job."""

    def capacity(self, check: Check) -> int:
        """Return how many items make a good chunk. This may have to compile the kernel."""

    def work(self, chunk: Chunk, check: Check) -> RunnerOutput:
        """Work on a chunk of any length."""
