"""Prior covariances Q of the sources.

The inversion needs only Q Lᵀ and the diagonal of Q, so a matrix of sources by sources is formed
only if the user gives one.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.matrices import as_semidefinite, diagonal_of, multiply
from vbjax.core.validation import as_array, as_finite, one_of
from vbjax.errors import InputError
from vbjax.models.meeg.recording import Recording

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

SourcePrior: TypeAlias = "str | ArrayLike | sparray"
"""One component as a user gives it: "iid", "coh", a diagonal, or a sparse or dense matrix."""

SMOOTHNESS = 0.6
"""The prior "coh" smooths with the kernel exp(-SMOOTHNESS × the Laplacian of the mesh)."""

_NEGLIGIBLE = 1e-8
"""Entries of that kernel below this share of the largest are dropped, to keep it sparse."""

_MOST_ASYMMETRY = 1e-6


class SourceComponent(NamedTuple):
    """One prior covariance Q of the sources.

    Attributes:
        multiply: A function that gives the product of Q with a matrix of sources by columns.
        diagonal: The diagonal of Q.
    """

    multiply: Callable[[np.ndarray], np.ndarray]
    diagonal: Float[np.ndarray, " sources"]


def as_source_components(
    prior: object, faces: object, recording: Recording
) -> list[SourceComponent]:
    """Check a `SourcePrior`, or a list of them, and return the components."""
    listed = prior if isinstance(prior, list | tuple) else [prior]
    if not listed:
        raise InputError("prior is an empty list. Give at least one component, such as 'iid'.")
    uses_faces = any(isinstance(given, str) and given == "coh" for given in listed)
    if faces is not None and not uses_faces:
        raise InputError("Only the prior 'coh' uses faces. Choose it, or drop them.")
    return [
        _as_component(given, f"prior[{number}]", faces, recording)
        for number, given in enumerate(listed)
    ]


def _as_component(given: object, name: str, faces: object, recording: Recording) -> SourceComponent:
    """Check one `SourcePrior`, which messages call `name`."""
    import scipy.sparse

    _, sources = recording.leadfield.shape
    if isinstance(given, str):
        if one_of(given, ("iid", "coh"), "prior") == "coh":
            return _smooth_component(_source_graph(faces, recording))
        return _dense_component(np.ones(sources))
    if scipy.sparse.issparse(given):
        return _sparse_component(scipy.sparse.csr_array(given), name, sources)
    return _dense_component(as_semidefinite(given, name, sources))


def _dense_component(Q: Float[np.ndarray, "sources ..."]) -> SourceComponent:
    """Return the component of a matrix that may be given by its diagonal."""
    return SourceComponent(multiply=lambda columns: multiply(Q, columns), diagonal=diagonal_of(Q))


def _sparse_component(Q: "csr_array", name: str, sources: int) -> SourceComponent:
    """Check a sparse covariance as far as is cheap, which leaves out its eigenvalues."""
    as_finite(Q.data, name)
    if (
        Q.shape != (sources, sources)
        or abs(Q - Q.T).max() > _MOST_ASYMMETRY * abs(Q).max()
        or Q.diagonal().min() < 0
    ):
        raise InputError(f"{name} must be a covariance of shape {(sources, sources)}.")
    return SourceComponent(multiply=lambda columns: Q @ columns, diagonal=Q.diagonal())


def _source_graph(faces: object, recording: Recording) -> "sparray":
    """Return a symmetric matrix that is 1 between neighbouring sources of the same orientation."""
    import scipy.sparse

    if faces is not None:
        _, sources = recording.leadfield.shape
        edges = _mesh_edges(faces, places=sources // recording.orientations)
    elif recording.neighbours is not None:
        edges = scipy.sparse.coo_array(recording.neighbours())
    else:
        raise InputError("The prior 'coh' smooths over the mesh. Give its triangles as faces.")
    # An edge may be listed in either direction, more than once, or with its length.
    is_neighbour = edges + edges.T > 0
    same_orientation = scipy.sparse.eye_array(recording.orientations)
    return scipy.sparse.kron(is_neighbour.astype(float), same_orientation)


def _mesh_edges(faces: object, places: int) -> "sparray":
    """Check a mesh's triangles, and return a matrix with an entry for each of their sides."""
    import scipy.sparse

    corners = as_array(faces, "faces")
    is_triangles = corners.ndim == 2 and corners.shape[1] == 3
    if not is_triangles or not np.isin(corners, range(places)).all():
        raise InputError(
            f"faces has shape {corners.shape}. Give triangles by 3, with the numbers of "
            f"their sources from 0 to {places - 1}."
        )
    corners = corners.astype(int)
    starts = corners.ravel()
    ends = np.roll(corners, 1, axis=1).ravel()
    return scipy.sparse.coo_array((np.ones(corners.size), (starts, ends)), shape=(places, places))


def _smooth_component(graph: "sparray") -> SourceComponent:
    """Return Q = KKᵀ, with K = exp(-R) and R = `SMOOTHNESS` × the graph's Laplacian."""
    import scipy.sparse
    from scipy.sparse.csgraph import laplacian
    from scipy.sparse.linalg import expm_multiply

    R = scipy.sparse.csr_array(SMOOTHNESS * laplacian(graph))
    # K is symmetric, so Q = exp(-2R). Only the diagonal needs K itself.
    return SourceComponent(
        multiply=lambda columns: expm_multiply(-2 * R, columns),
        diagonal=_smoothing_kernel(R).power(2).sum(axis=1),
    )


def _smoothing_kernel(R: "csr_array") -> "csr_array":
    """Return exp(-R) as a sparse matrix, for a multiple R of a graph's Laplacian.

    With r the largest entry of R's diagonal, exp(-R) = exp(-r) exp(rI - R). This is a random walk
    whose number of steps is Poisson with the mean r. So its series has no negative term, and what
    is negligible can be dropped on the way.
    """
    import scipy.sparse

    r = R.diagonal().max()
    identity = scipy.sparse.eye_array(R.shape[0], format="csr")
    walk = r * identity - R
    # The series is summed by Horner's rule, from over six SDs beyond the mean number of steps.
    most_steps = int(r + 6 * np.sqrt(r) + 6)
    series = identity
    for k in range(most_steps, 0, -1):
        series = identity + walk @ series / k
        series.data[series.data < _NEGLIGIBLE * series.data.max()] = 0
        series.eliminate_zeros()
    return series * np.exp(-r)
