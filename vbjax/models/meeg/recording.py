"""M/EEG recordings from arrays, data frames or MNE, and the whitening of their noise."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from vbjax.core.matrices import as_semidefinite, dense
from vbjax.core.types import Json
from vbjax.core.validation import as_finite
from vbjax.errors import InputError, listing, require_extra

if TYPE_CHECKING:
    import mne
    from scipy.sparse import sparray

NULL_EIGENVALUE = 1e-6
"""Below this eigenvalue of the noise's correlations, a direction has been projected out."""

_MOST_GAIN_RATIO = 1e4
"""Sensors whose lead fields differ by more than this factor are taken to differ in their units."""

_LEAST_COUPLING = 0.01
"""Sensors that correlate by more than this in the null space were projected together."""


class Recording(NamedTuple):
    """The data, the lead field and the noise of the same channels, in the same order.

    Attributes:
        data: Sensors by times, or the sensors at one time.
        leadfield: Sensors by sources.
        noise_cov: The covariance of the sensors' noise.
        orientations: The number of sources at each place. They follow each other in `leadfield`.
        geometry: From MNE, what a source estimate needs to know.
        neighbours: From MNE, a function that gives the graph of the places. Only the prior "coh"
            needs that graph, so it is not made beforehand.
    """

    data: Float[np.ndarray, " sensors *times"]
    leadfield: Float[np.ndarray, "sensors sources"]
    noise_cov: Float[np.ndarray, "sensors sensors"]
    orientations: int = 1
    geometry: dict[str, Json] | None = None
    neighbours: Callable[[], "sparray"] | None = None


def as_recording(data: object, leadfield: object, noise_cov: object) -> Recording:
    """Check that all three are of the same channels, and put named ones in the data's order."""
    if any(_is_mne(value) for value in (data, leadfield, noise_cov)):
        return _from_mne(data, leadfield, noise_cov)

    Y = as_finite(data, "data")
    L = as_finite(leadfield, "leadfield")
    shapes_agree = L.ndim == 2 and Y.ndim in (1, 2) and len(Y) == len(L)
    if not shapes_agree or not Y.size or not L.any():
        raise InputError(
            f"data has shape {Y.shape} and leadfield {L.shape}. Give sensors by times, and the "
            "same sensors by sources, neither of them empty."
        )
    if noise_cov is None:
        _refuse_mixed_units(L)
        noise_cov = np.ones(len(L))
    C = dense(as_semidefinite(noise_cov, "noise_cov", len(L)))

    channels = _channel_names(data)
    if channels is not None:
        leadfield_channels = _channel_names(leadfield)
        if leadfield_channels is not None:
            L = L[_rows(channels, leadfield_channels, "the lead field")]
        noise_channels = _channel_names(noise_cov)
        if noise_channels is not None:
            rows = _rows(channels, noise_channels, "noise_cov")
            C = C[np.ix_(rows, rows)]
    return Recording(data=Y, leadfield=L, noise_cov=C)


def _refuse_mixed_units(L: Float[np.ndarray, "sensors sources"]) -> None:
    """Raise if the sensors' gains differ too much for one noise level to suit them all."""
    is_live = L.any(axis=1)
    gains = np.linalg.norm(L[is_live], axis=1)
    if gains.max() > _MOST_GAIN_RATIO * np.percentile(gains, 5):
        raise InputError(
            "The sensors differ in their units, so white noise would hide some of them. Give "
            "noise_cov, or at least each sensor's noise variance."
        )


def _channel_names(table: Any) -> list[str] | None:
    """Return the names of a data frame's rows, or None for anything without such names."""
    # Lists have an `index` too, so pandas is known by its `iloc`.
    if not hasattr(table, "iloc"):
        return None
    names = list(table.index)
    return names if all(isinstance(name, str) for name in names) else None


def _rows(channels: Sequence[str], available: Sequence[str], owner: str) -> list[int]:
    """Return where each of the data's `channels` is among those that `owner` has."""
    if not channels or len(set(channels)) < len(channels):
        raise InputError("The data have no good channel, or one name twice. Check their channels.")
    missing = [name for name in channels if name not in available]
    if missing:
        raise InputError(
            f"The channels {listing(missing)} are in the data but not in {owner}. Drop them from "
            "the data, or make both from one recording."
        )
    return [available.index(name) for name in channels]


def whiten(
    noise_cov: Float[np.ndarray, "sensors sensors"],
) -> tuple[Float[np.ndarray, "rank sensors"], float]:
    """Return W with W C Wᵀ = I and as many rows as C's rank, and ln of C's pseudo-determinant.

    The rank comes from the correlations, so that tesla and volts count alike. W maps C's null space
    to zero, so whatever was projected out of the data is projected out of the lead field too.
    """
    sd = np.sqrt(np.diagonal(noise_cov))
    if not sd.any():
        raise InputError("noise_cov is zero. Give the covariance of the sensors' noise.")
    sd = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(noise_cov / np.outer(sd, sd))
    kept = values > NULL_EIGENVALUE
    W = (vectors[:, kept] / np.sqrt(values[kept])).T / sd
    log_det = np.log(values[kept]).sum() + 2 * np.log(sd).sum()

    # So far W ignores the null space of the correlations. That of C is the same divided by the SDs.
    # Rounding would mix the units there, so each group of sensors is treated on its own.
    null_vectors = vectors[:, ~kept]
    null_projector = null_vectors @ null_vectors.T
    for sensors in _projected_together(null_projector):
        shares, directions = np.linalg.eigh(null_projector[np.ix_(sensors, sensors)])
        # The eigenvalues of a projector are 0 or 1.
        null_directions = directions[:, shares > 0.5] / sd[sensors, None]
        basis, triangle = np.linalg.qr(null_directions)
        W[:, sensors] -= W[:, sensors] @ basis @ basis.T
        log_det += 2 * np.log(np.abs(np.diagonal(triangle))).sum()
    return W, float(log_det)


def _projected_together(
    null_projector: Float[np.ndarray, "sensors sensors"],
) -> list[Int[np.ndarray, " _"]]:
    """Return the groups of sensors that the projector couples, such as all those of the EEG."""
    from scipy.sparse.csgraph import connected_components

    lengths = np.sqrt(np.maximum(np.diagonal(null_projector), NULL_EIGENVALUE))
    is_coupled = np.abs(null_projector) > _LEAST_COUPLING * np.outer(lengths, lengths)
    count, group_of_sensor = connected_components(is_coupled)
    return [np.flatnonzero(group_of_sensor == group) for group in range(count)]


def _is_mne(value: object) -> bool:
    """Tell whether `value` is of a class of MNE, or of a subclass, without importing MNE."""
    return any(base.__module__.startswith("mne.") for base in type(value).__mro__)


def _from_mne(evoked: Any, forward: Any, cov: Any) -> Recording:
    """Return the good channels of an Evoked, a Forward and a Covariance, after projections."""
    mne = require_extra("mne", "mne")
    if not (
        isinstance(evoked, mne.Evoked)
        and isinstance(forward, mne.Forward)
        and isinstance(cov, mne.Covariance)
    ):
        raise InputError("From MNE, give all three: an Evoked, a Forward and a Covariance.")
    bad = {*evoked.info["bads"], *forward["info"]["bads"], *cov["bads"]}
    sensing = mne.pick_types(evoked.info, meg=True, eeg=True, seeg=True, ecog=True, ref_meg=False)
    channels = [evoked.ch_names[i] for i in sensing if evoked.ch_names[i] not in bad]

    solution = forward["sol"]
    L = solution["data"][_rows(channels, solution["row_names"], "the lead field")]
    rows = _rows(channels, cov.ch_names, "noise_cov")
    # The covariance is that of one trial, and the data are the average of `nave` trials.
    C = dense(cov.data)[np.ix_(rows, rows)] / evoked.nave
    # The lead field needs no projection here, since `whiten` gives it that of the noise.
    projector = _projector(evoked, channels)
    return Recording(
        data=projector @ as_finite(evoked.get_data(channels), "data"),
        leadfield=as_finite(L, "leadfield"),
        noise_cov=projector @ C @ projector.T,
        orientations=L.shape[1] // forward["nsource"],
        geometry=_geometry(evoked, forward),
        neighbours=partial(_neighbours, forward),
    )


def _projector(evoked: "mne.Evoked", channels: list[str]) -> Float[np.ndarray, "sensors sensors"]:
    """Return the matrix of the recording's projections, by letting MNE project the identity."""
    mne = require_extra("mne", "mne")
    info = mne.create_info(channels, sfreq=1.0, ch_types=evoked.get_channel_types(channels))
    identity = mne.EvokedArray(np.eye(len(channels)), info, verbose=False)
    # MNE would take an active projection for one that has been applied already.
    inactive = [mne.Projection(**{**one, "active": False}) for one in evoked.info["projs"]]
    return identity.add_proj(inactive, verbose=False).apply_proj(verbose=False).data


def _geometry(evoked: "mne.Evoked", forward: "mne.Forward") -> dict[str, Json]:
    """Return the places and times of the sources, as plain values that a saved fit can hold."""
    space = forward["src"]
    return {
        "kind": space.kind,
        "vertices": [part["vertno"].tolist() for part in space],
        "tmin": float(evoked.times[0]),
        "tstep": 1 / float(evoked.info["sfreq"]),
        "subject": space[0].get("subject_his_id"),
    }


def _neighbours(forward: "mne.Forward") -> "sparray":
    """Return the edges of a surface's mesh, or else those between the nearest points of a grid."""
    from scipy.spatial import KDTree

    if forward["src"].kind == "surface":
        return require_extra("mne", "mne").spatial_src_adjacency(forward["src"], verbose=False)
    places = KDTree(forward["source_rr"])
    # The nearest point to each is itself, so its neighbour is the second nearest.
    distances, _ = places.query(places.data, k=2)
    spacing = np.median(distances[:, 1])
    # The margin allows for rounding, and stays short of the grid's diagonals.
    return places.sparse_distance_matrix(places, 1.1 * spacing, output_type="coo_matrix")
