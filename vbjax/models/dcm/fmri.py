"""`FmriDCM`: the bilinear dynamic causal model for fMRI (Friston et al. 2003).

Each region has one neural state, which follows `network`, and the four states of a balloon model,
which turn it into a BOLD signal. The class fits that signal as a `Model`, once the confounds have
been taken out of both the signal and the data.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.batch.options import BatchFitOptions, for_part
from vbjax.core import runtime
from vbjax.core.types import AnyArray, GivenParams, Params
from vbjax.core.validation import as_finite, as_params, positive_integer
from vbjax.dynamics.integrate import Method, Schedule, integrate, make_method, make_schedule
from vbjax.engine.options import FitOptions
from vbjax.errors import FitWarning, InputError, listing
from vbjax.models.bold import balloon, stimuli
from vbjax.models.bold.stimuli import BINS_PER_SCAN, InputsLike
from vbjax.models.dcm import network, subjects
from vbjax.models.dcm.network import Names
from vbjax.models.dcm.result import DcmFit, as_dcm_fit, join_batches
from vbjax.models.dcm.subjects import Confounds, GivenSubject, Subject
from vbjax.models.names import in_order, named_columns
from vbjax.models.parameters import override, require_names
from vbjax.nonlinear.model import LocalModel, Model
from vbjax.nonlinear.noise.precisions import Precisions
from vbjax.nonlinear.simulation import Simulation
from vbjax.priors.normal import Normal
from vbjax.results.covariance import as_key
from vbjax.results.fit import warn_if_failed
from vbjax.tracing.jit import compiled

NOISE_PRIOR = Normal(6.0, 128**-0.5)
"""The default prior of the log precision of each region's noise."""

MOST_DRAWS = 100
"""How often `simulate` draws a system before it gives up on finding a stable one."""

# The states form a matrix with a column for each region. These are its rows.
_STATES = 1 + balloon.STATES
_NEURAL = 0
_VASCULAR = slice(1, None)
_OBSERVED = slice(1 + balloon.HIDDEN_STATES, None)


class FmriDCM:
    """A network of regions that inputs drive and modulate, each seen through a balloon model.

    The activity z follows dz/dt = (A + Σₖ uₖBₖ) z + C u / 16. On the diagonal, A and B are log
    factors on a self-connection of -0.5 Hz.

    Args:
        a: Regions by regions: 1 where column j reaches row i, and 0 elsewhere.
        b: Regions by regions by inputs: 1 where an input modulates a connection. None for none.
        c: Regions by inputs: 1 where an input drives a region.
        tr: The time between scans, in seconds.
        regions: The names of the regions, in the order of the masks.
        conditions: The names of the inputs, in the order of the masks.
        delays: When in each scan a region is sampled: seconds, or a list or dict of them. The
            default is half the TR.
        centre: Whether to subtract each input's mean, so that A is the average connectivity.
        integrator: "bilinear", as in SPM, or "full" for the equations as they stand.
        prior: Another `Normal` for some parameters, or under "noise" for the log precisions.

    Attributes:
        prior: The `Normal` of each parameter. An entry outside the masks is fixed at zero.

    Raises:
        InputError: If the masks, the names and the priors disagree, or a time is out of range.

    References:
        Friston et al. (2003), with the balloon model of Stephan et al. (2007).

    Examples:
        A flash drives V1, which reaches V5. `DcmFit` has an example of a fit.

        >>> import vbjax as vb
        >>> dcm = vb.models.FmriDCM([[1, 0], [1, 1]], None, [1, 0], tr=2.0, regions=["V1", "V5"])
        >>> print(dcm.prior["A"].sd)
        [[0.125 0.   ]
         [0.125 0.125]]
        >>> events = {"onset": [0], "duration": [2], "trial_type": ["flash"]}
        >>> signal = dcm.signal({"A": [[0, 0], [0.3, 0]], "C": [[1], [0]]}, events, scans=10)
        >>> print(signal.argmax(axis=0))  # the scan at which each region peaks
        [3 4]
    """

    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike | None,
        c: ArrayLike,
        *,
        tr: float,
        regions: Sequence[str] | None = None,
        conditions: Sequence[str] | None = None,
        delays: ArrayLike | Mapping[str, float] | None = None,
        centre: bool = False,
        integrator: str = "bilinear",
        prior: Mapping[str, Normal] | None = None,
    ) -> None:
        masks = network.as_masks(a, b, c)
        self._region_count, self._input_count = masks["C"].shape
        self._tr = stimuli.as_tr(tr)
        self._centre = centre
        self._names = network.as_network_names(regions, conditions, masks)
        if isinstance(delays, Mapping):
            delays = in_order(delays, self._names.regions or [], "region")
        self._delay_bins = stimuli.sampling_bins(delays, self._tr, self._region_count)
        self._method = make_method(integrator, self._tr / BINS_PER_SCAN)

        defaults = network.priors(masks) | balloon.priors(transit_shape=(self._region_count,))
        chosen = override(defaults | {"noise": NOISE_PRIOR}, prior)
        self._noise_prior = chosen.pop("noise")
        self._parameters = list(chosen)
        self.prior: dict[str, Normal] = {}
        for name, normal in chosen.items():
            # The balloon's parameters have no mask, and are all free.
            mask = masks.get(name, np.ones(defaults[name].mean.shape))
            self.prior[name] = network.masked_prior(normal, name, mask)

    def fit(
        self,
        y: ArrayLike,
        inputs: InputsLike,
        *,
        confounds: ArrayLike | None = None,
        scale: bool = True,
        history: bool = False,
        **options: Unpack[FitOptions],
    ) -> DcmFit:
        """Invert the model for one subject.

        Args:
            y: Scans by regions. A data frame's columns name the regions.
            inputs: A table of events or its path, or an array of 16 bins a scan by inputs.
            confounds: Scans by columns, fitted in each region. The default is a constant.
            scale: Whether to centre each region, and shrink the data to a range of at most 4, as
                SPM does.
            history: Whether to keep the means and the free energy of each sweep.
            **options: As in `vbjax.fit`.

        Returns:
            The posterior. If the fit failed or is in doubt, it comes with a `FitWarning`.

        Raises:
            InputError: If the shapes or names do not fit the model, a value is not finite, or a
                region is constant.
        """
        given = GivenSubject(y, inputs, confounds)
        subject, names = self._prepare(given, self._names, scale=scale, refuse_bad_values=True)
        model = self._model(_signal_less_confounds, scans=len(subject.residual))
        model._warns = False  # The `DcmFit` warns instead, in the DCM's own terms.
        run = (self._method, subject.schedule, subject.confounds)
        fit = model.fit(subject.residual, run, history=history, **options)
        predicted = _evaluate(fit.mean, self._method, subject.schedule)
        return warn_if_failed(as_dcm_fit(fit, subject, predicted, self.prior, names))

    def fit_batch(
        self,
        Y: ArrayLike | Sequence[ArrayLike],
        inputs: InputsLike | Sequence[InputsLike],
        *,
        confounds: ArrayLike | Sequence[ArrayLike] | None = None,
        scale: bool = True,
        **options: Unpack[BatchFitOptions],
    ) -> DcmFit:
        """Invert the model for each subject, on every core.

        Args:
            Y: A list of subjects, or subjects by scans by regions. Runs may differ in length.
            inputs: As in `fit` if all subjects share them, and otherwise one for each subject.
            confounds: As in `fit` if all subjects share them, and otherwise one for each subject.
            scale: As in `fit`. Each subject has a factor of their own.
            **options: As in `vbjax.fit_batch`.

        Returns:
            A batch with the subjects on the first axis. One who cannot be fitted gets a status.

        Raises:
            InputError: If a subject's shapes or names do not fit the model.
        """
        # Names that the first subject brings hold for the others, whose columns are put in order.
        names = self._names
        everyone = []
        for number, given in enumerate(subjects.split_by_subject(Y, inputs, confounds)):
            try:
                subject, names = self._prepare(given, names, scale=scale, refuse_bad_values=False)
            except InputError as error:
                raise InputError(f"Subject {number}: {error}") from None
            everyone.append(subject)

        batches = []
        order = []
        for group, (numbers, stack) in enumerate(subjects.stack_alike(everyone), start=1):
            model = self._model(_signal_less_confounds, scans=stack.residual.shape[1])
            run = (self._method, stack.schedule, stack.confounds)
            own_options = for_part(options, f"group-{group}")
            fits = model.fit_batch(stack.residual, run, input_axes=(None, 0, 0), **own_options)
            predicted = _evaluate(fits.mean, self._method, stack.schedule)
            batches.append(as_dcm_fit(fits, stack, predicted, self.prior, names))
            order += numbers
        return join_batches(batches, everyone)[np.argsort(order)]

    def signal(
        self, params: GivenParams, inputs: InputsLike, *, scans: int | None = None
    ) -> Float[np.ndarray, "scans regions"]:
        """Return the BOLD signal without noise.

        Args:
            params: The values of some parameters. The others have their prior means.
            inputs: A table of events or its path, or an array of 16 bins a scan by inputs.
            scans: The number of scans. Events need it.

        Returns:
            The signal change in percent, scans by regions.

        Raises:
            InputError: If a parameter is unknown or has another shape, or the inputs do not fit.
        """
        require_names(self.prior, self._parameters)
        means: GivenParams = {name: normal.mean for name, normal in self.prior.items()}
        values = as_params(override(means, params), "params")
        for name, value in values.items():
            shape = self.prior[name].mean.shape
            if value.shape != shape:
                raise InputError(f"params[{name!r}] has shape {value.shape}. Give it {shape}.")
        u = self._finite_inputs(inputs, scans)
        return _evaluate(values, self._method, self._schedule(u))

    def simulate(
        self,
        key: int | Array,
        inputs: InputsLike,
        *,
        scans: int | None = None,
        params: GivenParams | None = None,
        noise: GivenParams | None = None,
        n: int | None = None,
    ) -> Simulation:
        """Draw data, as `Model.simulate` does. A system that is unstable is drawn again.

        Args:
            key: A JAX random key, or a seed.
            inputs: A table of events or its path, or an array of 16 bins a scan by inputs.
            scans: The number of scans. Events need it.
            params: The values of some parameters. The others are drawn from their priors.
            noise: `{"weights": ...}` with each region's precision. By default they are drawn.
            n: The number of subjects. By default there is one, without an axis for them.

        Returns:
            The data `y`, scans by regions, and the `params` and `noise` that made them.

        Raises:
            InputError: If the inputs or the parameters do not fit the model, or no draw is stable.
        """
        u = self._finite_inputs(inputs, scans)
        model = self._model(_signal, scans=len(u) // BINS_PER_SCAN)
        run = (self._method, self._schedule(u))
        count = 1 if n is None else positive_integer(n, "n")

        def draw(key: Array) -> Simulation:
            return model.simulate(key, run, params=params, noise=noise, n=count)

        drawn = _draw_until_stable(draw, as_key(key), levels=np.unique(u, axis=0))
        if n is None:
            return Simulation(**jax.tree.map(lambda array: array[0], vars(drawn)))
        return drawn

    def _model(self, predict: Callable[..., AnyArray], scans: int) -> Model:
        """Return the `Model` of so many scans, with a noise precision for each region."""
        require_names(self.prior, self._parameters)
        # The data are flattened scan by scan, so each region's diagonal repeats with the scans.
        components = [np.tile(row, scans) for row in np.eye(self._region_count)]
        return LocalModel(predict, self.prior, Precisions(components, self._noise_prior))

    def _schedule(self, u: Float[np.ndarray, "bins inputs"]) -> Schedule:
        """Plan the integration, with samples of the shape scans by regions."""
        scan_starts = np.arange(0, len(u), BINS_PER_SCAN)
        return make_schedule(self._method, u, scan_starts[:, None] + self._delay_bins)

    def _prepare(
        self, given: GivenSubject, names: Names, *, scale: bool, refuse_bad_values: bool
    ) -> tuple[Subject, Names]:
        """Return a subject who is ready to be fitted, and `names` with those that the data add."""
        y, regions = named_columns(given.y, names.regions, "region", "y")
        if y.shape[1] != self._region_count:
            raise InputError(f"y has shape {y.shape}. Give scans by {self._region_count} regions.")
        u, conditions = self._inputs(given.inputs, len(y), names.conditions)
        subject = subjects.prepare(
            y, u, given.confounds, self._schedule, scale=scale, refuse_bad_values=refuse_bad_values
        )
        return subject, Names(regions, conditions)

    def _finite_inputs(self, given: object, scans: int | None) -> Float[np.ndarray, "bins inputs"]:
        """Return the inputs of a run that has no data."""
        u, _ = self._inputs(given, scans, self._names.conditions)
        return as_finite(u, "inputs")

    def _inputs(
        self, given: object, scans: int | None, known_names: list[str] | None
    ) -> tuple[Float[np.ndarray, "bins inputs"], list[str] | None]:
        """Return the inputs on the grid of bins, centred if the model asks it, and their names."""
        # Every public method comes here through one private method.
        user_level = 4
        u, names = stimuli.as_inputs(given, known_names, self._tr, scans, stacklevel=user_level + 1)
        if u.shape[1] != self._input_count:
            listed = f": {listing(names)}" if names else ""
            raise InputError(
                f"The masks have {self._input_count} inputs, but {u.shape[1]} are given{listed}. "
                "Give one for each column of c."
            )
        # The order of a table's rows then decides which column of the masks a condition gets.
        if known_names is None and stimuli.is_events(given) and names and len(names) > 1:
            warnings.warn(
                f"The inputs are {listing(names)}, as they first appear. Confirm with conditions=.",
                FitWarning,
                stacklevel=user_level,
            )
        if self._centre:
            u = u - u.mean(axis=0)
        return u, names


def _flow(
    params: Params, flat_states: Float[Array, " states"], u: Float[Array, " inputs"]
) -> Float[Array, " states"]:
    """Return the rate of change of the neural states, followed by those of the balloons."""
    states = flat_states.reshape(_STATES, -1)
    neural = network.connectivity(params, u) @ states[_NEURAL] + params["C"] @ u / 16
    vascular = balloon.flow(params, states[_VASCULAR], activity=states[_NEURAL])
    return jnp.append(neural, vascular)


def _signal(params: Params, run: tuple[Method, Schedule]) -> Float[Array, "scans regions"]:
    """Return the BOLD signal, with each region sampled at its own time in the scan."""
    method, schedule = run
    regions = len(params["A"])
    path = integrate(partial(_flow, params), _STATES * regions, method, schedule)
    states = path.reshape(-1, _STATES, regions)
    sampled = jnp.take_along_axis(states[:, _OBSERVED], schedule.samples[:, None], axis=0)
    return balloon.bold(params, log_v=sampled[:, 0], log_q=sampled[:, 1])


def _signal_less_confounds(
    params: Params, run: tuple[Method, Schedule, Confounds]
) -> Float[AnyArray, "left regions"]:
    """Return the prediction of `Subject.residual`."""
    # `run` is a plain tuple because a checkpoint knows its arrays by their paths in it.
    method, schedule, confounds = run
    return confounds.remove(_signal(params, (method, schedule)))


def _evaluate(
    params: Mapping[str, AnyArray], method: Method, schedule: Schedule
) -> Float[np.ndarray, "*batch scans regions"]:
    """Compute the signal of one subject, or of a stack, in a compiled call."""
    with runtime.precision():
        return np.array(compiled(_signal_of_each, static=1)(method, params, schedule))


def _signal_of_each(
    method: Method, params: Params, schedule: Schedule
) -> Float[Array, "*batch scans regions"]:
    """Return the signal of one subject, or of each in a stack."""

    def of_one(subject: tuple[Params, Schedule]) -> Float[Array, "scans regions"]:
        own_params, own_schedule = subject
        return _signal(own_params, (method, own_schedule))

    is_stack = schedule.samples.ndim == 3
    return jax.lax.map(of_one, (params, schedule)) if is_stack else of_one((params, schedule))


def _draw_until_stable(
    draw: Callable[[Array], Simulation], key: Array, levels: Float[np.ndarray, "levels inputs"]
) -> Simulation:
    """Draw subjects, and draw again those that are unstable under some of the input `levels`."""
    keys = iter(jax.random.split(key, MOST_DRAWS))
    kept = draw(next(keys))
    while True:
        is_finite = np.isfinite(kept.y).all(axis=(1, 2))
        unusable = ~(network.is_stable(kept.params, levels) & is_finite)
        if not unusable.any():
            return kept
        next_key = next(keys, None)
        if next_key is None:
            raise InputError(
                "The system is unstable under these inputs, so its activity grows without bound. "
                "Weaken the connections or their modulation."
            )
        # All subjects are drawn each time, since another number of them would compile again.
        fresh = draw(next_key)
        for old, new in zip(jax.tree.leaves(vars(kept)), jax.tree.leaves(vars(fresh)), strict=True):
            old[unusable] = new[unusable]
