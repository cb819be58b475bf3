"""How a fit ended."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """How a fit ended. The codes are written to status maps, and never change.

    Examples:
        >>> Status(3).name
        'MAX_ITERATIONS'
    """

    NOT_FITTED = 0
    CONVERGED = 1
    BOUNDARY = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    INDEFINITE = 5
    NON_FINITE = 6
    BAD_DATA = 7

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


def is_usable(status: Any) -> Any:
    """True where a status code is CONVERGED or BOUNDARY."""
    return (status == Status.CONVERGED.value) | (status == Status.BOUNDARY.value)


_MESSAGES = {
    Status.NOT_FITTED: "Outside the mask. Widen the mask to fit it.",
    Status.CONVERGED: "The results can be used.",
    Status.BOUNDARY: (
        "The optimum is at an edge: a variance of zero, a kink of the energy, or data that the "
        "model meets exactly. The estimates can be used, but not the uncertainty across that edge."
    ),
    Status.MAX_ITERATIONS: (
        "Still moving at the last iteration. Raise max_iterations, start nearer the optimum, or "
        "put parameters that depend strongly on each other in one block."
    ),
    Status.STALLED: (
        "No step improves the energy, yet its gradient is not zero. Remove jumps from the "
        "energy, and replace hard limits by a transform such as exp."
    ),
    Status.INDEFINITE: (
        "The energy is flat or curves upward in some direction, so there is no Gaussian "
        "posterior here. Give every parameter a proper prior, remove redundant ones, or try "
        "another start."
    ),
    Status.NON_FINITE: (
        "The energy or one of its derivatives is NaN or infinite. Check the data, and that the "
        "start lies within its prior's bounds. Keep log, sqrt and powers away from zero, also in "
        "the unused branch of a jnp.where."
    ),
    Status.BAD_DATA: "The data are constant, or hold NaN or infinite samples. Mend or mask them.",
}
