"""A `Model` as a problem for the loop: the parts that are the same for any noise.

The loop has two blocks. The noise parameters λ come first, unless none is free. The last block is
x, the free entries of all the parameters θ, end to end.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Shaped

from vbjax.core.data_tree import interleave
from vbjax.core.layout import split
from vbjax.core.types import AnyArray, ArrayT, ArrayTree, Params, Scalar
from vbjax.engine.checks.importance import in_user_units
from vbjax.engine.derivatives import Quadratic, quadratic
from vbjax.engine.problem import Args, Parts
from vbjax.nonlinear.noise.base import Noise
from vbjax.priors.coordinates import Coordinates
from vbjax.tracing.trace import Traced


class Item(NamedTuple):
    """The arrays of one item, or of many with the items first.

    Attributes:
        y: The flattened data, with 0 in their gaps.
        inputs: Those inputs that are the item's own.
        means: Those prior means that are the item's own, of parameters or of the noise.
        present: Marks the samples that count. It is None if the data have no gaps.
        pilot_optimum: For a problem that `needs_pilot`, the x of a first fit under white noise.
    """

    y: Float[AnyArray, "*batch n"]
    inputs: list[Shaped[AnyArray, "..."]]
    means: Params
    present: Bool[AnyArray, "*batch n"] | None = None
    pilot_optimum: Float[AnyArray, "*batch p"] | None = None


class ModelShared(NamedTuple):
    """What all items share: the arrays that `predict` closed over, inputs, priors and noise."""

    constants: list[Shaped[AnyArray, "..."]]
    inputs: list[Shaped[AnyArray, "..."]]
    priors: dict[str, Coordinates]
    noise: Noise


class Linearised(NamedTuple):
    """The residual e and the Jacobian J of the prediction at `origin`."""

    origin: Float[AnyArray, " p"]
    residual: Float[Array, " n"]
    jacobian: Float[Array, "p n"]


class WeightUncertainty(NamedTuple):
    """The Occam term of noise weights that were held as a point, and their covariance."""

    occam: Scalar
    cov: Float[Array, "k k"]


@dataclass(frozen=True)
class ModelProblem(ABC):
    """The prediction and the priors. A subclass adds the likelihood.

    Its `args` are an `Item` and the `ModelShared`. Equal problems share their compilations.

    Attributes:
        function: The forward function G.
        free: Each parameter's name and number of free entries, in the user's order.
        noise_size: The number of free entries of the noise.
        per_item: Which of the inputs have items.
        method: "vb", or "em" to hold the noise as a point.
        gauss_newton: Whether the curvature is that of the linearised G.
        given: The parameters whose start the user gave.
        proper: The parameters whose prior is proper.
    """

    function: Traced
    free: tuple[tuple[str, int], ...]
    noise_size: int
    per_item: tuple[bool, ...]
    method: str
    gauss_newton: bool
    given: tuple[str, ...]
    proper: tuple[str, ...]

    @property
    def parameter_size(self) -> int:
        """The number of free entries of θ."""
        return sum(size for _, size in self.free)

    @property
    def noise_is_point(self) -> bool:
        """Whether there is a noise block, and it is held as a point."""
        return self.noise_size > 0 and self.method == "em"

    @property
    def needs_pilot(self) -> bool:
        """Whether its items need a `pilot_optimum`."""
        return False

    @property
    def sizes(self) -> tuple[int, ...]:
        if not self.noise_size:
            return (self.parameter_size,)
        return (self.noise_size, self.parameter_size)

    @property
    def points(self) -> tuple[bool, ...]:
        if not self.noise_size:
            return (False,)
        return (self.noise_is_point, False)

    @abstractmethod
    def expand(self, parts: Parts, args: Args) -> ArrayTree:
        """See `engine.problem.Problem`."""

    @abstractmethod
    def energy(self, parts: Parts, args: Args, expansion: ArrayTree) -> Scalar:
        """See `engine.problem.Problem`."""

    @abstractmethod
    def noise_log_prior(self, parts: Parts, args: Args) -> Scalar | float:
        """Return ln p(λ)."""

    @abstractmethod
    def data_precision(self, parts: Parts, args: Args) -> Float[Array, "p p"]:
        """Return what the data add to the precision of x, with G linearised."""

    def weight_uncertainty(
        self, parts: Parts, args: Args, covariance: Float[AnyArray, "p p"]
    ) -> WeightUncertainty | None:
        """Return what replaces the loop's own terms for a point noise block, if anything does."""
        return None

    def pieces(self, x: Shaped[ArrayT, "*batch p"]) -> dict[str, Shaped[ArrayT, "..."]]:
        """Return the free entries of each parameter."""
        sizes = dict(self.free)
        return dict(zip(sizes, split(x, list(sizes.values())), strict=True))

    def parameters(self, x: Float[Array, " p"], args: Args) -> Params:
        """Return θ in the user's units."""
        return {
            name: args.shared.priors[name].value(piece, prior_mean(args, name))
            for name, piece in self.pieces(x).items()
        }

    def predict(self, x: Float[Array, " p"], args: Args) -> Float[Array, " n"]:
        """Return G, flattened. Like y it is 0 at absent samples, so these have no residual."""
        item, shared = args
        inputs = interleave(self.per_item, item.inputs, shared.inputs)
        prediction = self.function(shared.constants, self.parameters(x, args), inputs).ravel()
        if item.present is None:
            return prediction
        return jnp.where(item.present, prediction, 0)

    def curve_and_jacobian(
        self, x: Float[Array, " p"], args: Args
    ) -> tuple[Float[Array, " n"], Float[Array, "p n"]]:
        """Return G and its Jacobian at x."""

        def along(axis: Float[Array, " p"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
            return jax.jvp(partial(self.predict, args=args), (x,), (axis,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x), dtype=x.dtype))

    def linearise(self, x: Float[Array, " p"], args: Args) -> Linearised:
        """Return G to first order at x."""
        prediction, jacobian = self.curve_and_jacobian(x, args)
        return Linearised(x, args.item.y - prediction, jacobian)

    def log_prior(self, parts: Parts, args: Args) -> Scalar:
        """Return ln p(λ) + ln p(θ)."""
        return self.noise_log_prior(parts, args) + self.parameter_log_prior(parts[-1], args)

    def parameter_log_prior(self, x: Float[Array, " p"], args: Args) -> Scalar:
        """Return ln p(θ)."""
        total = 0.0
        for name, piece in self.pieces(x).items():
            total += args.shared.priors[name].log_density(piece, prior_mean(args, name))
        return jnp.asarray(total, x.dtype)

    def prior_quadratic(self, x: Float[Array, " p"], args: Args) -> Quadratic:
        """Return ln p(θ) to second order."""
        return quadratic(partial(self.parameter_log_prior, args=args), x)


def prior_mean(args: Args, name: str) -> Float[AnyArray, "..."]:
    """Return a parameter's unconstrained prior mean: the item's own, or else the shared one."""
    return args.item.means.get(name, args.shared.priors[name].mean)


@in_user_units.register
def _parameters_of_a_draw(problem: ModelProblem, parts: Parts, args: Args) -> Params:
    """Importance sampling corrects the moments of θ in the user's units."""
    return problem.parameters(parts[-1], args)
