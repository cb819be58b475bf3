"""`fit_sources`: M/EEG source reconstruction (Penny 2011; Friston et al. 2007, A4.40)."""

from typing import Any

import numpy as np

from vbjax.core.fingerprint import digest
from vbjax.core.matrices import whitener
from vbjax.core.records import record
from vbjax.core.status import Status
from vbjax.core.validation import as_finite
from vbjax.engine.options import Settings
from vbjax.errors import InputError, require_extra, unknown_name
from vbjax.linear.variance.problem import Weights
from vbjax.linear.variance.reml import shared_fields, weigh
from vbjax.models.meeg.recording import as_recording, whiten
from vbjax.models.meeg.source_priors import as_source_components
from vbjax.results.covariance import NoCovariance
from vbjax.results.fit import Fit, make_info, warn_if_failed


@record
class SourceFit(Fit):
    """A `Fit` of `mean["sources"]`, sources by times. `noise["weights"]` starts with the noise's.

    Attributes:
        noise_normalised: The mean over the SD that noise alone would give it (Dale et al. 2000).
            For sources of free orientation it is the length of the three, one row for a place.
    """

    noise_normalised: np.ndarray

    def source_estimate(self, what: str = "noise_normalised") -> Any:
        """For a fit of MNE's objects, an MNE estimate of "noise_normalised", "mean" or "sd"."""
        maps = {"noise_normalised": self.noise_normalised, "mean": self.mean["sources"]}
        maps["sd"] = self.sd["sources"]
        if what not in maps:
            raise unknown_name("map", what, maps)
        if (geometry := self.info["geometry"]) is None:
            raise InputError("Arrays do not say where the sources lie. Fit MNE's objects.")
        mne, values = require_extra("mne", "mne"), np.array(maps[what])
        if len(values) > len(self.noise_normalised):
            values = np.linalg.norm(values.reshape(len(self.noise_normalised), 3, -1), axis=1)
        kinds = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
        return kinds.get(geometry["kind"], mne.VolSourceEstimate)(
            values,
            [np.array(part, int) for part in geometry["vertices"]],
            *(geometry[key] for key in ("tmin", "tstep", "subject")),
        )


def fit_sources(
    data: Any,
    leadfield: Any,
    *,
    prior: Any = "iid",
    noise_cov: Any = None,
    faces: Any = None,
    weights: Any = None,
) -> SourceFit:
    """Invert y = Lw + ε at each time, with cov(ε) = λ₀C and cov(w) = Σ λᵢQᵢ.

    Only matrices of sensors by sensors are inverted.

    Args:
        data: Sensors by times, or an `mne.Evoked`. Data frames name the channels in their index.
        leadfield: Sensors by sources, or an `mne.Forward`.
        prior: "iid" for the minimum norm, "coh" for smooth sources, a diagonal, a sparse or dense
            matrix, or a list of these.
        noise_cov: C, or its diagonal, or an `mne.Covariance`. Its rank may be deficient.
        faces: For "coh", the mesh's triangles. A Forward has its own.
        weights: λ₀ and each λᵢ. By default ReML finds them from the sensors' second moment.

    Examples:
        >>> fit_sources([[8.0], [4.0]], np.eye(2), weights=[1, 3]).mean["sources"].round(8)
        array([[6.],
               [3.]])
    """
    recording = as_recording(data, leadfield, noise_cov)
    components = as_source_components(prior, faces, recording)
    white, log_det = whiten(recording.noise_cov)
    Y, L = white @ recording.data.reshape(white.shape[1], -1), white @ recording.leadfield
    seen = np.array([np.eye(len(L)), *(L @ Q.times(L.T) for Q in components)])
    seen = (seen + seen.swapaxes(1, 2)) / 2
    found = weigh(Y, seen, Settings()) if weights is None else _given(weights, Y, seen)

    values = found.values
    root, _ = whitener(np.tensordot(values, seen, 1), "The sensors' covariance")
    pairs = list(zip(values[1:], components, strict=True))
    shared: Any = sum(weight * Q.times(L.T) for weight, Q in pairs) @ root.T
    variance = sum(weight * Q.diagonal for weight, Q in pairs) - np.sum(shared**2, 1)
    gain = shared @ root
    mean, by_place = gain @ Y, (-1, recording.orientations, Y.shape[1])

    # Where ReML finds no noise, C as it was given still sets the map's unit.
    of_noise = (values[0] or 1) * np.sum(gain**2, 1).reshape(by_place[:2]).sum(1, keepdims=True)
    size = mean if recording.orientations == 1 else np.linalg.norm(mean.reshape(by_place), axis=1)
    shape = (-1, *recording.data.shape[1:])
    mean, normalised = mean.reshape(shape), size / np.sqrt(np.where(of_noise > 0, of_noise, 1))
    sd = np.sqrt(np.maximum(variance, 0)).reshape(-1, *[1] * (mean.ndim - 1))
    fit = SourceFit(
        mean={"sources": mean},
        sd={"sources": np.broadcast_to(sd, mean.shape)},
        noise_normalised=normalised.reshape(shape),
        info=make_info(
            method="em" if weights is None else "given weights",
            parameters=["sources"],
            blocks=[["sources"]],
            point=["noise"] * (weights is None),
            data=digest(recording.data, np.array(len(Y))),
            design=digest(seen),
            flat_prior=False,
            geometry=recording.geometry,
        ),
        _covariance=NoCovariance(reason="The covariance of all sources is never formed. Use sd."),
        **shared_fields(found, -Y.shape[1] * log_det / 2),
    )
    return warn_if_failed(fit)


def _given(weights: Any, Y: np.ndarray, seen: np.ndarray) -> Weights:
    """The exact log evidence under the user's weights."""
    values = as_finite(weights, "weights")
    if values.shape != (len(seen),) or values[0] <= 0 or (values < 0).any():
        raise InputError(
            f"weights is {values.tolist()}. Give {len(seen)}: the noise's, above zero, then one "
            "of zero or more for each component."
        )
    root, log_det = whitener(np.tensordot(values, seen, 1), "The sensors' covariance")
    F = -(np.sum((root @ Y) ** 2) + Y.shape[1] * log_det + Y.size * np.log(2 * np.pi)) / 2
    return Weights(values.copy(), np.zeros((len(seen),) * 2), F, F, Status.CONVERGED, 0)
