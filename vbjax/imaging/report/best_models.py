"""The sections of the report of `vbjax compare`."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Integer

from vbjax.imaging.io.geometry import Region
from vbjax.imaging.report.figures import ColourLimits, category_figure, map_figure
from vbjax.imaging.report.page import Section

SHOWN_MEASURES = ("probability", "frequency", "protected_exceedance")


def best_model_section(
    region: Region, models: Sequence[str], best: Integer[np.ndarray, " items"], evidence: str
) -> Section:
    """The section that shows where each model wins. `best` counts from 1, and is 0 for none."""
    decided = best > 0
    figure = category_figure(region, np.where(decided, best - 1, np.nan), models)
    table: list[list[object]] = [["number", "model", region.nouns]]
    for number, model in enumerate(models, 1):
        table.append([number, model, int(np.sum(best == number))])
    text = (
        f"By {evidence}. {region.nouns.capitalize()} without a verdict, where a fit failed: "
        f"{np.sum(~decided):,}."
    )
    return Section("Best model", text, [figure], table)


def each_model_section(
    region: Region,
    models: Sequence[str],
    measures: Mapping[str, Float[np.ndarray, "items models"]],
    subject_count: int,
) -> Section:
    """The section with each model's maps of the `SHOWN_MEASURES`, on a scale from 0 to 1."""
    figures = []
    for measure, values in measures.items():
        if measure in SHOWN_MEASURES:
            maps = {f"{model}: {measure}": values[:, i] for i, model in enumerate(models)}
            figures.append(map_figure(region, maps, dict.fromkeys(maps, ColourLimits(0, 1))))
    if subject_count == 1:
        text = "One subject, with equal prior probabilities."
    else:
        text = f"Random effects over {subject_count} subjects (Rigoux et al. 2014)."
    return Section("Each model", text, figures)
