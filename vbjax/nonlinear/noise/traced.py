"""A user's `Likelihood` while a fit or a simulation runs: its priors, and its traced methods.

The programs are part of the pytree's structure, and the arrays that they read are its leaves. So
two likelihoods share a compilation only if they compute the same.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Shaped, UInt32

from vbjax.core.arrays import namespace
from vbjax.core.records import pytree, static
from vbjax.core.types import AnyArray, ArrayTree, GivenParams, Params
from vbjax.core.validation import as_finite
from vbjax.errors import InputError, unknown_name
from vbjax.nonlinear.noise.base import Noise, NoiseDraws, NoiseEstimate
from vbjax.priors.coordinates import Coordinates
from vbjax.tracing.trace import Traced

PREFIX = "noise_"
"""Among the unconstrained parameters, those of the noise have this before their names."""
KEY_KIND = "threefry2x32"
KEY_WORDS = 2
"""A random key enters the traced method as so many plain words, which make a key of `KEY_KIND`."""


@pytree
class TracedMethod:
    """A method of a `Likelihood`, and the arrays that it closed over."""

    program: Traced = static()
    constants: list[Shaped[AnyArray, "..."]]

    def __call__(
        self, first: Shaped[AnyArray, "..."], prediction: Float[AnyArray, "*shape"], params: Params
    ) -> Float[Array, "*shape"]:
        """Take the method's own arguments. The `first` is y, or the words of a random key."""
        return jnp.asarray(self.program(self.constants, params, [first, prediction]))


@pytree
class LikelihoodNoise(Noise):
    """A `Likelihood` for one shape of y.

    Attributes:
        names, own_priors: The noise parameters. A dict would lose their order in compiled code.
        is_point: Whether they are held as a point, which leaves out the density of their priors.
        log_density: The user's method.
    """

    kind = "likelihood"

    names: tuple[str, ...] = static()
    own_priors: tuple[Coordinates, ...]
    is_point: bool = static()
    log_density: TracedMethod

    @property
    def priors(self) -> dict[str, Coordinates]:
        pairs = zip(self.names, self.own_priors, strict=True)
        return {PREFIX + name: prior for name, prior in pairs}

    @property
    def has_own_prior(self) -> bool:
        if self.is_point:
            return self.size == 0
        return not any(prior.is_flat for prior in self.own_priors)

    def item_means(
        self, y: Float[AnyArray, "*batch n"], present: Bool[AnyArray, "*batch n"] | None
    ) -> Params:
        return {}

    def estimate(
        self, unconstrained: NoiseEstimate, weight_cov: Float[AnyArray, "*batch k k"] | None
    ) -> NoiseEstimate | None:
        """Return the medians, and SDs by linearisation there, as for Gaussian noise."""
        if not self.names:
            return None
        estimate = NoiseEstimate({}, {})
        for name, prior in zip(self.names, self.own_priors, strict=True):
            u = unconstrained.values[PREFIX + name]
            sd = unconstrained.sds[PREFIX + name]
            transform = prior.transform.for_result(u, sd)
            xp = namespace(u, transform)
            estimate.values[name] = xp.asarray(transform.forward(u))
            estimate.sds[name] = xp.asarray(transform.derivative(u) * sd)
        return estimate

    def identity(self) -> ArrayTree:
        program = self.log_density.program
        transforms = [prior.transform for prior in self.own_priors]
        return {
            "arrays": self,
            "names": self.names,
            "code": program.digest,
            "transforms": [(transform.kind, transform.code_digests) for transform in transforms],
        }


@pytree
class LikelihoodSampler:
    """The `Sampler` of a `Likelihood`. Its fields are as in `LikelihoodNoise`."""

    names: tuple[str, ...] = static()
    own_priors: tuple[Coordinates, ...]
    sample: TracedMethod

    def draw_parameters(self, given: GivenParams | None, key: Array, count: int) -> NoiseDraws:
        """See `Sampler`. Some parameters may be given, and the others drawn."""
        if given is None:
            given = {}
        if not isinstance(given, Mapping):
            raise InputError(
                f"noise must be a dict of the noise parameters by name, not {given!r}."
            )
        for name in given:
            if name not in self.names:
                raise unknown_name("noise parameter", name, self.names)
        params: Params = {}
        for number, (name, prior) in enumerate(zip(self.names, self.own_priors, strict=True)):
            label = f"noise[{name!r}]"
            if name in given:
                params[name] = prior.repeat(as_finite(given[name], label), count, label)
            else:
                params[name] = prior.draw(jax.random.fold_in(key, number), count, label)
        return NoiseDraws(params, params or None)

    def draw_randomness(self, key: Array, count: int) -> UInt32[Array, "count words"]:
        """See `Sampler`. Each row makes a random key."""
        return jax.random.bits(key, (count, KEY_WORDS), jnp.uint32)

    def observe(
        self, curve: Float[Array, "*shape"], parameters: Params, randomness: UInt32[Array, " words"]
    ) -> Float[Array, "*shape"]:
        """See `Sampler`."""
        return self.sample(randomness, curve, parameters)
