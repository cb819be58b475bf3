"""The result of `conjugate_glm`, in which the coefficients follow Student's t.

With the noise precision integrated out, β has 2 `shape` degrees of freedom and the scale matrix
`rate` / `shape` times the inverse of the posterior precision.
"""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core import runtime
from vbjax.core.records import record, shared
from vbjax.core.types import HostArray, HostParams
from vbjax.core.validation import positive_integer
from vbjax.linear.conjugate.prior import NormalGamma
from vbjax.linear.contrasts.estimate import Contrast, make_contrast
from vbjax.linear.contrasts.weights import GivenContrast, as_weights
from vbjax.results.covariance import as_key, cholesky_root
from vbjax.results.fit import Fit, normal_quantile


@record
class StudentCovariance:
    """The posterior covariance of β, as a matrix that all voxels share and a factor for each.

    Attributes:
        precision: The posterior precision of β for a noise variance of 1.
        inverse: Its inverse.
        shape: The shape of the noise precision's gamma posterior.
        rate: Its rate.
    """

    precision: Float[np.ndarray, "regressors regressors"] = shared()
    inverse: Float[np.ndarray, "regressors regressors"] = shared()
    shape: np.float64 = shared()
    rate: Float[np.ndarray, "*voxels"]

    def between(self, first: str, second: str) -> Float[np.ndarray, "*voxels n n"]:
        """Return cov(β). There is no other parameter, so the names do not matter."""
        return np.multiply.outer(self.variance, self.inverse)

    @property
    def variance(self) -> Float[HostArray, "*voxels"]:
        """The posterior mean of the noise variance, which is infinite for too few scans."""
        return self.rate * (1 / (self.shape - 1) if self.shape > 1 else np.inf)

    @property
    def variance_sd(self) -> Float[HostArray, "*voxels"]:
        """The posterior SD of the noise variance, which is infinite for too few scans."""
        return self.variance * ((self.shape - 2) ** -0.5 if self.shape > 2 else np.inf)

    @property
    def squared_scale(self) -> Float[HostArray, "*voxels"]:
        """What multiplies `inverse` in the scale matrix of the t distribution."""
        return self.rate / self.shape

    @property
    def dof(self) -> float:
        """The degrees of freedom of the t distribution."""
        return 2 * float(self.shape)


@record
class ConjugateFit(Fit):
    """A `Fit` of `mean["beta"]` whose intervals, draws and contrasts follow Student's t.

    Attributes:
        posterior: The posterior as a `vbjax.NormalGamma`.
        log_evidence: The exact log evidence, which is also the free energy.
        noise: The posterior mean of the noise variance, under the name "variance".

    References:
        Soch and Allefeld (2018).

    Examples:
        >>> import numpy as np
        >>> import vbjax as vb
        >>> fit = vb.conjugate_glm([1.0, 2.0, 5.0], np.ones(3), prior=vb.NormalGamma(0, 1, 1, 1))
        >>> lower, upper = fit.interval(0.95)["beta"]
        >>> print(lower.round(2), upper.round(2))
        [-0.3] [4.3]
    """

    _covariance: StudentCovariance

    @property
    def posterior(self) -> NormalGamma:
        """The posterior, which can serve as the prior for more data."""
        covariance = self._covariance
        return NormalGamma(
            mean=self.mean["beta"],
            precision=covariance.precision,
            shape=covariance.shape,
            rate=covariance.rate,
        )

    @property
    def log_evidence(self) -> Float[HostArray, "*voxels"]:
        """The exact log evidence. An improper prior has none, and gives NaN."""
        return self.free_energy

    def interval(
        self, level: float = 0.95
    ) -> dict[str, tuple[Float[HostArray, "..."], Float[HostArray, "..."]]]:
        """Return the central credible interval of each coefficient.

        Args:
            level: The probability within the interval.

        Returns:
            The pair (lower, upper) under the name "beta", both shaped like its `mean`.

        Raises:
            InputError: If `level` is not between 0 and 1.
        """
        from scipy.special import ndtr, stdtrit

        covariance = self._covariance
        diagonal = np.diagonal(covariance.inverse)
        scale = np.sqrt(np.multiply.outer(covariance.squared_scale, diagonal))
        # The way through the normal quantile checks `level`.
        below_upper_end = ndtr(normal_quantile(level))
        half_width = scale * stdtrit(covariance.dof, below_upper_end)
        mean = self.mean["beta"]
        return {"beta": (mean - half_width, mean + half_width)}

    def sample(self, key: int | Array, n: int = 1) -> HostParams:
        """Draw β from its posterior.

        Args:
            key: A seed, or a JAX random key.
            n: The number of draws.

        Returns:
            The draws under the name "beta", on the axis after any axis of voxels.

        Raises:
            InputError: If `n` is not a whole number of at least 1.
        """
        covariance = self._covariance
        draws_shape = (*self._batch_shape, positive_integer(n, "n"))
        regressors = len(covariance.inverse)
        # A t variate is a normal one whose variance is drawn from the inverse gamma.
        with runtime.precision():
            normal_key, gamma_key = jax.random.split(as_key(key))
            white = jax.random.normal(normal_key, (*draws_shape, regressors))
            unit_offsets = np.asarray(white @ cholesky_root(covariance.inverse).T)
            gammas = np.asarray(jax.random.gamma(gamma_key, covariance.shape, draws_shape))
        variances = np.expand_dims(covariance.rate, -1) / gammas
        offsets = np.sqrt(variances)[..., None] * unit_offsets
        return {"beta": self.mean["beta"][..., None, :] + offsets}

    def contrast(self, weights: GivenContrast, *, alternative: str = "two-sided") -> Contrast:
        """Test a contrast of the coefficients under the posterior.

        Args:
            weights: As in `GlmFit.contrast`: one row for a t contrast, or several for an F.
            alternative: For a t contrast, "two-sided", "greater" or "less".

        Returns:
            The contrast at each voxel. Its `sd` is the scale of the t distribution.

        Raises:
            InputError: If the weights cannot be read, are all zero or do not match the design, or
                if an F contrast is given a direction.
        """
        covariance = self._covariance
        # The posterior is proper, so every contrast can be estimated.
        full_rank_design = np.eye(len(covariance.inverse))
        rows = as_weights(weights, full_rank_design, self.info["labels"].get("beta"))
        unit_cov = rows.independent @ covariance.inverse @ rows.independent.T
        return make_contrast(
            rows,
            beta=self.mean["beta"],
            cov=np.multiply.outer(covariance.squared_scale, unit_cov),
            dof=covariance.dof,
            usable=self.converged,
            alternative=alternative,
            posterior_dof=covariance.dof,
        )
