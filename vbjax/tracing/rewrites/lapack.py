"""Keep each call of LAPACK on the thread that makes it.

XLA shares a large batch of such calls among its threads, and waits for them. Two batches at once,
even within one computation, can hold all the threads, and then wait for good. A small batch is
never shared, so a large one is made here in several small ones.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from vbjax.tracing.equations import apply, has_primitive

NAMES = frozenset(
    """cholesky cholesky_update eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr
    schur svd triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)
"""The primitives that call LAPACK or BLAS on a CPU."""
UNSHARED_COST = 4000
"""XLA shares no batch whose count times the cube of its matrices' size is below this."""


def calls_lapack(jaxpr: core.Jaxpr) -> bool:
    """Whether a program factorises or solves a matrix."""
    return has_primitive(jaxpr, NAMES)


def rule(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """What replaces a large batch of calls, or None for any other equation."""
    if equation.primitive.name not in NAMES:
        return None
    shapes = [atom.aval.shape for atom in equation.invars]  # type: ignore[attr-defined]
    batch = max(shapes, key=len)[:-2]
    size = max(length for shape in shapes for length in shape[len(batch) :])
    count = math.prod(batch)
    at_once = max(UNSHARED_COST // max(size, 1) ** 3, 1)
    if count <= at_once or any(0 in shape for shape in shapes):
        return None

    def in_groups(*arrays: Array) -> list[Array]:
        flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        results = jax.lax.map(lambda one: apply(equation, one), flat, batch_size=at_once)
        return [result.reshape(*batch, *result.shape[1:]) for result in results]

    return in_groups
