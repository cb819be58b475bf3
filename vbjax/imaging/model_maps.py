"""Maps of model probability, from the results of each model."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from vbjax.batch.options import BatchOptions
from vbjax.core.status import Status
from vbjax.errors import InputError, listing
from vbjax.files.folders import file_safe
from vbjax.imaging.output import ImageResults, Stored, common_region
from vbjax.imaging.subjects.cohort import check_coverage, check_distinct
from vbjax.imaging.subjects.identifiers import Subject, identify
from vbjax.selection.comparison import compare
from vbjax.selection.model_space import require_comparable
from vbjax.selection.random_effects import group_selection


def compare_results(
    models: Mapping[str, Sequence[str]], evidence: str, **options: Unpack[BatchOptions]
) -> ImageResults:
    """Compare models by "cvlme" or "free-energy". Each has a folder for each subject."""
    counts = {name: len(paths) for name, paths in models.items()}
    if len(counts) < 2 or not all(counts.values()):
        raise InputError(f"Give at least two models, each with as many folders, not {counts}.")
    subjects = _pair_subjects(models)
    for folders in subjects:
        _require_comparable(folders, evidence)

    def evidence_map(folder: Stored) -> str:
        adjusted = "adjusted_free_energy" if folder.find("adjusted_free_energy") else "free_energy"
        return "cvlme" if evidence == "cvlme" else adjusted

    if len(subjects) > 1:
        for of_model in zip(*subjects, strict=True):
            check_coverage(of_model, lambda folder: [evidence_map(folder)])
    region = common_region([folder for folders in subjects for folder in folders])

    def read(folder: Stored) -> np.ndarray:
        return folder.load(evidence_map(folder)).read(region.indices)[0]

    values = np.array([[read(folder) for folder in folders] for folders in subjects])
    named = {
        name: values[:, i].T.squeeze(1) if len(subjects) == 1 else values[:, i].T
        for i, name in enumerate(models)
    }
    if len(subjects) == 1:
        one, maps = compare(named), {}
        measures = {"probability": one.probability, "log_bayes_factor": one.log_bayes_factor}
    else:
        group = group_selection(named, **options)
        measures = {
            k: getattr(group, k) for k in ("frequency", "exceedance", "protected_exceedance")
        }
        maps = {"omnibus_risk": region.image(group.omnibus_risk)}
    measure, shares = next(iter(measures.items()))
    decided = np.isfinite(shares).all(1)
    best, status = (
        np.where(decided, shares.argmax(1) + 1, 0),
        np.where(decided, Status.CONVERGED, Status.NON_FINITE),
    )
    maps |= {"best_model": region.image(best, np.int16), "status": region.image(status, np.uint8)}
    for i, name in enumerate(models):
        maps |= {
            f"model-{file_safe(name)}_{kind}": region.image(v[:, i]) for kind, v in measures.items()
        }
    wins = [[i, name, int(np.sum(best == i))] for i, name in enumerate(models, 1)]

    def sections() -> list[Any]:
        from vbjax.imaging.report.figures import category_figure, map_figure
        from vbjax.imaging.report.page import Section

        winner = category_figure(region, np.where(decided, best - 1, np.nan), list(models))
        undecided = f"{region.nouns.capitalize()} without a verdict, where a fit failed"
        text = f"By {evidence}. {undecided}: {np.sum(~decided):,}."
        shown = {k: v for k, v in measures.items() if k in (measure, "protected_exceedance")}
        each = [
            map_figure(
                region, {f"{name}: {k}": v[:, i] for i, name in enumerate(models)}, vmin=0, vmax=1
            )
            for k, v in shown.items()
        ]
        methods = (
            "One subject, with equal prior probabilities."
            if len(subjects) == 1
            else f"Random effects over {len(subjects)} subjects (Rigoux et al. 2014)."
        )
        return [
            Section("Best model", text, [winner], [["number", "model", region.nouns], *wins]),
            Section("Each model", methods, each),
        ]

    notes = [f"Model {i}, {name}, is best at {count:,} {region.nouns}." for i, name, count in wins]
    return ImageResults(
        maps, {"models": list(models)}, notes, "Comparison of models", region, status, sections
    )


def _pair_subjects(models: Mapping[str, Sequence[str]]) -> list[list[Stored]]:
    """Each subject's folder for every model: by label, else by the data, else in order."""
    cohorts = {name: identify([Stored(path) for path in paths]) for name, paths in models.items()}
    counts = {name: len(cohort) for name, cohort in cohorts.items()}
    if max(counts.values()) == 1:
        return [[cohort[0].results for cohort in cohorts.values()]]
    for cohort in cohorts.values():
        check_distinct(cohort)
    for attribute in ("key", "data"):
        found = [{getattr(s, attribute): s.results for s in cohort} for cohort in cohorts.values()]
        distinct = [len(own) for own in found] == list(counts.values()) and None not in found[0]
        if distinct and all(own.keys() == found[0].keys() for own in found):
            return [[own[key] for own in found] for key in sorted(found[0])]
    _refuse_absent(cohorts)
    if len(set(counts.values())) > 1:
        raise InputError(f"Give at least two models, each with as many folders, not {counts}.")
    return [[subject.results for subject in row] for row in zip(*cohorts.values(), strict=True)]


def _refuse_absent(cohorts: Mapping[str, Sequence[Subject]]) -> None:
    """Where all folders have labels, refuse a model that lacks another's subject."""
    labels = {subject.key: subject.label for cohort in cohorts.values() for subject in cohort}
    if None in labels:
        return
    for model, cohort in cohorts.items():
        present = {subject.key for subject in cohort}
        if absent := [label for key, label in labels.items() if key not in present]:
            raise InputError(
                f"The model {model!r} has no folder for {listing(absent)}. Give every model the "
                "same subjects."
            )


def _require_comparable(folders: Sequence[Stored], evidence: str) -> None:
    """Refuse one subject's results unless their evidences are of the same thing."""
    first = folders[0]
    for folder in folders:
        record, pair = folder.record, f"{first.folder} and {folder.folder}"
        if "info" not in record:
            raise InputError(
                f"{folder.folder} holds no fit. Give results of vbjax glm or vbjax fit."
            )
        if record["info"]["data"] != first.record["info"]["data"]:
            raise InputError(
                f"{pair} come from different data. Fit both to the same runs, with the same mask, "
                "smoothing, scaling and censored scans."
            )
        if evidence == "cvlme" and not folder.find("cvlme"):
            why = record.get("no_cvlme") or "Only vbjax glm makes one; try --evidence free-energy."
            raise InputError(f"{folder.folder} has no cvLME. {why}")
        if evidence == "cvlme" and record["confounds"] != first.record["confounds"]:
            raise InputError(
                f"{pair} had different confounds projected out of their cvLME. Fit both with the "
                "same confounds and high-pass filter."
            )
    if evidence != "cvlme":
        require_comparable({str(folder.folder): folder.record["info"] for folder in folders})
