"""The result of `fit_glm`. Covariances are rebuilt from the noise parameters when asked for."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch.chunks import run_chunks
from vbjax.batch.items import Source
from vbjax.batch.kernels import Kernel, array_kernel
from vbjax.batch.mapping import map_kernel
from vbjax.core.records import record, shared, static
from vbjax.core.small_linalg import inverse_and_log_det
from vbjax.engine.problem import Args
from vbjax.errors import InputError, unknown_name
from vbjax.linear.contrasts.estimate import Contrast, as_weights, make_contrast
from vbjax.linear.design import flat_basis, prior_basis
from vbjax.linear.glm import fast_ar1
from vbjax.linear.noise.base import Ar1
from vbjax.linear.noise.setup import set_up
from vbjax.results.fit import Fit


@record
class GlmCovariance:
    """All that determines cov(β) at each voxel, in a few numbers where the matrix has p²."""

    kind: str = static()
    design: np.ndarray = shared()
    components: np.ndarray | None = shared()
    prior_root: np.ndarray | None = shared()
    prior_scale: np.ndarray
    parameters: np.ndarray
    parameter_cov: np.ndarray

    def between(self, first: str, second: str) -> np.ndarray:
        return self.of(np.eye(self.design.shape[1]), with_dof=False)[0]

    def of(self, weights: np.ndarray, with_dof: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of `weights` β, and Satterthwaite's degrees of freedom."""
        flat = flat_basis(self.design)
        basis = flat if self.prior_root is None else prior_basis(self.design, self.prior_root)
        basis, noise, _, units = set_up(self.kind, self.components, basis)
        batch, count = np.shape(self.prior_scale), len(units)
        items = [
            self.parameters.reshape(-1, count) / units,
            self.parameter_cov.reshape(-1, count, count) / np.outer(units, units),
            np.reshape(self.prior_scale, -1),
        ]
        common = noise, basis.precision, weights @ basis.to_beta, weights @ basis.unseen
        like = Args([item[0] for item in items], common)
        sources = [Source("the fit", item, 0) for item in items]

        def build() -> Kernel:
            if not isinstance(noise, Ar1) or self.prior_root is not None:
                return map_kernel(_spread, with_dof, like)
            direct = partial(fast_ar1.spread, noise, common[2], with_dof)
            return array_kernel(lambda values, cov, _: direct(values, cov), common[2].size)

        cov, dof = run_chunks(build, sources, {"progress": False})
        most = len(self.design) - len(flat.precision)
        return cov.reshape(batch + cov.shape[1:]), np.clip(dof, 1, most).reshape(batch)


def _spread(with_dof: bool, args: Args) -> tuple[Any, Any]:
    """M = C cov(β) Cᵀ, and ν = 2q / Σᵢⱼ cov(λᵢ, λⱼ) tr(M⁻¹ Mᵢ M⁻¹ Mⱼ), where Mᵢ = ∂M/∂λᵢ.

    For one row that is Satterthwaite's (1946) formula. For q rows it is the harmonic mean over
    independent directions, and does not depend on how the rows were chosen.
    """
    (parameters, parameter_cov, prior_scale), (noise, prior_precision, weights, unseen) = args
    precision = noise.design(parameters) + jnp.diag(prior_precision / prior_scale**2)
    solved = inverse_and_log_det(precision)[0] @ weights.T
    cov = weights @ solved + prior_scale**2 * unseen @ unseen.T
    if not with_dof:
        return cov, jnp.inf
    slopes = jax.jacfwd(lambda x: solved.T @ noise.design(x) @ solved)(parameters)
    relative = jnp.einsum("ab,bci->aci", inverse_and_log_det(cov)[0], slopes)
    return cov, 2 * len(weights) / jnp.einsum("abi,baj,ij", relative, relative, parameter_cov)


@record
class GlmFit(Fit):
    """A `Fit` of `mean["beta"]`, with contrasts. `noise_sd` is NaN where a parameter was held."""

    _covariance: GlmCovariance

    def contrast(self, weights: Any, *, alternative: str = "two-sided") -> Contrast:
        """A t contrast, or an F contrast for a matrix or a list of rows.

        A row is a vector, a dict of column names and weights, or text such as "house - face".
        `alternative` ("two-sided", "greater" or "less") sets the p value of a t contrast.
        """
        design = self._covariance.design
        rows = as_weights(weights, design, self.info["labels"].get("beta"))
        cov, dof = self._covariance.of(rows.independent)
        return make_contrast(rows, self.mean["beta"], cov, dof, self.converged, alternative)

    def noise_probability(self, name: str, threshold: Any) -> np.ndarray:
        """The posterior probability that `noise[name]` exceeds `threshold`. It needs VB."""
        from scipy.special import ndtr

        assert self.noise is not None
        assert self.noise_sd is not None
        if self.info["method"] != "vb":
            raise InputError("Only method='vb' gives the noise a posterior. Fit again with it.")
        if name not in self.noise:
            raise unknown_name("noise parameter", name, self.noise)
        value, sd = self.noise[name], self.noise_sd[name]
        with np.errstate(divide="ignore"):
            if name in ("phi", "theta"):
                z = (
                    (np.arctanh(value) - np.arctanh(np.clip(threshold, -1, 1)))
                    * (1 - value**2)
                    / sd
                )
            else:
                z = (np.log(value) - np.log(np.maximum(threshold, 0))) * value / sd
        return ndtr(z)
