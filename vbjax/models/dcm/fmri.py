"""`FmriDCM`: the bilinear dynamic causal model for fMRI (Friston et al. 2003)."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch.options import BatchFitOptions, for_part
from vbjax.core import runtime
from vbjax.core.validation import as_finite, as_params, positive_integer
from vbjax.dynamics.integrate import Method, Schedule, integrate, make_method, make_schedule
from vbjax.engine.options import FitOptions
from vbjax.errors import FitWarning, InputError, listing
from vbjax.models.bold import balloon
from vbjax.models.bold.stimuli import (
    BINS,
    as_inputs,
    as_names,
    as_tr,
    in_order,
    is_events,
    named_columns,
    sampling_bins,
)
from vbjax.models.dcm import subjects
from vbjax.models.dcm.result import DcmFit, assemble, joined
from vbjax.models.dcm.subjects import Subject
from vbjax.nonlinear.likelihood import Precisions
from vbjax.nonlinear.model import LocalModel, Model
from vbjax.nonlinear.predictive import Simulation
from vbjax.priors.normal import Normal, moments
from vbjax.results.covariance import as_key
from vbjax.results.fit import warn_if_failed
from vbjax.tracing.jit import compiled

NOISE_PRIOR = Normal(6.0, 128**-0.5)


def flow(params: dict[str, Any], states: Any, u: Any) -> Any:
    """dz/dt = E z + C u / 16 with E = A + Σₖ uₖBₖ, whose diagonal is -exp(Eᵢᵢ)/2; then balloons."""
    states, E = states.reshape(5, -1), params["A"] + params["B"] @ u
    E = jnp.where(jnp.eye(len(E), dtype=bool), -jnp.exp(E) / 2, E)
    neural = E @ states[0] + params["C"] @ u / 16
    return jnp.append(neural, balloon.flow(params, states[1:], states[0]))


def signal(params: dict[str, Any], run: tuple[Method, Schedule]) -> Any:
    """The BOLD signal, scans by regions."""
    regions = len(params["A"])
    states = integrate(partial(flow, params), 5 * regions, *run).reshape(-1, 5, regions)
    sampled = jnp.take_along_axis(states[:, 3:], run[1].samples[:, None], axis=0)
    return balloon.bold(params, sampled[:, 0], sampled[:, 1])


def _without_confounds(params: dict[str, Any], inputs: Any) -> Any:
    method, schedule, confounds = inputs
    return confounds.remove(signal(params, (method, schedule)))


class FmriDCM:
    """A network of regions that inputs drive and modulate, each seen through a balloon model.

    Args:
        a: Regions by regions: 1 where column j reaches row i.
        b: Regions by regions by inputs: 1 where an input modulates a connection. None for none.
        c: Regions by inputs: 1 where an input drives a region.
        tr: The time between scans, in seconds.
        regions, conditions: The names of the regions and the inputs, in the order of the masks.
        delays: When in each scan a region is sampled: seconds, or a list or dict of them. The
            default is half the TR.
        centre: Subtract each input's mean, so that A is the average connectivity.
        integrator: "bilinear", as in SPM, or "full" for the equations as they stand.
        prior: Another `Normal` for some parameters, or under "noise" for the log precisions.
    """

    def __init__(
        self,
        a: Any,
        b: Any,
        c: Any,
        *,
        tr: float,
        regions: Sequence[str] | None = None,
        conditions: Sequence[str] | None = None,
        delays: Any = None,
        centre: bool = False,
        integrator: str = "bilinear",
        prior: Mapping[str, Normal] | None = None,
    ) -> None:
        masks, self._tr, self._centre = _as_masks(a, b, c), as_tr(tr), centre
        self._shape = masks["C"].shape
        self._names = as_names(regions, "region"), as_names(conditions, "condition")
        for names, count, kind in zip(self._names, self._shape, ("regions", "inputs"), strict=True):
            if names is not None and len(names) != count:
                raise InputError(f"The masks have {count} {kind}, but the names are {names}.")
        if isinstance(delays, Mapping):
            delays = in_order(delays, self._names[0] or [], "region")
        self._delays = sampling_bins(delays, self._tr, self._shape[0])
        self._method = make_method(integrator, self._tr / BINS)

        usual = {"A": Normal(masks["A"] / 128, masks["A"] / 8)}
        usual |= {name: Normal(0 * masks[name], masks[name]) for name in "BC"}
        usual |= balloon.priors(self._shape[:1]) | {"noise": NOISE_PRIOR}
        given = balloon.override(usual, prior)
        self._noise_prior, self.prior = given.pop("noise"), {}
        self._parameters = list(given)
        for name, normal in given.items():
            mean, cov = moments(normal, f"the prior of {name!r}", usual[name].mean.shape)
            free = masks.get(name, np.ones(mean.shape))
            kept = np.outer(free, free) if cov.ndim == 2 else free.ravel()
            self.prior[name] = Normal(mean * free, cov=cov * kept)

    def fit(
        self,
        y: Any,
        inputs: Any,
        *,
        confounds: Any = None,
        scale: bool = True,
        history: bool = False,
        **options: Unpack[FitOptions],
    ) -> DcmFit:
        """Invert the model for one subject.

        Args:
            y: Scans by regions. A data frame's columns name the regions.
            inputs: A table of events or its path, or an array of 16 bins a scan by inputs.
            confounds: Scans by columns, fitted in each region. The default is a constant.
            scale: Centre each region, and shrink the data to a range of at most 4, as SPM does.
            history, options: As in `vbjax.fit`.
        """
        subject, names = self._subject(y, inputs, confounds, scale, self._names, strict=True)
        run = self._method, subject.schedule, subject.confounds
        model = self._model(_without_confounds, len(subject.residual))
        model._warns = False  # the assembled fit warns, in the DCM's own terms
        fit = model.fit(subject.residual, run, history=history, **options)
        predicted = _evaluate(fit.mean, self._method, subject.schedule)
        return warn_if_failed(assemble(fit, subject, predicted, self.prior, names))

    def fit_batch(
        self,
        Y: Any,
        inputs: Any,
        *,
        confounds: Any = None,
        scale: bool = True,
        **options: Unpack[BatchFitOptions],
    ) -> DcmFit:
        """`fit` for each subject, on every core. One who cannot be fitted gets a status.

        `Y` is a list of subjects, or has them on its first axis. So do `inputs` and `confounds`,
        unless all subjects share them. Runs may differ in length.
        """
        names, everyone = self._names, []
        for number, given in enumerate(subjects.each(Y, inputs, confounds)):
            try:
                subject, names = self._subject(*given, scale, names, strict=False)
            except InputError as error:
                raise InputError(f"Subject {number}: {error}") from None
            everyone.append(subject)
        fits, order = list[DcmFit](), []
        for numbers, group in subjects.alike(everyone):
            model = self._model(_without_confounds, group.residual.shape[1])
            run = self._method, group.schedule, group.confounds
            own = for_part(options, f"group-{len(fits) + 1}")
            fit = model.fit_batch(group.residual, run, input_axes=(None, 0, 0), **own)
            predicted = _evaluate(fit.mean, self._method, group.schedule)
            fits.append(assemble(fit, group, predicted, self.prior, names))
            order += numbers
        return joined(fits, everyone)[np.argsort(order)]

    def signal(self, params: Mapping[str, Any], inputs: Any, *, scans: int | None = None) -> Any:
        """The signal without noise, scans by regions. Missing parameters have their prior means."""
        balloon.require_names(self.prior, self._parameters)
        given = balloon.override({k: p.mean for k, p in self.prior.items()}, params)
        values = as_params(given, "params")
        for name, value in values.items():
            if value.shape != (shape := self.prior[name].mean.shape):
                raise InputError(f"params[{name!r}] has shape {value.shape}. Give it {shape}.")
        u, _ = self._inputs(inputs, scans, self._names[1])
        return _evaluate(values, self._method, self._schedule(as_finite(u, "inputs")))

    def simulate(
        self,
        key: Any,
        inputs: Any,
        *,
        scans: int | None = None,
        params: Mapping[str, Any] | None = None,
        noise: Mapping[str, Any] | None = None,
        n: int | None = None,
    ) -> Simulation:
        """Draw data, as `Model.simulate` does. Systems that are unstable are drawn again.

        `noise={"weights": ...}` gives each region's precision. Events need `scans`.
        """
        u = as_finite(self._inputs(inputs, scans, self._names[1])[0], "inputs")
        model, run = self._model(signal, len(u) // BINS), (self._method, self._schedule(u))
        count, kept = 1 if n is None else positive_integer(n, "n"), None
        wanted, levels = np.ones(count, bool), np.unique(u, axis=0)
        for attempt in jax.random.split(as_key(key), 100):
            drawn = vars(model.simulate(attempt, run, params=params, noise=noise, n=count))
            kept = kept or drawn
            for old, new in zip(jax.tree.leaves(kept), jax.tree.leaves(drawn), strict=True):
                old[wanted] = new[wanted]
            wanted = ~_is_stable(kept["params"], levels) | ~np.isfinite(kept["y"]).all((1, 2))
            if not wanted.any():
                return Simulation(**(kept if n else jax.tree.map(lambda a: a[0], kept)))
        raise InputError(
            "The system is unstable under these inputs, so its activity grows without bound. "
            "Weaken the connections or their modulation."
        )

    def _model(self, predict: Any, scans: int) -> Model:
        balloon.require_names(self.prior, self._parameters)
        regions = [np.tile(row, scans) for row in np.eye(self._shape[0])]
        return LocalModel(predict, self.prior, Precisions(regions, self._noise_prior))

    def _inputs(self, given: Any, scans: int | None, names: Any) -> tuple[np.ndarray, Any]:
        u, found = as_inputs(given, names, self._tr, scans)
        if u.shape[1] != self._shape[1]:
            raise InputError(
                f"The masks have {self._shape[1]} inputs, but {u.shape[1]} are given"
                f"{f': {listing(found)}' if found else ''}. Give one for each column of c."
            )
        if names is None and is_events(given) and found and len(found) > 1:
            note = (
                f"The inputs are {listing(found)}, as they first appear. Confirm with conditions=."
            )
            warnings.warn(note, FitWarning, stacklevel=4)
        return u - u.mean(0) * self._centre, found

    def _schedule(self, u: np.ndarray) -> Schedule:
        return make_schedule(self._method, u, np.arange(0, len(u), BINS)[:, None] + self._delays)

    def _subject(
        self, y: Any, inputs: Any, confounds: Any, scale: bool, names: Any, strict: bool
    ) -> tuple[Subject, Any]:
        y, regions = named_columns(y, names[0], "region", "y")
        if y.shape[1] != self._shape[0]:
            raise InputError(f"y has shape {y.shape}. Give scans by {self._shape[0]} regions.")
        u, conditions = self._inputs(inputs, len(y), names[1])
        subject = subjects.prepare(y, u, confounds, self._schedule, scale, strict)
        return subject, (regions, conditions)


def _evaluate(params: dict[str, Any], method: Method, schedule: Schedule) -> np.ndarray:
    """The signal of one subject, or of stacked ones."""
    with runtime.precision():
        return np.array(compiled(_signal_by, 1)(method, params, schedule))


def _signal_by(method: Method, params: dict[str, Any], schedule: Schedule) -> Any:
    if schedule.samples.ndim == 3:
        return jax.lax.map(lambda one: _signal_by(method, *one), (params, schedule))
    return signal(params, (method, schedule))


def _is_stable(params: dict[str, Any], levels: np.ndarray) -> np.ndarray:
    """For each draw, whether activity decays under every input, as expanded and as it stands."""
    A, change = params["A"][:, None], np.einsum("nijk,lk->nlij", params["B"], levels)
    selves = np.array([-np.exp(A + change) / 2, -np.exp(A) * (1 + change) / 2])
    return (
        np.linalg.eigvals(np.where(np.eye(A.shape[-1]), selves, A + change)).real.max((0, 2, 3)) < 0
    )


def _as_masks(a: Any, b: Any, c: Any) -> dict[str, np.ndarray]:
    a, c = as_finite(a, "a"), as_finite(c, "c")
    c = c[:, None] if c.ndim == 1 else c
    b = np.zeros(a.shape + c.shape[1:]) if b is None else as_finite(b, "b")
    b = b[..., None] if b.ndim == 2 else b
    if c.ndim != 2 or not c.size or (a.shape, b.shape) != ((len(c),) * 2, (len(c), *c.shape)):
        raise InputError(
            f"The masks disagree: a has shape {a.shape}, b {b.shape} and c {c.shape}. For R "
            "regions and K inputs, give (R, R), (R, R, K) and (R, K)."
        )
    for name, mask in zip("abc", (a, b, c), strict=True):
        if not np.isin(mask, (0, 1)).all():
            raise InputError(f"{name} must hold 1 where a connection is free, and 0 elsewhere.")
    return {"A": a, "B": b, "C": c}
