"""Posteriors, fitted curves, convergence, model comparisons and designs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vbjax.core.validation import as_float
from vbjax.errors import InputError, unknown_name
from vbjax.plot.canvas import axes_for, literal, require_single
from vbjax.results.fit import Fit
from vbjax.results.summary import entries

MOST_ROWS = 40


def posterior(fit: Fit, *names: str, truth: Mapping[str, Any] | None = None, ax: Any = None) -> Any:
    """The mean and the 50% and 95% intervals of these parameters, by default all.

    Up to 40 entries of each are drawn. `truth` marks known values.
    """
    require_single(fit)
    for name in (*names, *(truth or {})):
        if name not in fit.mean:
            raise unknown_name("parameter", name, fit.mean)
    shown = list(entries(fit, {k: fit.mean[k] for k in names or fit.mean}, MOST_ROWS))
    ax, rows = axes_for(ax, height=0.9 + 0.24 * len(shown)), np.arange(len(shown))

    def picked(values: Mapping[str, Any]) -> list[float]:
        return [np.asarray(values[k])[i] if k in values else np.nan for _, k, i in shown]

    for level, width in ((0.95, 1.2), (0.5, 4)):
        ends = [picked({k: pair[i] for k, pair in fit.interval(level).items()}) for i in (0, 1)]
        ax.hlines(rows, *ends, linewidth=width)
    ax.plot(picked(fit.mean), rows, "o", color="black", markersize=4)
    if truth:
        ax.plot(picked(truth), rows, "x", color="C3", label="truth")
        ax.legend()
    ax.set_yticks(rows, [literal(label) for label, _, _ in shown])
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel="mean, with 50% and 95% intervals")
    return ax


def band(prediction: Any, x: Any = None, y: Any = None, *, ax: Any = None) -> Any:
    """A curve from `Model.predict` with its credible band, over `x`, and the data `y`."""
    mean = np.asarray(prediction.mean)
    x = getattr(prediction, "times", np.arange(mean.size)) if x is None else as_float(x, "x")
    if mean.ndim != 1 or x.shape != mean.shape:
        raise InputError(f"The curve has shape {mean.shape} and x {x.shape}. Give one curve.")
    ax, order = axes_for(ax), np.argsort(x, kind="stable")
    (line,) = ax.plot(x[order], mean[order], label="fit")
    ends = (np.asarray(end)[order] for end in (prediction.lower, prediction.upper))
    ax.fill_between(x[order], *ends, alpha=0.3, linewidth=0, color=line.get_color())
    if y is not None:
        ax.plot(x, np.asarray(y), ".", color="black", label="data")
    return ax


def convergence(fit: Fit, *, label: str | None = None, ax: Any = None) -> Any:
    """How far the free energy is from its final value, at each sweep. It needs `history=True`."""
    if fit.history is None:
        raise InputError("The fit kept no history. Fit again with history=True.")
    ax, gap = axes_for(ax), np.abs(fit.history["free_energy"] - fit.free_energy)
    ax.semilogy(np.where(gap > 0, gap, np.nan), "o-", markersize=3, label=label and literal(label))
    ax.set(xlabel="sweep", ylabel="|F − final F|")
    ax.locator_params(axis="x", integer=True)
    return ax


def comparison(result: Any, what: str | None = None, *, ax: Any = None) -> Any:
    """A bar for each model, from `vbjax.compare` or `vbjax.group_selection`.

    `what` names the field: by default "probability", or for a group "protected_exceedance".
    """
    fields = [k for k, v in vars(result).items() if isinstance(v, np.ndarray) and v.ndim]
    what = what or ("probability" if "probability" in fields else "protected_exceedance")
    if what not in fields:
        raise unknown_name("field", what, fields)
    if np.ndim(values := getattr(result, what)) != 1:
        raise InputError(f"{what} has shape {values.shape}. Compare one set of evidences.")
    ax = axes_for(ax)
    ax.bar(range(len(values)), values, tick_label=list(map(literal, result.names)))
    ax.set(xlabel="model", ylabel=what.replace("_", " ").replace("bayes", "Bayes"))
    return ax


def design(X: Any, names: Any = None, *, ax: Any = None) -> Any:
    """A design matrix, each column centred and scaled. A data frame has its own `names`."""
    matrix = as_float(X, "X").reshape(len(X), -1)
    names = getattr(X, "columns", range(matrix.shape[1])) if names is None else names
    ax, centred = axes_for(ax, height=4), matrix - matrix.mean(0)
    size = np.abs(centred).max(0)
    shown = np.where(np.ptp(matrix, axis=0) > 0, centred / np.where(size > 0, size, 1), matrix != 0)
    ax.imshow(shown, "gray", aspect="auto", interpolation="nearest", vmin=-1, vmax=1)
    labels = [literal(str(name)[:24]) for name in names]
    ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize=7)
    ax.set_ylabel("scan")
    return ax
