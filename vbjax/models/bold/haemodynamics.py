"""`Haemodynamics`: the balloon model of one region (Friston 2002).

This is the module to copy for a ready model that holds its own inputs. It has a forward function,
default priors, and a subclass of `Model` that checks the user's arguments and joins the two.
"""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core import runtime
from vbjax.core.arrays import is_tracer
from vbjax.core.types import AnyArray, DataTree, Params
from vbjax.core.validation import as_finite, one_of
from vbjax.dynamics.integrate import Method, Schedule, integrate, make_method, make_schedule
from vbjax.errors import FitWarning, InputError
from vbjax.files.conditions import Condition
from vbjax.models.bold import balloon, stimuli
from vbjax.models.bold.stimuli import BINS_PER_SCAN, InputsLike
from vbjax.models.names import as_names, numbered
from vbjax.models.parameters import override, require_names
from vbjax.nonlinear.data import Request
from vbjax.nonlinear.inversion import Inversion
from vbjax.nonlinear.model import LocalModel
from vbjax.nonlinear.predictive import predict
from vbjax.nonlinear.result import ModelFit
from vbjax.priors.base import AnyPrior
from vbjax.priors.coordinates import Coordinates
from vbjax.priors.log_normal import LogNormal
from vbjax.priors.normal import Normal

RESPONSE_BIN = 0.1
"""The time between the samples of a `Response`, in seconds."""

RESPONSE_SECONDS = 32
"""How long a `Response` goes on after the end of its event."""


class Response(NamedTuple):
    """The BOLD response to one event, as `Haemodynamics.response` returns it.

    For a batch of fits, all but `times` have the items on their first axis.

    Attributes:
        times: The time since the onset of the event, in seconds.
        mean: The signal change at these times, in percent.
        sd: Its posterior standard deviation.
        lower: The lower end of its credible band.
        upper: The upper end of that band.

    Examples:
        >>> import numpy as np
        >>> import vbjax as vb
        >>> times = np.array([0.0, 5.0, 10.0, 15.0])
        >>> mean = np.array([0.0, 1.2, 0.3, -0.2])
        >>> response = vb.models.Response(times, mean, np.full(4, 0.1), mean - 0.2, mean + 0.2)
        >>> print(response.time_to_peak)
        5.0
    """

    times: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, "*batch times"]
    sd: Float[np.ndarray, "*batch times"]
    lower: Float[np.ndarray, "*batch times"]
    upper: Float[np.ndarray, "*batch times"]

    @property
    def time_to_peak(self) -> Float[np.ndarray, "*batch"] | float:
        """When the response is furthest from zero, in seconds. It is NaN where there is no fit."""
        peak_time = self.times[np.abs(self.mean).argmax(axis=-1)]
        has_fit = np.isfinite(self.mean[..., 0])
        # The empty index makes a scalar of the result for a single fit.
        return np.where(has_fit, peak_time, np.nan)[()]


class Haemodynamics(LocalModel):
    """A `Model` of one BOLD series: each input drives the balloon model with its own `efficacy`.

    The inputs belong to the model, so `fit(y)` and `fit_batch(Y)` take the data alone. The other
    parameters are the log factors `transit`, `decay` and `epsilon`, a `baseline`, and the weights
    of any `confounds`.

    Args:
        inputs: A table of events or its path, or an array of 16 bins a scan by inputs.
        tr: The time between scans, in seconds.
        scans: The number of scans. Events need it, since they do not tell how long the run is.
        conditions: The inputs' names, in the order of `efficacy`.
        confounds: Scans by columns, such as drifts. A `baseline` is always fitted.
        raw: Whether the data are in the scanner's units, and not in percent signal change.
        delay: When in each scan the sample is taken, in seconds. The default is half the TR.
        integrator: "bilinear" for the expansion about rest, or "full" for the equations as they
            stand.
        prior: Other priors for some parameters, by name.

    Raises:
        InputError: If the inputs, their names or the confounds do not fit the run, or `prior` has
            an unknown name.

    References:
        Friston (2002), with the balloon model of Friston et al. (2003) and Stephan et al. (2007).

    Examples:
        >>> import vbjax as vb
        >>> events = {"onset": [0, 20], "duration": [2, 2], "trial_type": ["tone", "flash"]}
        >>> model = vb.models.Haemodynamics(events, tr=2.0, scans=20)
        >>> model.conditions
        ['tone', 'flash']
        >>> list(model.prior)
        ['efficacy', 'transit', 'decay', 'epsilon', 'baseline']
        >>> truth = {"efficacy": [0.3, 0.1], "baseline": 0.0}
        >>> model.simulate(0, params=truth, noise={"variance": 0.01}).y.shape
        (20,)
    """

    def __init__(
        self,
        inputs: InputsLike,
        *,
        tr: float,
        scans: int | None = None,
        conditions: Sequence[str] | None = None,
        confounds: ArrayLike | None = None,
        raw: bool = False,
        delay: float | None = None,
        integrator: str = "bilinear",
        prior: Mapping[str, AnyPrior] | None = None,
    ) -> None:
        tr = stimuli.as_tr(tr)
        names = as_names(conditions, "condition")
        u, names = stimuli.as_inputs(inputs, names, tr, scans, stacklevel=3)
        bins, input_count = u.shape
        self.conditions = names or numbered("input", input_count)
        if len(self.conditions) != input_count:
            raise InputError(f"inputs has {input_count} columns for the conditions {names}.")

        self._raw = raw
        self._method = make_method(integrator, tr / BINS_PER_SCAN)
        scan_starts = np.arange(0, bins, BINS_PER_SCAN)
        sample_bins = scan_starts + stimuli.sampling_bins(delay, tr, regions=1)
        schedule = make_schedule(self._method, as_finite(u, "inputs"), sample_bins)
        columns = None if confounds is None else _as_confounds(confounds, len(scan_starts))

        defaults = _default_priors(input_count, columns, raw)
        # `Model` checks the prior as it takes it, and `_coordinates` then needs these names.
        self._parameters = list(defaults)
        series = partial(_series, (self._method, schedule), columns, raw)
        super().__init__(series, override(defaults, prior))
        self._labels = {"efficacy": self.conditions}

    def response(
        self, fit: ModelFit, condition: str | int = 0, *, duration: float = 0, level: float = 0.95
    ) -> Response:
        """Return the fitted response to one event of a condition.

        Args:
            fit: A fit of this model, or a batch of them.
            condition: The name of the condition, or its number from 0.
            duration: The length of the event, in seconds. An event of no duration has an area of 1.
            level: The probability of the credible band.

        Returns:
            The response in steps of 0.1 s, until 32 s after the end of the event.

        Raises:
            InputError: If the condition is unknown, or `duration` or `level` is out of range.
        """
        by_number: dict[str | int, str] = dict(enumerate(self.conditions))
        name = one_of(by_number.get(condition, condition), self.conditions, "condition")
        if not 0 <= duration <= 1000:
            raise InputError(f"duration is in seconds, from 0 to 1000, not {duration}.")

        bins = np.arange(round((duration + RESPONSE_SECONDS) / RESPONSE_BIN))
        event = Condition(onsets=np.zeros(1), durations=np.full(1, duration), heights=np.ones(1))
        u = np.zeros((len(bins), len(self.conditions)))
        u[:, self.conditions.index(name)] = stimuli.binned(event, RESPONSE_BIN, len(bins))
        method = make_method(self._method.integrator, RESPONSE_BIN)
        schedule = make_schedule(method, u, bins)
        with runtime.precision():
            band = predict(_signal, fit, (method, schedule), None, level)
        return Response(bins * RESPONSE_BIN, band.mean, band.sd, band.lower, band.upper)

    def _coordinates(self, prior: Mapping[str, AnyPrior]) -> dict[str, Coordinates]:
        """Check the priors, and refuse names that the forward function would not read."""
        checked = super()._coordinates(prior)
        require_names(prior, self._parameters)
        return checked

    def _inversion(self, request: Request) -> Inversion:
        """Join the model to its data, with a warning if they look raw but were not declared so."""
        inversion = super()._inversion(request)
        y = inversion.items.example[inversion.y.name]
        if not self._raw and not is_tracer(y) and _looks_raw(np.asarray(y)):
            warnings.warn(
                "The data do not look like percent signal change. If they are raw, give raw=True.",
                FitWarning,
                stacklevel=3,
            )
        return inversion


def _signal(params: Params, run: tuple[Method, Schedule]) -> Float[Array, " samples"]:
    """Return the signal change, in percent, at the samples of a run."""
    method, schedule = run

    def flow(states: Float[Array, " 4"], u: Float[Array, " inputs"]) -> Float[Array, " 4"]:
        return balloon.flow(params, states, activity=u @ params["efficacy"])

    path = integrate(flow, balloon.STATES, method, schedule)
    log_v, log_q = path[schedule.samples, balloon.HIDDEN_STATES :].T
    return balloon.bold(params, log_v, log_q)


def _series(
    run: tuple[Method, Schedule],
    confounds: Float[np.ndarray, "scans columns"] | None,
    raw: bool,
    params: Params,
    inputs: DataTree = None,
) -> Float[AnyArray, " scans"]:
    """Return the expected data. With its first three arguments bound, it is `Model`'s `predict`."""
    if inputs is not None and len(inputs):
        raise InputError("A haemodynamic model has its own inputs. Fit it to the data alone.")
    signal = _signal(params, run)
    drift = 0 if confounds is None else confounds @ params["confounds"]
    percent_change = signal + drift
    if raw:
        return params["baseline"] * (1 + percent_change / 100)
    return params["baseline"] + percent_change


def _default_priors(
    input_count: int, confounds: Float[np.ndarray, "scans columns"] | None, raw: bool
) -> dict[str, AnyPrior]:
    """Return the prior of each parameter, in the order in which a fit lists them."""
    priors: dict[str, AnyPrior] = {"efficacy": Normal(np.zeros(input_count), 1.0)}
    priors.update(balloon.priors(transit_shape=()))
    # A raw baseline multiplies the signal. It is positive, and its size depends on the scanner.
    priors["baseline"] = LogNormal(7.0, 7.0) if raw else Normal(0.0, balloon.CONFOUND_SD)
    if confounds is not None:
        priors["confounds"] = Normal(np.zeros(confounds.shape[1]), balloon.CONFOUND_SD)
    return priors


def _as_confounds(given: object, scans: int) -> Float[np.ndarray, "scans columns"]:
    """Check the confounds, and return them without their means, which the baseline holds."""
    columns = as_finite(given, "confounds")
    if columns.ndim not in (1, 2) or len(columns) != scans:
        raise InputError(f"confounds has shape {columns.shape}. Give {scans} scans by columns.")
    return (columns - columns.mean(axis=0)).reshape(scans, -1)


def _looks_raw(y: np.ndarray) -> bool:
    """Tell whether a series lies too far above zero to be in percent, even percent of its mean."""
    finite = y[np.isfinite(y)]
    return finite.size > 0 and bool(finite.mean() > max(200, 10 * finite.std()))
