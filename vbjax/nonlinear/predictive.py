"""The fitted curves of a `Model`, with their credible bands."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from vbjax.batch.chunks import run_chunks
from vbjax.batch.isolation import only_where
from vbjax.batch.items import Items
from vbjax.batch.kernels import Check, Chunk, Kernel
from vbjax.batch.mapping import map_kernel
from vbjax.core import runtime
from vbjax.core.arrays import is_tracer
from vbjax.core.data_tree import Leaf, interleave, take_apart
from vbjax.core.labels import with_categories
from vbjax.core.layout import Layout, make_layout
from vbjax.core.types import AnyArray, DataTree
from vbjax.engine.problem import Args
from vbjax.errors import InputError
from vbjax.nonlinear.inversion import ForwardFunction
from vbjax.nonlinear.result import ModelFit
from vbjax.priors.moments import StoredTransform
from vbjax.results.fit import normal_quantile, to_host
from vbjax.tracing.checked import trace_checked
from vbjax.tracing.jit import compiled
from vbjax.tracing.trace import Traced


class Prediction(NamedTuple):
    """A fitted curve with its credible band, from `Model.predict`. In a batch, items come first.

    Attributes:
        mean: The curve at the posterior median.
        sd: Its SD, from the uncertainty of the parameters alone.
        lower: The lower end of the band.
        upper: The upper end of the band.

    Examples:
        >>> import vbjax as vb
        >>> prior = {"slope": vb.Normal(0, 1)}
        >>> model = vb.Model(lambda p, x: p["slope"] * x, prior, noise=vb.Normal(0, 1))
        >>> band = model.predict(model.fit([1.0, 3.0, 4.0], [1.0, 1.0, 1.0]), [1.0, 2.0])
        >>> print(band.mean.round(3), band.sd.round(3))
        [2. 4.] [0.5 1. ]
    """

    mean: Float[np.ndarray, "*shape"]
    sd: Float[np.ndarray, "*shape"]
    lower: Float[np.ndarray, "*shape"]
    upper: Float[np.ndarray, "*shape"]


class _CurveProgram(NamedTuple):
    """What a compilation of `_curve` depends on, besides the shapes of its arrays."""

    function: Traced
    layout: Layout
    per_item: tuple[bool, ...]


class _CurveShared(NamedTuple):
    """What all items share: the arrays that the function closed over, inputs and transforms."""

    constants: Sequence[Shaped[AnyArray, "..."]]
    inputs: Sequence[Shaped[AnyArray, "..."]]
    transforms: dict[str, StoredTransform]


class _Curve(NamedTuple):
    """The curve at the posterior median, and its SD."""

    at_median: Float[AnyArray, "*shape"]
    curve_sd: Float[AnyArray, "*shape"]


def predict(
    function: ForwardFunction, fit: ModelFit, inputs: DataTree, axes: object, level: float
) -> Prediction:
    """Return the curve of `function` under the posterior of `fit`. See `Model.predict`."""
    z = normal_quantile(level)
    batch = np.shape(fit.status)
    shapes = {name: np.shape(fit.mean[name])[len(batch) :] for name in fit.info["parameters"]}
    layout = make_layout(shapes, (), ())
    skeleton, leaves = take_apart(inputs, axes, "inputs", "input_axes")
    if known := fit.info.get("categories"):
        skeleton, leaves = with_categories(skeleton, leaves, known)
    per_item = tuple(leaf.axis is not None for leaf in leaves)

    gaussian = fit.unconstrained
    axis = 0 if batch else None
    means = Leaf("the fit's mean", layout.flatten(gaussian.mean, batch), axis)
    covariances = Leaf("the fit's cov", gaussian.cov(*shapes), axis)
    if not batch and any(per_item):
        raise InputError("input_axes needs a batch of fits. Drop it for a single fit.")
    items = Items([means, covariances, *leaves])

    arrays = [items.example[leaf.name] for leaf in leaves]
    params = layout.unflatten([items.example[means.name]])
    traced, constants = trace_checked(function, params, skeleton, arrays, "prediction", per_item)
    program = _CurveProgram(traced, layout, per_item)
    shared_inputs = [items.shared[leaf.name] for leaf in leaves if leaf.axis is None]
    shared = _CurveShared(constants, shared_inputs, fit._covariance.transforms)
    if batch:
        curve = _curves_of_batch(program, items, shared)
    else:
        curve = _curve_of_single(program, means.value, covariances.value, shared)
    mean, sd = curve
    return Prediction(mean, sd, mean - z * sd, mean + z * sd)  # type: ignore[arg-type]


def _curve_of_single(
    program: _CurveProgram,
    mean: Float[AnyArray, " p"],
    cov: Float[AnyArray, "p p"],
    shared: _CurveShared,
) -> _Curve:
    """A failed fit gets NaN. The function is not run for it, since a solver may raise."""
    if not is_tracer((mean, cov)) and not np.isfinite(mean).all():
        shape = program.function.shape
        return _Curve(np.full(shape, np.nan), np.full(shape, np.nan))
    return to_host(compiled(_curve, 1)(program, Args([mean, cov], shared)))


def _curves_of_batch(program: _CurveProgram, items: Items, shared: _CurveShared) -> _Curve:
    if runtime.is_traced():
        whole = [source.read(0, len(source)) for source in items.sources]
        return jax.vmap(lambda item: _curve(program, Args(item, shared)))(whole)
    like = Args([items.example[source.name] for source in items.sources], shared)
    return run_chunks(partial(_curve_kernel, program, like), items.sources, {})


def _curve_kernel(program: _CurveProgram, like: Args) -> Kernel:
    """The kernel of `_curve`, which gives failed fits NaN as `_curve_of_single` does."""
    kernel = map_kernel(_curve, program, like)
    empty = np.empty(program.function.shape)

    def work(chunk: Chunk, check: Check) -> _Curve:
        means, *_ = chunk
        is_fitted = np.asarray(np.isfinite(means).all(-1))
        return only_where(
            is_fitted,
            lambda fitted: kernel.work(fitted, check),
            chunk,
            lambda: _Curve(empty, empty),
        )

    return kernel._replace(work=work)


def _curve(program: _CurveProgram, args: Args) -> _Curve:
    """One item's curve. The item lists its unconstrained mean, covariance and own inputs."""
    mean, cov, *own_inputs = args.item
    shared: _CurveShared = args.shared
    inputs = interleave(program.per_item, own_inputs, shared.inputs)

    def curve_twice(u: Float[Array, " p"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The first is differentiated, and `jacfwd` hands back the second as it is."""
        unconstrained = program.layout.unflatten([u])
        params = {name: shared.transforms[name].forward(v) for name, v in unconstrained.items()}
        curve = program.function(shared.constants, params, inputs)
        return curve, curve

    jacobian, curve = jax.jacfwd(curve_twice, has_aux=True)(mean)
    variance = jnp.sum(jacobian @ cov * jacobian, -1)
    return _Curve(curve, jnp.sqrt(jnp.maximum(variance, 0)))
