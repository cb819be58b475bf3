"""Other starts for a `Model`: draws of the prior, ranked by how well they fit the data.

The parameters in which the prediction is linear, such as amplitudes and offsets, are not drawn but
solved for by least squares. So the ranking depends neither on the units of the data nor on how far
those parameters lie from their prior. Items with the same inputs share the drawn curves.
"""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.core.small_linalg import diagonal, inner, invert, outer, times
from vbjax.engine.problem import Args
from vbjax.nonlinear.problem import ModelProblem

DRAWS = 256
ENTRIES_AT_ONCE = 200_000
"""Draws are evaluated in groups whose Jacobians have about so many entries."""
EFFECTIVE_SAMPLES = 12
"""A draw is far from its optimum, so its misfit is weighed against its prior as for few samples."""
SPACING = 0.35
"""Successive starts differ by at least so many prior SDs, as a root mean square."""


class _Expansion(NamedTuple):
    """The parameters in their own units, the curve, and its derivatives by those values."""

    values: Array
    curve: Array
    slopes: Array


def drawn_start(
    problem: ModelProblem, args: Args, origin: Array, rank: Array, is_kept: Array | None = None
) -> Array:
    """The draw of this `rank`, counted from 0.

    Given starts, entries with a flat prior, and those that `is_kept` marks stay at `origin`.
    """
    centre, is_drawn = _centre(problem, args, origin)
    normals = _quasi_random(len(centre)) * is_drawn
    is_linear = _linear_entries(problem, args, centre)

    def assess(z: Array) -> tuple[Array, Array]:
        draw = centre + _in_prior_sds(problem, args, jnp.where(is_linear, 0, z))
        if is_kept is not None:
            draw = jnp.where(is_kept, origin, draw)
        return _complete(problem, args, draw, is_linear)

    group = max(ENTRIES_AT_ONCE // (len(centre) * len(args.item.y)), 1)
    starts, scores = jax.lax.map(assess, jnp.asarray(normals, centre.dtype), batch_size=group)
    positions = jnp.where(is_linear, 0, normals)
    spacing = SPACING**2 * jnp.sum(is_drawn & ~is_linear)

    def pass_over_best(_: Array, scores: Array) -> Array:
        distances = jnp.sum((positions - positions[jnp.argmax(scores)]) ** 2, axis=1)
        return jnp.where(distances <= spacing, -jnp.inf, scores)

    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    return starts[jnp.argmax(jax.lax.fori_loop(0, rank, pass_over_best, scores))]


def _quasi_random(size: int) -> np.ndarray:
    """Standard normal rows that fill the space evenly. The first is zero.

    They are multiples of the powers of a generalised golden ratio, modulo 1, in a fixed order of
    their own for each column where there are too many columns for that to be even.
    """
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (min(size, 8) + 1))
    steps = ratio ** -(1.0 + np.arange(size) % 8)
    uniform = (0.5 + np.outer(np.arange(DRAWS), steps)) % 1
    uniform[1:, 8:] = np.random.default_rng(0).permuted(uniform[1:, 8:], axis=0)
    return np.vectorize(NormalDist().inv_cdf)(np.clip(uniform, 1e-3, 1 - 1e-3))


def _centre(problem: ModelProblem, args: Args, origin: Array) -> tuple[Array, np.ndarray]:
    """The point that the draws surround, and which entries are drawn."""
    centres = []
    is_drawn = []
    for name, piece in problem.pieces(origin).items():
        prior = args.shared.priors[name]
        mean = args.item.means.get(name, prior.mean)
        centres.append(piece if name in problem.given else prior.free(mean, mean))
        is_drawn += [name not in problem.given and prior.whitener is not None] * len(piece)
    return jnp.concatenate(centres), np.array(is_drawn)


def _in_prior_sds(problem: ModelProblem, args: Args, z: Array) -> Array:
    pieces = problem.pieces(z).items()
    return jnp.concatenate([args.shared.priors[name].offsets(piece) for name, piece in pieces])


def _is_solvable(problem: ModelProblem, args: Args, name: str) -> bool:
    return name not in problem.given and args.shared.priors[name].root is None


def _own_units(problem: ModelProblem, args: Args, x: Array) -> Array:
    values = []
    for name, piece in problem.pieces(x).items():
        prior = args.shared.priors[name]
        if _is_solvable(problem, args, name):
            piece = prior.transform.forward(piece.reshape(prior.mean.shape)).ravel()
        values.append(piece)
    return jnp.concatenate(values)


def _unconstrained(problem: ModelProblem, args: Args, values: Array) -> Array:
    """Undo `_own_units`. A value outside its bounds is moved just inside them."""
    pieces = []
    for name, piece in problem.pieces(values).items():
        transform = args.shared.priors[name].transform
        if _is_solvable(problem, args, name) and transform.kind == "log":
            piece = jnp.log(jnp.maximum(piece, -piece / 30))
        elif _is_solvable(problem, args, name) and transform.kind == "probit":
            share = (piece - transform.low.ravel()) / transform.width.ravel()
            share = jnp.where(share > 0, share, -share / 30)
            piece = jax.scipy.special.ndtri(jnp.minimum(share, 0.99))
        pieces.append(piece)
    return jnp.concatenate(pieces)


def _expand(problem: ModelProblem, args: Args, x: Array) -> _Expansion:
    values, stretch = jax.jvp(partial(_own_units, problem, args), (x,), (jnp.ones_like(x),))
    curve, jacobian = problem.curve_and_jacobian(x, args)
    return _Expansion(values, curve, jacobian / stretch[:, None])


def _linear_entries(problem: ModelProblem, args: Args, centre: Array) -> Array:
    """A set of entries in which the prediction is jointly linear: moving one changes no slope."""
    size = len(centre)
    nudge = _in_prior_sds(problem, args, 0.1 + 0.2 * np.cos(np.arange(size) ** 2) ** 2)
    here = _expand(problem, args, centre + nudge)
    sizes = jnp.max(jnp.abs(here.slopes), axis=1)

    def unchanged_by(axis: Array) -> Array:
        there = _expand(problem, args, centre + nudge + axis * nudge)
        change = jnp.max(jnp.abs(there.slopes - here.slopes), axis=1)
        return change < jnp.finfo(centre.dtype).eps ** 0.6 * sizes

    unchanged = jax.lax.map(unchanged_by, jnp.eye(size, dtype=centre.dtype))
    solvable = [_is_solvable(problem, args, name) for name, n in problem.free for _ in range(n)]
    # Of two factors only one can be solved for. Prefer that which scales more of the curve.
    rest = here.curve[None] - here.values[:, None] * here.slopes
    order = jnp.argsort(jnp.sum(rest**2, axis=1))

    def consider(k: Array, chosen: Array) -> Array:
        i = order[k]
        joins = jnp.asarray(solvable)[i] & unchanged[i, i] & jnp.all(unchanged[i] | ~chosen)
        return chosen.at[i].set(joins)

    return jax.lax.fori_loop(0, size, consider, jnp.zeros(size, bool))


def _complete(
    problem: ModelProblem, args: Args, draw: Array, is_linear: Array
) -> tuple[Array, Array]:
    """The draw with its linear entries solved for, and its score: about its log posterior."""
    y = args.item.y
    values, curve, slopes = _expand(problem, args, draw)
    basis = jnp.where(is_linear[:, None], slopes, 0)
    rest = curve - values @ basis
    gram = basis @ basis.T
    unit = jnp.where(diagonal(gram) > 0, jax.lax.rsqrt(diagonal(gram)), 0)
    ridge = jnp.finfo(y.dtype).eps ** 0.5 * jnp.eye(len(draw), dtype=y.dtype)
    inverse = invert(gram * outer(unit, unit) + ridge).matrix * outer(unit, unit)
    # Products with y are kept apart from the rest, which all items may share.
    cross = basis @ y - basis @ rest
    solved = _unconstrained(problem, args, jnp.where(unit > 0, times(inverse, cross), values))
    start = jnp.where(unit > 0, solved, draw)

    weights = jnp.where(is_linear, _own_units(problem, args, start), 0)
    misfit = y @ y - 2 * (rest @ y) + rest @ rest + inner(weights, times(gram, weights) - 2 * cross)
    misfit = jnp.maximum(misfit, jnp.finfo(y.dtype).eps * (y @ y))
    samples = min(len(y), EFFECTIVE_SAMPLES)
    return start, problem.parameter_log_prior(start, args) - samples / 2 * jnp.log(misfit)
