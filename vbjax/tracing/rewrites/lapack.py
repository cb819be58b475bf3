"""Keep each call of LAPACK on the thread that makes it.

XLA shares a large batch of such calls among its threads, and waits for them. Two batches at once,
even within one computation, can hold all the threads, and then wait for good. A small batch is
never shared, so a large one is made here in several small ones.
"""

import math
from functools import partial

import jax
from jax import Array
from jax.extend import core

from vbjax.tracing.equations import apply, aval_of, has_primitive
from vbjax.tracing.rewrites.editing import Replacement

PRIMITIVES = frozenset(
    """cholesky cholesky_update eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr
    schur svd triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)
"""The primitives that call LAPACK or BLAS on a CPU."""

UNSHARED_COST = 4000
"""XLA shares no batch whose count times the cube of its matrices' size is below this."""


def calls_lapack(jaxpr: core.Jaxpr) -> bool:
    """Whether a program factorises or solves a matrix."""
    return has_primitive(jaxpr, PRIMITIVES)


def rule(equation: core.JaxprEqn) -> Replacement | None:
    """What replaces a large batch of calls, or None for any other equation."""
    if equation.primitive.name not in PRIMITIVES:
        return None
    shapes = [aval_of(atom).shape for atom in equation.invars]
    if any(0 in shape for shape in shapes):
        return None

    # Some inputs may be vectors. That with the most axes is a batch of matrices.
    batch_shape = max(shapes, key=len)[:-2]
    batch_ndim = len(batch_shape)
    matrix_size = max(length for shape in shapes for length in shape[batch_ndim:])
    count = math.prod(batch_shape)
    group_size = max(UNSHARED_COST // matrix_size**3, 1)
    if count <= group_size:
        return None

    def in_groups(*arrays: Array) -> list[Array]:
        stacks = [array.reshape(count, *array.shape[batch_ndim:]) for array in arrays]
        results = jax.lax.map(partial(apply, equation), stacks, batch_size=group_size)
        return [result.reshape(*batch_shape, *result.shape[1:]) for result in results]

    return in_groups
