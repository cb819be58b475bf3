"""`Model`: a forward function, priors and a noise model."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from vbjax.batch.options import BatchFitOptions, split_options
from vbjax.core import runtime
from vbjax.core.data_tree import Leaf
from vbjax.core.labels import warn_of_row_order
from vbjax.core.validation import as_params
from vbjax.engine.options import FitOptions, make_settings
from vbjax.errors import FitWarning, InputError
from vbjax.nonlinear.inversion import Inversion
from vbjax.nonlinear.likelihood import Covariances, Precisions
from vbjax.nonlinear.predictive import Prediction, Simulation, predict, simulate
from vbjax.nonlinear.result import ModelFit
from vbjax.priors.families import Coordinates, Prior, coordinates
from vbjax.priors.normal import Normal
from vbjax.results.fit import as_single, warn_if_failed

Init = Mapping[str, Any] | Callable[[Any, Any], Mapping[str, Any]]


class Model:
    """y = G(θ) + ε, with Gaussian noise (Friston et al. 2007, A4.17 to A4.26).

    Args:
        predict: `predict(params, inputs)` gives the expected y, of any shape, in jax.numpy.
        prior: A `Normal`, `LogNormal`, `Bounded` or `Flat` for each parameter.
        noise: `Precisions`, `Covariances`, or `Normal(0, sd)` for known noise. The default is
            white, of unknown level.

    Examples:
        >>> model = Model(lambda p, x: p["slope"] * x, {"slope": Normal(0, 1)}, noise=Normal(0, 1))
        >>> fit = model.fit([1.0, 3.0, 4.0], [1.0, 1.0, 1.0])
        >>> print(fit.mean["slope"].round(8), fit.sd["slope"].round(8))
        2.0 0.5
    """

    _searches = True
    _warns = True

    def __init__(
        self,
        predict: Callable[..., Any],
        prior: Mapping[str, Prior],
        noise: Precisions | Covariances | Normal | None = None,
    ) -> None:
        self._predict = predict
        self._labels: dict[str, list[str]] = {}
        self.prior = prior
        self.noise = noise

    @property
    def prior(self) -> dict[str, Prior]:
        """The prior of each parameter. An edit holds from the next call on."""
        return self._prior

    @prior.setter
    def prior(self, prior: Mapping[str, Prior]) -> None:
        with runtime.precision():
            self._coordinates(prior)
        self._prior = dict(prior)

    @property
    def noise(self) -> Precisions | Covariances | Normal | None:
        """The noise model. It can be replaced."""
        return self._noise

    @noise.setter
    def noise(self, noise: Precisions | Covariances | Normal | None) -> None:
        if not isinstance(noise, Precisions | Covariances | Normal | None):
            raise InputError(
                f"noise must be Precisions, Covariances, or Normal(0, sd) if it is known, "
                f"not {noise!r}."
            )
        self._noise = noise

    def fit(
        self,
        y: Any,
        inputs: Any = None,
        *,
        method: str = "vb",
        curvature: str = "gauss-newton",
        init: Init | None = None,
        history: bool = False,
        missing: str | None = None,
        **options: Unpack[FitOptions],
    ) -> ModelFit:
        """Invert the model. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

        Args:
            method: "vb" (A4.20), or "em" (A4.23), which holds the noise as a point.
            curvature: "gauss-newton" (A4.18), or "full" for the whole Hessian of the energy.
            init: Where some parameters start, in their own units; else at the prior's median.
                Or a function `init(y, inputs)` that gives such a dict for one item's data.
            missing: "omit" leaves out the samples that are NaN. Masked ones always are left out.
            history, options: As in `vbjax.fit`.
        """
        settings = make_settings(options)
        warn_of_row_order(y=y, inputs=inputs)
        with runtime.precision():
            inversion = self._inversion(
                Leaf("y", y, None), (inputs, None), (init, None), None, method, curvature, missing
            )
            fit = inversion.fit(settings, {}, self._labels, history)
            if not self._warns:
                return as_single(fit)
            _warn_of_noise(fit)
            return warn_if_failed(fit)

    def fit_batch(
        self,
        Y: Any,
        inputs: Any = None,
        *,
        input_axes: Any = None,
        method: str = "vb",
        curvature: str = "gauss-newton",
        init: Init | None = None,
        init_axes: Any = None,
        prior_mean: Mapping[str, Any] | None = None,
        missing: str | None = None,
        **options: Unpack[BatchFitOptions],
    ) -> ModelFit:
        """`fit` for each item on the first axis of `Y`, on every core.

        Args:
            input_axes, init_axes: Which of `inputs` and `init` have items, as in `jax.vmap`.
            prior_mean: Each item's own mean for some priors, items first, in unconstrained
                coordinates: for a `LogNormal`, its `log_mean`.
            options: As in `vbjax.fit_batch`.
        """
        settings, batch = split_options(options)
        warn_of_row_order(Y=Y, inputs=inputs, init=init, prior_mean=prior_mean)
        with runtime.precision():
            inversion = self._inversion(
                Leaf("Y", Y, 0),
                (inputs, input_axes),
                (init, init_axes),
                prior_mean,
                method,
                curvature,
                missing,
            )
            fits = inversion.fit(settings, batch, self._labels)
        _warn_of_noise(fits)
        return fits

    def energy(self, params: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
        """L, for `vbjax.fit`. `data` holds "y" and any "inputs".

        `params` are unconstrained and include the noise's, as in `fit.unconstrained.mean`. A fixed
        entry has no effect on y, and a standard normal prior, so that it leaves F unchanged.
        """
        with runtime.precision():
            inversion = self._inversion(Leaf("y", data["y"], None), (data.get("inputs"), None))
            return inversion.energy(as_params(params, "params"))

    def predict(
        self, fit: ModelFit, inputs: Any = None, *, input_axes: Any = None, level: float = 0.95
    ) -> Prediction:
        """The curve at the posterior median, and its credible band by linearisation there.

        The band holds the uncertainty of the parameters, not the noise. `inputs` may be new ones.
        """
        with runtime.precision():
            return predict(self._predict, fit, inputs, input_axes, level)

    def simulate(
        self,
        key: Any,
        inputs: Any = None,
        *,
        params: Mapping[str, Any] | None = None,
        noise: Mapping[str, Any] | None = None,
        n: int | None = None,
    ) -> Simulation:
        """Draw data: one series, or `n` of them. `key` is a JAX key or a seed.

        Whatever is not given in `params`, or in `noise` (shaped like `Fit.noise`), is drawn from
        its prior. The result has `y`, and the `params` and `noise` that made it.
        """
        with runtime.precision():
            priors = self._coordinates(self._prior)
            return simulate(self._predict, priors, self._noise, key, inputs, params, noise, n)

    def _inversion(self, *arguments: Any) -> Inversion:
        priors = self._coordinates(self._prior)
        return Inversion(self._predict, priors, self._noise, *arguments, searches=self._searches)

    def _coordinates(self, prior: Mapping[str, Prior]) -> dict[str, Coordinates]:
        """The checked priors. They are read for each call, since they may have been edited."""
        if (
            not isinstance(prior, Mapping)
            or not prior
            or not all(isinstance(k, str) for k in prior)
        ):
            raise InputError("prior must be a dict of priors by name, such as {'a': Normal(0, 1)}.")
        return {k: coordinates(p, f"the prior of {k!r}") for k, p in prior.items()}


class LocalModel(Model):
    """A model with narrow priors, whose fit climbs from the start and seeks no other optimum."""

    _searches = False


def _warn_of_noise(fit: ModelFit) -> None:
    if note := fit.info.get("noise_note"):
        warnings.warn(note, FitWarning, stacklevel=3)
