"""Build a `Fit`. Every model's result is made by `build_fit`."""

from collections.abc import Callable, Mapping
from typing import Unpack

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from vbjax._version import __version__
from vbjax.core import runtime
from vbjax.core.arrays import namespace
from vbjax.core.layout import Layout, split
from vbjax.core.records import Info
from vbjax.core.types import AnyArray, ArrayTree, Params
from vbjax.results.covariance import Covariance, covariance_and_sd
from vbjax.results.fit import Fit, FitT
from vbjax.results.info import FitInfo, RunInfo
from vbjax.results.outcome import History, Outcome


def build_fit(
    kind: type[FitT],
    info: FitInfo,
    *,
    mean: Mapping[str, Float[AnyArray, "..."]],
    sd: Mapping[str, Float[AnyArray, "..."]],
    covariance: Covariance,
    free_energy: ArrayLike,
    status: ArrayLike,
    iterations: ArrayLike,
    adjusted_free_energy: ArrayLike | None = None,
    **fields: object,
) -> FitT:
    """Return a result of this `kind`, stamped with the version of vbjax.

    A model without a point block gives no `adjusted_free_energy`, which is then its free energy.
    The further `fields` are the optional ones of `Fit`, and those that `kind` adds.
    """
    if adjusted_free_energy is None:
        adjusted_free_energy = free_energy
    # Each kind has fields of its own, which a type checker cannot know here.
    make: Callable[..., FitT] = kind
    xp = namespace(free_energy, status)
    return make(
        mean=mean,
        sd=sd,
        free_energy=xp.asarray(free_energy),
        adjusted_free_energy=xp.asarray(adjusted_free_energy),
        status=xp.asarray(status, np.int32),
        iterations=xp.asarray(iterations, np.int32),
        info=Info(info, version=__version__),
        _covariance=covariance,
        **fields,
    )


def build_from_outcome(layout: Layout, outcome: Outcome, **run: Unpack[RunInfo]) -> Fit:
    """Return the `Fit` of an energy, from an outcome whose batch axes, if any, come first."""

    def unflatten(flat: Float[AnyArray, "*batch entries"]) -> Params:
        return layout.unflatten(split(flat, layout.sizes))

    info = _describe(layout, run)
    covariance, sd = covariance_and_sd(layout, outcome.solution.posterior.covariances, outcome.sd)
    fields = outcome_fields(outcome, unflatten)
    if outcome.corrected_mean is not None:
        fields["corrected_mean"] = unflatten(outcome.corrected_mean)
        # The draws hold the points fixed, so these keep their standard errors.
        standard_errors = {name: sd[name] for name in info["point"]}
        fields["corrected_sd"] = unflatten(outcome.corrected_sd) | standard_errors
    mean = unflatten(outcome.solution.mean)
    return build_fit(Fit, info, mean=mean, sd=sd, covariance=covariance, **fields)


def _describe(layout: Layout, run: RunInfo) -> FitInfo:
    """The info of a fit of an energy. Unless `run` names the method, the blocks decide it."""
    gaussian_blocks = []
    point_names: list[str] = []
    for block, is_point in zip(layout.blocks, layout.points, strict=True):
        if is_point:
            point_names.extend(block)
        else:
            gaussian_blocks.append(list(block))

    if not point_names:
        method = "vb"
    elif gaussian_blocks:
        method = "em"
    else:
        method = "ml"
    return {
        "parameters": [name for name, _ in layout.shapes],
        "blocks": gaussian_blocks,
        "point": point_names,
        **run,
        "method": run.get("method", method),
    }


def outcome_fields(
    outcome: Outcome, unflatten: Callable[..., Mapping[str, AnyArray]]
) -> dict[str, ArrayTree]:
    """Return the fields of a `Fit` that every model takes from an outcome in the same way.

    `unflatten` turns flat means, after any leading axes, into parameters by name.
    """
    solution = outcome.solution
    return {
        "free_energy": solution.posterior.free_energy,
        "adjusted_free_energy": solution.posterior.adjusted_free_energy,
        "status": solution.status,
        "iterations": solution.iterations,
        "history": None if outcome.history is None else _named_history(outcome.history, unflatten),
        "optima": outcome.optima,
        "non_gaussianity": outcome.non_gaussianity,
        "pareto_k": outcome.pareto_k,
        "corrected_log_evidence": outcome.corrected_log_evidence,
        "corrected_mean": outcome.corrected_mean,
        "corrected_sd": outcome.corrected_sd,
        "effective_draws": outcome.effective_draws,
    }


def _named_history(
    history: History, unflatten: Callable[..., Mapping[str, AnyArray]]
) -> dict[str, ArrayTree]:
    """The value of `Fit.history`."""
    means, free_energies = history
    # Under a transformation shapes are fixed, so all `max_iterations` rows stay, unused ones NaN.
    if not runtime.is_traced():
        is_used = ~np.isnan(means).all(axis=1)
        means = means[is_used]
        free_energies = free_energies[is_used]
    return {"mean": unflatten(means), "free_energy": free_energies}
