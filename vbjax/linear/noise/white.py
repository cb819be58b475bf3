"""White noise: independent scans of one variance."""

import numpy as np
from jaxtyping import Float

from vbjax.linear.noise.spectral_components import SpectralComponents


class White(SpectralComponents):
    """The identity as the only component, whose weight is called the variance.

    It is fitted as any single component is. Its statistics have one node, and its shape has no
    entries, so ReML and ML need no search.
    """

    name = "white"
    parameter_names = ("variance",)

    @classmethod
    def own_components(cls, scans: int) -> Float[np.ndarray, "1 scans"]:
        return np.ones((1, scans))

    @classmethod
    def by_name(
        cls, values: Float[np.ndarray, "voxels 1"]
    ) -> dict[str, Float[np.ndarray, " voxels"]]:
        return {"variance": values[:, 0].copy()}
