"""Prior covariances Q of the sources, which are used only as Q Lᵀ and the diagonal of Q."""

from typing import Any, NamedTuple

import numpy as np

from vbjax.core.matrices import as_semidefinite, diagonal_of, multiply
from vbjax.core.validation import as_array, as_finite
from vbjax.errors import InputError, unknown_name
from vbjax.models.meeg.recording import Recording

SMOOTHNESS = 0.6
NEGLIGIBLE = 1e-8


class Component(NamedTuple):
    """A function that multiplies columns by Q, and the diagonal of Q."""

    times: Any
    diagonal: np.ndarray


def as_source_components(prior: Any, faces: Any, recording: Recording) -> list[Component]:
    """The components of "iid", "coh", a diagonal, a sparse or dense matrix, or a list of them."""
    import scipy.sparse

    size, listed = (
        recording.leadfield.shape[1],
        prior if isinstance(prior, list | tuple) else [prior],
    )
    if not listed:
        raise InputError("prior is an empty list. Give at least one component, such as 'iid'.")
    if faces is not None and not any(isinstance(Q, str) and Q == "coh" for Q in listed):
        raise InputError("Only the prior 'coh' uses faces. Choose it, or drop them.")
    components = []
    for i, Q in enumerate(listed):
        if isinstance(Q, str):
            if Q not in ("iid", "coh"):
                raise unknown_name("prior", Q, ("iid", "coh"))
            components.append(
                _smooth(_graph(faces, recording)) if Q == "coh" else _matrix(np.ones(size))
            )
        elif scipy.sparse.issparse(Q):
            as_finite((Q := scipy.sparse.csr_array(Q)).data, f"prior[{i}]")
            if (
                Q.shape != (size, size)
                or abs(Q - Q.T).max() > 1e-6 * abs(Q).max()
                or Q.diagonal().min() < 0
            ):
                raise InputError(f"prior[{i}] must be a covariance of shape {(size, size)}.")
            components.append(_matrix(Q))
        else:
            components.append(_matrix(as_semidefinite(Q, f"prior[{i}]", size)))
    return components


def _matrix(Q: Any) -> Component:
    return Component(lambda columns: multiply(Q, columns), diagonal_of(Q))


def _graph(faces: Any, recording: Recording) -> Any:
    """Which sources are neighbours, as a sparse matrix."""
    import scipy.sparse

    size = recording.leadfield.shape[1] // recording.orientations
    if faces is not None:
        corners = as_array(faces, "faces")
        if corners.ndim != 2 or corners.shape[1] != 3 or not np.isin(corners, range(size)).all():
            raise InputError(
                f"faces has shape {corners.shape}. Give triangles by 3, with the numbers of "
                f"their sources from 0 to {size - 1}."
            )
        edges = corners.astype(int).ravel(), np.roll(corners, 1, 1).astype(int).ravel()
        graph = scipy.sparse.coo_array((np.ones(corners.size), edges), (size, size))
    elif recording.neighbours:
        graph = scipy.sparse.coo_array(recording.neighbours())
    else:
        raise InputError("The prior 'coh' smooths over the mesh. Give its triangles as faces.")
    return scipy.sparse.kron(
        1.0 * (graph + graph.T > 0), scipy.sparse.eye_array(recording.orientations)
    )


def _smooth(graph: Any) -> Component:
    """Q = KKᵀ with K = exp(-0.6 × the graph's Laplacian)."""
    import scipy.sparse
    from scipy.sparse.csgraph import laplacian
    from scipy.sparse.linalg import expm_multiply

    rate = scipy.sparse.csr_array(SMOOTHNESS * laplacian(graph))
    # K is a random walk whose number of steps is Poisson, so its series has no negative term,
    # and what is negligible can be dropped on the way.
    most, identity = rate.diagonal().max(), scipy.sparse.eye_array(rate.shape[0], format="csr")
    kernel, steps = identity, int(most + 6 * np.sqrt(most) + 6)
    for k in range(steps, 0, -1):
        kernel = identity + (most * identity - rate) @ kernel / k
        kernel.data[kernel.data < NEGLIGIBLE * kernel.data.max()] = 0
        kernel.eliminate_zeros()
    diagonal = (kernel * np.exp(-most)).power(2).sum(1)
    return Component(lambda columns: expm_multiply(-2 * rate, columns), diagonal)
