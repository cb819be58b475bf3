"""Run a command, and turn what goes wrong into a line of text and an exit status."""

import gc
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from vbjax.cli.arguments import make_parser
from vbjax.cli.cache import drop_damaged, use_cache
from vbjax.cli.commands import find_command
from vbjax.errors import InputError
from vbjax.files.folders import claim_folder
from vbjax.imaging.warning_log import logging_warnings

SUCCESS = 0
NOTHING_USABLE = 1
REFUSED = 2
INTERRUPTED = 130  # what a shell reports for SIGINT


def script() -> int:
    """Run `main` as the whole work of a process. This is the installed `vbjax`."""
    # The libraries make a million lasting objects as they load. Searching those for garbage, again
    # and again and once more on the way out, would take a fifth of a short command's time.
    gc.set_threshold(200_000, 20, 20)
    use_cache()
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's own, and return its exit status.

    That is 0, or 1 if no voxel could be fitted, 2 for bad input, and 130 after Ctrl-C.
    """
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(arguments)
    except InputError as error:
        return _fail(str(error), REFUSED)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        return _fail(message, REFUSED)
    except MemoryError as error:
        return _fail(f"Out of memory. {error} Use a smaller mask.", REFUSED)
    except KeyboardInterrupt:
        message = "Interrupted. The same command resumes from its checkpoint, if it has one."
        return _fail(message, INTERRUPTED)


def _run(arguments: Namespace) -> int:
    """Run a command, write its results, and return the exit status."""
    command = find_command(arguments.command)
    folders_read = command.folders_read(arguments) if hasattr(command, "folders_read") else []
    # The folder is claimed first, so that a long fit does not end in a refusal to write.
    with logging_warnings() as log, claim_folder(arguments.out, arguments.overwrite, folders_read):
        results = command.run(arguments)
        # This loads JAX, which must wait until the command has begun to read its images.
        from vbjax.cli.output import has_usable_fit, write_results

        write_results(arguments, results, log.messages)
    if not has_usable_fit(results):
        return _fail("No voxel could be fitted. The counts by status say why.", NOTHING_USABLE)
    return SUCCESS


def _fail(message: str, status: int) -> int:
    print(f"vbjax: error: {message}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_args: object, **_kwargs: object) -> None:
    """Show a warning as one line, without the place in the code that gave it."""
    drop_damaged(str(message))
    print(f"vbjax: warning: {message}", file=sys.stderr)
