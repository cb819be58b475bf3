"""A group's mixed-effects maps, from each subject's results."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from vbjax.batch.options import JobOptions
from vbjax.core.status import is_usable
from vbjax.errors import InputError, unknown_name
from vbjax.files.folders import file_safe
from vbjax.imaging.fmri.inference import combine, contrast_stem, map_name, with_empirical_prior
from vbjax.imaging.io.maps import usable_only
from vbjax.imaging.output import ImageResults, Stored, common_region
from vbjax.imaging.subjects.cohort import check_coverage, check_distinct, check_weights
from vbjax.imaging.subjects.covariates import read_covariates
from vbjax.imaging.subjects.identifiers import identify
from vbjax.linear.contrasts.estimate import as_weights
from vbjax.linear.variance.mixed_effects import fit_mixed


def fit_group(
    paths: Sequence[str],
    contrast: str,
    covariates: str | None,
    threshold: float | None,
    **options: Unpack[JobOptions],
) -> ImageResults:
    """Test the group's mean of one t contrast, and the effect of each covariate on it."""
    folders, stem = [Stored(path) for path in paths], contrast_stem(contrast)
    subjects = identify(folders)
    check_distinct(subjects)
    for folder in folders:
        known = folder.record.get("contrasts", {})
        if contrast not in known:
            raise InputError(f"{folder.folder}: {unknown_name('contrast', contrast, known)}")
        if known[contrast]["kind"] != "t":
            raise InputError(
                f"{contrast!r} is an F contrast in {folder.folder}. Give a t contrast."
            )
        if folder.record["in_percent"] != folders[0].record["in_percent"]:
            raise InputError(
                f"Only one of {folders[0].folder} and {folder.folder} is scaled. Scale both alike."
            )
    check_weights(subjects, contrast)
    columns, matching = ({}, "") if covariates is None else read_covariates(covariates, subjects)
    X, names = np.column_stack([np.ones(len(folders)), *columns.values()]), ["the mean", *columns]
    if len(folders) <= X.shape[1]:
        raise InputError(
            f"{len(folders)} subjects are too few for {X.shape[1]} columns. Give more."
        )
    for name in names:
        as_weights({name: 1}, X, names)

    needed = [map_name(stem, stat) for stat in ("effect", "variance")]
    check_coverage(folders, lambda _: needed)
    region = common_region(folders)
    effects, variances = (
        np.column_stack([folder.load(name).read(region.indices)[0] for folder in folders])
        for name in needed
    )
    fit = fit_mixed(effects, variances, X, **options)
    usable, peak = (
        is_usable(fit.status),
        np.mean([f.record["contrasts"][contrast]["peak"] for f in folders]),
    )
    maps = {
        "between_subject_variance": region.image(usable_only(fit.between, usable)),
        "status": region.image(fit.status, np.uint8),
    }
    findings = {}
    for i, name in enumerate(names):
        found = combine(
            "t", [(fit.beta[:, i, None], fit.cov[:, i, i, None, None], float(fit.dof))], usable
        )
        findings[name] = with_empirical_prior(found, None if i else threshold, peak)
        maps |= findings[name].maps(f"{stem}_covariate-{file_safe(name)}" if i else stem, region)

    def sections() -> list[Any]:
        from vbjax.imaging.fmri.contrast_report import contrast_section
        from vbjax.imaging.report.figures import map_figure
        from vbjax.imaging.report.page import Section, status_section

        between = map_figure(region, {"between-subject variance": usable_only(fit.between, usable)})
        methods = (
            f"The effects of {len(folders)} subjects were weighted by their own variance plus a "
            f"between-subject variance, estimated at each {region.noun} by ReML with vbjax "
            "(Friston et al. 2007). Tests follow Knapp and Hartung (2003). Covariates were "
            "centred."
        )
        return [
            *(
                contrast_section(
                    f"{contrast}: {name}", finding, region, folders[0].record["in_percent"]
                )
                for name, finding in findings.items()
            ),
            Section("Between subjects", "Where it is zero, the status is BOUNDARY.", [between]),
            status_section(region, fit.status),
            Section("Methods", methods),
        ]

    shared = f"{len(region.indices):,} {region.nouns}"
    notes = [f"{len(folders)} subjects, and {shared} within all their masks."]
    if matching:
        notes.append(matching)
    return ImageResults(
        maps,
        {"columns": names},
        notes,
        f"Group analysis of {contrast}",
        region,
        fit.status,
        sections,
    )
