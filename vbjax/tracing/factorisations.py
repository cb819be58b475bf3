"""Small factorisations as plain loops."""

from collections.abc import Callable
from typing import Any

from jax.extend import core

LAPACK = frozenset(
    """cholesky lu triangular_solve eigh eig svd qr geqrf geqp3 householder_product schur hessenberg
    tridiagonal tridiagonal_solve cholesky_update ormqr""".split()  # noqa: SIM905
)


def rule(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """What replaces an equation that would call LAPACK, or None."""
    return None
