"""Choose where each voxel's search starts, by trying a grid of shapes on its statistics."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from vbjax.linear.noise.quantities import Coefficients, Statistics


class Start(NamedTuple):
    """A first guess for each voxel.

    Attributes:
        shape: The shape of the noise.
        unit_parameters: The noise parameters of that shape, at unit scale.
        scale: The overall scale of the noise.
        delta: The distance of the coefficients from least squares. None stands for zero.
    """

    shape: Float[np.ndarray, "voxels shape"]
    unit_parameters: Float[np.ndarray, "voxels k"]
    scale: Float[np.ndarray, " voxels"]
    delta: Float[np.ndarray, "voxels rank"] | None = None


StartFinder: TypeAlias = Callable[[Statistics, bool], Start]
"""From the voxels' statistics, and whether a guess of δ is wanted, to their starts."""


class StartGrid:
    """The shapes that are tried, with all of their likelihood that does not depend on the data."""

    def __init__(
        self,
        shapes: Float[np.ndarray, "grid shape"],
        unit_parameters: Float[np.ndarray, "grid k"],
        restricted: Coefficients,
        dof: int,
        products: Float[np.ndarray, "terms rank rank"] | None,
    ) -> None:
        """`restricted` is from `GlmNoise.restricted_coefficients`, and `dof` is the residual one.

        `products` holds UᵀBₖU. If it is None, no guess of δ is made.
        """
        self._shapes = shapes
        self._unit_parameters = unit_parameters
        self._products = products
        self._to_scale = np.asarray(restricted.values) / dof
        self._determinant_roots = np.exp(restricted.log_det / dof)

    def best(self, voxels: Statistics, with_delta: bool) -> Start:
        """Each voxel's shape of greatest restricted likelihood, with β held at least squares."""
        # The likelihood falls as the scale times the determinant's root grows. So one product of
        # matrices ranks all shapes for all voxels, without any logarithm.
        losses = voxels.squares @ (self._to_scale.T * self._determinant_roots)
        chosen = np.argmin(losses, axis=1)
        return Start(
            shape=self._shapes[chosen],
            unit_parameters=self._unit_parameters[chosen],
            scale=np.einsum("vk,vk->v", voxels.squares, self._to_scale[chosen]),
            delta=self._delta(voxels, chosen) if with_delta else None,
        )

    def _delta(
        self, voxels: Statistics, chosen: Int[np.ndarray, " voxels"]
    ) -> Float[np.ndarray, "voxels rank"] | None:
        """Generalised least squares under each voxel's chosen shape."""
        if self._products is None:
            return None
        cross = np.einsum("vpk,vk->vp", voxels.cross, self._to_scale[chosen])
        delta = np.zeros_like(cross)
        # The voxels that chose one shape share one factorisation.
        for index in np.unique(chosen):
            group = chosen == index
            design = np.tensordot(self._to_scale[index], self._products, 1)
            delta[group] = np.linalg.solve(design, cross[group].T).T
        return delta
