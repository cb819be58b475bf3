"""`fit_sources`: M/EEG source reconstruction (Penny 2011; Friston et al. 2007, A4.40).

There are far more sources than sensors. So the weights of the covariance components are estimated
from the sensors' covariance, and the sources' posterior is then formed without its covariance.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.fingerprint import digest
from vbjax.core.matrices import whitener
from vbjax.core.records import record
from vbjax.core.status import Status
from vbjax.core.validation import as_finite, one_of
from vbjax.engine.options import Settings
from vbjax.errors import InputError, require_extra
from vbjax.linear.variance.problem import Weights
from vbjax.linear.variance.reml import estimate_component_weights, weight_fields
from vbjax.models.meeg.recording import as_recording, whiten
from vbjax.models.meeg.source_priors import SourceComponent, SourcePrior, as_source_components
from vbjax.results.builder import build_fit
from vbjax.results.covariance import NoCovariance
from vbjax.results.fit import Fit, warn_if_failed
from vbjax.results.info import FitInfo

if TYPE_CHECKING:
    import mne


@record
class SourceFit(Fit):
    """A `Fit` of `mean["sources"]`, sources by times, as `fit_sources` returns it.

    `noise["weights"]` holds the weight of the sensors' noise, and then that of each component of
    the prior. The fit has `sd`, but no `cov`.

    Attributes:
        noise_normalised: The mean over the SD that noise alone would give it (Dale et al. 2000).
            For sources of free orientation it is the length of the three, with one row for a place.

    Examples:
        >>> import numpy as np
        >>> import vbjax as vb
        >>> fit = vb.models.fit_sources([8.0, 4.0], np.eye(2), weights=[4, 4])
        >>> print(fit.mean["sources"].round(6), fit.noise_normalised.round(6))
        [4. 2.] [4. 2.]
    """

    noise_normalised: Float[np.ndarray, " places *times"]

    def source_estimate(
        self, what: str = "noise_normalised"
    ) -> "mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate":
        """Return one of the fit's maps as a source estimate of MNE.

        Args:
            what: "noise_normalised", "mean" or "sd".

        Returns:
            An estimate on a surface, in a volume or in both, as the forward model was. For sources
            of free orientation it holds the length of the three.

        Raises:
            InputError: If the map is unknown, or the fit was of arrays and not of MNE's objects.
        """
        maps = {
            "noise_normalised": self.noise_normalised,
            "mean": self.mean["sources"],
            "sd": self.sd["sources"],
        }
        values = np.array(maps[one_of(what, maps, "map")])
        geometry = self.info["geometry"]
        if geometry is None:
            raise InputError("Arrays do not say where the sources lie. Fit MNE's objects.")
        mne = require_extra("mne", "mne")

        places = len(self.noise_normalised)
        has_free_orientation = len(values) > places
        if has_free_orientation:
            values = np.linalg.norm(values.reshape(places, 3, -1), axis=1)
        classes = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
        estimate_class = classes.get(geometry["kind"], mne.VolSourceEstimate)
        return estimate_class(
            values,
            vertices=[np.array(part, int) for part in geometry["vertices"]],
            tmin=geometry["tmin"],
            tstep=geometry["tstep"],
            subject=geometry["subject"],
        )


class _SourcePosterior(NamedTuple):
    """The posterior of the sources, which is the same at all times but for its mean.

    Attributes:
        gain: The matrix that maps whitened data to the posterior mean.
        variance: The posterior variance of each source.
    """

    gain: Float[np.ndarray, "sources sensors"]
    variance: Float[np.ndarray, " sources"]


def fit_sources(
    data: "ArrayLike | mne.Evoked",
    leadfield: "ArrayLike | mne.Forward",
    *,
    prior: "SourcePrior | Sequence[SourcePrior]" = "iid",
    noise_cov: "ArrayLike | mne.Covariance | None" = None,
    faces: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> SourceFit:
    """Invert y = Lw + ε at each time, with cov(ε) = λ₀C and cov(w) = Σ λᵢQᵢ.

    Only matrices of sensors by sensors are inverted.

    Args:
        data: Sensors by times, or an `mne.Evoked`. Data frames name the channels in their index.
        leadfield: L, sensors by sources, or an `mne.Forward`.
        prior: The Qᵢ: "iid" for the minimum norm, "coh" for smooth sources, a diagonal, a sparse or
            dense matrix, or a list of these.
        noise_cov: C, or its diagonal, or an `mne.Covariance`. Its rank may be deficient. The
            default is the identity.
        faces: For "coh", the mesh's triangles. A Forward has its own.
        weights: λ₀ and each λᵢ. By default ReML finds them from the sensors' second moment.

    Returns:
        The posterior of the sources w, the weights and the log evidence.

    Raises:
        InputError: If the shapes or channels disagree, a prior is no covariance, or the sensors
            differ in their units and `noise_cov` is not given.

    References:
        Penny (2011), and Friston et al. (2007), A4.40.

    Examples:
        >>> import numpy as np
        >>> import vbjax as vb
        >>> fit = vb.models.fit_sources([[8.0], [4.0]], np.eye(2), weights=[1, 3])
        >>> fit.mean["sources"].round(8)
        array([[6.],
               [3.]])
    """
    recording = as_recording(data, leadfield, noise_cov)
    components = as_source_components(prior, faces, recording)
    whitening, noise_log_det = whiten(recording.noise_cov)
    Y = whitening @ recording.data.reshape(len(recording.data), -1)
    L = whitening @ recording.leadfield
    noise_rank, times = Y.shape

    sensor_components = _sensor_components(L, components)
    if weights is None:
        found = estimate_component_weights(Y, sensor_components, Settings())
    else:
        found = _given_weights(weights, Y, sensor_components)
    posterior = _source_posterior(L, components, sensor_components, found.values)
    mean = posterior.gain @ Y
    normalised = _noise_normalised(mean, posterior.gain, found.values[0], recording.orientations)
    # Rounding can take the variance of a well-determined source below zero.
    sd = np.sqrt(np.maximum(posterior.variance, 0))

    info = FitInfo(
        method="em" if weights is None else "given weights",
        parameters=["sources"],
        blocks=[["sources"]],
        point=["noise"] if weights is None else [],
        data=digest(recording.data, np.array(noise_rank)),
        design=digest(sensor_components),
        flat_prior=False,
        geometry=recording.geometry,
    )
    # Data of one time may lack the axis of times, and then the maps lack it too.
    map_shape = (-1, *recording.data.shape[1:])
    fit = build_fit(
        SourceFit,
        info,
        mean={"sources": mean.reshape(map_shape)},
        sd={"sources": np.broadcast_to(sd[:, None], mean.shape).reshape(map_shape)},
        covariance=NoCovariance(reason="The covariance of all sources is never formed. Use sd."),
        noise_normalised=normalised.reshape(map_shape),
        # The log Jacobian of the whitening makes the evidence that of the data as they were given.
        **weight_fields(found, -times * noise_log_det / 2),
    )
    return warn_if_failed(fit)


def _sensor_components(
    L: Float[np.ndarray, "sensors sources"], components: Sequence[SourceComponent]
) -> Float[np.ndarray, "weights sensors sensors"]:
    """Return the components of the whitened sensors' covariance: I for the noise, then L Qᵢ Lᵀ."""
    of_sources = [L @ Q.multiply(L.T) for Q in components]
    stack = np.array([np.eye(len(L)), *of_sources])
    # Rounding leaves the products slightly asymmetric.
    return (stack + stack.swapaxes(1, 2)) / 2


def _sensor_whitener(
    weights: Float[np.ndarray, " weights"],
    sensor_components: Float[np.ndarray, "weights sensors sensors"],
) -> tuple[Float[np.ndarray, "sensors sensors"], float]:
    """Return W with WᵀW = V⁻¹, and ln|V|, for the sensors' covariance V under these weights."""
    return whitener(np.tensordot(weights, sensor_components, axes=1), "The sensors' covariance")


def _given_weights(
    given: object,
    Y: Float[np.ndarray, "sensors times"],
    sensor_components: Float[np.ndarray, "weights sensors sensors"],
) -> Weights:
    """Check the user's weights, and return them with the exact log evidence under them."""
    count = len(sensor_components)
    weights = as_finite(given, "weights")
    if weights.shape != (count,) or weights[0] <= 0 or (weights < 0).any():
        raise InputError(
            f"weights is {weights.tolist()}. Give {count}: the noise's, above zero, then one "
            "of zero or more for each component."
        )
    W, log_det = _sensor_whitener(weights, sensor_components)
    _, times = Y.shape
    log_evidence = -(np.sum((W @ Y) ** 2) + times * log_det + Y.size * np.log(2 * np.pi)) / 2
    return Weights(
        values=weights.copy(),
        cov=np.zeros((count, count)),
        free_energy=log_evidence,
        adjusted_free_energy=log_evidence,
        status=Status.CONVERGED,
        iterations=0,
    )


def _source_posterior(
    L: Float[np.ndarray, "sensors sources"],
    components: Sequence[SourceComponent],
    sensor_components: Float[np.ndarray, "weights sensors sensors"],
    weights: Float[np.ndarray, " weights"],
) -> _SourcePosterior:
    """Return the gain Q Lᵀ V⁻¹ and the diagonal of Q - Q Lᵀ V⁻¹ L Q, where Q = Σ λᵢQᵢ."""
    W, _ = _sensor_whitener(weights, sensor_components)
    _, *source_weights = weights
    prior_variance = np.zeros(L.shape[1])
    cov_with_sensors = np.zeros(L.T.shape)
    for weight, Q in zip(source_weights, components, strict=True):
        prior_variance += weight * Q.diagonal
        cov_with_sensors += weight * Q.multiply(L.T)
    # The sensors are independent once W has whitened them, so each explains its own square.
    cov_with_white = cov_with_sensors @ W.T
    explained = np.sum(cov_with_white**2, axis=1)
    return _SourcePosterior(gain=cov_with_white @ W, variance=prior_variance - explained)


def _noise_normalised(
    mean: Float[np.ndarray, "sources times"],
    gain: Float[np.ndarray, "sources sensors"],
    noise_weight: float,
    orientations: int,
) -> Float[np.ndarray, "places times"]:
    """Divide each place's estimate by the SD that noise alone would give it (Dale et al. 2000)."""
    # Where ReML finds no noise, C as it was given still sets the map's unit.
    if noise_weight == 0:
        noise_weight = 1.0
    gain_squares = np.sum(gain**2, axis=1).reshape(-1, orientations)
    noise_variance = noise_weight * gain_squares.sum(axis=1, keepdims=True)

    amplitude = mean
    if orientations > 1:
        _, times = mean.shape
        amplitude = np.linalg.norm(mean.reshape(-1, orientations, times), axis=1)
    # A place without gain, such as one that the prior rules out, has an estimate of zero.
    return amplitude / np.sqrt(np.where(noise_variance > 0, noise_variance, 1))
