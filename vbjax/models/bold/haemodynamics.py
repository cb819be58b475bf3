"""`Haemodynamics`: the balloon model of one region (Friston 2002)."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vbjax.core import runtime
from vbjax.core.arrays import is_tracer
from vbjax.core.validation import as_finite
from vbjax.dynamics.integrate import Method, Schedule, integrate, make_method, make_schedule
from vbjax.errors import FitWarning, InputError, unknown_name
from vbjax.files.events import Condition
from vbjax.models.bold import balloon
from vbjax.models.bold.stimuli import BINS, as_inputs, as_names, as_tr, binned, sampling_bins
from vbjax.nonlinear.inversion import Inversion
from vbjax.nonlinear.model import LocalModel
from vbjax.nonlinear.predictive import predict
from vbjax.nonlinear.result import ModelFit
from vbjax.priors.families import Coordinates, LogNormal, Prior
from vbjax.priors.normal import Normal

RESPONSE_BIN, RESPONSE_SECONDS = 0.1, 32


class Response(NamedTuple):
    """The response to one event at these `times`, in percent, with its SD and credible band."""

    times: np.ndarray
    mean: Any
    sd: Any
    lower: Any
    upper: Any

    @property
    def time_to_peak(self) -> Any:
        """When the response is furthest from zero, in seconds."""
        return (self.times[np.abs(self.mean).argmax(-1)] + 0 * self.mean[..., 0])[()]


class Haemodynamics(LocalModel):
    """A `Model` of one BOLD series: each input drives the balloon model with its own `efficacy`.

    The inputs belong to the model, so `fit(y)` and `fit_batch(Y)` take the data alone.

    Args:
        inputs: A table of events or its path, or an array of 16 bins a scan by inputs.
        tr: The time between scans, in seconds.
        scans: Their number, which events do not tell.
        conditions: The inputs' names, in the order of `efficacy`.
        confounds: Scans by columns, such as drifts. A `baseline` is always fitted.
        raw: The data are in the scanner's units, and not in percent signal change.
        delay: When in each scan the sample is taken. The default is half the TR.
        integrator: "bilinear", or "full" for the equations as they stand.
        prior: Other priors for some parameters.
    """

    def __init__(
        self,
        inputs: Any,
        *,
        tr: float,
        scans: int | None = None,
        conditions: Sequence[str] | None = None,
        confounds: Any = None,
        raw: bool = False,
        delay: float | None = None,
        integrator: str = "bilinear",
        prior: Mapping[str, Any] | None = None,
    ) -> None:
        tr = as_tr(tr)
        u, names = as_inputs(inputs, as_names(conditions, "condition"), tr, scans)
        self.conditions = names or [f"input{i + 1}" for i in range(u.shape[1])]
        if len(self.conditions) != u.shape[1]:
            raise InputError(f"inputs has {u.shape[1]} columns for the conditions {names}.")
        self._method, self._raw = make_method(integrator, tr / BINS), raw
        samples = np.arange(0, len(u), BINS) + sampling_bins(delay, tr, 1)
        schedule = make_schedule(self._method, as_finite(u, "inputs"), samples)

        priors = {"efficacy": Normal(np.zeros(u.shape[1]), 1.0), **balloon.priors(())}
        priors["baseline"] = LogNormal(7.0, 7.0) if raw else Normal(0.0, balloon.CONFOUND_SD)
        if confounds is not None:
            confounds = _as_confounds(confounds, len(samples))
            priors["confounds"] = Normal(np.zeros(confounds.shape[1]), balloon.CONFOUND_SD)
        series = partial(_series, (self._method, schedule), confounds, raw)
        self._parameters = list(priors)
        super().__init__(series, balloon.override(priors, prior))
        self._labels = {"efficacy": self.conditions}

    def response(
        self, fit: ModelFit, condition: str | int = 0, *, duration: float = 0, level: float = 0.95
    ) -> Response:
        """The response to one event of a condition, by name or number, for each fit."""
        numbered = dict(enumerate(self.conditions))
        if (name := numbered.get(condition, condition)) not in self.conditions:  # type: ignore[arg-type]
            raise unknown_name("condition", condition, self.conditions)
        if not 0 <= duration <= 1000:
            raise InputError(f"duration is in seconds, from 0 to 1000, not {duration}.")
        bins = np.arange(round((duration + RESPONSE_SECONDS) / RESPONSE_BIN))
        event = binned(Condition(*np.array([[0], [duration], [1]])), RESPONSE_BIN, len(bins))
        method = make_method(self._method.integrator, RESPONSE_BIN)
        schedule = make_schedule(method, np.outer(event, np.equal(self.conditions, name)), bins)
        with runtime.precision():
            band = predict(_signal, fit, (method, schedule), None, level)
        return Response(bins * RESPONSE_BIN, *band)

    def _coordinates(self, prior: Mapping[str, Prior]) -> dict[str, Coordinates]:
        checked = super()._coordinates(prior)
        balloon.require_names(prior, self._parameters)
        return checked

    def _inversion(self, *arguments: Any) -> Inversion:
        inversion = super()._inversion(*arguments)
        y = inversion.items.example[inversion.y.name]
        if self._raw or is_tracer(y):
            return inversion
        y = y[np.isfinite(y)]
        if y.size and np.mean(y) > max(200, 10 * np.std(y)):
            note = (
                "The data do not look like percent signal change. If they are raw, give raw=True."
            )
            warnings.warn(note, FitWarning, stacklevel=3)
        return inversion


def _signal(params: dict[str, Any], run: tuple[Method, Schedule]) -> Any:
    def flow(states: Any, u: Any) -> Any:
        return balloon.flow(params, states, u @ params["efficacy"])

    return balloon.bold(params, *integrate(flow, 4, *run)[run[1].samples, 2:].T)


def _series(run: Any, confounds: Any, raw: bool, params: dict[str, Any], inputs: Any = None) -> Any:
    if inputs is not None and len(inputs):
        raise InputError("A haemodynamic model has its own inputs. Fit it to the data alone.")
    change = _signal(params, run) + (0 if confounds is None else confounds @ params["confounds"])
    return params["baseline"] * (1 + change / 100) if raw else params["baseline"] + change


def _as_confounds(given: Any, scans: int) -> np.ndarray:
    """Columns without their means, which the baseline holds."""
    columns = as_finite(given, "confounds")
    if columns.ndim not in (1, 2) or len(columns) != scans:
        raise InputError(f"confounds has shape {columns.shape}. Give {scans} scans by columns.")
    return (columns - columns.mean(0)).reshape(scans, -1)
