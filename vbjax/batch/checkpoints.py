"""Keep finished chunks on disk, so that a job that was stopped can resume.

Each chunk has a file of its own, which also says which job and which data it belongs to.
"""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NotRequired, TypeAlias, TypedDict

import jax
import numpy as np

from vbjax._version import __version__
from vbjax.batch.items import Source, read_chunk
from vbjax.batch.kernels import Chunk
from vbjax.batch.options import CheckpointFolder
from vbjax.batch.runner import RunnerOutput
from vbjax.core import records
from vbjax.core.fingerprint import digest_tree
from vbjax.core.types import Json
from vbjax.errors import FitWarning, InputError
from vbjax.files.locks import hold_lock
from vbjax.files.store import DamagedFileError, read_store, write_store

FORMAT = "vbjax checkpoint"
FORMAT_VERSION = 1

# What can differ between two jobs, in the words of the message. The files hold the first two as
# keys, so they cannot be reworded.
SOFTWARE = "version of vbjax or JAX"
SHAPE = "shape of the data"
ROLES = "roles of the arrays"
DATA = "data"

Identity: TypeAlias = Mapping[str, object]
"""All that a job's results depend on besides its items, as trees of arrays and text.

The keys, such as "data" and "options", are the words that tell the user what has changed.
"""


class ChunkHeader(TypedDict):
    """What the file of a chunk holds beside its arrays.

    Attributes:
        identity: The versions, the shapes of the sources, and a digest of each part of `Identity`.
        items: The start and the stop of the chunk.
        data: A hash of the chunk's data.
        result: The runner's output, as `records.encode` describes it.
        roles: The names of the sources. The earliest files lack them.
    """

    identity: dict[str, str]
    items: list[int]
    data: str
    result: Json
    roles: NotRequired[list[str]]


class Checkpoint:
    """The finished chunks of one job. Get it from `open_checkpoint`, which locks the folder."""

    def __init__(
        self, folder: CheckpointFolder, sources: Sequence[Source], identity: Identity
    ) -> None:
        self._folder = folder
        self._sources = sources
        self._roles = [source.name for source in sources]
        self._identity = {
            SOFTWARE: f"{__version__} {jax.__version__}",
            SHAPE: str([(source.array.shape, source.axis) for source in sources]),
            **{name: digest_tree(tree) for name, tree in identity.items()},
        }
        self._has_warned_of_writing = False

    def finished(self) -> Iterator[tuple[slice, RunnerOutput]]:
        """Yield the span and the output of each chunk that can be used again.

        A damaged file is deleted, so that its items are fitted again. A file of another job is an
        error, unless the folder allows it to be discarded.
        """
        resumed_items = 0
        all_changes: set[str] = set()
        for path in sorted(self._folder.path.iterdir()):
            if not re.fullmatch(r"chunk-\d+-\d+\.npz", path.name):
                continue
            try:
                header, arrays = read_store(path, FORMAT, FORMAT_VERSION)
            except DamagedFileError:
                note = f"{path} is damaged. Its items are fitted again."
                warnings.warn(note, FitWarning, stacklevel=1)
                path.unlink()
                continue
            start, stop = header["items"]
            span = slice(start, stop)
            changes = self._changes(header, span)
            if changes:
                self._discard_or_refuse(path, changes)
                all_changes.update(changes)
            else:
                resumed_items += stop - start
                yield span, records.decode(header["result"], arrays, path)
        if all_changes:
            self._folder.tell(f"{self._describe(sorted(all_changes))} What differs is discarded.")
        if resumed_items:
            count = len(self._sources[0])
            self._folder.tell(f"Resuming: {resumed_items:,} of {count:,} fits are done.")

    def keep(self, span: slice, chunk: Chunk, output: RunnerOutput) -> None:
        """Write the output of one chunk. If that fails, the job goes on without the file."""
        arrays: dict[str, np.ndarray] = {}
        header = ChunkHeader(
            identity=self._identity,
            items=[span.start, span.stop],
            data=self._hash(chunk),
            result=records.encode(output, arrays),
            roles=self._roles,
        )
        path = self._folder.path / f"chunk-{span.start}-{span.stop}.npz"
        try:
            # The write need not be durable, since the archive's checksums show a file that a power
            # cut left half written.
            write_store(path, FORMAT, FORMAT_VERSION, header, arrays, durable=False)
        except OSError as error:
            if self._has_warned_of_writing:
                return
            self._has_warned_of_writing = True
            note = (
                f"Some chunks could not be kept in {path.parent}: {error.strerror or error}. "
                "If this job is killed, they are fitted again."
            )
            warnings.warn(note, FitWarning, stacklevel=1)

    def _changes(self, header: ChunkHeader, span: slice) -> list[str]:
        """Name what differs between this job and the one that wrote a chunk."""
        stored = header["identity"]
        names = self._identity | stored
        changes = [name for name in names if self._identity.get(name) != stored.get(name)]
        if SHAPE in changes:
            return [SHAPE]  # it changes the other fingerprints too, so they say nothing more
        if header.get("roles", self._roles) != self._roles:
            changes.append(ROLES)
        if self._hash(read_chunk(self._sources, span)) != header["data"]:
            # The identity has the shared data under the same word, which should be said once.
            changes = [DATA, *(name for name in changes if name != DATA)]
        # Another version is no reason by itself, but it may be why the rest differs.
        if changes == [SOFTWARE]:
            return []
        return changes

    def _discard_or_refuse(self, path: Path, changes: list[str]) -> None:
        """Delete the file of another job if the folder allows that, and raise if not."""
        if not self._folder.discard:
            raise InputError(f"{self._describe(changes)} {self._folder.remedy}")
        path.unlink()

    def _describe(self, changes: list[str]) -> str:
        """Say in a sentence what has changed."""
        what = " and the ".join(changes)
        return f"The checkpoint in {self._folder.path} is of another job: the {what} changed."

    def _hash(self, chunk: Chunk) -> str:
        """Hash every sample of a chunk, and the type of each array."""
        import xxhash

        state = xxhash.xxh3_128()
        for source, items in zip(self._sources, chunk, strict=True):
            state.update(items.dtype.str.encode())
            if source.axis == 0:
                state.update(np.ascontiguousarray(items).data)
                continue
            # The rows of the source's own layout are how the samples usually lie in memory.
            for row in np.moveaxis(items, 0, source.axis):
                state.update(np.ascontiguousarray(row).data)
        return state.hexdigest()


@contextmanager
def open_checkpoint(
    folder: CheckpointFolder, sources: Sequence[Source], identity: Identity
) -> Iterator[Checkpoint]:
    """Open the checkpoint in `folder`, which no other job may use meanwhile."""
    if folder.path.is_file():
        raise InputError(f"{folder.path} is a file. A checkpoint needs a folder.")
    folder.path.mkdir(parents=True, exist_ok=True)
    with hold_lock(folder.path / "lock", folder.path):
        # A job that was killed while it wrote has left its drafts behind.
        for draft in folder.path.glob(".draft-*-chunk-*.npz"):
            draft.unlink(missing_ok=True)
        yield Checkpoint(folder, sources, identity)
