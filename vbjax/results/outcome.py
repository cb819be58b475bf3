"""What the loop and its checks report, before the parameters get their names back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from vbjax.core.arrays import namespace
from vbjax.results.covariance import marginal_sd


class Laplace(NamedTuple):
    """The Gaussians of A4.7 and the free energies of A4.8 and A4.26; NaN where there are none."""

    covariances: tuple[Array, ...]
    free_energy: Array
    adjusted_free_energy: Array


class Solution(NamedTuple):
    """What a sweep reports. The mean holds the blocks end to end."""

    mean: Any
    posterior: Laplace
    status: Any
    iterations: Any


class Outcome(NamedTuple):
    """The best solution. The rest is None unless it was asked for; `sd` replaces covariances."""

    solution: Solution
    history: Any = None
    optima: Any = None
    pareto_k: Any = None
    corrected_log_evidence: Any = None
    sd: Any = None
    non_gaussianity: Any = None
    corrected_mean: Any = None
    corrected_sd: Any = None
    effective_draws: Any = None

    @property
    def status(self) -> Any:
        return self.solution.status

    def without_covariances(self, matrices: Sequence[Any] | None = None) -> "Outcome":
        """Keep only the SDs of the covariances, or of these `matrices` in their place."""
        posterior = self.solution.posterior
        sds = [marginal_sd(matrix) for matrix in matrices or posterior.covariances]
        solution = self.solution._replace(posterior=posterior._replace(covariances=()))
        return self._replace(solution=solution, sd=namespace(sds).concatenate(sds, axis=-1))


class History(NamedTuple):
    """The mean and the free energy at the start of each sweep. Unused rows are NaN."""

    means: Any
    free_energies: Any
