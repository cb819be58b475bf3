"""From the loop's flat blocks of free entries to whole unconstrained parameters."""

import numpy as np
from jaxtyping import Float

from vbjax.core.layout import Layout, split
from vbjax.core.types import AnyArray, Params
from vbjax.nonlinear.noise.base import Noise
from vbjax.priors.coordinates import Coordinates
from vbjax.results.outcome import Outcome


def make_model_layout(
    priors: dict[str, Coordinates], noise: Noise, points: tuple[bool, ...]
) -> Layout:
    """Return the layout of all entries. The user reads the noise last, though it steps first."""
    every_prior = priors | _free_noise_priors(noise)
    return Layout(
        shapes=tuple((name, prior.mean.shape) for name, prior in every_prior.items()),
        blocks=tuple(tuple(block) for block in _blocks(priors, noise)),
        points=points,
    )


def unconstrained_values(
    priors: dict[str, Coordinates],
    noise: Noise,
    item_means: Params,
    flat: Float[AnyArray, "*batch entries"],
) -> Params:
    """Return the unconstrained parameters and then the noise's, from the blocks end to end."""
    noise_priors = _free_noise_priors(noise)
    in_block_order = noise_priors | priors
    sizes = [prior.size for prior in in_block_order.values()]
    pieces = dict(zip(in_block_order, split(flat, sizes), strict=True))
    return {
        name: prior.unconstrained(pieces[name], item_means.get(name, prior.mean))
        for name, prior in (priors | noise_priors).items()
    }


def full_covariances(
    priors: dict[str, Coordinates], noise: Noise, outcome: Outcome
) -> list[Float[AnyArray, "*batch _ _"]]:
    """Return each block's covariance with its fixed entries, or none if they were not kept."""
    pairs = zip(_blocks(priors, noise), outcome.solution.posterior.covariances, strict=False)
    return [_with_fixed_entries(block, covariance) for block, covariance in pairs]


def _free_noise_priors(noise: Noise) -> dict[str, Coordinates]:
    """The priors of the noise block. Noise that is wholly fixed has no block."""
    return noise.priors if noise.size else {}


def _blocks(priors: dict[str, Coordinates], noise: Noise) -> list[dict[str, Coordinates]]:
    return [noise.priors, priors] if noise.size else [priors]


def _with_fixed_entries(
    block: dict[str, Coordinates], covariance: Float[AnyArray, "*batch free free"]
) -> Float[AnyArray, "*batch entries entries"]:
    """A covariance of the free entries as one of all the entries."""
    if all(prior.root is None for prior in block.values()):
        return covariance
    from scipy.linalg import block_diag

    roots = [np.eye(prior.size) if prior.root is None else prior.root for prior in block.values()]
    root = block_diag(*roots)
    return root @ covariance @ root.T
