"""`fit_group`, which makes a group's mixed-effects maps from each subject's results."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
from jaxtyping import Float

from vbjax.batch.options import JobOptions
from vbjax.core.status import is_usable
from vbjax.errors import InputError, unknown_name
from vbjax.files.folders import file_safe
from vbjax.imaging.fmri.inference import (
    Estimate,
    Finding,
    combine_estimates,
    contrast_stem,
    map_name,
    with_empirical_prior,
)
from vbjax.imaging.io.geometry import Region
from vbjax.imaging.io.maps import usable_only
from vbjax.imaging.output import ImageResults
from vbjax.imaging.results_folder import ResultsFolder, common_region
from vbjax.imaging.subjects.cohort import check_coverage, check_distinct, check_weights
from vbjax.imaging.subjects.covariates import Covariates, read_covariates
from vbjax.imaging.subjects.identifiers import identify
from vbjax.linear.contrasts.weights import as_weights
from vbjax.linear.variance.mixed_effects import MixedEffects, fit_mixed

if TYPE_CHECKING:
    from vbjax.imaging.report.page import Section

_MEAN = "the mean"
"""The name of the design's constant, whose effect is the group's mean."""


def fit_group(
    paths: Sequence[str],
    contrast: str,
    covariates: str | None,
    threshold: float | None,
    **options: Unpack[JobOptions],
) -> ImageResults:
    """Test the group's mean of one t contrast, and the effect of each covariate on it.

    Args:
        paths: Each subject's folder of results from `fit_fmri`.
        contrast: The name of a t contrast that every folder has.
        covariates: The path of a table of participants, if there are covariates.
        threshold: The signal change that the mean's posterior probability is of. The default is one
            prior SD.
        **options: Where and how the fits run, as in `vbjax.fit_batch`.
    """
    folders = [ResultsFolder(path) for path in paths]
    stem = contrast_stem(contrast)
    subjects = identify(folders)
    check_distinct(subjects)
    _check_records(folders, contrast)
    check_weights(subjects, contrast)
    table = Covariates({}, "") if covariates is None else read_covariates(covariates, subjects)
    names = [_MEAN, *table.columns]
    X = np.column_stack([np.ones(len(folders)), *table.columns.values()])
    _check_design(X, names)

    effect_map = map_name(stem, "effect")
    variance_map = map_name(stem, "variance")
    check_coverage(folders, lambda _: [effect_map, variance_map])
    region = common_region(folders)
    effects = _read_maps(folders, effect_map, region)
    variances = _read_maps(folders, variance_map, region)
    fit = fit_mixed(effects, variances, X, **options)

    peak = float(np.mean([folder.record["contrasts"][contrast]["peak"] for folder in folders]))
    findings = {_MEAN: _test_column(fit, 0, threshold, peak)}
    maps = {
        "between_subject_variance": region.image(_between_subject_variance(fit)),
        "status": region.image(fit.status, np.uint8),
        **findings[_MEAN].maps(stem, region),
    }
    for column, name in enumerate(table.columns, 1):
        # A slope is in the unit of its covariate too, so the user's threshold does not suit it.
        findings[name] = _test_column(fit, column, None, peak)
        maps |= findings[name].maps(f"{stem}_covariate-{file_safe(name)}", region)

    extent = f"{len(region.indices):,} {region.nouns}"
    notes = [f"{len(folders)} subjects, and {extent} within all their masks."]
    if table.note:
        notes.append(table.note)

    def sections() -> "list[Section]":
        return _group_sections(folders, contrast, region, fit, findings)

    title = f"Group analysis of {contrast}"
    return ImageResults(maps, {"columns": names}, notes, title, region, fit.status, sections)


def _check_records(folders: Sequence[ResultsFolder], contrast: str) -> None:
    """Refuse folders unless all have a t contrast of this name, and are scaled alike."""
    first = folders[0]
    for folder in folders:
        known = folder.record.get("contrasts", {})
        if contrast not in known:
            raise InputError(f"{folder.folder}: {unknown_name('contrast', contrast, known)}")
        if known[contrast]["kind"] != "t":
            raise InputError(
                f"{contrast!r} is an F contrast in {folder.folder}. Give a t contrast."
            )
        if folder.record["in_percent"] != first.record["in_percent"]:
            raise InputError(
                f"Only one of {first.folder} and {folder.folder} is scaled. Scale both alike."
            )


def _check_design(X: Float[np.ndarray, "subjects columns"], names: Sequence[str]) -> None:
    """Refuse a design that leaves no degree of freedom, or cannot estimate each of its columns."""
    subjects, columns = X.shape
    if subjects <= columns:
        raise InputError(f"{subjects} subjects are too few for {columns} columns. Give more.")
    for name in names:
        # This is called only for its error, which names the columns that depend on one another.
        as_weights({name: 1}, X, names)


def _read_maps(
    folders: Sequence[ResultsFolder], name: str, region: Region
) -> Float[np.ndarray, "voxels subjects"]:
    """Read every subject's map of this name, within the region."""
    return np.column_stack([folder.load(name).read(region.indices)[0] for folder in folders])


def _test_column(fit: MixedEffects, column: int, threshold: float | None, peak: float) -> Finding:
    """Test the coefficient of one column of the group's design."""
    estimate = Estimate(
        effect=fit.beta[:, column, None],
        cov=fit.cov[:, column, column, None, None],
        dof=float(fit.dof),
    )
    contrast = combine_estimates("t", [estimate], is_usable(fit.status))
    return with_empirical_prior(contrast, threshold, peak)


def _between_subject_variance(fit: MixedEffects) -> Float[np.ndarray, " voxels"]:
    """Return the variance between subjects, with NaN where the fit failed."""
    return usable_only(fit.between, is_usable(fit.status))


def _group_sections(
    folders: Sequence[ResultsFolder],
    contrast: str,
    region: Region,
    fit: MixedEffects,
    findings: Mapping[str, Finding],
) -> "list[Section]":
    """Return the sections of the report. Matplotlib is imported only when one is written."""
    from vbjax.imaging.fmri.contrast_report import contrast_section
    from vbjax.imaging.report.figures import map_figure
    from vbjax.imaging.report.page import Section, status_section

    in_percent = folders[0].record["in_percent"]
    contrast_sections = [
        contrast_section(f"{contrast}: {name}", finding, region, in_percent)
        for name, finding in findings.items()
    ]
    between = map_figure(region, {"between-subject variance": _between_subject_variance(fit)})
    methods = (
        f"The effects of {len(folders)} subjects were weighted by their own variance plus a "
        f"between-subject variance, estimated at each {region.noun} by ReML with vbjax "
        "(Friston et al. 2007). Tests follow Knapp and Hartung (2003). Covariates were centred."
    )
    return [
        *contrast_sections,
        Section("Between subjects", "Where it is zero, the status is BOUNDARY.", [between]),
        status_section(region, fit.status),
        Section("Methods", methods),
    ]
