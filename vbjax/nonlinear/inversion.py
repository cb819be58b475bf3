"""Invert a `Model` for one series or a batch."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch.isolation import blank, only_where
from vbjax.batch.items import Items, count_items, named_leaves
from vbjax.batch.jobs import Job, run_job
from vbjax.batch.kernels import Kernel, take
from vbjax.batch.mapping import map_kernel
from vbjax.batch.multistart import fingerprint, search_kernel
from vbjax.batch.options import JobOptions
from vbjax.core import runtime
from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.data_tree import Leaf, take_apart
from vbjax.core.fingerprint import checksums, digest, digest_tree
from vbjax.core.labels import categories
from vbjax.core.layout import split
from vbjax.core.status import Status
from vbjax.engine.multistart import refuse_bad_start, search
from vbjax.engine.options import Settings, mask_failed
from vbjax.engine.problem import Args
from vbjax.errors import InputError, listing, unknown_name
from vbjax.nonlinear import gaps
from vbjax.nonlinear.likelihood import resolve_noise
from vbjax.nonlinear.problem import Assessment, Item, ModelProblem, ModelShared, assess
from vbjax.nonlinear.result import ModelFit, assemble, full_covariances
from vbjax.nonlinear.start_function import StartFunction
from vbjax.nonlinear.strategy import SearchingProblem
from vbjax.nonlinear.sufficiency import Needs
from vbjax.priors.families import Coordinates
from vbjax.results.fit import make_info, to_host
from vbjax.results.outcome import Outcome
from vbjax.tracing.checked import trace_checked
from vbjax.tracing.jit import compiled
from vbjax.tracing.trace import Traced

METHODS = ("vb", "em")
CURVATURES = ("gauss-newton", "full")
START_BYTES = 8e6
"""How much data a function `init` is given at a time."""


class Found(NamedTuple):
    """What is kept of each item, with its own prior means and the checksums of its data."""

    outcome: Outcome
    assessment: Assessment
    means: dict[str, Any]
    checksums: Any = None

    @property
    def status(self) -> Any:
        return self.outcome.status


class Inversion:
    """A model with its data. Any of the arrays may have an axis of items."""

    def __init__(
        self,
        predict: Callable[..., Any],
        priors: dict[str, Coordinates],
        noise: Any,
        y: Leaf,
        inputs: tuple[Any, Any],
        init: tuple[Any, Any] = (None, None),
        prior_mean: Mapping[str, Any] | None = None,
        method: str = "vb",
        curvature: str = "gauss-newton",
        missing: str | None = None,
        *,
        searches: bool = True,
    ) -> None:
        """`inputs` and `init` each come with their axes. `prior_mean` has the axis of `y`.

        Unless it `searches`, the fit climbs from its start, and looks for no other optimum.
        """
        for kind, value, known in (
            ("method", method, METHODS),
            ("curvature", curvature, CURVATURES),
        ):
            if value not in known:
                raise unknown_name(kind, value, known)
        self.skeleton, self.inputs = take_apart(*inputs, "inputs", "input_axes")
        if missing not in (None, "omit"):
            raise InputError(
                f"missing is 'omit', to leave out NaN samples, or None, not {missing!r}."
            )
        self.omit = missing == "omit"
        y, self.mask = gaps.mask_of(y)
        self.init_is_function = callable(init[0])
        if self.init_is_function and init[1] is not None:
            raise InputError("A function init gives each item its own start. Drop init_axes.")
        self.init = {} if self.init_is_function else _named_leaves(*init, "init", priors)
        self.means = _named_leaves(prior_mean, y.axis, "prior_mean", priors)
        leaves = [y, *self.inputs, *self.init.values(), *self.means.values()]
        if self.mask is not None:
            leaves.append(self.mask)
        self.items = Items(leaves)
        self.predict, self.y, self.priors = predict, y, priors
        self.method, self.curvature = method, curvature
        self.searches = searches

        example = self.items.example
        shape = example[y.name].shape
        if example[y.name].dtype.kind == "c" or not example[y.name].size:
            raise InputError(
                f"{y.name} is empty or complex. Give real samples, such as both parts."
            )
        if (function := self._traced[0]).shape != shape:
            raise InputError(
                f"The prediction has shape {function.shape}, but one item's y has shape {shape}. "
                "They must be the same: nothing is broadcast."
            )
        self.noise = resolve_noise(noise, shape, method)
        if self.noise.name in priors:
            raise InputError(f"The name {self.noise.name!r} is kept for the noise. Choose another.")
        if not any(prior.size for prior in priors.values()):
            raise InputError("The prior fixes every parameter. Give at least one some variance.")
        self.needs = Needs.of(priors, self.noise, shape)
        if y.axis is None and self.init_is_function:
            self._check_series()
        if self.init_is_function:
            self.init = self._computed_starts(init[0])
            self.items = Items([*leaves, *self.init.values()])
        for name, leaf in self.init.items():
            if leaf.axis is None:
                start = _shaped(self.items.shared, leaf, (), priors[name])
                priors[name].transform.refuse_outside(start, leaf.name)

    @cached_property
    def _traced(self) -> tuple[Traced, list[Any]]:
        params = {name: prior.mean for name, prior in self.priors.items()}
        arrays = [self.items.example[leaf.name] for leaf in self.inputs]
        per_item = [leaf.axis is not None for leaf in self.inputs]
        return trace_checked(self.predict, params, self.skeleton, arrays, "prediction", per_item)

    def __getstate__(self) -> dict[str, Any]:
        """A copy traces for itself, at its own precision and perhaps in another process."""
        return {name: value for name, value in vars(self).items() if name != "_traced"}

    @property
    def problem(self) -> ModelProblem:
        """The problem for the loop."""
        free = tuple((name, prior.size) for name, prior in self.priors.items())
        per_item = tuple(leaf.axis is not None for leaf in self.inputs)
        problem = ModelProblem(
            function=self._traced[0],
            free=free,
            noise_size=self.noise.hyperprior.size,
            per_item=per_item,
            method=self.method,
            gauss_newton=self.curvature != "full",
            given=tuple(name for name in self.priors if name in self.init),
        )
        if not self.searches:
            return problem
        proper = [name for name, prior in self.priors.items() if prior.whitener is not None]
        return SearchingProblem(**vars(problem), proper=tuple(proper))

    @property
    def common(self) -> ModelShared:
        """The arrays that all items share."""
        shared = [self.items.shared[leaf.name] for leaf in self.inputs if leaf.axis is None]
        return ModelShared(self._traced[1], shared, self.priors, self.noise)

    def samples(self, arrays: dict[str, Any]) -> tuple[Any, Any]:
        """The flattened data with 0 in their gaps, and which samples are present, or None."""
        y = arrays[self.y.name]
        batch = y.shape[: y.ndim - len(self.needs.shape)]
        y = y.reshape(*batch, -1).astype(float, copy=False)
        xp = namespace(y)
        if self.omit:  # masked samples have been read as NaN
            present = ~xp.isnan(y)
        elif self.mask is not None:
            present = ~arrays[self.mask.name].reshape(y.shape)
        else:
            return y, None
        return xp.where(present, y, 0), present

    def prepare(self, arrays: dict[str, Any]) -> tuple[Any, Item]:
        """The start and the `Item`, of one item or with items first, from their arrays by name."""
        y, present = self.samples(arrays)
        noise = self.noise
        batch = y.shape[:-1]
        means = {k: _shaped(arrays, leaf, batch, self.priors[k]) for k, leaf in self.means.items()}
        starts = []
        with np.errstate(all="ignore"):  # a bad item gets a start that is not finite
            if noise.scaled:
                sizes = None if present is None else gaps.component_sizes(noise, present)
                means[noise.name] = noise.guess(gaps.variance(y, present), sizes)
            for name, prior in ({noise.name: noise.hyperprior} | self.priors).items():
                u = mean = means.get(name, prior.mean)
                if leaf := self.init.get(name):
                    u = prior.transform.inverse(_shaped(arrays, leaf, batch, prior))
                starts.append(namespace(u).broadcast_to(prior.free(u, mean), (*batch, prior.size)))
        own = [arrays[leaf.name] for leaf in self.inputs if leaf.axis is not None]
        return namespace(starts).concatenate(starts, axis=-1), Item(y, own, means, present)

    def scatter(self, starts: Any, z: np.ndarray) -> Any:
        """Another start: the first, moved by the standard normal `z` in prior SDs."""
        pieces = self.problem.pieces(z[self.problem.noise_size :])
        offsets = [self.priors[name].offsets(piece) for name, piece in pieces.items()]
        return starts + namespace(offsets).concatenate(
            [np.zeros(self.problem.noise_size), *offsets]
        )

    def energy(self, params: dict[str, Any]) -> Any:
        """L at unconstrained values. Fixed directions get a standard normal prior."""
        _, item = self.prepare(self.items.example)
        noise = {self.noise.name: self.noise.hyperprior} if self.problem.noise_size else {}
        if set(params) != {*noise, *self.priors}:
            raise InputError(
                f"params must hold {listing([*self.priors, *noise])}, not {listing(params)}."
            )
        free, idle = [], 0.0
        for name, prior in (noise | self.priors).items():
            mean, u = item.means.get(name, prior.mean), params[name].reshape(prior.mean.shape)
            free.append(prior.free(u, mean))
            if prior.root is not None:
                off = jnp.sum((u - prior.unconstrained(free[-1], mean)) ** 2)
                stretch = np.linalg.slogdet(prior.root.T @ prior.root)[1]
                idle -= (off + stretch + (u.size - prior.size) * np.log(2 * np.pi)) / 2
        parts = split(jnp.concatenate(free), self.problem.sizes)
        return self.problem.energy(parts, Args(item, self.common), None) + idle

    def fit(
        self, settings: Settings, options: JobOptions, labels: Any, history: bool = False
    ) -> ModelFit:
        """Run the loop, for each item if there are any."""
        problem, common, how = self.problem, self.common, dict[str, Any]()

        def one(start: Any, item: Item) -> Found:
            outcome = search(problem, settings, start, Args(item, common), self.scatter, history)
            if item.present is not None and runtime.is_traced():
                outcome = _marked(outcome, self.needs.unmet(item.y, item.present), Status.BAD_DATA)
            solved = _solved(item, outcome, common)
            if runtime.is_traced() or outcome.status < Status.NON_FINITE.value:
                assessment = compiled(assess, 1)(problem, solved)
            else:
                assessment = blank(jax.eval_shape(partial(assess, problem), solved), ())
            return Found(self._kept(outcome, settings), assessment, item.means)

        count = self.needs.size
        if self.y.axis is None:
            count = self._check_series()
            start, item = self.prepare(self.items.example)
            found = to_host(one(start, item))
            refuse_bad_start(problem, found.outcome, start, Args(item, common))
            if not is_tracer((item.y, item.present)):
                found = found._replace(checksums=_checksums(item))
        elif runtime.is_traced():
            found = jax.vmap(one)(*self.prepare(self.items.whole()))
        else:
            job = Job(
                lambda: self._at_precision()._kernel(settings),
                self.items.sources,
                lambda: self._identity(settings),
                self._complete,
            )
            found, how = run_job(job, options)

        if note := self.needs.note(count):
            how["noise_note"] = note
        if known := categories(self.skeleton, self.inputs):
            how["categories"] = known
        flat = [name for name, prior in self.priors.items() if prior.whitener is None]
        noise = [self.noise.name] * bool(problem.noise_size)
        info = make_info(
            method=problem.method,
            parameters=list(self.priors),
            blocks=[list(self.priors)] + [noise] * (bool(noise) and problem.method == "vb"),
            point=noise * (problem.method == "em"),
            curvature=CURVATURES[not problem.gauss_newton],
            noise=self.noise.kind,
            labels=labels,
            data=None if found.checksums is None else digest(found.checksums),
            design=None if runtime.is_traced() else self._design(),
            flat_prior=bool(flat)
            or (problem.method == "vb" and bool(noise) and self.noise.hyperprior.whitener is None),
            **how,
        )
        with np.errstate(all="ignore"):
            return assemble(
                problem, self.priors, self.noise, found.means, found.outcome, found.assessment, info
            )

    def _at_precision(self) -> "Inversion":
        """This inversion, or in single precision a copy, which traces the model again."""
        return self if jax.config.read("jax_enable_x64") else copy(self)

    def _kept(self, outcome: Outcome, settings: Settings) -> Outcome:
        if settings.keep_cov:
            return outcome
        return outcome.without_covariances(full_covariances(self.priors, self.noise, outcome))

    def _identity(self, settings: Settings) -> dict[str, Any]:
        starts = {name: self.items.shared.get(leaf.name) for name, leaf in self.init.items()}
        kinds = [prior.transform.kind for prior in self.priors.values()], list(self.priors)
        identity: dict[str, Any] = {
            "data": self.common.inputs,
            "options": (fingerprint(settings), starts, self.method, self.curvature),
            "model code": (self.problem.function.digest, self.common.constants),
            "priors": (self.priors, kinds),
            "noise model": (self.noise, self.noise.kind, self.noise.linear, self.noise.scaled),
        }
        # These are there only if used, so that the checkpoints of earlier versions still match.
        if self.omit:
            identity["treatment of missing samples"] = "omit"
        if self.init_is_function:
            identity["starts"] = {name: leaf.value for name, leaf in self.init.items()}
        return identity

    def _check_series(self) -> int:
        """Refuse a single series that cannot be fitted, and count its samples."""
        y, present = self.samples(self.items.example)
        return self.needs.size if is_tracer(y) else self.needs.check(y, present)

    def _computed_starts(self, init: Callable[[Any, Any], Any]) -> dict[str, Leaf]:
        """What the function `init` gives for each item. It never sees an item with bad data."""
        single = self.y.axis is None
        count = 1 if single else count_items(self.items.sources)

        def medians(name: str) -> np.ndarray:
            prior = self.priors[name]
            mean = np.broadcast_to(prior.mean, (count, *prior.mean.shape))
            if leaf := self.means.get(name):
                mean = _shaped({leaf.name: leaf.value}, leaf, (count,), prior)
            return np.array(prior.transform.forward(mean))

        def arguments(arrays: dict[str, Any]) -> list[Any]:
            y = gaps.bridged(*self.samples(arrays)).reshape(-1, *self.needs.shape)
            return [y, *(arrays[leaf.name] for leaf in self.inputs if leaf.axis is not None)]

        per_item = self.problem.per_item
        function = StartFunction(
            init, self.priors, self.skeleton, per_item, self.common.inputs, medians
        )
        if runtime.is_traced():
            starts = function.traced(
                arguments(self.items.example if single else self.items.whole())
            )
        elif single:
            function.add(np.arange(1), arguments(self.items.example))
            starts = function.starts()
        else:
            sources = self.items.sources
            step = max(int(START_BYTES / sum(source.item_bytes for source in sources)), 1)
            for first in range(0, count, step):
                arrays = self.items.arrays([source.read(first, first + step) for source in sources])
                good = np.flatnonzero(~self.needs.unmet(*self.samples(arrays)))
                if len(good):
                    function.add(first + good, take(arguments(arrays), good))
            starts = function.starts()
        if single:
            starts = take(starts, 0)
        return _named_leaves(starts or None, self.y.axis, "init", self.priors)

    def _design(self) -> str:
        """A fingerprint of the forward function, what it closed over, and the shared inputs."""
        return digest_tree([self.problem.function.text, self.common.constants, self.common.inputs])

    def _kernel(self, settings: Settings) -> Kernel:
        first = self.prepare(self.items.first())
        like = Args(jax.tree.map(lambda a: a[0], first[1]), self.common)
        find = search_kernel(self.problem, settings, like, self.scatter)
        sizes = self.problem.sizes
        solved = like.item, np.zeros(sum(sizes)), tuple(np.zeros((size, size)) for size in sizes)
        finish = map_kernel(assess, self.problem, Args(solved, self.common))

        # The shapes of one item's results, for a chunk that has nothing to fit.
        @cache
        def outcome_shapes() -> Outcome:
            fit_one = partial(search, self.problem, settings, scatter=self.scatter)
            return jax.eval_shape(fit_one, first[0][0], like)

        @cache
        def assessment_shapes() -> Assessment:
            return jax.eval_shape(partial(assess, self.problem), Args(solved, self.common))

        def work(chunk: list[Any], check: Callable[[], None]) -> Found:
            starts, items = self.prepare(self.items.arrays(chunk))
            bad_data = self.needs.unmet(items.y, items.present)
            bad_start = np.zeros(len(starts), bool)
            for values in (starts, *items.means.values()):
                bad_start |= ~np.isfinite(values).reshape(len(starts), -1).all(1)
            outcome = only_where(
                ~(bad_data | bad_start),
                lambda part: find.work(part, check),
                (starts, items),
                outcome_shapes,
            )
            outcome = _marked(outcome, bad_start, Status.NON_FINITE)
            outcome = _marked(outcome, bad_data, Status.BAD_DATA)
            assessment = only_where(
                outcome.status < Status.NON_FINITE,
                lambda part: finish.work(part, check),
                _solved(items, outcome, None).item,
                assessment_shapes,
            )
            return Found(self._kept(outcome, settings), assessment, items.means, _checksums(items))

        return Kernel(work, find.capacity, find.thread_safe and finish.thread_safe)

    def _complete(self, chunk: list[Any], found: Found) -> Found:
        """See `Job.complete`."""
        _, items = self.prepare(self.items.arrays(chunk))
        return found._replace(means=items.means, checksums=_checksums(items))


def _marked(outcome: Outcome, where: Any, status: Status) -> Outcome:
    """`outcome`, with this status of failure and no numbers for some items."""
    xp = namespace(outcome, where)
    if xp is np and not where.any():
        return outcome
    codes = xp.where(where, status.value, outcome.status).astype(np.int32)
    return outcome._replace(solution=mask_failed(outcome.solution._replace(status=codes)))


def _checksums(items: Item) -> np.ndarray:
    """The checksums of one item's data or of many. A gap differs from a sample of zero."""
    y = items.y if items.present is None else np.where(items.present, items.y, np.nan)
    return checksums(np.atleast_2d(y).T)


def _solved(item: Item, outcome: Any, common: Any) -> Args:
    return Args((item, outcome.solution.mean, outcome.solution.posterior.covariances), common)


def _named_leaves(
    values: Any, axes: Any, name: str, priors: dict[str, Coordinates]
) -> dict[str, Leaf]:
    leaves = {} if values is None else named_leaves(values, axes, name)
    for key in leaves:
        if key not in priors:
            raise InputError(
                f"{name}[{key!r}] has no prior. {unknown_name('parameter', key, priors)}"
            )
    return leaves


def _shaped(arrays: dict[str, Any], leaf: Leaf, batch: tuple[int, ...], prior: Coordinates) -> Any:
    """A start or a prior mean with the shape of its parameter. A scalar stands for every entry."""
    value, own = arrays[leaf.name], batch if leaf.axis is not None else ()
    shape = value.shape[len(own) :]
    if shape not in ((), prior.mean.shape):
        raise InputError(
            f"{leaf.name} has shape {shape} for one item, but its prior has {prior.mean.shape}."
        )
    value = value.reshape(own + (shape or (1,) * prior.mean.ndim))
    return namespace(value).broadcast_to(value, batch + prior.mean.shape)
