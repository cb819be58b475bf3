"""Running a `Model` forward: fitted curves with their bands, and simulated data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch.chunks import run_chunks
from vbjax.batch.isolation import only_where
from vbjax.batch.items import Items
from vbjax.batch.kernels import Check, Kernel
from vbjax.batch.mapping import map_kernel
from vbjax.core import runtime
from vbjax.core.arrays import is_tracer
from vbjax.core.data_tree import Leaf, take_apart
from vbjax.core.labels import with_categories
from vbjax.core.layout import Layout, make_layout
from vbjax.core.validation import as_array, as_finite, as_params, positive_integer
from vbjax.energy.problem import interleave
from vbjax.engine.problem import Args
from vbjax.errors import InputError, unknown_name
from vbjax.nonlinear.likelihood import ModelNoise, inverse, resolve_noise
from vbjax.nonlinear.result import ModelFit
from vbjax.priors.families import Coordinates
from vbjax.results.covariance import as_key, square_root
from vbjax.results.fit import normal_quantile, to_host
from vbjax.tracing.checked import trace_checked
from vbjax.tracing.jit import compiled
from vbjax.tracing.trace import Traced


class Prediction(NamedTuple):
    """A fitted curve, its SD, and the ends of its credible band."""

    mean: Any
    sd: Any
    lower: Any
    upper: Any


@dataclass(frozen=True)
class Simulation:
    """Simulated data `y`, and the parameters and noise that made them. It converts to `y`."""

    y: Any
    params: dict[str, Any]
    noise: dict[str, Any] | None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.y, dtype=dtype, copy=copy)


def predict(
    function: Callable[..., Any], fit: ModelFit, inputs: Any, axes: Any, level: float
) -> Prediction:
    """See `Model.predict`."""
    z, gaussian, batch = normal_quantile(level), fit.unconstrained, np.shape(fit.status)
    names = fit.info["parameters"]
    layout = make_layout({name: np.shape(fit.mean[name])[len(batch) :] for name in names}, (), ())
    skeleton, leaves = take_apart(inputs, axes, "inputs", "input_axes")
    if known := fit.info.get("categories"):
        skeleton, leaves = with_categories(skeleton, leaves, known)
    posterior = layout.flatten(gaussian.mean, batch), gaussian.cov(*names)
    own = [
        Leaf(f"the fit's {k}", v, 0 if batch else None)
        for k, v in zip(("mean", "cov"), posterior, strict=True)
    ]
    if not batch and any(leaf.axis is not None for leaf in leaves):
        raise InputError("input_axes needs a batch of fits. Drop it for a single fit.")
    items = Items(own + leaves)
    example = [items.example[leaf.name] for leaf in leaves]
    params = layout.unflatten([items.example[own[0].name]])
    per_item = tuple(leaf.axis is not None for leaf in leaves)
    traced, constants = trace_checked(function, params, skeleton, example, "prediction", per_item)
    static = traced, layout, per_item
    shared = (
        constants,
        [a for a, leaf in zip(example, leaves, strict=True) if leaf.axis is None],
        fit._covariance.transforms,
    )
    if not batch and not is_tracer(posterior) and not np.isfinite(posterior[0]).all():
        mean, sd = np.full((2, *traced.shape), np.nan)
    elif not batch:
        mean, sd = to_host(compiled(_curve, 1)(static, Args(posterior, shared)))
    elif runtime.is_traced():
        mean, sd = jax.vmap(lambda item: _curve(static, Args(item, shared)))(
            [s.read(0, len(s)) for s in items.sources]
        )
    else:
        like = Args([items.example[source.name] for source in items.sources], shared)
        mean, sd = run_chunks(lambda: _curve_kernel(static, like), items.sources, {})
    return Prediction(mean, sd, mean - z * sd, mean + z * sd)


def _curve_kernel(static: tuple[Traced, Layout, tuple[bool, ...]], like: Args) -> Kernel:
    """Items without a fit get NaN. The function is not run for them, since a solver may raise."""
    kernel = map_kernel(_curve, static, like)
    curve = np.empty(static[0].shape)

    def work(chunk: list[np.ndarray], check: Check) -> Any:
        fitted = np.isfinite(chunk[0]).all(-1)
        return only_where(
            fitted, lambda part: kernel.work(part, check), chunk, lambda: (curve, curve)
        )

    return kernel._replace(work=work)


def _curve(static: tuple[Traced, Layout, tuple[bool, ...]], args: Args) -> tuple[Any, Any]:
    (function, layout, per_item), ((mean, cov, *own), (constants, shared, transforms)) = (
        static,
        args,
    )

    def forward(u: Any) -> tuple[Any, Any]:
        params = {name: transforms[name].forward(v) for name, v in layout.unflatten([u]).items()}
        return (function(constants, params, interleave(per_item, own, shared)),) * 2

    jacobian, curve = jax.jacfwd(forward, has_aux=True)(mean)
    return curve, jnp.sqrt(jnp.maximum(jnp.sum(jacobian @ cov * jacobian, -1), 0))


def simulate(
    function: Callable[..., Any],
    priors: dict[str, Coordinates],
    noise: Any,
    key: Any,
    inputs: Any,
    params: Mapping[str, Any] | None,
    levels: Mapping[str, Any] | None,
    n: int | None,
) -> Simulation:
    """See `Model.simulate`."""
    count, given = (
        1 if n is None else positive_integer(n, "n"),
        as_params(params, "params") if params else {},
    )
    for name in given:
        if name not in priors:
            raise unknown_name("parameter", name, priors)
    keys = iter(jax.random.split(as_key(key), len(priors) + 2))
    drawn = {
        k: _draw(p, f"params[{k!r}]", given.get(k), next(keys), count) for k, p in priors.items()
    }

    skeleton, leaves = take_apart(inputs, None, "inputs", "")
    arrays = [as_array(leaf.value, leaf.name) for leaf in leaves]
    traced, constants = trace_checked(
        function, {k: p.mean for k, p in priors.items()}, skeleton, arrays, "prediction"
    )
    model = resolve_noise(noise, traced.shape, "vb")
    weights, levels = _weights(model, levels, next(keys), count)
    white = jax.random.normal(next(keys), (count, model.components.shape[-1]))
    y = compiled(_observe, 1)(traced, (drawn, weights, white), (constants, arrays, model))
    y, drawn, levels = to_host(jax.tree.map(lambda a: a if n else a[0], (y, drawn, levels)))
    return Simulation(y, {name: drawn[name] for name in priors}, levels)


def _observe(function: Traced, items: Any, shared: Any) -> Any:
    constants, arrays, noise = shared

    def one(item: Any) -> Any:
        params, weights, white = item
        cov = noise.mixture(weights) if noise.sign < 0 else inverse(noise.mixture(weights))
        error = jnp.sqrt(cov) * white if cov.ndim == 1 else square_root(cov) @ white
        return function(constants, params, arrays) + error.reshape(function.shape)

    return jax.lax.map(one, items, batch_size=64)


def _draw(prior: Coordinates, name: str, value: Any, key: Any, count: int) -> Any:
    """`count` copies of `value`, or if it is None, draws from the prior."""
    shape = (count, *prior.mean.shape)
    if value is not None:
        if value.shape not in ((), prior.mean.shape, shape):
            raise InputError(
                f"{name} has shape {value.shape}, but its prior has {prior.mean.shape}."
            )
        return jnp.broadcast_to(value, shape)
    if prior.whitener is None:
        raise InputError(f"A flat prior cannot be drawn from. Give {name}.")
    x = prior.free(prior.mean, prior.mean) + prior.offsets(
        jax.random.normal(key, (count, prior.size))
    )
    return prior.transform.forward(prior.unconstrained(x, prior.mean))


def _weights(
    noise: ModelNoise, given: Mapping[str, Any] | None, key: Any, count: int
) -> tuple[Any, Any]:
    """Each series' noise weights, and the same in the form of `Fit.noise`."""
    name = "variance" if noise.kind == "white" else "weights"
    if noise.kind == "known":
        if given:
            raise InputError("This model's noise is known. Drop the argument noise.")
        return jnp.ones((count, 1)), None
    if given is None and not noise.scaled:
        values = jax.vmap(noise.weights)(_draw(noise.hyperprior, "noise", None, key, count))
    elif isinstance(given, Mapping) and set(given) == {name}:
        label = f"noise[{name!r}]"
        values = _draw(noise.hyperprior, label, as_finite(given[name], label), key, count)
    else:
        raise InputError(f"The noise needs a level to simulate. Give noise={{{name!r}: ...}}.")
    return (1 / values if name == "variance" else values).reshape(count, -1), {name: values}
