"""`fit_hierarchy`: parametric empirical Bayes (Friston et al. 2007, A4.32 to A4.40)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vbjax.core import runtime
from vbjax.core.fingerprint import checksums, digest
from vbjax.core.matrices import diagonal_of, factor, multiply, stacked, whitener
from vbjax.core.records import record
from vbjax.core.validation import refuse_bad_series
from vbjax.engine.options import MAX_ITERATIONS, Settings
from vbjax.errors import unknown_name
from vbjax.linear import design
from vbjax.linear.variance.levels import (
    Error,
    Level,
    LevelCovariance,
    Maps,
    carry,
    sandwich,
    unfold,
)
from vbjax.linear.variance.problem import Mixed, compress, condition, estimate_weights
from vbjax.linear.variance.reml import as_realisations, shared_fields
from vbjax.priors.normal import Normal
from vbjax.results.fit import Fit, make_info, warn_if_failed
from vbjax.tracing.jit import compiled

FORMS = ("auto", "augmented", "covariance")


@record
class HierarchyFit(Fit):
    """A `Fit` of `mean["level1"]`, `mean["level2"]` and so on, with any columns of data first.

    `effective_parameters` is MacKay's γ: how many of the parameters the data determine well.
    """

    effective_parameters: Any

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.mean["level1"].shape[:-1]


def fit_hierarchy(
    y: Any,
    levels: Sequence[Level],
    *,
    prior: Normal | None = None,
    form: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> HierarchyFit:
    """Fit y = X₁θ₁ + ε₁, θ₁ = X₂θ₂ + ε₂, ..., with all covariance weights by ReML.

    Args:
        y: Scans, or scans by columns. Columns share the weights, and have their own parameters.
        levels: From the data upward. `noise["weights"]` lists their weights in that order.
        prior: On the top level's parameters. The default is flat.
        form: "augmented" (A4.34) inverts matrices as large as the parameters, "covariance"
            (A4.40) as large as the scans. "auto" takes the smaller. The results are the same.

    Examples:
        >>> levels = [Level(np.eye(2), known=[1.0, 1.0]), Level(None, known=[3.0, 3.0])]
        >>> fit_hierarchy([4.0, -8.0], levels).mean["level1"].round(8)
        array([ 3., -6.])
    """
    settings = Settings(tolerance=tolerance, max_iterations=max_iterations)
    if form not in FORMS:
        raise unknown_name("form", form, FORMS)
    errors, flat, centres, labels = unfold(levels, prior)
    Y, columns = as_realisations(y, design.as_design(levels[0].X)[0]), np.shape(y)[1:]
    if any(error.components for error in errors):
        refuse_bad_series(Y, "y")
    basis = design.flat_basis(flat["y"])
    fixed = basis.columns
    design.residual_dof(flat["y"], fixed.shape[1])
    form = _smaller_form(errors, fixed) if form == "auto" else form

    centred = Y - centres["y"][:, None]
    top = {name: carry(matrix, basis.to_beta) for name, matrix in flat.items()}
    first, upper = (errors[:1], errors[1:]) if form == "augmented" else (errors, [])
    loadings, members, base = _effects(upper, top)
    effects = loadings["y"][:, : len(base)]
    model = Mixed(
        *_noise(first), effects, members, base, fixed, compress(centred, fixed), float(Y.shape[1])
    )
    found = estimate_weights(model, settings)

    with runtime.precision():
        P, Z, T = map(np.asarray, compiled(condition)(found.values, model)[:3])
    weights = np.split(found.values, np.cumsum([len(error.components) for error in errors]))
    noise, *priors = [(e.maps, e.covariance(w)) for e, w in zip(first, weights, strict=False)]
    means, terms = _posterior(priors, loadings, P, Z, T, centred)
    covariance, PZ = LevelCovariance(terms=terms, columns=columns), multiply(P, Z)
    unexplained = np.sum(P * noise[1] if P.ndim == noise[1].ndim else diagonal_of(P) * noise[1])
    fit = HierarchyFit(
        mean={k: (mean.T + centres[k]).reshape(*columns, -1) for k, mean in means.items()},
        sd={name: covariance.sd(name) for name in means},
        info=make_info(
            method="reml" if fixed.size else "em",
            parameters=list(means),
            blocks=[list(means)],
            point=["noise"],
            form=form,
            labels={} if columns else labels,
            data=digest(checksums(Y)),
            design=digest(flat["y"]),
            flat_prior=bool(fixed.size),
        ),
        effective_parameters=np.asarray(
            len(Y) - unexplained + np.sum(T * sandwich(PZ.T, noise[1], PZ.T))
        ),
        _covariance=covariance,
        **shared_fields(found, Y.shape[1] * basis.log_volume),
    )
    return warn_if_failed(fit)


def _smaller_form(errors: list[Error], fixed: np.ndarray) -> str:
    variances = [[diagonal_of(Q) for Q in (*e.components, e.known)] for e in errors]
    effects = sum(np.count_nonzero(level) for level in variances[1:]) + fixed.shape[1]
    return (
        "augmented" if effects < len(fixed) and np.any(variances[0], axis=0).all() else "covariance"
    )


def _noise(errors: list[Error]) -> tuple[np.ndarray, np.ndarray]:
    """The components and the known covariance that these errors give the data (A4.36)."""
    seen = [sandwich(e.maps["y"], Q, e.maps["y"]) for e in errors for Q in e.components]
    whole = stacked(seen + [sandwich(e.maps["y"], e.known, e.maps["y"]) for e in errors])
    whitener(sum((Q / Q.max() for Q in whole if Q.any()), 0 * whole[0]), "The data's covariance")
    return whole[: len(seen)], whole[len(seen) :].sum(0)


def _effects(errors: list[Error], top: Maps) -> tuple[Maps, np.ndarray, np.ndarray]:
    """These errors as independent effects (A4.34), with the `top` parameters after them.

    Returns their maps, which weight each effect belongs to, and which have a known variance.
    """
    unknown = [(error.maps, factor(Q)) for error in errors for Q in error.components]
    roots = unknown + [(error.maps, factor(error.known)) for error in errors]
    owner = np.repeat(np.arange(len(roots)), np.array([root.shape[1] for _, root in roots], int))
    loadings = {
        name: np.hstack(
            [
                *(
                    carry(maps[name], root)
                    if name in maps
                    else np.zeros((len(last), root.shape[1]))
                    for maps, root in roots
                ),
                last,
            ]
        )
        for name, last in top.items()
    }
    return (
        loadings,
        1.0 * (owner == np.arange(len(unknown))[:, None]),
        1.0 * (owner >= len(unknown)),
    )


def _posterior(
    priors: list[tuple[Maps, np.ndarray]], loadings: Maps, P: Any, Z: Any, T: Any, Y: np.ndarray
) -> tuple[dict[str, np.ndarray], tuple[tuple[Maps, np.ndarray], ...]]:
    """Each level's mean, and the terms of their covariance (A4.37 and A4.40).

    `priors` are the errors that went into the precision `P`. `T` is that of the effects `Z`.
    """
    PY, PZ = multiply(P, Y), multiply(P, Z)
    means: Maps = {}
    with_data, gains = {}, {}
    for name in (name for name in loadings if name != "y"):
        links = [sandwich(maps[name], cov, maps["y"]) for maps, cov in priors if name in maps]
        gains[name], means[name] = loadings[name], 0
        if links:
            with_data[name] = link = np.sum(links, axis=0)
            gains[name], means[name] = loadings[name] - link @ PZ, link @ PY
        means[name] = means[name] + gains[name] @ (T @ (Z.T @ PY))
    return means, ((gains, T), (with_data, -P), *priors)
