"""A fit as a table: in text, in HTML, or as a data frame."""

import html
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vbjax.core.status import Status

ROWS_A_PARAMETER = 24


def as_text(fit: Any) -> str:
    """The text of `Fit.summary`."""
    rows = _rows(fit)
    width = max(len(row[0]) for row in rows)
    lines = [row[0].ljust(width) + "".join(cell.rjust(13) for cell in row[1:]) for row in rows]
    return "\n".join([*_heading(fit), "", *map(str.rstrip, lines)])


def as_html(fit: Any) -> str:
    """The same for a notebook."""
    rows = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(
            itertools.chain(["th"], itertools.repeat("td")), _rows(fit), strict=False
        )
    ]
    heading = "<br>".join(map(html.escape, _heading(fit)))
    return f"<p>{heading}</p><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def as_frame(fit: Any) -> Any:
    """See `Fit.to_frame`."""
    import pandas as pd

    if not np.ndim(fit.status):
        frame = pd.DataFrame(
            _posterior(fit, None), columns=["parameter", "mean", "sd", "lower", "upper"]
        )
        return frame.set_index("parameter").astype(float)
    columns: dict[str, Any] = {}
    for label, mean, sd in _moments(fit, None):
        columns |= {f"{label} mean": mean, f"{label} sd": sd}
    columns |= {name: getattr(fit, name) for name in ("free_energy", "adjusted_free_energy")}
    if fit.non_gaussianity is not None:
        columns["non_gaussianity"] = fit.non_gaussianity
    columns["status"] = np.array([code.name for code in Status])[fit.status]
    return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})


def count_statuses(status: np.ndarray) -> dict[Status, int]:
    """How often each status that occurs does so."""
    codes, counts = np.unique(status, return_counts=True)
    return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}


def labels_of(fit: Any, name: str, shape: tuple[int, ...]) -> list[str]:
    """What tells apart the flattened entries of a parameter: their names, or else their indices."""
    return [_label(fit, name, shape, position) for position in range(int(np.prod(shape)))]


def entries(
    fit: Any, arrays: Mapping[str, Any], limit: int | None
) -> Iterator[tuple[str, str, Any]]:
    """The label, name and index of up to `limit` entries of each of a fit's `arrays`."""
    for name, array in arrays.items():
        shape = np.shape(array)[np.ndim(fit.status) :]
        for position in _present(fit, name, shape)[:limit]:
            label = f"{name}[{_label(fit, name, shape, position)}]" if shape else name
            yield label, name, (..., *np.unravel_index(position, shape))


def _label(fit: Any, name: str, shape: tuple[int, ...], position: int) -> str:
    given = fit.info.get("labels", {}).get(name)
    return given[position] if given else ", ".join(map(str, np.unravel_index(position, shape)))


def _present(fit: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The flat positions of the entries, without those that a prior fixes at zero."""
    if name not in fit.mean or not shape:
        return np.arange(int(np.prod(shape)))
    mean, sd = (np.reshape(field[name], (np.size(fit.status), -1)) for field in (fit.mean, fit.sd))
    return np.flatnonzero(
        ~((mean == 0) & (sd == 0)).any(0) | ((mean != 0) & ~np.isnan(mean)).any(0)
    )


def _heading(fit: Any) -> list[str]:
    status, title = np.asarray(fit.status), f"Method: {fit.info['method']}"
    if status.ndim:
        counts = [f"{s.name}: {n:,}. {s.message}" for s, n in count_statuses(status).items()]
        return [f"{title}, {status.size:,} fits", *counts, *fit._notes()]
    code = Status(int(status))
    advice = "" if code is Status.CONVERGED else f" {code.message}"
    lines = [title, f"{code.name} after {int(fit.iterations)} iterations.{advice}"]
    lines.append(f"Free energy: {float(fit.free_energy):.4f}")
    if np.isfinite(fit.adjusted_free_energy) and fit.adjusted_free_energy != fit.free_energy:
        lines.append(f"Adjusted free energy: {float(fit.adjusted_free_energy):.4f}")
    if fit.pareto_k is not None:
        lines.append(f"Corrected log evidence: {float(fit.corrected_log_evidence):.4f}")
        lines.append(f"Pareto k: {float(fit.pareto_k):.2f}")
    if fit.effective_draws is not None:
        lines.append(f"Effective draws: {float(fit.effective_draws):,.0f}")
    return [*lines, *fit._notes()]


def _rows(fit: Any) -> list[list[str]]:
    if np.ndim(fit.status):
        rows = _quartiles(fit)
    else:
        rows = [["parameter", "mean", "sd", "2.5%", "97.5%"], *_posterior(fit, ROWS_A_PARAMETER)]
    for name, mean in fit.mean.items():
        more = len(_present(fit, name, np.shape(mean)[np.ndim(fit.status) :])) - ROWS_A_PARAMETER
        rows += [[f"{name}: {more:,} more"]] * (more > 0)
    return [
        [c if isinstance(c, str) else f"{float(c):.5g}" for c in row if c is not None]
        for row in rows
    ]


def _moments(fit: Any, limit: int | None) -> Iterator[tuple[str, Any, Any]]:
    for prefix, mean, sd in (("", fit.mean, fit.sd), ("noise ", fit.noise or {}, fit.noise_sd)):
        for label, name, index in entries(fit, mean, limit):
            yield prefix + label, np.asarray(mean[name])[index], np.asarray(sd[name])[index]


def _posterior(fit: Any, limit: int | None) -> list[list[Any]]:
    intervals = fit.interval(0.95)
    ends = (
        [end[i] for end in map(np.asarray, intervals[k])]
        for _, k, i in entries(fit, fit.mean, limit)
    )
    return [[*row, *next(ends, [None, None])] for row in _moments(fit, limit)]


def _quartiles(fit: Any) -> list[list[Any]]:
    usable = np.asarray(fit.converged)
    if not usable.any():
        return [["No fit can be used."]]

    def quartiles(values: Any) -> Any:
        return np.percentile(np.asarray(values)[usable], [25, 50, 75])

    rows = [
        [k, *quartiles(mean), quartiles(sd)[1]] for k, mean, sd in _moments(fit, ROWS_A_PARAMETER)
    ]
    header = ["over usable fits", "25%", "median", "75%", "median sd"]
    return [header, *rows, ["free energy", *quartiles(fit.free_energy)]]
