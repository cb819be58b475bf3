"""A folder of results that is either whole or plainly unfinished."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

from vbjax._version import __version__
from vbjax.errors import InputError, listing
from vbjax.files.atomic import PathLike, atomic_path

RECORD = "record.json"
FORMAT, FORMAT_VERSION = "vbjax results", 1


def file_safe(name: str) -> str:
    """A user's name as part of a file name. Distinct names stay distinct."""
    safe = "".join(c if c.isalnum() else quote(c, safe="").replace(".", "%2E") for c in name)
    if len(safe.encode()) > 180:
        raise InputError(f"The name {name[:40]!r}... is too long for a file. Choose a shorter one.")
    return safe


def check_folder(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work, a folder that cannot be written or that holds earlier results."""
    folder = Path(path)
    if any(folder.resolve() == Path(other).resolve() for other in inputs):
        raise InputError(f"{folder} is one of the inputs. Choose another --out.")
    nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, where a folder is needed. Choose another --out.")
    tempfile.TemporaryFile(dir=nearest).close()
    patterns = (RECORD, "report.html", "status.*", "free_energy.*")
    if not overwrite:
        _refuse_earlier(folder, [file.name for glob in patterns for file in folder.glob(glob)])


@contextmanager
def writing_results(path: PathLike, record: dict[str, Any], overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files move into `path` once all are written. The record comes last."""
    folder = Path(path)
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
    try:
        yield scratch
        names = sorted(file.name for file in scratch.iterdir())
        if not overwrite:
            _refuse_earlier(folder, [name for name in [*names, RECORD] if (folder / name).exists()])
        _remove_earlier(folder)
        for name in names:
            (scratch / name).replace(folder / name)
        head = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__}
        with atomic_path(folder / RECORD) as draft:
            draft.write_text(json.dumps(head | record | {"files": names}, indent=2), "utf-8")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def read_record(path: PathLike) -> dict[str, Any]:
    """The record of a finished folder of results."""
    try:
        record = json.loads((Path(path) / RECORD).read_text("utf-8"))
        ours, newer = record["format"] == FORMAT, record["version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        ours = newer = False
    if not ours:
        raise InputError(f"{path} holds no finished results: it lacks {RECORD}. Make them again.")
    if newer:
        raise InputError(f"{path} was written by vbjax {record['written_by']}. Upgrade to read it.")
    return record


def _refuse_earlier(folder: Path, names: list[str]) -> None:
    if names:
        raise InputError(
            f"{folder} already holds {listing(names, 3)}. Change --out, or pass --overwrite."
        )


def _remove_earlier(folder: Path) -> None:
    """Remove the files that an earlier record lists, so that two runs are never mixed."""
    try:
        earlier = read_record(folder)["files"]
    except InputError:
        return
    for name in [RECORD, *earlier]:
        (folder / Path(name).name).unlink(missing_ok=True)
