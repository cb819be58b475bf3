"""`fit_fmri`: from BOLD runs and events to maps."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from vbjax.batch.options import BatchOptions, JobOptions, check_options, for_part, only
from vbjax.core.fingerprint import digest
from vbjax.core.status import is_usable
from vbjax.errors import InputError
from vbjax.imaging.fmri.design import Design, Hypothesis, make_hypothesis
from vbjax.imaging.fmri.experiment import Experiment
from vbjax.imaging.fmri.inference import Finding, combine, contrast_stem, with_empirical_prior
from vbjax.imaging.fmri.preparation import Run, Scans, prepare
from vbjax.imaging.fmri.weights import describe
from vbjax.imaging.io.bold_run import Series, as_runs
from vbjax.imaging.io.geometry import Region
from vbjax.imaging.io.maps import noise_maps, usable_only
from vbjax.imaging.output import ImageResults, records_warnings
from vbjax.linear.conjugate.cv_evidence import cv_log_evidence
from vbjax.linear.contrasts.estimate import has_names
from vbjax.linear.glm.fit import fit_glm
from vbjax.linear.glm.result import GlmFit


@records_warnings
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
    **options: Unpack[JobOptions],
) -> ImageResults:
    """Fit a GLM to one subject's runs, each with its own noise, and combine them by precision.

    Images are paths or nibabel images, and tables are paths or data frames. For several runs,
    `bold`, `events`, `design`, `confounds` and `censor` are lists. The other arguments are the
    flags of `vbjax glm`, and `contrasts` maps a name to what `GlmFit.contrast` takes.
    """
    given = {name: _described(value) for name, value in locals().items()}
    check_options(options, JobOptions)
    series = as_runs(bold)
    series[0].read_ahead()
    if not 0 <= (smoothing or 0) < np.inf or not np.isfinite(threshold or 0):
        raise InputError(
            "Smoothing is zero or more millimetres, and the threshold a finite number."
        )
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise InputError("Give at least one contrast, by name: {'faces': 'face - house'}.")
    tables = events, design, confounds, censor, confound_columns, modulators, condition_column
    experiment = Experiment(*tables, tr, hrf, high_pass, contrasts)
    made, notes = experiment.designs(series)
    hypotheses = {name: make_hypothesis(name, value, made) for name, value in contrasts.items()}
    stems = {name: contrast_stem(name) for name in hypotheses}
    for name, hypothesis in hypotheses.items():
        typed = contrasts[name]
        if not has_names(typed) or (isinstance(typed, str) and not any(map(str.isalpha, typed))):
            notes.append(f"The contrast {name!r} is {describe(hypothesis.weights)}.")

    region, runs = prepare(series, [d.censored for d in made], mask, smoothing, scale)
    model: Any = {"noise": noise, "method": method, "pooled": pooled}
    fits = [
        fit_glm(Scans([run]), d.matrix, **model, **for_part(options, f"run-{i}"))
        for i, (run, d) in enumerate(zip(runs, made, strict=True), 1)
    ]
    evidence, why_not = _cross_validate(runs, made, only(options, BatchOptions))
    status = np.max([fit.status for fit in fits], axis=0)
    findings = {k: _test(h, fits, is_usable(status), threshold) for k, h in hypotheses.items()}

    maps = _model_maps(fits, evidence, status, region)
    for name, finding in findings.items():
        maps |= finding.maps(stems[name], region)
    notes += [f"The automatic mask has {len(region.indices):,} {region.nouns}."] * (mask is None)
    notes += [f"There is no cvLME map. {why_not}"] if why_not else []
    record = {"command": "glm", "arguments": given} | _record(fits, made, hypotheses, region)
    record |= {"no_cvlme": why_not, "in_percent": runs[0].in_percent}

    def sections() -> list[Any]:
        from vbjax.imaging.fmri.report import fmri_sections

        steps = {
            "hrf": experiment.response,
            "high_pass": experiment.cut_off,
            "smoothing": smoothing,
        }
        return fmri_sections(region, runs, made, fits, status, hypotheses, findings, steps)

    more = f" and {len(series) - 1} more" if series[1:] else ""
    title = f"GLM of {os.path.basename(series[0].name)}{more}"
    return ImageResults(maps, record, list(dict.fromkeys(notes)), title, region, status, sections)


def _model_maps(
    fits: list[GlmFit], evidence: Any, status: np.ndarray, region: Region
) -> dict[str, Any]:
    """The maps that belong to no contrast."""
    names = "free_energy", "adjusted_free_energy"
    totals = {name: np.sum([getattr(fit, name) for fit in fits], axis=0) for name in names}
    totals |= {} if evidence is None else {"cvlme": evidence}
    usable = is_usable(status)
    maps = {k: region.image(usable_only(v, usable), np.float64) for k, v in totals.items()}
    return maps | noise_maps(fits, region) | {"status": region.image(status, np.uint8)}


def _record(
    fits: list[GlmFit], made: list[Design], hypotheses: dict[str, Hypothesis], region: Region
) -> dict[str, Any]:
    """What `vbjax group` and `vbjax compare` need to know."""
    data, design = ([fit.info[key] for fit in fits] for key in ("data", "design"))
    return {
        "info": dict(fits[0].info, data=digest(region.indices, *data), design=digest(*design)),
        "confounds": digest(*(np.array(list(d.nuisance.values())).round(9) for d in made)),
        "columns": [d.names for d in made],
        "contrasts": {
            name: {"kind": h.kind, "weights": h.weights, "peak": h.peak}
            for name, h in hypotheses.items()
        },
    }


def _test(
    hypothesis: Hypothesis, fits: list[GlmFit], usable: np.ndarray, percent: float | None
) -> Finding:
    estimates = [
        (fits[i].mean["beta"] @ w.T, *fits[i]._covariance.of(w)) for i, w in hypothesis.runs.items()
    ]
    return with_empirical_prior(
        combine(hypothesis.kind, estimates, usable), percent, hypothesis.peak
    )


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
    return (
        os.fspath(value)
        if isinstance(value, str | os.PathLike)
        else f"a {type(value).__name__} in memory"
    )
