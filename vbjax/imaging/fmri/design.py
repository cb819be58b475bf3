"""The design of a run, from events or from a table, and the contrasts of all runs."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vbjax.errors import FitWarning, InputError, listing, unknown_name
from vbjax.files import afni
from vbjax.files.events import Condition
from vbjax.files.tables import Table, as_table, is_text, is_value, read_table, read_text
from vbjax.imaging.fmri.weights import Columns, merged_order, name_weights
from vbjax.linear.contrasts.estimate import Rows, as_weights
from vbjax.linear.design import flat_basis

HRFS = [
    f"{shape}{more}"
    for shape in ("glover", "spm")
    for more in ("", " + derivative", " + derivative + dispersion")
]
_NOT_STEADY = re.compile(r"non_?steady_?state_?outlier_?\d*", re.I)


class Design(NamedTuple):
    """A run's columns by name. `peaks` holds each condition's peak response to one event.

    `given` names the columns that the user gave, in the user's order.
    """

    interest: dict[str, np.ndarray]
    nuisance: dict[str, np.ndarray]
    peaks: dict[str, float]
    censored: np.ndarray
    given: list[str]

    @property
    def names(self) -> list[str]:
        return [*self.interest, *self.nuisance]

    @property
    def columns(self) -> Columns:
        every = list(dict.fromkeys([*self.given, *self.nuisance]))
        return Columns(self.given, list(self.interest), every)

    @property
    def matrix(self) -> np.ndarray:
        return np.column_stack([*self.interest.values(), *self.nuisance.values()])


class Hypothesis(NamedTuple):
    """A contrast: its weights by name, its rows in each run that has it, and its unit's peak."""

    kind: str
    weights: list[dict[str, float]]
    runs: dict[int, np.ndarray]
    peak: float


def responses(
    conditions: Mapping[str, Condition], times: np.ndarray, hrf: str
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The conditions convolved with the haemodynamic response, and their peaks for one event."""
    from nilearn.glm.first_level import compute_regressor

    model = " + ".join(part.strip() for part in hrf.lower().split("+"))
    if model not in HRFS:
        raise unknown_name("HRF", hrf, HRFS)
    columns: dict[str, np.ndarray] = {}
    peaks: dict[str, float] = {}
    for name, events in conditions.items():
        seen = events.onsets < times[-1]
        if seen.any():
            earliest = min(-24, events.onsets.min() - times[0])
            found, labels = compute_regressor(
                np.array(events)[:, seen], model, times, name, min_onset=earliest
            )
            lone = [[times[0]], [np.median(events.durations)], [1.0]]
            peak = compute_regressor(np.array(lone), model.split()[0], times)[0].max()
            columns |= dict(zip(labels, found.T, strict=True))
            peaks |= dict.fromkeys(labels, float(peak))
    return columns, peaks


def check_timing(
    conditions: Mapping[str, Condition], times: np.ndarray, origin: str, name: str
) -> None:
    """Stop if the events cannot belong to a run of this length."""
    if not conditions:
        raise InputError(
            f"The events of {name} hold no condition. Check the table and its columns."
        )
    last, end = (
        max(events.onsets.max() for events in conditions.values()),
        2 * times[-1] - times[-2],
    )
    facts = f"{name}: the last event is at {last:g} s, and with a TR of {times[1] - times[0]:g} s"
    facts += f" from {origin} the run ends at {end:g} s."
    if last > 20 * end:
        raise InputError(f"{facts} Give onsets in seconds, and check --tr.")
    if last > 1.15 * end and origin != "--tr":
        raise InputError(f"{facts} Give the true TR with --tr.")
    if last > end:
        warnings.warn(f"{facts} Later events are left out.", FitWarning, stacklevel=2)
    elif last < end / 3 and origin == "the header":
        warnings.warn(f"{facts} If that is wrong, give --tr.", FitWarning, stacklevel=2)


def drifts(times: np.ndarray, high_pass: float) -> dict[str, np.ndarray]:
    """Cosines up to `high_pass` hertz."""
    from nilearn.glm.first_level import make_first_level_design_matrix

    if not 0 < high_pass * (times[1] - times[0]) < 0.5:
        raise InputError(
            f"The high-pass cut-off is in hertz, such as 0.01 for 100 s, not {high_pass}."
        )
    table = make_first_level_design_matrix(times, drift_model="cosine", high_pass=high_pass)
    return {name: table[name].to_numpy() for name in table if name != "constant"}


def read_design(
    source: Any, scans: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], list[str]]:
    """A ready design's columns of interest, its drifts and constant, and the order of them all."""
    table = as_table(source, "design")
    if len(table.rows) != scans:
        raise InputError(
            f"{table.source} has {len(table.rows)} rows, but its run has {scans} scans."
        )
    columns = {name: table.finite(table.index(name)) for name in table.names}
    own = {
        k: v
        for k, v in columns.items()
        if re.fullmatch(r"drift_\d+", k) or (v[0] and not np.ptp(v))
    }
    return {name: column for name, column in columns.items() if name not in own}, own, table.names


def read_unsteady(confounds: Any, modelled: Collection[str]) -> np.ndarray:
    """The scans that fMRIPrep flags as before the steady state, unless the flag is `modelled`."""
    table = as_table(confounds, "confounds")
    flagged = np.zeros(len(table.rows), bool)
    for index, name in enumerate(table.names):
        if _NOT_STEADY.fullmatch(name) and name not in modelled:
            flags = table.finite(index)
            if (wrong := ~np.isin(flags, (0, 1))).any():
                raise table.fault(int(wrong.argmax()), index, "is no flag. Write 0 or 1")
            flagged |= flags == 1
    if flagged.all():
        raise InputError(f"{table.source} flags every scan as non-steady-state. Check the table.")
    return np.flatnonzero(flagged)


def read_censored(source: Any, scans: int) -> np.ndarray:
    """The numbers, from 0, of the scans to leave out."""
    is_file = isinstance(source, str) or hasattr(source, "__fspath__")
    given = afni.read_scan_list(source) if is_file else np.ravel(source)
    if is_file and afni.is_censor_column(given):
        return afni.censored_scans(source, given, scans)
    if not np.isin(given, range(scans)).all() or len(set(given)) < len(given):
        raise InputError(
            f"Censored scans are given by their numbers, from 0 to {scans - 1} and each once, not "
            f"as {listing(given.tolist(), 6)}."
        )
    return np.sort(given).astype(int)


def make_design(
    interest: dict[str, np.ndarray],
    peaks: dict[str, float],
    nuisance: Sequence[dict[str, np.ndarray]],
    censored: np.ndarray,
    given: list[str],
) -> Design:
    """Join the columns. A censored scan gets one of its own, and there is always a constant."""
    if not interest:
        raise InputError("A run's design has no column of interest. Check its events and the TR.")
    scans = len(next(iter(interest.values())))
    spikes = {f"censored_{scan}": 1.0 * (np.arange(scans) == scan) for scan in censored}
    others: dict[str, np.ndarray] = {}
    for name, column in (pair for columns in (*nuisance, spikes) for pair in columns.items()):
        others[f"{name} (confound)" if name in interest or name in others else name] = column
    design = Design(interest, others, peaks, censored, given)
    span = flat_basis(design.matrix).columns
    if not np.allclose(span @ span.sum(0), 1):
        others["constant (added)" if "constant" in design.names else "constant"] = np.ones(scans)
    return design


def read_contrasts(path: Any) -> dict[str, Any]:
    """The t contrasts of FSL's design.con, or of a table with a column for each regressor."""
    table = read_table(path)
    rows: list[Any]
    if table.header is None:
        rows = list(table.matrix())
        titles: dict[str, str] = {}
        if is_text(path):
            titles |= re.findall(r"^/ContrastName(\d+)[ \t]+(\S.*?)\s*$", read_text(path), re.M)
        names = [titles.get(str(i + 1), "") for i in range(len(rows))]
    else:
        title = table.find("name")
        if title is None and not any(map(is_value, table.text(0))):
            title = 0
        names = _row_titles(table) if title is None else table.text(title)
        weights = {
            name: table.finite(table.index(name))
            for i, name in enumerate(table.names)
            if i != title
        }
        rows = [{k: column[i] for k, column in weights.items()} for i in range(len(names))]
    names = [name or f"contrast{i}" for i, name in enumerate(names, 1)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{path} has several contrasts named {listing(twice)}. Rename them.")
    return dict(zip(names, rows, strict=True))


def _row_titles(table: Table) -> list[str]:
    """The names in a table's index column. Row numbers are no names."""
    return ["" if is_value(name) else name for name in table.row_names or [""] * len(table.rows)]


def make_hypothesis(title: str, given: Any, designs: Sequence[Design]) -> Hypothesis:
    """Read a contrast, and find the runs that can estimate it. Weights may skip the nuisance."""
    interest = merged_order([list(design.interest) for design in designs])
    names = list(
        dict.fromkeys([*interest, *(name for design in designs for name in design.nuisance)])
    )
    try:
        named = name_weights(title, given, [design.columns for design in designs])
        rows: Rows = as_weights(named, np.eye(len(names)), names)
    except InputError as error:
        raise InputError(f"Contrast {title!r}: {error}") from None
    weights = [
        {k: float(w) for k, w in zip(names, row, strict=True) if w} for row in rows.independent
    ]
    runs, faults = {}, {}
    for i, design in enumerate(designs):
        try:
            runs[i] = as_weights(weights, design.matrix, design.names).weights
        except InputError as error:
            lacking = sorted({name for row in weights for name in row} - set(design.names))
            faults[i + 1] = f"it lacks {listing(lacking)}." if lacking else str(error)
    why = next((f"In run {run}, {fault}" for run, fault in faults.items()), "")
    if not runs:
        raise InputError(f"No run can estimate the contrast {title!r}. {why}")
    if faults:
        warnings.warn(
            f"The contrast {title!r} leaves out the runs {list(faults)}. {why}",
            FitWarning,
            stacklevel=2,
        )
    peak = np.mean([_peak(designs[i], weights[0]) for i in runs])
    return Hypothesis(rows.kind, weights, runs, float(peak))


def _peak(design: Design, weights: dict[str, float]) -> float:
    """The signal change that one unit of a contrast stands for in this run."""
    columns = design.interest | design.nuisance
    peaks = [design.peaks.get(name) or np.ptp(columns[name]) or 1 for name in weights]
    return float(np.average(peaks, weights=np.abs(list(weights.values()))))
