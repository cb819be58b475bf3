"""Subjects' data for a DCM: scaled, freed of confounds, and stacked where their shapes agree."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from vbjax.core.validation import as_finite, as_float, refuse_bad_series
from vbjax.dynamics.integrate import Schedule
from vbjax.errors import InputError
from vbjax.linear.design import flat_basis
from vbjax.models.bold.balloon import CONFOUND_SD
from vbjax.models.bold.stimuli import is_events


class Confounds(NamedTuple):
    """A reflection that turns the span of k confounds onto the first k scans.

    Their weights have so wide a prior that dropping those scans integrates them out. The cost of
    a fit then does not grow with their number.
    """

    mirror: Any
    gain: Any

    def remove(self, series: Any) -> Any:
        """`series`, scans first, in an orthonormal basis of what the confounds leave."""
        return series[self.mirror.shape[1] :] - self.gain @ (self.mirror.T @ series)


class Subject(NamedTuple):
    """Scaled data, their `residual` after the confounds, and the evidence that those take."""

    y: np.ndarray
    scale: np.ndarray
    residual: np.ndarray
    schedule: Schedule
    confounds: Confounds
    basis: np.ndarray
    log_evidence: np.ndarray


def prepare(
    y: np.ndarray,
    u: np.ndarray,
    confounds: Any,
    schedule: Callable[[np.ndarray], Schedule],
    scale: bool,
    strict: bool,
) -> Subject:
    """One subject. Bad values are refused if `strict`; otherwise they make the data NaN."""
    X = as_float(np.ones(len(y)) if confounds is None else confounds, "confounds")
    if X.ndim not in (1, 2) or len(X) != len(y):
        raise InputError(f"confounds has shape {X.shape}. Give {len(y)} scans by columns.")
    try:
        as_finite(u, "inputs"), as_finite(X, "confounds"), as_finite(y, "y")
        for region, series in enumerate(y.T):
            refuse_bad_series(series, f"Region {region} of y")
    except InputError:
        if strict:
            raise
        y, u, X = np.full_like(y, np.nan), *(np.where(np.isfinite(a), a, 0) for a in (u, X))
    basis = flat_basis(X.reshape(len(y), -1))
    count = basis.columns.shape[1]
    if count >= len(y):
        raise InputError(f"The confounds leave nothing of {len(y)} scans. Give fewer.")
    y = y - y.mean(0) * scale
    factor = np.asarray(4 / np.maximum(np.ptp(y), 4) if scale else 1.0)

    left, _, right = np.linalg.svd(basis.columns[:count])
    mirror = basis.columns @ right.T @ left.T + np.eye(len(y), count)
    reflection = Confounds(mirror, mirror[count:] @ np.linalg.inv(mirror[:count]))
    volume = basis.log_volume - count * np.log(2 * np.pi * CONFOUND_SD**2) / 2
    y = y * factor
    return Subject(
        y, factor, reflection.remove(y), schedule(u), reflection, basis.columns, volume * y.shape[1]
    )


def each(Y: Any, inputs: Any, confounds: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Each subject's data, inputs and confounds, which may be shared."""
    if not _has_subjects(Y) or not len(Y):
        raise InputError("Y must be a list of subjects, or subjects by scans by regions.")
    columns = [Y]
    for name, given in (("inputs", inputs), ("confounds", confounds)):
        columns.append(given if _has_subjects(given) else [given] * len(Y))
        if len(columns[-1]) != len(Y):
            raise InputError(f"Y has {len(Y)} subjects, but {name} has {len(given)}.")
    return zip(*columns, strict=True)


def _has_subjects(given: Any) -> bool:
    if isinstance(given, list | tuple) and given:
        return is_events(given[0]) or np.ndim(given[0]) == 2
    return np.ndim(given) == 3


def alike(everyone: Sequence[Subject]) -> Iterator[tuple[list[int], Subject]]:
    """The numbers of the subjects who can share a compilation, and their stacked arrays."""
    groups: dict[Any, list[int]] = {}
    for number, subject in enumerate(everyone):
        groups.setdefault((subject.basis.shape, subject.schedule.jumps is None), []).append(number)
    for numbers in groups.values():
        members = [everyone[number] for number in numbers]
        yield (
            numbers,
            jax.tree.map(lambda *arrays: pad_and_join([a[None] for a in arrays], 0), *members),
        )


def pad_and_join(arrays: Sequence[Any], fill: float) -> np.ndarray:
    """Join along the first axis, after filling the second up to one length."""
    if len({array.shape[1:] for array in arrays}) > 1:
        longest = max(array.shape[1] for array in arrays)
        widths = [[(0, 0), (0, longest - a.shape[1]), *[(0, 0)] * (a.ndim - 2)] for a in arrays]
        arrays = [np.pad(a, w, constant_values=fill) for a, w in zip(arrays, widths, strict=True)]
    return np.concatenate(arrays)
