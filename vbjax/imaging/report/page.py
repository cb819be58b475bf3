"""One self-contained HTML page of sections, figures and tables. Users' text stays text."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from vbjax._version import __version__
from vbjax.imaging.io.geometry import Region
from vbjax.imaging.report.figures import status_figure
from vbjax.imaging.warning_log import WarningLog
from vbjax.results.summary import count_statuses


@dataclass(frozen=True)
class Section:
    """A heading, a paragraph, figures and a table whose first row is its header."""

    title: str
    text: str = ""
    figures: Sequence[Figure] = field(default_factory=list)
    table: Sequence[Sequence[Any]] = field(default_factory=list)


def write_report(
    folder: Path, title: str, make_sections: Callable[[], Sequence[Section]], log: WarningLog
) -> None:
    """Write `report.html`, with the warnings in `log` at its top."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(cell=_cell)
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        sections = make_sections()
        # Drawing may warn too, so it comes before the warnings are read.
        pictures = [[_png(figure) for figure in section.figures] for section in sections]
    page = environment.from_string(template).render(
        title=title,
        sections=sections,
        pictures=pictures,
        warnings=log.messages,
        version=__version__,
    )
    (folder / "report.html").write_text(page, "utf-8", errors="backslashreplace")


def status_section(region: Region, status: np.ndarray) -> Section:
    """Counts by status, what each means, and where they lie."""
    rows = [
        [s.name, n, f"{n / status.size:.1%}", s.message] for s, n in count_statuses(status).items()
    ]
    text = "Where a fit failed, the other maps hold NaN."
    table: list[Any] = [["status", "count", "share", "meaning"], *rows]
    return Section("Status", text, [status_figure(region, status)], table)


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
