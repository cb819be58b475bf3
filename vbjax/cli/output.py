"""What every command writes and prints."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from vbjax.core.status import is_usable
from vbjax.imaging.output import ImageResults
from vbjax.results.summary import count_statuses


def write_results(arguments: Namespace, results: ImageResults, warnings: list[str]) -> bool:
    """Write into `--out`, print notes and counts, and tell whether any voxel is usable."""
    status = results._status
    for note in results.notes:
        print(note)
    for code, count in count_statuses(status).items():
        advice = "" if is_usable(code) else f". {code.message}"
        print(f"{code.name}: {count:,} of {status.size:,}{advice}")
    given = {name: value for name, value in vars(arguments).items() if name != "command"}
    record = {"command": arguments.command, "arguments": given, "warnings": warnings}
    results = replace(results, record=results.record | record)
    results._write(arguments.out, arguments.overwrite, arguments.report)
    report = f" Open {Path(arguments.out) / 'report.html'}" if arguments.report else ""
    print(f"Wrote {len(results.maps)} maps to {arguments.out}.{report}")
    return bool(is_usable(status).any())
