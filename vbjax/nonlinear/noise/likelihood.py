"""`Likelihood`, the base class of a user's own noise model, and its checks."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Shaped

from vbjax.core.data_tree import take_apart
from vbjax.core.types import AnyArray, Shape
from vbjax.errors import InputError
from vbjax.nonlinear.noise.base import NoiseChoice
from vbjax.nonlinear.noise.traced import (
    KEY_KIND,
    KEY_WORDS,
    LikelihoodNoise,
    LikelihoodSampler,
    TracedMethod,
)
from vbjax.priors.base import AnyPrior, coordinates
from vbjax.priors.coordinates import Coordinates
from vbjax.tracing.checked import trace_checked


class Likelihood(NoiseChoice):
    """The base class of noise models. Subclass it to give a `Model` noise of your own.

    The samples are independent given the prediction, and need not be Gaussian. Write `log_density`,
    and `priors` if the noise has parameters. `Model.simulate` also needs `sample`. A model reads
    the methods anew in each call, so an edit of the object takes effect.

    Raises:
        InputError: In a fit or a simulation, if a method returns another shape than that of y.

    Examples:
        >>> import vbjax as vb
        >>> from jax.scipy.special import gammaln, xlogy
        >>> class Poisson(vb.Likelihood):
        ...     def log_density(self, y, prediction, params):
        ...         return xlogy(y, prediction) - prediction - gammaln(y + 1)
        >>> model = vb.Model(lambda p, t: p["rate"] * t, {"rate": vb.LogNormal(0, 1)}, Poisson())
        >>> print(f"{model.energy({'rate': 0.0}, {'y': [1, 2], 'inputs': [1.0, 2.0]}):.3f}")
        -3.226
    """

    def priors(self) -> Mapping[str, AnyPrior]:
        """Return the priors of the noise parameters. By default there are none.

        Returns:
            A prior for each name. `Fit.noise` and `Fit.noise_sd` have the same names.
        """
        return {}

    @abstractmethod
    def log_density(self, y: Array, prediction: Array, params: dict[str, Array]) -> ArrayLike:
        """Return the log density of each sample. Write it in jax.numpy.

        Args:
            y: One item's data, as floats.
            prediction: What the model's `predict` gives, in the shape of y.
            params: The noise parameters by name, in their own units.

        Returns:
            An array in the shape of y, each entry of which depends on no other sample. Keep every
            constant, so that the free energy is an evidence.
        """

    def sample(self, key: Array, prediction: Array, params: dict[str, Array]) -> ArrayLike:
        """Draw one item's data. Only `Model.simulate` needs this method.

        Args:
            key: A JAX random key.
            prediction: What the model's `predict` gives.
            params: The noise parameters by name, in their own units.

        Returns:
            An array in the shape of the prediction.

        Raises:
            InputError: Unless a subclass has replaced the method.
        """
        raise InputError(
            f"{type(self).__name__} cannot draw samples. To simulate, add the method "
            "sample(self, key, prediction, params), which returns data shaped like the prediction."
        )

    def _set_up(self, shape: Shape, method: str) -> LikelihoodNoise:
        priors = self._checked_priors()

        def log_density(params: dict[str, Array], data: tuple[Array, Array]) -> ArrayLike:
            y, prediction = data
            return self.log_density(y, prediction, params)

        return LikelihoodNoise(
            names=tuple(priors),
            own_priors=tuple(priors.values()),
            is_point=method == "em",
            log_density=self._trace(log_density, priors, np.ones(shape), shape),
        )

    def _sampler(self, shape: Shape) -> LikelihoodSampler:
        priors = self._checked_priors()

        def sample(params: dict[str, Array], data: tuple[Array, Array]) -> ArrayLike:
            key_data, prediction = data
            key = jax.random.wrap_key_data(key_data, impl=KEY_KIND)
            return self.sample(key, prediction, params)

        return LikelihoodSampler(
            names=tuple(priors),
            own_priors=tuple(priors.values()),
            sample=self._trace(sample, priors, np.zeros(KEY_WORDS, np.uint32), shape),
        )

    def _checked_priors(self) -> dict[str, Coordinates]:
        priors = self.priors() if callable(self.priors) else None
        if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
            raise InputError(
                f"{type(self).__name__}.priors must be a method that returns a dict of priors by "
                "name, such as {'sd': LogNormal(0, 3)}."
            )
        return {
            name: coordinates(prior, f"the prior of the noise's {name!r}")
            for name, prior in priors.items()
        }

    def _trace(
        self,
        function: Callable[[dict[str, Array], tuple[Array, Array]], ArrayLike],
        priors: dict[str, Coordinates],
        first: Shaped[AnyArray, "..."],
        shape: Shape,
    ) -> TracedMethod:
        """Trace `function(params, (first, prediction))`, named as the method that it calls."""
        role = f"method {function.__name__} of {type(self).__name__}"
        arrays = [first, np.ones(shape)]
        # A tuple keeps the two arrays apart, where a list of like arrays would count as one.
        skeleton, _ = take_apart(tuple(arrays), None, "", "")
        params = {name: prior.mean for name, prior in priors.items()}
        program, constants = trace_checked(function, params, skeleton, arrays, role, [True, True])
        if program.shape != shape:
            raise InputError(
                f"The {role} returned shape {program.shape}, but y has shape {shape}. Return one "
                f"value for each of its {math.prod(shape)} samples, and do not add them up."
            )
        return TracedMethod(program=program, constants=constants)
