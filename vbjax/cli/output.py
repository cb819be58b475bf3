"""Write a command's results, and print a summary of them."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from vbjax.core.status import is_usable
from vbjax.imaging.output import ImageResults
from vbjax.results.summary import count_statuses


def write_results(arguments: Namespace, results: ImageResults, warnings: list[str]) -> None:
    """Print the notes and the counts by status, and write into `--out`, which is claimed."""
    for note in results.notes:
        print(note)
    for code, count in count_statuses(results._status).items():
        advice = "" if is_usable(code) else f". {code.message}"
        print(f"{code.name}: {count:,} of {results._status.size:,}{advice}")

    # The flags and the warnings of the whole command replace those of the library's call.
    flags = {name: value for name, value in vars(arguments).items() if name != "command"}
    record = {"command": arguments.command, "arguments": flags, "warnings": warnings}
    results = replace(results, record=results.record | record)
    results._write(arguments.out, arguments.overwrite, arguments.report)

    message = f"Wrote {len(results.maps)} maps to {arguments.out}."
    if arguments.report:
        message += f" Open {Path(arguments.out) / 'report.html'}"
    print(message)


def has_usable_fit(results: ImageResults) -> bool:
    """Whether the fit of any voxel can be used."""
    return any(is_usable(code) for code in count_statuses(results._status))
