"""Run a command, and turn what goes wrong into a line of text and an exit status."""

import gc
import importlib
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from vbjax.cli.arguments import make_parser
from vbjax.cli.cache import drop_damaged, use_cache
from vbjax.errors import InputError
from vbjax.files.folders import claim_folder
from vbjax.imaging.warning_log import logging_warnings

NOTHING_USABLE, REFUSED, INTERRUPTED = 1, 2, 130


def script() -> int:
    """`main`, in a process of its own.

    The libraries make a million lasting objects as they load. Searching those for garbage, again
    and again and once more on the way out, would take a fifth of a short command's time.
    """
    gc.set_threshold(200_000, 20, 20)
    use_cache()
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0, or 1 if no voxel could be fitted, 2 for bad input, 130 for Ctrl-C."""
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if _run(arguments):
                return 0
        return _fail("No voxel could be fitted. The counts by status say why.", NOTHING_USABLE)
    except InputError as error:
        return _fail(str(error), REFUSED)
    except OSError as error:
        return _fail(
            f"{error.filename}: {error.strerror}." if error.filename else str(error), REFUSED
        )
    except MemoryError as error:
        return _fail(f"Out of memory. {error} Use a smaller mask.", REFUSED)
    except KeyboardInterrupt:
        return _fail(
            "Interrupted. The same command resumes from its checkpoint, if it has one.", INTERRUPTED
        )


def _run(arguments: Namespace) -> bool:
    """Run a command, write its results, and tell whether any voxel can be used."""
    with (
        logging_warnings() as log,
        claim_folder(arguments.out, arguments.overwrite, _folders_read(arguments)),
    ):
        results = importlib.import_module(f"vbjax.cli.{arguments.command}").run(arguments)
        from vbjax.cli.output import has_usable_fit, write_results

        write_results(arguments, results, log.messages)
        return has_usable_fit(results)


def _folders_read(arguments: Namespace) -> list[str]:
    models = arguments.model if arguments.command == "compare" else None
    return getattr(arguments, "folders", []) + [
        path for _, *paths in models or [] for path in paths
    ]


def _fail(message: str, status: int) -> int:
    print(f"vbjax: error: {message}", file=sys.stderr)
    return status


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    drop_damaged(str(message))
    print(f"vbjax: warning: {message}", file=sys.stderr)
