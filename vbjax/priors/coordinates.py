"""`Coordinates`: a checked prior, in the form that a fit works with."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.matrices import diagonal_of, low_rank_root
from vbjax.core.records import pytree
from vbjax.core.types import AnyArray, Scalar, Shape
from vbjax.errors import InputError
from vbjax.priors.normal import Normal, moments
from vbjax.priors.traced import TracedTransform
from vbjax.priors.transforms import IDENTITY, Transform


@pytree
class Coordinates:
    """How a parameter's value follows from the vector x of its free entries, which the loop moves.

    The value is the `transform` of the unconstrained u. Usually u is x, in the parameter's shape.
    If the prior fixes some directions, u = `mean` + `root` x, and x is standard normal.

    The methods take the prior mean as an argument, since an item of a batch may have its own.
    Checkpoints hash the names and the order of the fields.

    Attributes:
        transform: From u to the user's units.
        mean: The prior mean of u, or the start of a flat prior.
        root: A root of the prior covariance of u, if that is singular.
        whitener: The inverse root of the prior covariance of x, or its diagonal. A flat prior has
            none.
    """

    transform: Transform | TracedTransform
    mean: Float[AnyArray, "*shape"]
    root: Float[np.ndarray, "entries free"] | None = None
    whitener: Float[AnyArray, "free ..."] | None = None

    @property
    def size(self) -> int:
        """The number of free entries."""
        return self.mean.size if self.root is None else self.root.shape[1]

    @property
    def is_flat(self) -> bool:
        """Whether the prior is improper, with density 1."""
        return self.whitener is None

    @property
    def sd(self) -> Float[AnyArray, "*shape"]:
        """The prior SD of each entry of u. For a flat prior it is the stand-in of `offsets`."""
        if self.root is not None:
            sd = np.linalg.norm(self.root, axis=1)
        elif self.whitener is None or self.whitener.ndim == 1:
            sd = self.offsets(np.ones(self.size))
        else:
            sd = (self.offsets(np.eye(self.size)) ** 2).sum(axis=0) ** 0.5
        return sd.reshape(self.mean.shape)

    def unconstrained(
        self, x: Float[AnyArray, "*batch free"], mean: Float[AnyArray, "..."]
    ) -> Float[AnyArray, "..."]:
        """Return u, in the parameter's shape after any batch axes."""
        shape = x.shape[:-1] + self.mean.shape
        if self.root is None:
            return x.reshape(shape)
        return mean + (x @ self.root.T).reshape(shape)

    def value(
        self, x: Float[AnyArray, "*batch free"], mean: Float[AnyArray, "..."]
    ) -> Float[AnyArray, "..."]:
        """Return the parameter in the user's units."""
        return self.transform.forward(self.unconstrained(x, mean))

    def free(
        self, u: Float[AnyArray, "..."], mean: Float[AnyArray, "..."]
    ) -> Float[AnyArray, "*batch free"]:
        """Return the x that comes nearest to `u`. Batch axes may lead."""
        if self.root is None:
            return self._flattened(u)
        return self._flattened(u - mean) @ namespace(self.root).linalg.pinv(self.root).T

    def centre(self, mean: Float[AnyArray, "..."]) -> Float[AnyArray, "*batch free"]:
        """Return the x at which the prior is highest, or the start of a flat one."""
        return self.free(mean, mean)

    def log_density(
        self, x: Float[AnyArray, " free"], mean: Float[AnyArray, "..."]
    ) -> Scalar | float:
        """Return the log prior of x."""
        if self.whitener is None:
            return 0.0
        deviation = x - mean.ravel() if self.root is None else x
        white = self.whitener * deviation if self.whitener.ndim == 1 else self.whitener @ deviation
        log_det = jnp.sum(jnp.log(diagonal_of(self.whitener)))
        return log_det - (jnp.sum(white**2) + self.size * jnp.log(2 * jnp.pi)) / 2

    def offsets(self, z: Float[AnyArray, "*batch free"]) -> Float[AnyArray, "*batch free"]:
        """Turn standard normal rows `z` into steps of x that have the prior's covariance.

        For a flat prior the size of the start stands in for the SD, or 1 where the start is zero.
        """
        xp = namespace(z, self.mean, self.whitener)
        if self.whitener is None:
            return z * xp.where(self.mean == 0, 1, abs(self.mean)).ravel()
        if self.whitener.ndim == 1:
            return z / self.whitener
        return z @ xp.linalg.inv(self.whitener).T

    def draw(self, key: Array, count: int, name: str) -> Float[AnyArray, "count ..."]:
        """Return `count` draws in the user's units. `name` is what the user may give instead."""
        if self.is_flat:
            raise InputError(f"A flat prior cannot be drawn from. Give {name}.")
        z = jax.random.normal(key, (count, self.size))
        return self.value(self.centre(self.mean) + self.offsets(z), self.mean)

    def repeat(
        self, value: Float[AnyArray, "..."], count: int, name: str
    ) -> Float[Array, "count ..."]:
        """Return a user's `value` for `count` series. It may be a scalar, or differ by series."""
        shape = (count, *self.mean.shape)
        if value.shape not in ((), self.mean.shape, shape):
            raise InputError(
                f"{name} has shape {value.shape}, but its prior has {self.mean.shape}."
            )
        return jnp.broadcast_to(value, shape)

    def _flattened(self, u: Float[AnyArray, "..."]) -> Float[AnyArray, "*batch entries"]:
        batch = u.shape[: u.ndim - self.mean.ndim]
        return u.reshape((*batch, self.mean.size))


def normal_coordinates(
    normal: Normal, name: str, shape: Shape | None, transform: Transform = IDENTITY
) -> Coordinates:
    """Check the normal prior of an unconstrained coordinate, broadcast to `shape`, if any."""
    mean, cov = moments(normal, name, shape)
    # The rank sets the number of free entries, so a traced covariance has to count as full.
    may_be_singular = not is_tracer(cov) and (cov.ndim == 2 or not cov.all())
    if may_be_singular:
        root = low_rank_root(cov)
        rank = root.shape[1]
        if rank < len(cov):
            return Coordinates(transform=transform, mean=mean, root=root, whitener=np.ones(rank))
    xp = namespace(cov)
    whitener = cov**-0.5 if cov.ndim == 1 else xp.linalg.inv(xp.linalg.cholesky(cov))
    return Coordinates(transform=transform, mean=mean, whitener=whitener)
