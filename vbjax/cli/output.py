"""What every command writes and prints."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vbjax.engine.status import is_usable
from vbjax.engine.summary import count_statuses
from vbjax.files.folders import writing_results
from vbjax.imaging.maps import write_maps
from vbjax.imaging.spaces import Region


def write_results(
    arguments: Namespace,
    title: str,
    region: Region,
    maps: Mapping[str, Any],
    sections: Callable[[], Sequence[Any]],
    record: Mapping[str, Any],
) -> None:
    """Write the maps, the report and the record into `--out`."""
    given = {k: v for k, v in vars(arguments).items() if k != "command"}
    whole = {"command": arguments.command, "arguments": given, **record}
    with writing_results(arguments.out, whole, arguments.overwrite) as folder:
        write_maps(maps, region, folder)
        if arguments.report:
            from vbjax.imaging.report import Section, write_report

            rows = [
                [k, " ".join(map(str, v)) if isinstance(v, list) else v]
                for k, v in given.items()
                if v
            ]
            write_report(
                folder,
                title,
                lambda: [*sections(), Section("Inputs", table=[["argument", "value"], *rows])],
            )
    report = f" Open {Path(arguments.out) / 'report.html'}" if arguments.report else ""
    print(f"Wrote {len(maps)} maps to {arguments.out}.{report}")


def print_statuses(status: np.ndarray) -> bool:
    """Print the counts by status, and tell whether any fit can be used."""
    for code, count in count_statuses(status).items():
        advice = "" if is_usable(code) else f". {code.message}"
        print(f"{code.name}: {count:,} of {status.size:,}{advice}")
    return bool(is_usable(status).any())
