"""Build a `Fit`. Every model's result is made by `build_fit`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from vbjax._version import __version__
from vbjax.core import runtime
from vbjax.core.arrays import namespace
from vbjax.core.layout import Layout, split
from vbjax.core.records import Info
from vbjax.core.types import Params
from vbjax.results.covariance import Covariance, spread
from vbjax.results.fit import F, Fit, make_info
from vbjax.results.info import FitInfo
from vbjax.results.outcome import Outcome


def build_fit(
    kind: type[F],
    info: FitInfo,
    *,
    mean: Params,
    sd: Params,
    covariance: Covariance,
    free_energy: ArrayLike,
    status: ArrayLike,
    iterations: ArrayLike,
    adjusted_free_energy: ArrayLike | None = None,
    **fields: object,
) -> F:
    """A result of this `kind`, stamped with the version of vbjax.

    A model without a point block gives no `adjusted_free_energy`, which is then its free energy.
    The further `fields` are the optional ones of `Fit`, and those that `kind` adds.
    """
    if adjusted_free_energy is None:
        adjusted_free_energy = free_energy
    make: Callable[..., F] = kind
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


def build_from_outcome(layout: Layout, outcome: Outcome, **info: Any) -> Fit:
    """The `Fit` of an outcome whose batch axes, if any, come first."""

    def named(flat: Any) -> dict[str, Any]:
        return layout.unflatten(split(flat, layout.sizes))

    covariance, sd = spread(layout, outcome.solution.posterior.covariances, outcome.sd)
    pairs = list(zip(layout.blocks, layout.points, strict=True))
    gaussian = [list(block) for block, point in pairs if not point]
    points = [name for block, point in pairs if point for name in block]
    info.setdefault("method", "vb" if not points else "em" if gaussian else "ml")
    fields = outcome_fields(outcome, named)
    if fields.get("corrected_mean") is not None:
        fields["corrected_mean"] = named(fields["corrected_mean"])
        # The draws hold the points fixed, so these keep their standard errors.
        fields["corrected_sd"] = named(fields["corrected_sd"]) | {name: sd[name] for name in points}
    return Fit(
        mean=named(outcome.solution.mean),
        sd=sd,
        info=make_info(
            parameters=[name for name, _ in layout.shapes], blocks=gaussian, point=points, **info
        ),
        _covariance=covariance,
        **fields,
    )


def outcome_fields(outcome: Outcome, named: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    """The fields of a `Fit` that are alike for every model. `named` unpacks flat means."""
    fields = outcome._asdict()
    _, posterior, status, iterations = fields.pop("solution")
    del fields["sd"]
    if outcome.history is not None:
        # Under a transformation the history keeps `max_iterations` rows, the unused ones NaN.
        used = slice(None) if runtime.is_traced() else ~np.isnan(outcome.history.means).all(axis=1)
        means, energies = (rows[used] for rows in outcome.history)
        fields["history"] = {"mean": named(means), "free_energy": energies}
    return fields | {
        "free_energy": posterior.free_energy,
        "adjusted_free_energy": posterior.adjusted_free_energy,
        "status": status,
        "iterations": iterations,
    }
