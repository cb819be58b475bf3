"""The result of a `Model`: a Gaussian in the fitted coordinates, seen in the user's units."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.records import Info, record, shared, static
from vbjax.core.types import AnyArray, HostArray, HostParams, Params, Shape
from vbjax.errors import listing
from vbjax.priors import moments
from vbjax.priors.moments import StoredTransform, TransformedNormal
from vbjax.results.covariance import Covariance
from vbjax.results.fit import Fit, as_single
from vbjax.results.summary import entries

MOST_ENTRIES_CHECKED = 1000
"""Of each parameter, so many entries are looked at for the note on those not determined."""


@record
class TransformedCovariance:
    """The covariance of the transforms of a Gaussian. Saved fits hold these fields.

    Attributes:
        mean, sd, covariance: The Gaussian, which includes any free noise parameters.
        transforms: The transform of each of the user's parameters.
        hidden: The names of the noise parameters, which only `ModelFit.unconstrained` shows. A
            single name is stored as text.
    """

    mean: Params
    sd: Params
    covariance: Covariance
    transforms: dict[str, StoredTransform] = shared()
    hidden: str | tuple[str, ...] = static()

    @property
    def noise_names(self) -> list[str]:
        """The names of the noise parameters that the Gaussian includes."""
        names = [self.hidden] if isinstance(self.hidden, str) else self.hidden
        return [name for name in names if name in self.mean]

    def between(self, first: str, second: str) -> Float[AnyArray, "*batch rows columns"]:
        """See `Covariance`."""
        matrix = self.covariance.between(first, second)
        *batch, row_count, column_count = matrix.shape
        rows = self._variable(first, tuple(batch), (row_count, 1))
        columns = self._variable(second, tuple(batch), (1, column_count))
        return moments.covariance(rows, columns, matrix)

    def _variable(self, name: str, batch: Shape, shape: Shape) -> TransformedNormal:
        """A parameter with its entries in this `shape`, so that it broadcasts with the matrix."""
        return TransformedNormal(
            transform=self.transforms[name].reshaped(shape),
            mean=self.mean[name].reshape(batch + shape),
            sd=self.sd[name].reshape(batch + shape),
        )


@record
class ModelFit(Fit):
    """The `Fit` of a `Model`. Its `mean`, `sd` and `cov` are moments in the user's units.

    Attributes:
        accuracy: The expected log likelihood.
        complexity: The divergence of the posterior from the prior. The free energy is the accuracy
            less the complexity.
        unidentified: For each parameter with a flat prior, marks the entries that the data do not
            determine. It is None if no prior is flat.

    References:
        Stephan et al. (2005), equations 20 and 23.

    Examples:
        >>> import vbjax as vb
        >>> prior = {"slope": vb.Normal(0, 1)}
        >>> model = vb.Model(lambda p, x: p["slope"] * x, prior, noise=vb.Normal(0, 1))
        >>> fit = model.fit([1.0, 3.0, 4.0], [1.0, 1.0, 1.0])
        >>> print(f"{fit.accuracy:.3f} - {fit.complexity:.3f} = {fit.free_energy:.3f}")
        -6.132 - 2.318 = -8.450
    """

    accuracy: Float[np.ndarray, "*batch"]
    complexity: Float[np.ndarray, "*batch"]
    unidentified: dict[str, Bool[np.ndarray, "..."]] | None
    _covariance: TransformedCovariance

    @property
    def unconstrained(self) -> Fit:
        """The Gaussian in the coordinates that were fitted, with the noise parameters."""
        gaussian = self._covariance
        names = [*self.info["parameters"], *gaussian.noise_names]
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Fit)}
        fields["mean"] = gaussian.mean
        fields["sd"] = gaussian.sd
        fields["_covariance"] = gaussian.covariance
        fields["info"] = Info(self.info, parameters=names)
        # These are known only in the user's units.
        fields["corrected_mean"] = None
        fields["corrected_sd"] = None
        return as_single(Fit(**fields))

    @property
    def median(self) -> HostParams:
        """The posterior median of each parameter."""
        return self._in_user_units(self._covariance.mean)

    def interval(
        self, level: float = 0.95
    ) -> dict[str, tuple[Float[HostArray, "..."], Float[HostArray, "..."]]]:
        """Return the central credible interval of each parameter, in the user's units.

        Args:
            level: The probability that the interval holds.

        Returns:
            For each parameter, its lower and its upper end.

        Raises:
            InputError: If `level` is not between 0 and 1.
        """
        ends = self.unconstrained.interval(level)
        # The transforms increase, so they carry quantiles to quantiles.
        lower = self._in_user_units({name: low for name, (low, _) in ends.items()})
        upper = self._in_user_units({name: high for name, (_, high) in ends.items()})
        return {name: (lower[name], upper[name]) for name in self.mean}

    def sample(self, key: int | Array, n: int = 1) -> HostParams:
        """Draw from the posterior, in the user's units.

        Args:
            key: A JAX random key, or a seed.
            n: The number of draws.

        Returns:
            The draws of each parameter, on the axis after any batch axis.

        Raises:
            InputError: If `n` is not a positive integer, or the covariances were not kept.
        """
        return self._in_user_units(self.unconstrained.sample(key, n))

    def _in_user_units(self, unconstrained: Mapping[str, Float[AnyArray, "..."]]) -> HostParams:
        transforms = self._covariance.transforms
        values = {name: transforms[name].forward(unconstrained[name]) for name in self.mean}
        return values  # type: ignore[return-value]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        flags = self.unidentified or {}
        labels = [
            entry.label
            for entry in entries(self, flags, MOST_ENTRIES_CHECKED)
            if np.any(flags[entry.name][entry.subscript])
        ]
        if labels:
            notes.append(
                f"The data do not determine {listing(labels)}. Give a proper prior, or remove them."
            )
        return notes
