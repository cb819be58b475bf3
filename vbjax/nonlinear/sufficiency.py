"""Whether an item's samples are enough to fit the parameters and the noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.validation import places, refuse_bad_series
from vbjax.errors import InputError
from vbjax.nonlinear.likelihood import ModelNoise
from vbjax.priors.families import Coordinates

REMEDY = (
    "Give the noise as noise=Normal(0, sd), or a prior on its log precision as "
    "noise=Precisions([np.ones(samples)], Normal(mean, sd))."
)


@dataclass(frozen=True)
class Needs:
    """What a model asks of one item's data.

    Attributes:
        shape: The shape of y.
        free, flat: The numbers of free parameters, and of those among them with a flat prior.
        residuals: Whether only the residuals can tell the level of the noise.
    """

    shape: tuple[int, ...]
    free: int
    flat: int
    residuals: bool

    @classmethod
    def of(
        cls, priors: Mapping[str, Coordinates], noise: ModelNoise, shape: tuple[int, ...]
    ) -> "Needs":
        """The needs of a model, which complete data of this `shape` must be able to meet."""
        needs = cls(
            shape=shape,
            free=sum(prior.size for prior in priors.values()),
            flat=sum(prior.size for prior in priors.values() if prior.whitener is None),
            residuals=not noise.has_own_prior,
        )
        needs._refuse_too_few(needs.size)
        return needs

    @property
    def size(self) -> int:
        """The number of samples of an item without gaps."""
        return math.prod(self.shape)

    def unmet(self, y: Any, present: Any) -> Any:
        """Which items have bad data. `y` is flattened, and `present` may be None."""
        xp = namespace(y, present)
        where = {} if present is None else {"where": present}
        low = xp.min(y, axis=-1, initial=np.inf, **where)
        high = xp.max(y, axis=-1, initial=-np.inf, **where)
        bad = ~(xp.isfinite(low) & xp.isfinite(high))  # also where no sample is left
        if not self.residuals:
            return bad
        bad |= low == high
        if present is not None:
            # If even complete data leave no degrees of freedom, the `note` covers all items.
            used_up = self.free if self.size > self.free else self.flat
            bad |= present.sum(-1) <= used_up
        return bad

    def check(self, y: np.ndarray, present: np.ndarray | None) -> int:
        """Refuse a single series that cannot be fitted, and count its samples."""
        if (bad := ~np.isfinite(y)).any():
            raise InputError(
                f"y is NaN or infinite at {places(bad.reshape(self.shape or 1))}. Give finite "
                "values, mask these, or leave out NaN with missing='omit'."
            )
        samples = y if present is None else y[present]
        if not samples.size:
            raise InputError("Every sample of y is missing. Check the data and their mask.")
        self._refuse_too_few(samples.size)
        if self.residuals:
            refuse_bad_series(samples, "y")
        return samples.size

    def note(self, count: int) -> str | None:
        """What to tell the user if so many samples cannot show the level of the noise."""
        if not self.residuals or count > self.free:
            return None
        return (
            f"{self.free} parameters leave {count} samples no degrees of freedom for the noise, "
            f"so its level, the SDs and the free energy rest on the priors. {REMEDY}"
        )

    def _refuse_too_few(self, count: int) -> None:
        if self.residuals and self.flat >= count:
            raise InputError(
                f"{self.flat} flat-prior parameters leave the {count} samples of y no residual "
                "degrees of freedom for the noise. Give proper priors, or the noise level."
            )
