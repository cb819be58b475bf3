"""A fit as a table of text."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vbjax.engine.status import Status

ROWS_A_PARAMETER = 24


def summarise(fit: Any) -> str:
    """The text of `Fit.summary`."""
    status = np.asarray(fit.status)
    title = f"Method: {fit.info['method']}"
    if status.ndim:
        counts = [f"{s.name}: {n:,}. {s.message}" for s, n in count_statuses(status).items()]
        return "\n".join(
            [f"{title}, {status.size:,} fits", *counts, *fit._notes(), "", *_align(_quartiles(fit))]
        )
    code = Status(int(status))
    lines = [title, f"{code.name} after {int(fit.iterations)} iterations. {code.message}"]
    lines.append(f"Free energy: {float(fit.free_energy):.4f}")
    if np.isfinite(fit.adjusted_free_energy) and fit.adjusted_free_energy != fit.free_energy:
        lines.append(f"Adjusted free energy: {float(fit.adjusted_free_energy):.4f}")
    if fit.pareto_k is not None:
        lines.append(f"Corrected log evidence: {float(fit.corrected_log_evidence):.4f}")
        lines.append(f"Pareto k: {float(fit.pareto_k):.2f}")
    return "\n".join([*lines, *fit._notes(), "", *_align(_posterior(fit))])


def count_statuses(status: np.ndarray) -> dict[Status, int]:
    """How often each status that occurs does so."""
    codes, counts = np.unique(status, return_counts=True)
    return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}


def entries(fit: Any, arrays: Mapping[str, Any], limit: int) -> Iterator[tuple[str, str, Any]]:
    """The label, name and index of the first `limit` entries of each of a fit's `arrays`."""
    for name, array in arrays.items():
        given = fit.info.get("labels", {}).get(name)
        indices = np.ndindex(np.shape(array)[np.ndim(fit.status) :])
        for count, index in zip(range(limit), indices, strict=False):
            inside = given[count] if given else ", ".join(map(str, index))
            yield f"{name}[{inside}]" if index else name, name, (..., *index)


def _posterior(fit: Any) -> list[list[Any]]:
    rows = [["parameter", "mean", "sd", "2.5%", "97.5%"]]
    intervals = fit.interval(0.95)
    for label, name, index in entries(fit, fit.mean, ROWS_A_PARAMETER):
        columns = (fit.mean[name], fit.sd[name], *intervals[name])
        rows.append([label, *(np.asarray(column)[index] for column in columns)])
    for label, name, index in entries(fit, fit.noise or {}, ROWS_A_PARAMETER):
        rows.append([f"noise {label}", fit.noise[name][index], fit.noise_sd[name][index]])
    return rows + _left_out(fit)


def _quartiles(fit: Any) -> list[list[Any]]:
    usable = np.asarray(fit.converged)
    if not usable.any():
        return [["No fit can be used."]]

    def row(label: str, values: Any) -> list[Any]:
        return [label, *np.percentile(np.asarray(values)[usable], [25, 50, 75])]

    rows = [["over usable fits", "25%", "median", "75%", "median sd"]]
    for prefix, mean, sd in (("", fit.mean, fit.sd), ("noise ", fit.noise or {}, fit.noise_sd)):
        for label, name, index in entries(fit, mean, ROWS_A_PARAMETER):
            rows.append([*row(prefix + label, mean[name][index]), row("", sd[name][index])[2]])
    return [*rows, row("free energy", fit.free_energy), *_left_out(fit)]


def _left_out(fit: Any) -> list[list[Any]]:
    sizes = {name: np.size(mean) // np.size(fit.status) for name, mean in fit.mean.items()}
    more = {name: size - ROWS_A_PARAMETER for name, size in sizes.items()}
    return [[f"{name}: {count:,} more"] for name, count in more.items() if count > 0]


def _align(rows: list[list[Any]]) -> list[str]:
    width = max(len(row[0]) for row in rows)
    cells = [[c if isinstance(c, str) else f"{float(c):.5g}" for c in row[1:]] for row in rows]
    return [
        (row[0].ljust(width) + "".join(cell.rjust(13) for cell in rest)).rstrip()
        for row, rest in zip(rows, cells, strict=True)
    ]
