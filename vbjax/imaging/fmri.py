"""`fit_fmri`: from BOLD runs and events to maps."""

import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from vbjax.batch.chunks import BatchOptions, check_options
from vbjax.engine.fingerprint import digest
from vbjax.engine.status import is_usable
from vbjax.errors import InputError, listing
from vbjax.files.events import Condition, read_confounds, read_events
from vbjax.imaging import designs
from vbjax.imaging.designs import Design, Hypothesis
from vbjax.imaging.inference import Finding, combine, contrast_stem, with_empirical_prior
from vbjax.imaging.maps import noise_maps, usable_only
from vbjax.imaging.preparation import Run, Scans, prepare
from vbjax.imaging.results import ImageResults
from vbjax.imaging.series import Series, as_runs
from vbjax.linear.crossvalidation import cv_log_evidence
from vbjax.linear.glm import fit_glm
from vbjax.linear.glm_result import GlmFit

HRF, HIGH_PASS = "glover", 0.01


def fit_fmri(
    bold: Any,
    events: Any = None,
    *,
    contrasts: Mapping[str, Any],
    design: Any = None,
    confounds: Any = None,
    confound_columns: Sequence[str] = (),
    censor: Any = None,
    tr: float | None = None,
    mask: Any = None,
    condition_column: str | None = None,
    modulators: Sequence[str] = (),
    hrf: str | None = None,
    high_pass: float | None = None,
    smoothing: float | None = None,
    scale: bool = True,
    noise: Any = "ar1",
    method: str = "reml",
    pooled: bool = False,
    threshold: float | None = None,
    **options: Unpack[BatchOptions],
) -> ImageResults:
    """Fit a GLM to one subject's runs, each with its own noise, and combine them by precision.

    Images are paths or nibabel images, and tables are paths or data frames. For several runs,
    `bold`, `events`, `design`, `confounds` and `censor` are lists. The other arguments are the
    flags of `vbjax glm`, and `contrasts` maps a name to what `GlmFit.contrast` takes.
    """
    given = {name: _described(value) for name, value in locals().items()}
    check_options(options)
    series = as_runs(bold)
    series[0].read_ahead()
    if (events is None) == (design is None):
        raise InputError("Give either events or a design.")
    if design is not None and (hrf or condition_column or modulators):
        raise InputError("A ready design has no HRF, conditions or modulators. Drop those options.")
    if confound_columns and confounds is None:
        raise InputError(
            "There are confound columns but no confounds. Give the table, or drop them."
        )
    if not 0 <= (smoothing or 0) < np.inf or not np.isfinite(threshold or 0):
        raise InputError(
            "Smoothing is zero or more millimetres, and the threshold a finite number."
        )
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise InputError("Give at least one contrast, by name: {'faces': 'face - house'}.")

    high_pass = (HIGH_PASS if design is None else 0.0) if high_pass is None else high_pass
    if isinstance(censor, list | tuple | np.ndarray) and all(
        isinstance(i, int | np.integer) for i in censor
    ):
        censor = [censor]
    tables = zip(
        _for_each_run(events, series, "events", several=True),
        _for_each_run(design, series, "designs"),
        _for_each_run(confounds, series, "confounds"),
        _for_each_run(censor, series, "lists of censored scans"),
        strict=True,
    )
    made, notes = [], []
    for one, (own_events, own_design, own_confounds, own_censor) in zip(
        series, tables, strict=True
    ):
        nuisance = (
            [read_confounds(own_confounds, one.scans, _listed(confound_columns))]
            if confounds is not None
            else []
        )
        if design is None or high_pass or tr is not None:
            seconds, origin, start = one.timing(tr)
            times = start + seconds * np.arange(one.scans)
            notes.append(
                f"TR {seconds:g} s from {origin}"
                + f", first scan at {start:g} s" * bool(start)
                + "."
            )
        if design is None:
            conditions = _conditions(own_events, condition_column, _listed(modulators))
            designs.check_timing(conditions, times, origin, one.name)
            interest, peaks = designs.responses(conditions, times, hrf or HRF)
        else:
            (interest, steady), peaks = designs.read_design(own_design, one.scans), {}
            nuisance.append(steady)
        nuisance += [designs.drifts(times, high_pass)] if high_pass else []
        left_out = designs.read_censored([] if own_censor is None else own_censor, one.scans)
        made.append(designs.make_design(interest, peaks, nuisance, left_out))
        notes += [f"Confounds: {listing(nuisance[0])}."] if confounds is not None else []
    for name in _listed(modulators):
        if not any(column.endswith(f"_x_{name}") for d in made for column in d.interest):
            raise InputError(f"The modulator {name!r} varies within no condition. Drop it.")
    hypotheses = {
        name: designs.make_hypothesis(name, value, made) for name, value in contrasts.items()
    }
    stems = {name: contrast_stem(name) for name in hypotheses}

    model = {"noise": noise, "method": method, "pooled": pooled}
    warming = threading.Thread(target=_warm_up, args=(made[0], hypotheses, model))
    if not pooled:
        warming.start()
    region, runs = prepare(series, [d.censored for d in made], mask, smoothing, scale)
    evidence, why_not = _cross_validate(runs, made, options)
    if not pooled:
        warming.join()
    fits = [
        fit_glm(Scans([run]), d.matrix, **model, **options)
        for run, d in zip(runs, made, strict=True)
    ]
    status = np.max([fit.status for fit in fits], axis=0)
    findings = {
        name: _test(h, fits, is_usable(status), threshold) for name, h in hypotheses.items()
    }

    maps = {
        k: v
        for name, finding in findings.items()
        for k, v in finding.maps(stems[name], region).items()
    }
    maps |= noise_maps(fits, region) | {"status": region.image(status, np.uint8)}
    totals = {
        k: sum(getattr(fit, k) for fit in fits) for k in ("free_energy", "adjusted_free_energy")
    }
    for name, values in (totals | ({} if evidence is None else {"cvlme": evidence})).items():
        maps[name] = region.image(usable_only(np.asarray(values), is_usable(status)), np.float64)
    notes += [f"The automatic mask has {len(region.indices):,} voxels."] * (mask is None)
    notes += [f"There is no cvLME map. {why_not}"] if why_not else []
    record = {
        "command": "glm",
        "arguments": given,
        "info": dict(
            fits[0].info,
            data=digest(region.indices, *(fit.info["data"] for fit in fits)),
            design=digest(*(fit.info["design"] for fit in fits)),
        ),
        "confounds": digest(*(np.array(list(d.nuisance.values())).round(9) for d in made)),
        "columns": [d.names for d in made],
        "contrasts": {
            name: {"kind": h.kind, "weights": h.weights, "peak": h.peak}
            for name, h in hypotheses.items()
        },
        "no_cvlme": why_not,
        "in_percent": runs[0].in_percent,
    }
    settings = {
        "hrf": None if design is not None else hrf or HRF,
        "high_pass": high_pass,
        "smoothing": smoothing,
    }

    def sections() -> list[Any]:
        from vbjax.imaging.fmri_report import fmri_sections

        return fmri_sections(region, runs, made, fits, status, hypotheses, findings, settings)

    title = f"GLM of {os.path.basename(series[0].name)}" + f" and {len(series) - 1} more" * (
        len(series) > 1
    )
    return ImageResults(maps, record, list(dict.fromkeys(notes)), title, region, status, sections)


def _test(
    hypothesis: Hypothesis, fits: list[GlmFit], usable: np.ndarray, percent: float | None
) -> Finding:
    estimates = [
        (fits[i].mean["beta"] @ w.T, *fits[i]._covariance.of(w)) for i, w in hypothesis.runs.items()
    ]
    threshold = None if percent is None else percent / hypothesis.peak
    return with_empirical_prior(combine(hypothesis.kind, estimates, usable), threshold)


def _warm_up(design: Design, hypotheses: dict[str, Hypothesis], model: dict[str, Any]) -> None:
    """Compile on a stand-in voxel while the images are read. Any fault shows in the real fit."""
    try:
        fit = fit_glm(np.cos(np.arange(len(design.matrix)) ** 2.0)[:, None], design.matrix, **model)
        for hypothesis in hypotheses.values():
            if 0 in hypothesis.runs:
                fit._covariance.of(hypothesis.runs[0])
    except (InputError, RuntimeError):
        pass


def _cross_validate(
    runs: list[Run], made: list[Design], options: BatchOptions
) -> tuple[Any, str | None]:
    """cvLME with a fold for each run, or each half of a single run; or why there is none."""
    names = list(dict.fromkeys(name for d in made for name in d.interest))
    sizes, width = [len(run.image.raw) for run in runs], max(len(d.nuisance) for d in made)
    X = np.vstack(
        [
            np.column_stack([d.interest.get(k, np.zeros(n)) for k in names])
            for d, n in zip(made, sizes, strict=True)
        ]
    )
    padded = [
        [*d.nuisance.values(), *np.zeros((width - len(d.nuisance), n))]
        for d, n in zip(made, sizes, strict=True)
    ]
    confounds = np.vstack(
        [np.reshape(columns, (width, n)).T for columns, n in zip(padded, sizes, strict=True)]
    )
    folds = np.repeat(np.arange(1, len(runs) + 1), sizes) if len(runs) > 1 else 2
    import pandas as pd

    try:
        return cv_log_evidence(
            Scans(runs), pd.DataFrame(X, columns=names), folds=folds, confounds=confounds, **options
        ), None
    except InputError as error:
        return None, str(error)


def _conditions(
    sources: list[Any], column: str | None, modulators: list[str]
) -> dict[str, Condition]:
    conditions: dict[str, Condition] = {}
    for source in sources:
        found = read_events(source, column, modulators)
        if twice := set(found) & set(conditions):
            raise InputError(
                f"{listing(sorted(twice))} is in two events files of one run. Give one table for "
                "each run, or name three-column files as NAME=FILE."
            )
        conditions |= found
    return conditions


def _for_each_run(given: Any, series: list[Series], what: str, several: bool = False) -> list[Any]:
    """One item for each run. If there may be `several`, they come run by run, as many for each."""
    if given is None:
        return [None] * len(series)
    items = list(given) if isinstance(given, list | tuple) else [given]
    each, rest = divmod(len(items), len(series))
    if rest or not each or (each > 1 and not several):
        raise InputError(
            f"There are {len(series)} runs but {len(items)} {what}. Give one for each, in order."
        )
    return [items[i : i + each] for i in range(0, len(items), each)] if several else items


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _described(value: Any) -> Any:
    """An argument as JSON can hold it."""
    if isinstance(value, Mapping):
        return {str(key): _described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, Series):
        return value.name
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int | float | None):
        return value
    return os.fspath(value) if _is_path(value) else f"a {type(value).__name__} in memory"
