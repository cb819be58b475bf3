"""M/EEG recordings from arrays, data frames or MNE, and the whitening of their noise."""

from typing import Any, NamedTuple

import numpy as np

from vbjax.core.matrices import as_semidefinite, dense
from vbjax.core.validation import as_finite
from vbjax.errors import InputError, listing, require_extra

NULL = 1e-6
"""Below this eigenvalue of the noise's correlations, a direction has been projected out."""


class Recording(NamedTuple):
    """Sensors by times, sensors by sources, and the noise's covariance.

    From MNE there is also what a source estimate needs to know, and a function for the graph of
    the sources. Each place has `orientations` sources in a row.
    """

    data: np.ndarray
    leadfield: np.ndarray
    noise_cov: np.ndarray
    orientations: int = 1
    geometry: dict[str, Any] | None = None
    neighbours: Any = None


def as_recording(data: Any, leadfield: Any, noise_cov: Any) -> Recording:
    """Check that all three are of the same channels."""
    if any(_is_mne(value) for value in (data, leadfield, noise_cov)):
        return _from_mne(data, leadfield, noise_cov)
    Y, L = as_finite(data, "data"), as_finite(leadfield, "leadfield")
    if L.ndim != 2 or Y.ndim not in (1, 2) or len(Y) != len(L) or not Y.size or not L.any():
        raise InputError(
            f"data has shape {Y.shape} and leadfield {L.shape}. Give sensors by times, and the "
            "same sensors by sources, neither of them empty."
        )
    if noise_cov is None:
        gains = np.linalg.norm(L[L.any(1)], axis=1)
        if gains.max() > 1e4 * np.percentile(gains, 5):
            raise InputError(
                "The sensors differ in their units, so white noise would hide some of them. Give "
                "noise_cov, or at least each sensor's noise variance."
            )
    C = dense(
        as_semidefinite(np.ones(len(L)) if noise_cov is None else noise_cov, "noise_cov", len(L))
    )
    if (channels := _channels(data)) is not None:
        if (theirs := _channels(leadfield)) is not None:
            L = L[_rows(channels, theirs, "the lead field")]
        if (theirs := _channels(noise_cov)) is not None:
            C = C[np.ix_(*[_rows(channels, theirs, "noise_cov")] * 2)]
    return Recording(Y, L, C)


def whiten(noise_cov: np.ndarray) -> tuple[np.ndarray, float]:
    """W with W C Wᵀ = I and as many rows as C's rank, and the log of C's pseudo-determinant.

    The rank comes from the correlations, so that tesla and volts count alike. W is blind to C's
    null space, and so does to the lead field what was done to the data.
    """
    from scipy.sparse.csgraph import connected_components

    sd = np.sqrt(np.diagonal(noise_cov))
    if not sd.any():
        raise InputError("noise_cov is zero. Give the covariance of the sensors' noise.")
    sd = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(noise_cov / np.outer(sd, sd))
    kept = values > NULL
    white, null = (vectors[:, kept] / np.sqrt(values[kept])).T / sd, vectors[:, ~kept]
    log_det = np.log(values[kept]).sum() + 2 * np.log(sd).sum()
    # Rounding would mix the units, so each group of sensors that was projected is taken apart.
    removed = null @ null.T
    reach = np.sqrt(np.maximum(np.diagonal(removed), NULL))
    count, groups = connected_components(np.abs(removed) > 0.01 * np.outer(reach, reach))
    for sensors in (np.flatnonzero(groups == group) for group in range(count)):
        shares, directions = np.linalg.eigh(removed[np.ix_(sensors, sensors)])
        basis, triangle = np.linalg.qr(directions[:, shares > 0.5] / sd[sensors, None])
        white[:, sensors] -= white[:, sensors] @ basis @ basis.T
        log_det += 2 * np.log(np.abs(np.diagonal(triangle))).sum()
    return white, float(log_det)


def _from_mne(evoked: Any, forward: Any, cov: Any) -> Recording:
    mne = require_extra("mne", "mne")
    kinds = (evoked, mne.Evoked), (forward, mne.Forward), (cov, mne.Covariance)
    if not all(isinstance(value, kind) for value, kind in kinds):
        raise InputError("From MNE, give all three: an Evoked, a Forward and a Covariance.")
    bad = {*evoked.info["bads"], *forward["info"]["bads"], *cov["bads"]}
    sensing = mne.pick_types(evoked.info, meg=True, eeg=True, seeg=True, ecog=True, ref_meg=False)
    channels = [evoked.ch_names[i] for i in sensing if evoked.ch_names[i] not in bad]
    L = forward["sol"]["data"][_rows(channels, forward["sol"]["row_names"], "the lead field")]
    C = dense(cov.data)[np.ix_(*[_rows(channels, cov.ch_names, "noise_cov")] * 2)] / evoked.nave

    info = mne.create_info(channels, 1.0, evoked.get_channel_types(channels))
    probe = mne.EvokedArray(np.eye(len(channels)), info, verbose=False)
    projections = [mne.Projection(**{**p, "active": False}) for p in evoked.info["projs"]]
    projector = probe.add_proj(projections, verbose=False).apply_proj(verbose=False).data
    space = forward["src"]
    geometry = {
        "kind": space.kind,
        "vertices": [part["vertno"].tolist() for part in space],
        "tmin": float(evoked.times[0]),
        "tstep": 1 / float(evoked.info["sfreq"]),
        "subject": space[0].get("subject_his_id"),
    }
    return Recording(
        projector @ as_finite(evoked.get_data(channels), "data"),
        as_finite(L, "leadfield"),
        projector @ C @ projector.T,
        L.shape[1] // forward["nsource"],
        geometry,
        lambda: _neighbours(mne, forward),
    )


def _neighbours(mne: Any, forward: Any) -> Any:
    """The edges of a surface's mesh, or else those between the nearest points of a grid."""
    from scipy.spatial import KDTree

    if forward["src"].kind == "surface":
        return mne.spatial_src_adjacency(forward["src"], verbose=False)
    places = KDTree(forward["source_rr"])
    spacing = np.median(places.query(places.data, 2)[0][:, 1])
    return places.sparse_distance_matrix(places, 1.1 * spacing, output_type="coo_matrix")


def _is_mne(value: Any) -> bool:
    return any(kind.__module__.startswith("mne.") for kind in type(value).__mro__)


def _channels(table: Any) -> list[str] | None:
    """The names of a data frame's rows, if they have any."""
    names: list[Any] = list(table.index) if hasattr(table, "iloc") else [0]
    return names if all(isinstance(name, str) for name in names) else None


def _rows(wanted: list[str], there: list[str], what: str) -> list[int]:
    if not wanted or len(set(wanted)) < len(wanted):
        raise InputError("The data have no good channel, or one name twice. Check their channels.")
    if missing := [name for name in wanted if name not in there]:
        raise InputError(
            f"The channels {listing(missing)} are in the data but not in {what}. Drop them from "
            "the data, or make both from one recording."
        )
    return [there.index(name) for name in wanted]
