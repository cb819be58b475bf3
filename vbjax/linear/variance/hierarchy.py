"""`fit_hierarchy`: parametric empirical Bayes (Friston et al. 2007, A4.32 to A4.40)."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.fingerprint import checksums, digest
from vbjax.core.records import record
from vbjax.core.types import Shape
from vbjax.core.validation import as_finite, one_of, refuse_bad_series
from vbjax.engine.options import MAX_ITERATIONS, Settings
from vbjax.linear import design
from vbjax.linear.variance.forms import FORMS, make_form, smaller_form
from vbjax.linear.variance.levels import Level, unfold
from vbjax.linear.variance.posterior import LevelCovariance, level_posterior
from vbjax.linear.variance.problem import estimate_weights
from vbjax.linear.variance.reml import as_realisations, weight_fields
from vbjax.priors.normal import Normal
from vbjax.results.builder import build_fit
from vbjax.results.fit import Fit, warn_if_failed
from vbjax.results.info import FitInfo


@record
class HierarchyFit(Fit):
    """The `Fit` of a hierarchy, with `mean["level1"]`, `mean["level2"]` and so on.

    If the data have several columns, these are on the first axis of the parameters. They share the
    weights in `noise["weights"]`, the status and the free energies.

    Attributes:
        effective_parameters: MacKay's γ: how many of the parameters the data determine well.

    References:
        MacKay (1992).

    Examples:
        >>> import numpy as np
        >>> import vbjax as vb
        >>> levels = [vb.Level(np.eye(2), known=[1.0, 1.0]), vb.Level(None, known=[3.0, 3.0])]
        >>> fit = vb.fit_hierarchy([4.0, -8.0], levels)
        >>> print(fit.effective_parameters.round(2), fit.sd["level1"].round(2))
        1.5 [0.87 0.87]
    """

    effective_parameters: Float[np.ndarray, ""]

    @property
    def _batch_shape(self) -> Shape:
        # The columns have one status between them, so its shape does not show them.
        return self.mean["level1"].shape[:-1]


def fit_hierarchy(
    y: ArrayLike,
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
        levels: A `vbjax.Level` for each equation, from the data upward.
        prior: A `vbjax.Normal` on the top level's parameters. The default is flat.
        form: "augmented" (A4.34) inverts matrices as large as the parameters, and "covariance"
            (A4.40) as large as the scans. "auto" takes the smaller. The results are the same.
        tolerance: When to stop, as in `vbjax.fit`.
        max_iterations: The most sweeps that the fit may take.

    Returns:
        The posterior of every level. `noise["weights"]` lists the weights in the levels' order.

    Raises:
        InputError: If the shapes disagree, a value is not finite, the covariance of the data is
            singular, or the parameters with a flat prior leave no residuals.

    References:
        Friston et al. (2007), A4.32 to A4.40.

    Examples:
        A prior variance of 3 and a noise variance of 1 shrink the data by a quarter.

        >>> import numpy as np
        >>> import vbjax as vb
        >>> levels = [vb.Level(np.eye(2), known=[1.0, 1.0]), vb.Level(None, known=[3.0, 3.0])]
        >>> vb.fit_hierarchy([4.0, -8.0], levels).mean["level1"].round(8)
        array([ 3., -6.])
    """
    settings = Settings(tolerance=tolerance, max_iterations=max_iterations)
    one_of(form, FORMS, "form")
    hierarchy = unfold(levels, prior)
    y = as_finite(y, "Y")
    Y = as_realisations(y, hierarchy.first_design)
    if any(error.components for error in hierarchy.errors):
        refuse_bad_series(Y, "y")
    basis = design.flat_basis(hierarchy.flat_design)
    design.residual_dof(hierarchy.flat_design, basis.rank)
    if form == "auto":
        form = smaller_form(hierarchy.errors, basis)

    centred = Y - hierarchy.prior_means["y"][:, None]
    stated = make_form(form, hierarchy, basis, centred)
    found = estimate_weights(stated.model, settings)
    posterior = level_posterior(stated, found.values, centred)

    columns = y.shape[1:]
    covariance = LevelCovariance(terms=posterior.terms, columns=columns)
    mean = {
        name: (shift.T + hierarchy.prior_means[name]).reshape(*columns, -1)
        for name, shift in posterior.shifts.items()
    }
    has_flat_prior = basis.rank > 0
    info = FitInfo(
        method="reml" if has_flat_prior else "em",
        parameters=list(mean),
        blocks=[list(mean)],
        point=["noise"],
        form=form,
        labels={} if columns else hierarchy.labels,
        data=digest(checksums(Y)),
        design=digest(hierarchy.flat_design),
        flat_prior=has_flat_prior,
    )
    fit = build_fit(
        HierarchyFit,
        info,
        mean=mean,
        sd={name: covariance.sd(name) for name in mean},
        covariance=covariance,
        effective_parameters=posterior.effective_parameters,
        **weight_fields(found, constant=Y.shape[1] * basis.log_volume),
    )
    return warn_if_failed(fit)
