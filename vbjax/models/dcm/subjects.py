"""Subjects' data for a DCM: scaled, freed of confounds, and stacked where their shapes agree."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from vbjax.core.types import AnyArray, ArrayT, Shape
from vbjax.core.validation import as_finite, as_float, refuse_bad_series
from vbjax.dynamics.integrate import Schedule
from vbjax.errors import InputError
from vbjax.linear.design import flat_basis
from vbjax.models.bold.balloon import CONFOUND_SD
from vbjax.models.bold.stimuli import is_events

LARGEST_RANGE = 4
"""Data are shrunk until their range is at most this, as in SPM."""


# A checkpoint knows these arrays by their paths, which hold the names of the fields.
class Confounds(NamedTuple):
    """A reflection that turns the span of k confounds onto the first k scans.

    The confounds' weights have so wide a prior that dropping those scans integrates them out. The
    cost of a fit then does not grow with their number.

    Attributes:
        mirror: The k directions that the reflection reverses.
        gain: How much of a series' product with `mirror` it takes from each of the later scans.
    """

    mirror: Float[AnyArray, "*batch scans k"]
    gain: Float[AnyArray, "*batch left k"]

    def remove(self, series: Float[ArrayT, "scans regions"]) -> Float[AnyArray, "left regions"]:
        """Return `series` in an orthonormal basis of what the confounds leave."""
        k = self.mirror.shape[1]
        return series[k:] - self.gain @ (self.mirror.T @ series)


class GivenSubject(NamedTuple):
    """One subject's arguments as the user gave them, before they are checked."""

    y: object
    inputs: object
    confounds: object


class Subject(NamedTuple):
    """One subject who is ready to be fitted, or several who are stacked on a first axis.

    Attributes:
        y: The data, after any centring and scaling.
        scale: The factor by which they were multiplied.
        residual: What the confounds leave of `y`. The model is fitted to this.
        schedule: The integrator's way through the inputs.
        confounds: The reflection that made `residual`, and that the prediction must pass too.
        basis: An orthonormal basis of the confounds.
        log_evidence: The part of the log evidence that belongs to the dropped scans.
    """

    y: Float[np.ndarray, "*batch scans regions"]
    scale: Float[np.ndarray, "*batch"]
    residual: Float[np.ndarray, "*batch left regions"]
    schedule: Schedule
    confounds: Confounds
    basis: Float[np.ndarray, "*batch scans k"]
    log_evidence: Float[np.ndarray, "*batch"]


def prepare(
    y: Float[np.ndarray, "scans regions"],
    u: Float[np.ndarray, "bins inputs"],
    confounds: object,
    make_schedule: Callable[[np.ndarray], Schedule],
    *,
    scale: bool,
    refuse_bad_values: bool,
) -> Subject:
    """Scale one subject's data, and take the confounds out of them.

    Bad values that are not refused make all the data NaN, so that a batch gives the subject a
    status and goes on.
    """
    scans, regions = y.shape
    X = as_float(np.ones(scans) if confounds is None else confounds, "confounds")
    if X.ndim not in (1, 2) or len(X) != scans:
        raise InputError(f"confounds has shape {X.shape}. Give {scans} scans by columns.")
    try:
        _require_good_values(y, u, X)
    except InputError:
        if refuse_bad_values:
            raise
        y = np.full_like(y, np.nan)
        # The schedule and the basis are still made, and they need finite numbers.
        u = np.where(np.isfinite(u), u, 0)
        X = np.where(np.isfinite(X), X, 0)

    basis = flat_basis(X.reshape(scans, -1))
    rank = basis.columns.shape[1]
    if rank >= scans:
        raise InputError(f"The confounds leave nothing of {scans} scans. Give fewer.")

    factor = np.asarray(1.0)
    if scale:
        y = y - y.mean(axis=0)
        factor = np.asarray(LARGEST_RANGE / np.maximum(np.ptp(y), LARGEST_RANGE))
    y = y * factor

    reflection = _reflection(basis.columns)
    # The prior of the confounds' weights is so wide that its density at zero holds for all of them.
    log_evidence_per_region = basis.log_volume - rank * np.log(2 * np.pi * CONFOUND_SD**2) / 2
    return Subject(
        y=y,
        scale=factor,
        residual=np.asarray(reflection.remove(y)),
        schedule=make_schedule(u),
        confounds=reflection,
        basis=basis.columns,
        log_evidence=log_evidence_per_region * regions,
    )


def _require_good_values(
    y: Float[np.ndarray, "scans regions"],
    u: Float[np.ndarray, "bins inputs"],
    confounds: Float[np.ndarray, "scans ..."],
) -> None:
    """Raise if anything is not finite, or if a region's series is constant."""
    as_finite(u, "inputs")
    as_finite(confounds, "confounds")
    as_finite(y, "y")
    for region, series in enumerate(y.T):
        refuse_bad_series(series, f"Region {region} of y")


def _reflection(basis: Float[np.ndarray, "scans k"]) -> Confounds:
    """Return the block Householder reflection that turns an orthonormal basis onto the first scans.

    The basis is first rotated within its span, so that its top k rows are symmetric and positive
    semi-definite. The top of the mirror then has eigenvalues from 1 to 2, and is safe to invert.
    """
    scans, k = basis.shape
    left, _, right = np.linalg.svd(basis[:k])
    mirror = basis @ right.T @ left.T + np.eye(scans, k)
    return Confounds(mirror=mirror, gain=mirror[k:] @ np.linalg.inv(mirror[:k]))


def split_by_subject(Y: Any, inputs: object, confounds: object) -> list[GivenSubject]:
    """Return each subject's arguments. All subjects may share the `inputs` or the `confounds`."""
    if not _has_subjects(Y) or not len(Y):
        raise InputError("Y must be a list of subjects, or subjects by scans by regions.")
    each_inputs = _for_each_subject(inputs, "inputs", len(Y))
    each_confounds = _for_each_subject(confounds, "confounds", len(Y))
    return list(map(GivenSubject, Y, each_inputs, each_confounds))


def _for_each_subject(given: Any, name: str, count: int) -> Sequence[object]:
    """Return an argument for each of `count` subjects, by repeating one that they share."""
    if not _has_subjects(given):
        return [given] * count
    if len(given) != count:
        raise InputError(f"Y has {count} subjects, but {name} has {len(given)}.")
    return given


def _has_subjects(given: Any) -> bool:
    """Tell whether `given` holds a matrix, or events, for each subject."""
    # Runs may differ in length, so NumPy cannot be asked for the shape of a whole list.
    if isinstance(given, list | tuple) and given:
        return is_events(given[0]) or np.ndim(given[0]) == 2
    return np.ndim(given) == 3


def stack_alike(everyone: Sequence[Subject]) -> Iterator[tuple[list[int], Subject]]:
    """Yield each group of subjects who can share a compilation: their numbers, and their stack."""
    groups: dict[tuple[Shape, bool], list[int]] = {}
    for number, subject in enumerate(everyone):
        has_jumps = subject.schedule.jumps is not None
        groups.setdefault((subject.basis.shape, has_jumps), []).append(number)

    def stack(*arrays: np.ndarray) -> np.ndarray:
        # Only the schedules differ in length. No sample is taken from what pads them.
        return pad_and_join([array[None] for array in arrays], fill=0)

    for numbers in groups.values():
        members = [everyone[number] for number in numbers]
        yield numbers, jax.tree.map(stack, *members)


def pad_and_join(
    arrays: Sequence[Shaped[np.ndarray, "..."]], fill: float
) -> Shaped[np.ndarray, "..."]:
    """Join arrays along their first axis, after filling their second axes up to one length."""
    if len({array.shape[1:] for array in arrays}) == 1:
        return np.concatenate(arrays)
    longest = max(array.shape[1] for array in arrays)
    padded = []
    for array in arrays:
        widths = [(0, 0)] * array.ndim
        widths[1] = (0, longest - array.shape[1])
        padded.append(np.pad(array, widths, constant_values=fill))
    return np.concatenate(padded)
