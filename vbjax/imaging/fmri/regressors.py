"""Make the columns of a design that depend on time: the responses to events, and the drifts.

nilearn computes both. It is slow to import, so each function imports it when called.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vbjax.errors import FitWarning, InputError, unknown_name
from vbjax.files.conditions import Condition
from vbjax.imaging.fmri.design import Regressors, TaskColumns

HRFS = [
    f"{shape}{derivatives}"
    for shape in ("glover", "spm")
    for derivatives in ("", " + derivative", " + derivative + dispersion")
]
"""The models of the haemodynamic response, as nilearn spells them."""

_NILEARN_MIN_ONSET = -24
"""By default nilearn drops events that start more than this many seconds before the first scan."""


class ScanTimes(NamedTuple):
    """When a run's scans were taken.

    Attributes:
        seconds: The time of each scan.
        tr_origin: Where the TR came from: "--tr", "the sidecar" or "the header".
    """

    seconds: Float[np.ndarray, " scans"]
    tr_origin: str


def convolve_events(
    conditions: Mapping[str, Condition], times: Float[np.ndarray, " scans"], hrf: str
) -> TaskColumns:
    """Convolve each condition with the haemodynamic response, and with any of its derivatives.

    A condition whose events all come after the last scan gets no column.
    """
    from nilearn.glm.first_level import compute_regressor

    shape, *derivatives = (part.strip() for part in hrf.lower().split("+"))
    model = " + ".join([shape, *derivatives])
    if model not in HRFS:
        # The error quotes what was typed, and not the spelling that was looked up.
        raise unknown_name("HRF", hrf, HRFS)

    columns: Regressors = {}
    peaks: dict[str, float] = {}
    for name, condition in conditions.items():
        is_in_run = condition.onsets < times[-1]
        if not is_in_run.any():
            continue
        events = np.array(condition)[:, is_in_run]
        min_onset = min(_NILEARN_MIN_ONSET, condition.onsets.min() - times[0])
        responses, names = compute_regressor(events, model, times, name, min_onset=min_onset)
        columns |= dict(zip(names, responses.T, strict=True))
        peaks |= dict.fromkeys(names, _peak_response(condition, times, shape))
    return TaskColumns(columns, baseline={}, given_order=list(columns), peaks=peaks)


def _peak_response(condition: Condition, times: Float[np.ndarray, " scans"], shape: str) -> float:
    """Return the peak of the response to one event of height 1 and of the median duration."""
    from nilearn.glm.first_level import compute_regressor

    one_event = Condition(
        onsets=times[:1],
        durations=np.array([np.median(condition.durations)]),
        heights=np.ones(1),
    )
    response, _ = compute_regressor(np.array(one_event), shape, times)
    return float(response.max())


def check_timing(conditions: Mapping[str, Condition], times: ScanTimes, run_name: str) -> None:
    """Refuse events that cannot belong to a run of this length, and warn of doubtful ones."""
    if not conditions:
        raise InputError(
            f"The events of {run_name} hold no condition. Check the table and its columns."
        )
    last_onset = max(condition.onsets.max() for condition in conditions.values())
    seconds = times.seconds
    tr = seconds[1] - seconds[0]
    # The run ends one TR after its last scan starts.
    end = 2 * seconds[-1] - seconds[-2]
    facts = (
        f"{run_name}: the last event is at {last_onset:g} s, and with a TR of {tr:g} s from "
        f"{times.tr_origin} the run ends at {end:g} s."
    )
    # Onsets so late are likely to be in another unit, such as milliseconds.
    if last_onset > 20 * end:
        raise InputError(f"{facts} Give onsets in seconds, and check --tr.")
    # A TR that the user gave is trusted further than one from a file.
    if last_onset > 1.15 * end and times.tr_origin != "--tr":
        raise InputError(f"{facts} Give the true TR with --tr.")
    if last_onset > end:
        warnings.warn(f"{facts} Later events are left out.", FitWarning, stacklevel=2)
    elif last_onset < end / 3 and times.tr_origin == "the header":
        warnings.warn(f"{facts} If that is wrong, give --tr.", FitWarning, stacklevel=2)


def cosine_drifts(times: Float[np.ndarray, " scans"], high_pass: float) -> Regressors:
    """Return the cosines up to `high_pass` hertz, without a constant."""
    from nilearn.glm.first_level import make_first_level_design_matrix

    tr = times[1] - times[0]
    # Half a cycle for each scan is the Nyquist frequency. A period in seconds lies far above it.
    if not 0 < high_pass * tr < 0.5:
        raise InputError(
            f"The high-pass cut-off is in hertz, such as 0.01 for 100 s, not {high_pass}."
        )
    table = make_first_level_design_matrix(times, drift_model="cosine", high_pass=high_pass)
    return {name: table[name].to_numpy() for name in table if name != "constant"}
