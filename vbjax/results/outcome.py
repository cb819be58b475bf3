"""What the loop and its checks report, before the parameters get their names back.

The loop fills these tuples with arrays of JAX, for one fit. A batch fills them with NumPy arrays,
with the items first. Checkpoints hold the names of their fields.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
from jaxtyping import Float, Int

from vbjax.core.arrays import namespace
from vbjax.core.status import Status
from vbjax.core.types import AnyArray, ArrayTree
from vbjax.results.covariance import marginal_sd

# `Solution[Array]` says that a solution holds arrays of JAX, and `Solution[np.ndarray]` of NumPy.
ArrayKind = TypeVar("ArrayKind", bound=AnyArray)


class Laplace(NamedTuple, Generic[ArrayKind]):
    """The Laplace approximation of Friston et al. (2007). It is NaN where there is none.

    Attributes:
        covariances: The covariance of each block (A4.7).
        free_energy: The approximate log evidence (A4.8).
        adjusted_free_energy: The same with the Occam term of the point block (A4.26).
    """

    covariances: tuple[Float[ArrayKind, "*batch _ _"], ...]
    free_energy: Float[ArrayKind, "*batch"]
    adjusted_free_energy: Float[ArrayKind, "*batch"]


class Solution(NamedTuple, Generic[ArrayKind]):
    """What a sweep reports.

    Attributes:
        mean: The means of the blocks, end to end.
        posterior: The Laplace approximation where the last sweep began, one step before `mean`.
        status: The code of a `Status`.
        iterations: The number of sweeps so far.
    """

    mean: Float[ArrayKind, "*batch entries"]
    posterior: Laplace[ArrayKind]
    status: Int[ArrayKind, "*batch"]
    iterations: Int[ArrayKind, "*batch"]


class History(NamedTuple, Generic[ArrayKind]):
    """The mean and the free energy at the start of each sweep. Unused rows are NaN."""

    means: Float[ArrayKind, "sweeps entries"]
    free_energies: Float[ArrayKind, " sweeps"]


class Outcome(NamedTuple, Generic[ArrayKind]):
    """The best solution, and what else was asked for. A field that was not asked for is None.

    The fields mean what those of `Fit` with the same names do, except for these.

    Attributes:
        sd: The flat standard deviations, if they replace the solution's covariances.
        corrected_mean, corrected_sd: Flat arrays for an energy. For a `Model` they are dicts, in
            the user's units.
    """

    solution: Solution[ArrayKind]
    history: History[ArrayKind] | None = None
    optima: Int[ArrayKind, "*batch"] | None = None
    pareto_k: Float[ArrayKind, "*batch"] | None = None
    corrected_log_evidence: Float[ArrayKind, "*batch"] | None = None
    sd: Float[ArrayKind, "*batch entries"] | None = None
    non_gaussianity: Float[ArrayKind, "*batch"] | None = None
    corrected_mean: ArrayTree = None
    corrected_sd: ArrayTree = None
    effective_draws: Float[ArrayKind, "*batch"] | None = None

    @property
    def status(self) -> Int[ArrayKind, "*batch"]:
        """The status code of the solution."""
        return self.solution.status

    def without_covariances(
        self, matrices: Sequence[Float[AnyArray, "*batch _ _"]] | None = None
    ) -> "Outcome[ArrayKind]":
        """Drop the covariances, and keep only their SDs or those of `matrices` in their place."""
        posterior = self.solution.posterior
        block_sds = [marginal_sd(matrix) for matrix in matrices or posterior.covariances]
        sd = namespace(block_sds).concatenate(block_sds, axis=-1)
        solution = self.solution._replace(posterior=posterior._replace(covariances=()))
        return self._replace(solution=solution, sd=sd)


def mask_failed(solution: Solution) -> Solution:
    """`solution`, with NaN for the numbers of fits that could not be evaluated. Batch axes lead."""
    xp = namespace(solution)
    failed = solution.status >= Status.NON_FINITE.value

    def erase(array: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        own_axes = (1,) * (array.ndim - failed.ndim)
        return xp.where(failed.reshape(failed.shape + own_axes), xp.nan, array)

    return solution._replace(
        mean=erase(solution.mean), posterior=jax.tree.map(erase, solution.posterior)
    )
