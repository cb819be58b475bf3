"""From what a user says of each run (events, confounds, timing) to its design."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vbjax.errors import FitWarning, InputError, listing
from vbjax.files.cells import near_twins
from vbjax.files.events import Condition, read_confounds, read_events
from vbjax.imaging.fmri import design as designs
from vbjax.imaging.fmri.all_runs import is_censor_file, share_censor, share_confounds, share_timing
from vbjax.imaging.fmri.design import Design
from vbjax.imaging.fmri.pairing import pair_with_runs, without_run
from vbjax.imaging.io.bold_run import Series

HRF, HIGH_PASS = "glover", 0.01


@dataclass(frozen=True)
class Experiment:
    """The arguments of `fit_fmri` that make the designs."""

    events: Any
    design: Any
    confounds: Any
    censor: Any
    confound_columns: Sequence[str]
    modulators: Sequence[str]
    condition_column: str | None
    tr: float | None
    hrf: str | None
    high_pass: float | None
    contrasts: Any = None

    def __post_init__(self) -> None:
        if (self.events is None) == (self.design is None):
            raise InputError("Give either events or a design.")
        if self.design is not None and (self.hrf or self.condition_column or self.modulators):
            raise InputError(
                "A ready design has no HRF, conditions or modulators. Drop those options."
            )
        if self.confound_columns and self.confounds is None:
            raise InputError(
                "There are confound columns but no confounds. Give the table, or drop them."
            )

    @property
    def response(self) -> str | None:
        """The HRF that is used."""
        return None if self.events is None else self.hrf or HRF

    @property
    def cut_off(self) -> float:
        """The high-pass filter that is used, in hertz."""
        return HIGH_PASS * (self.design is None) if self.high_pass is None else self.high_pass

    def designs(self, series: list[Series]) -> tuple[list[Design], list[str]]:
        """Each run's design, and notes on what was chosen."""
        notes: list[str] = []
        confounds, censor = self._confounds_and_censor()
        scans = [run.scans for run in series]
        shared = share_censor(censor or [], scans)
        if split := share_confounds(_items(confounds), scans):
            notes.append(f"The rows of {split[0].source} were split among the runs, in order.")
        runs = zip(
            series,
            self._events_for_each_run(series, notes),
            _for_each_run(self.design, series, "designs", notes),
            split or _for_each_run(confounds, series, "confounds", notes),
            shared or _for_each_run(censor, series, "lists of censored scans", notes),
            strict=True,
        )
        made = [self._design(notes, *run) for run in runs]
        for name in _listed(self.modulators):
            if not any(column.endswith(f"_x_{name}") for d in made for column in d.interest):
                raise InputError(f"The modulator {name!r} varies within no condition. Drop it.")
        _warn_of_twins_across_runs(made)
        return made, notes

    def _events_for_each_run(self, series: list[Series], notes: list[str]) -> list[Any]:
        shared, others = share_timing(_items(self.events), len(series))
        if not shared[0]:
            return _for_each_run(self.events, series, "events", notes, several=True)
        if not others:
            return shared
        own = _for_each_run(others, series, "events", notes, several=True)
        return [[*rows, *files] for rows, files in zip(shared, own, strict=True)]

    def _confounds_and_censor(self) -> tuple[Any, list[Any] | None]:
        """The confounds and what to censor. A censor file among the former goes to the latter."""
        one_list = isinstance(self.censor, list | tuple | np.ndarray) and all(
            isinstance(i, int | np.integer) for i in self.censor
        )
        censor = [self.censor] if one_list else _items(self.censor) or None
        tables: list[Any] = []
        censor_files: list[Any] = []
        for source in _items(self.confounds):
            (censor_files if is_censor_file(source) else tables).append(source)
        if not censor_files:
            return self.confounds, censor
        if censor:
            raise InputError(
                f"{censor_files[0]} among the confounds is a censor file, and there are censored "
                "scans besides. Join them in one file for --censor."
            )
        return tables or None, censor_files

    def _design(
        self, notes: list[str], run: Series, events: Any, design: Any, confounds: Any, censor: Any
    ) -> Design:
        if self.response or self.cut_off or self.tr is not None:
            tr, origin, start = run.timing(self.tr)
            times = start + tr * np.arange(run.scans)
            shift = f", first scan at {start:g} s" if start else ""
            notes.append(f"TR {tr:g} s from {origin}{shift}.")
        measured: dict[str, np.ndarray] = {}
        left_out = designs.read_censored([] if censor is None else censor, run.scans)
        if confounds is not None:
            measured = read_confounds(confounds, run.scans, _listed(self.confound_columns))
            notes.append(f"Confounds: {listing(measured)}.")
            left_out = _with_unsteady(left_out, designs.read_unsteady(confounds, measured), run)
        if self.response:
            conditions = self._conditions(events, notes)
            designs.check_timing(conditions, times, origin, run.name)
            interest, peaks = designs.responses(conditions, times, self.response)
            steady: dict[str, np.ndarray] = {}
            given = list(interest)
        else:
            interest, steady, given = designs.read_design(design, run.scans)
            peaks = {}
        # A name in a contrast means the design's column, so a confound of that name gives way.
        measured = {f"{k} (confound)" if k in steady else k: v for k, v in measured.items()}
        nuisance = [measured, steady]
        if self.cut_off:
            nuisance.append(designs.drifts(times, self.cut_off))
        return designs.make_design(interest, peaks, nuisance, left_out, given)

    def _conditions(self, sources: list[Any], notes: list[str]) -> dict[str, Condition]:
        conditions: dict[str, Condition] = {}
        stems = [_stem(source) for source in sources]
        shorter = [without_run(stem) for stem in stems]
        for source, stem, short in zip(sources, stems, shorter, strict=True):
            found = read_events(source, self.condition_column, _listed(self.modulators))
            # The label stays where it tells two files of one run apart, or a contrast spells it.
            keeps_label = shorter.count(short) > 1 or stem in _words(self.contrasts)
            if stem in found and short != stem and not keeps_label:
                found = {name.replace(stem, short, 1): own for name, own in found.items()}
                notes.append(f"{Path(source).name} is the condition {short!r}, without its run.")
            if twice := set(found) & set(conditions):
                raise InputError(
                    f"{listing(sorted(twice))} is in two events files of one run. Give one table "
                    "for each run, or name three-column files as NAME=FILE."
                )
            conditions |= found
        return conditions


def _warn_of_twins_across_runs(made: list[Design]) -> None:
    """Names that are nearly alike within a run were warned of when its events were read."""
    within = {name for design in made for name in near_twins(design.interest)}
    across = near_twins(name for design in made for name in design.interest)
    if set(across) - within:
        note = f"{listing(across)} count as different conditions. Spell them alike in every run."
        warnings.warn(note, FitWarning, stacklevel=2)


def _stem(source: Any) -> str:
    """The name that a file of one condition gives it. Empty for NAME=FILE and tables in memory."""
    is_file = isinstance(source, str | os.PathLike) and os.path.exists(source)
    return Path(source).name.partition(".")[0] if is_file else ""


def _words(contrasts: Any) -> str:
    """All the text in the contrasts, among which are the names of the conditions that they use."""
    if isinstance(contrasts, str):
        return contrasts
    if isinstance(contrasts, list | tuple):
        return " ".join(map(_words, contrasts))
    if hasattr(contrasts, "items"):
        return " ".join(f"{key} {_words(value)}" for key, value in contrasts.items())
    return ""


def _items(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _for_each_run(
    given: Any, series: list[Series], what: str, notes: list[str], several: bool = False
) -> list[Any]:
    """One item for each run, or a list for each if there may be `several`."""
    if given is None:
        return [None] * len(series)
    groups = pair_with_runs(_items(given), [run.name for run in series], what, notes, several)
    return groups if several else [group[0] for group in groups]


def _with_unsteady(censored: np.ndarray, unsteady: np.ndarray, run: Series) -> np.ndarray:
    """All the scans to leave out, with a warning of those that the user did not list."""
    if added := np.setdiff1d(unsteady, censored).tolist():
        warnings.warn(
            f"{run.name}: left out the scans {listing(added)}, counted from 0, which its confounds "
            "flag as non-steady-state.",
            FitWarning,
            stacklevel=2,
        )
    return np.union1d(censored, unsteady)


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
