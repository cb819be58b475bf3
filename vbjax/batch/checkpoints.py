"""Finished chunks on disk, one file each. A file says which job and data it belongs to."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vbjax._version import __version__
from vbjax.batch.items import Source
from vbjax.batch.options import CheckpointFolder
from vbjax.core import records
from vbjax.core.fingerprint import digest_tree
from vbjax.errors import FitWarning, InputError
from vbjax.files.atomic import exclusive
from vbjax.files.store import DamagedFileError, read_store, write_store

FORMAT, FORMAT_VERSION = "vbjax checkpoint", 1
SOFTWARE, SHAPE = "version of vbjax or JAX", "shape of the data"
ROLES = "roles of the arrays"


class Checkpoint:
    """The chunks of one job."""

    def __init__(
        self, folder: CheckpointFolder, sources: Sequence[Source], identity: dict[str, Any]
    ) -> None:
        self._folder, self._sources, self._warned = folder, sources, False
        self._roles = [source.name for source in sources]
        self._identity = {
            SOFTWARE: f"{__version__} {jax.__version__}",
            SHAPE: str([(source.array.shape, source.axis) for source in sources]),
            **{name: digest_tree(tree) for name, tree in identity.items()},
        }

    def finished(self) -> Iterator[tuple[slice, Any]]:
        """The chunks that can be used again. A damaged file is dropped, to be done again."""
        found, others = 0, set[str]()
        for path in sorted(self._folder.path.iterdir()):
            if not re.fullmatch(r"chunk-\d+-\d+\.npz", path.name):
                continue
            try:
                content, arrays = read_store(path, FORMAT, FORMAT_VERSION)
            except DamagedFileError:
                warnings.warn(f"{path} is damaged. Its items are fitted again.", FitWarning, 1)
                path.unlink()
                continue
            span = slice(*content["items"])
            if changed := self._changed(content, span):
                self._discard(path, changed)
                others.update(changed)
            else:
                found += span.stop - span.start
                yield span, records.decode(content["result"], arrays, path)
        if others:
            self._folder.tell(f"{self._difference(sorted(others))} What differs is discarded.")
        if found:
            self._folder.tell(f"Resuming: {found:,} of {len(self._sources[0]):,} fits are done.")

    def keep(self, span: slice, chunk: Sequence[np.ndarray], result: Any) -> None:
        """Write one chunk. If that fails, the job goes on without it."""
        arrays: dict[str, np.ndarray] = {}
        content = {"identity": self._identity, "items": [span.start, span.stop]}
        content |= {"data": self._hash(chunk), "result": records.encode(result, arrays)}
        content["roles"] = self._roles
        path = self._folder.path / f"chunk-{span.start}-{span.stop}.npz"
        try:
            # The archive's checksums tell a file that a power cut left half written.
            write_store(path, FORMAT, FORMAT_VERSION, content, arrays, durable=False)
        except OSError as error:
            if not self._warned:
                self._warned = True
                note = f"Some chunks could not be kept in {path.parent}: {error.strerror or error}."
                warnings.warn(
                    f"{note} If this job is killed, they are fitted again.", FitWarning, 1
                )

    def _changed(self, content: dict[str, Any], span: slice) -> list[str]:
        """What differs. Another version is no reason by itself, but may be why the rest does."""
        names = self._identity | content["identity"]
        changed = [k for k in names if self._identity.get(k) != content["identity"].get(k)]
        if SHAPE in changed:  # this changes the other fingerprints too
            return [SHAPE]
        if content.get("roles", self._roles) != self._roles:  # the earliest files do not say
            changed.append(ROLES)
        chunk = [source.read(span.start, span.stop) for source in self._sources]
        changed = list(dict.fromkeys(["data"] * (self._hash(chunk) != content["data"]) + changed))
        return [] if changed == [SOFTWARE] else changed

    def _discard(self, path: Path, changed: list[str]) -> None:
        if not self._folder.discard:
            raise InputError(f"{self._difference(changed)} {self._folder.remedy}")
        path.unlink()

    def _difference(self, changed: list[str]) -> str:
        what = " and the ".join(changed)
        return f"The checkpoint in {self._folder.path} is of another job: the {what} changed."

    def _hash(self, chunk: Sequence[np.ndarray]) -> str:
        """A hash of every sample, in the order in which arrays usually lie in memory."""
        import xxhash

        state = xxhash.xxh3_128()
        for source, items in zip(self._sources, chunk, strict=True):
            state.update(items.dtype.str.encode())
            for row in np.moveaxis(items, 0, source.axis) if source.axis else [items]:
                state.update(np.ascontiguousarray(row).data)
        return state.hexdigest()


@contextmanager
def open_checkpoint(
    folder: CheckpointFolder, sources: Sequence[Source], identity: dict[str, Any]
) -> Iterator[Checkpoint]:
    """The checkpoint in `folder`, which no other job may use meanwhile."""
    if folder.path.is_file():
        raise InputError(f"{folder.path} is a file. A checkpoint needs a folder.")
    folder.path.mkdir(parents=True, exist_ok=True)
    with exclusive(folder.path / "lock", folder.path):
        for draft in folder.path.glob(".draft-*-chunk-*.npz"):
            draft.unlink(missing_ok=True)
        yield Checkpoint(folder, sources, identity)
