"""Write a fit as a table: in text, in HTML, or as a data frame.

A row is an *entry*, one number of a parameter such as `w[1, 0]`. A single fit shows its posterior,
and a batch shows the quartiles over its usable fits.
"""

import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int, Integer, Shaped

from vbjax.core.status import Status
from vbjax.core.types import AnyArray, HostArray, Shape

if TYPE_CHECKING:
    import pandas as pd

    from vbjax.results.fit import Fit

MOST_ROWS_PER_PARAMETER = 24
COLUMN_WIDTH = 13

Row: TypeAlias = list[str]
"""The cells of one row. A row may end before the last column."""


class Entry(NamedTuple):
    """One number of a parameter.

    Attributes:
        label: How a table calls it, such as "w[1, 0]".
        name: The name of its parameter.
        subscript: The index that picks it from the parameter's array, for all items of a batch.
    """

    label: str
    name: str
    subscript: tuple[EllipsisType | np.intp, ...]


class _Estimate(NamedTuple):
    """The posterior of one entry. The noise has no interval."""

    label: str
    mean: Float[np.ndarray, "*batch"]
    sd: Float[np.ndarray, "*batch"]
    interval: tuple[float, float] | None = None


def as_text(fit: "Fit") -> str:
    """Return the text of `Fit.summary`."""
    rows = _table(fit)
    label_width = max(len(label) for label, *_ in rows)
    lines = []
    for label, *cells in rows:
        line = label.ljust(label_width) + "".join(cell.rjust(COLUMN_WIDTH) for cell in cells)
        lines.append(line.rstrip())
    return "\n".join([*_heading(fit), "", *lines])


def as_html(fit: "Fit") -> str:
    """Return the summary for a notebook."""
    header, *body = _table(fit)
    rows = _html_row(header, "th") + "".join(_html_row(row, "td") for row in body)
    heading = "<br>".join(html.escape(line) for line in _heading(fit))
    return f"<p>{heading}</p><table>{rows}</table>"


def _html_row(row: Row, tag: str) -> str:
    cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
    return f"<tr>{cells}</tr>"


def as_frame(fit: "Fit") -> "pd.DataFrame":
    """Return the data frame of `Fit.to_frame`."""
    import pandas as pd

    if not np.ndim(fit.status):
        rows = []
        for estimate in _estimates(fit, limit=None):
            lower, upper = estimate.interval or (np.nan, np.nan)
            rows.append([estimate.label, estimate.mean, estimate.sd, lower, upper])
        frame = pd.DataFrame(rows, columns=["parameter", "mean", "sd", "lower", "upper"])
        return frame.set_index("parameter").astype(float)

    columns = {}
    for estimate in _estimates(fit, limit=None):
        columns[f"{estimate.label} mean"] = estimate.mean
        columns[f"{estimate.label} sd"] = estimate.sd
    columns["free_energy"] = fit.free_energy
    columns["adjusted_free_energy"] = fit.adjusted_free_energy
    if fit.non_gaussianity is not None:
        columns["non_gaussianity"] = fit.non_gaussianity
    status_names = np.array([status.name for status in Status])
    columns["status"] = status_names[fit.status]
    return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})


def count_statuses(status: Integer[HostArray, "*batch"]) -> dict[Status, int]:
    """Count the fits that have each status. A status that none has is left out."""
    codes, counts = np.unique(status, return_counts=True)
    return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}


def labels_of(fit: "Fit", name: str, shape: Shape) -> list[str]:
    """Return the names of a parameter's flattened entries or, if they have none, their indices."""
    given = _given_labels(fit, name)
    return [_label(given, shape, position) for position in range(math.prod(shape))]


def entries(
    fit: "Fit", arrays: Mapping[str, Shaped[AnyArray, "..."]], limit: int | None
) -> Iterator[Entry]:
    """Yield up to `limit` entries of each of the `arrays`, which are shaped like `fit.mean`.

    Entries that a prior fixes at zero are left out.
    """
    for name, array in arrays.items():
        shape = _shape_without_batch(fit, array)
        given = _given_labels(fit, name)
        for position in _shown_positions(fit, name, shape)[:limit]:
            yield _entry(name, shape, position, given)


def _shape_without_batch(fit: "Fit", array: Shaped[AnyArray, "..."]) -> Shape:
    return np.shape(array)[np.ndim(fit.status) :]


def _entry(name: str, shape: Shape, position: int, given: Sequence[str]) -> Entry:
    label = f"{name}[{_label(given, shape, position)}]" if shape else name
    return Entry(label, name, (..., *np.unravel_index(position, shape)))


def _given_labels(fit: "Fit", name: str) -> Sequence[str]:
    return fit.info.get("labels", {}).get(name, ())


def _label(given: Sequence[str], shape: Shape, position: int) -> str:
    if given:
        return given[position]
    return ", ".join(str(index) for index in np.unravel_index(position, shape))


def _shown_positions(fit: "Fit", name: str, shape: Shape) -> Int[np.ndarray, " shown"]:
    """The flat positions of a parameter's entries, without those that a prior fixes at zero."""
    if name not in fit.mean or not shape:
        return np.arange(math.prod(shape))
    items = np.size(fit.status)
    mean = np.reshape(fit.mean[name], (items, -1))
    sd = np.reshape(fit.sd[name], (items, -1))
    # A failed item is NaN, so it counts neither way.
    is_fixed_in_some = ((mean == 0) & (sd == 0)).any(axis=0)
    is_nonzero_in_some = ((mean != 0) & ~np.isnan(mean)).any(axis=0)
    return np.flatnonzero(~is_fixed_in_some | is_nonzero_in_some)


def _estimates(fit: "Fit", limit: int | None) -> Iterator[_Estimate]:
    """The estimates of up to `limit` entries of each parameter, and then those of the noise."""
    # No table of a batch shows intervals.
    intervals = None if np.ndim(fit.status) else fit.interval(0.95)
    for label, name, subscript in entries(fit, fit.mean, limit):
        mean = np.asarray(fit.mean[name])[subscript]
        sd = np.asarray(fit.sd[name])[subscript]
        if intervals is None:
            yield _Estimate(label, mean, sd)
        else:
            lower, upper = (float(np.asarray(end)[subscript]) for end in intervals[name])
            yield _Estimate(label, mean, sd, (lower, upper))

    if fit.noise is None or fit.noise_sd is None:
        return
    for name, array in fit.noise.items():
        shape = _shape_without_batch(fit, array)
        # A parameter may be named like a part of the noise, and the labels are then its own.
        given = () if name in fit.mean else _given_labels(fit, name)
        for position in range(math.prod(shape))[:limit]:
            entry = _entry(name, shape, position, given)
            mean = np.asarray(array)[entry.subscript]
            sd = np.asarray(fit.noise_sd[name])[entry.subscript]
            yield _Estimate(f"noise {entry.label}", mean, sd)


def _heading(fit: "Fit") -> list[str]:
    """The lines above the table: the method, the status, the evidence and the notes."""
    method = f"Method: {fit.info['method']}"
    if np.ndim(fit.status):
        lines = [f"{method}, {np.size(fit.status):,} fits"]
        for status, count in count_statuses(np.asarray(fit.status)).items():
            lines.append(f"{status.name}: {count:,}. {status.message}")
        return [*lines, *fit._notes()]

    status = Status(int(fit.status))
    advice = "" if status is Status.CONVERGED else f" {status.message}"
    lines = [
        method,
        f"{status.name} after {int(fit.iterations)} iterations.{advice}",
        f"Free energy: {float(fit.free_energy):.4f}",
    ]
    if np.isfinite(fit.adjusted_free_energy) and fit.adjusted_free_energy != fit.free_energy:
        lines.append(f"Adjusted free energy: {float(fit.adjusted_free_energy):.4f}")
    if fit.corrected_log_evidence is not None:
        lines.append(f"Corrected log evidence: {float(fit.corrected_log_evidence):.4f}")
    if fit.pareto_k is not None:
        lines.append(f"Pareto k: {float(fit.pareto_k):.2f}")
    if fit.effective_draws is not None:
        lines.append(f"Effective draws: {float(fit.effective_draws):,.0f}")
    return [*lines, *fit._notes()]


def _table(fit: "Fit") -> list[Row]:
    """The header, the rows of the entries, and a row for each parameter that was cut short."""
    rows = _quartile_rows(fit) if np.ndim(fit.status) else _posterior_rows(fit)
    for name, mean in fit.mean.items():
        positions = _shown_positions(fit, name, _shape_without_batch(fit, mean))
        left_out = len(positions) - MOST_ROWS_PER_PARAMETER
        if left_out > 0:
            rows.append([f"{name}: {left_out:,} more"])
    return rows


def _posterior_rows(fit: "Fit") -> list[Row]:
    rows = [["parameter", "mean", "sd", "2.5%", "97.5%"]]
    for estimate in _estimates(fit, MOST_ROWS_PER_PARAMETER):
        ends = estimate.interval or ()
        rows.append(_row(estimate.label, [float(estimate.mean), float(estimate.sd), *ends]))
    return rows


def _quartile_rows(fit: "Fit") -> list[Row]:
    usable = np.asarray(fit.converged)
    if not usable.any():
        return [["No fit can be used."]]

    def quartiles(values: Float[HostArray, "*batch"]) -> Float[np.ndarray, "3"]:
        return np.percentile(np.asarray(values)[usable], [25, 50, 75])

    rows = [["over usable fits", "25%", "median", "75%", "median sd"]]
    for estimate in _estimates(fit, MOST_ROWS_PER_PARAMETER):
        _, median_sd, _ = quartiles(estimate.sd)
        rows.append(_row(estimate.label, [*quartiles(estimate.mean), median_sd]))
    rows.append(_row("free energy", quartiles(fit.free_energy)))
    return rows


def _row(label: str, numbers: Iterable[float]) -> Row:
    return [label, *(f"{float(number):.5g}" for number in numbers)]
