"""Other starts for a `Model`: draws of the prior, ranked by how well they fit the data.

The parameters in which the prediction is linear, such as amplitudes and offsets, are not drawn but
solved for by least squares. So the ranking depends neither on the units of the data nor on how far
those parameters lie from their prior. Items with the same inputs share the drawn curves.
"""

import re
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from vbjax.core.small_linalg import diagonal, inner, invert, outer, times
from vbjax.core.types import AnyArray, Count, Scalar
from vbjax.engine.problem import Args
from vbjax.nonlinear.problem import ModelProblem, prior_mean

DRAWS = 256
EVEN_COLUMNS = 8
"""In up to so many dimensions the quasi-random draws fill the space evenly."""
ENTRIES_AT_ONCE = 200_000
"""Draws are evaluated in groups whose Jacobians have about so many entries."""
EFFECTIVE_SAMPLES = 12
"""A draw is far from its optimum, so its misfit is weighed against its prior as for few samples."""
SPACING = 0.35
"""Successive starts differ by at least so many prior SDs, as a root mean square."""


class _Expansion(NamedTuple):
    """The parameters in their own units, the curve, and its derivatives by those values."""

    values: Float[Array, " p"]
    curve: Float[Array, " n"]
    slopes: Float[Array, "p n"]


def can_draw(problem: ModelProblem) -> bool:
    """Return whether some parameter can be drawn, and the forward function is safe at a draw.

    An adaptive solver may raise or take hours in the tail of a prior.
    """
    if not set(problem.proper) - set(problem.given):
        return False
    return not re.search(r"= (while|\w*callback)\[", problem.function.text)


def drawn_start(
    problem: ModelProblem,
    args: Args,
    origin: Float[Array, " p"],
    rank: Count,
    is_kept: Bool[Array, " p"] | None = None,
) -> Float[Array, " p"]:
    """Return the draw of this `rank`, where 0 is the best.

    Given starts, entries with a flat prior, and those that `is_kept` marks stay at `origin`.
    """
    centre, is_drawn = _centre(problem, args, origin)
    normals = np.where(is_drawn, _quasi_random(len(centre)), 0.0)
    is_linear = _linear_entries(problem, args, centre)

    def start_and_score(z: Float[Array, " p"]) -> tuple[Float[Array, " p"], Scalar]:
        draw = centre + _in_prior_sds(problem, args, jnp.where(is_linear, 0, z))
        if is_kept is not None:
            draw = jnp.where(is_kept, origin, draw)
        return _solve_linear_entries(problem, args, draw, is_linear)

    group = max(ENTRIES_AT_ONCE // (len(centre) * len(args.item.y)), 1)
    starts, scores = jax.lax.map(
        start_and_score, jnp.asarray(normals, centre.dtype), batch_size=group
    )
    positions = jnp.where(is_linear, 0, normals)
    least_distance = SPACING**2 * jnp.sum(is_drawn & ~is_linear)

    def drop_best_and_neighbours(
        _: Count, scores: Float[Array, " draws"]
    ) -> Float[Array, " draws"]:
        distances = jnp.sum((positions - positions[jnp.argmax(scores)][None]) ** 2, axis=1)
        return jnp.where(distances <= least_distance, -jnp.inf, scores)

    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    scores = jax.lax.fori_loop(0, rank, drop_best_and_neighbours, scores)
    return starts[jnp.argmax(scores)]


def _quasi_random(size: int) -> Float[np.ndarray, "draws size"]:
    """Standard normal rows that fill the space evenly. The first is zero.

    They are multiples of the powers of a generalised golden ratio, modulo 1. Columns beyond
    `EVEN_COLUMNS` repeat the first ones, each in a fixed order of its own.
    """
    dimensions = min(size, EVEN_COLUMNS)
    # The ratio is the root of r^(d + 1) = r + 1, to which this iteration converges.
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -(1.0 + np.arange(size) % EVEN_COLUMNS)
    uniform = (0.5 + np.outer(np.arange(DRAWS), steps)) % 1
    repeated = uniform[1:, EVEN_COLUMNS:]
    uniform[1:, EVEN_COLUMNS:] = np.random.default_rng(0).permuted(repeated, axis=0)
    return np.vectorize(NormalDist().inv_cdf)(np.clip(uniform, 1e-3, 1 - 1e-3))


def _centre(
    problem: ModelProblem, args: Args, origin: Float[Array, " p"]
) -> tuple[Float[Array, " p"], Bool[np.ndarray, " p"]]:
    """The point that the draws surround, and which entries are drawn."""
    centres = []
    is_drawn = []
    for name, piece in problem.pieces(origin).items():
        prior = args.shared.priors[name]
        is_given = name in problem.given
        centres.append(piece if is_given else prior.centre(prior_mean(args, name)))
        is_drawn.append(np.full(len(piece), not is_given and not prior.is_flat))
    return jnp.concatenate(centres), np.concatenate(is_drawn)


def _in_prior_sds(
    problem: ModelProblem, args: Args, z: Float[AnyArray, " p"]
) -> Float[Array, " p"]:
    pieces = problem.pieces(z).items()
    return jnp.concatenate([args.shared.priors[name].offsets(piece) for name, piece in pieces])


def _is_solvable(problem: ModelProblem, args: Args, name: str) -> bool:
    """Whether least squares may set a parameter: it has no given start and no fixed direction."""
    return name not in problem.given and args.shared.priors[name].root is None


def _to_own_units(problem: ModelProblem, args: Args, x: Float[Array, " p"]) -> Float[Array, " p"]:
    """x with the solvable parameters in the user's units, in which G may be linear."""
    values = []
    for name, piece in problem.pieces(x).items():
        prior = args.shared.priors[name]
        if _is_solvable(problem, args, name):
            piece = prior.value(piece, prior.mean).ravel()
        values.append(piece)
    return jnp.concatenate(values)


def _from_own_units(
    problem: ModelProblem, args: Args, values: Float[Array, " p"], draw: Float[Array, " p"]
) -> Float[Array, " p"]:
    """Undo `_to_own_units`. A value outside its bounds moves inside them, or back to the `draw`."""
    drawn = problem.pieces(draw)
    pieces = []
    for name, piece in problem.pieces(values).items():
        if _is_solvable(problem, args, name):
            piece = args.shared.priors[name].transform.inverse_within_bounds(piece, drawn[name])
        pieces.append(piece)
    return jnp.concatenate(pieces)


def _expand(problem: ModelProblem, args: Args, x: Float[Array, " p"]) -> _Expansion:
    # The transforms act entry by entry, so one tangent of ones gives all their slopes.
    values, stretch = jax.jvp(partial(_to_own_units, problem, args), (x,), (jnp.ones_like(x),))
    curve, jacobian = problem.curve_and_jacobian(x, args)
    return _Expansion(values, curve, jacobian / stretch[:, None])


def _linear_entries(
    problem: ModelProblem, args: Args, centre: Float[Array, " p"]
) -> Bool[Array, " p"]:
    """A set of entries in which the prediction is jointly linear: moving one changes no slope."""
    size = len(centre)
    # Uneven nudges lead away from the centre, where a zero or a symmetry may hide a dependence.
    nudge = _in_prior_sds(problem, args, 0.1 + 0.2 * np.cos(np.arange(size) ** 2) ** 2)
    here = _expand(problem, args, centre + nudge)
    steepest = jnp.max(jnp.abs(here.slopes), axis=1)

    def slopes_unchanged_by(axis: Float[Array, " p"]) -> Bool[Array, " p"]:
        there = _expand(problem, args, centre + nudge + axis * nudge)
        change = jnp.max(jnp.abs(there.slopes - here.slopes), axis=1)
        return change < jnp.finfo(centre.dtype).eps ** 0.6 * steepest

    is_unchanged = jax.lax.map(slopes_unchanged_by, jnp.eye(size, dtype=centre.dtype))
    is_solvable = np.concatenate(
        [np.full(count, _is_solvable(problem, args, name)) for name, count in problem.free]
    )
    # Of two factors only one can be solved for. Prefer that which scales more of the curve.
    unscaled = here.curve[None] - here.values[:, None] * here.slopes
    order = jnp.argsort(jnp.sum(unscaled**2, axis=1))

    def consider(turn: Count, is_chosen: Bool[Array, " p"]) -> Bool[Array, " p"]:
        entry = order[turn]
        is_linear_alone = jnp.asarray(is_solvable)[entry] & is_unchanged[entry, entry]
        leaves_the_chosen = jnp.all(is_unchanged[entry] | ~is_chosen)
        return is_chosen.at[entry].set(is_linear_alone & leaves_the_chosen)

    return jax.lax.fori_loop(0, size, consider, jnp.zeros(size, bool))


def _solve_linear_entries(
    problem: ModelProblem, args: Args, draw: Float[Array, " p"], is_linear: Bool[Array, " p"]
) -> tuple[Float[Array, " p"], Scalar]:
    """The draw with its linear entries solved for, and its score: about its log posterior."""
    y = args.item.y
    eps = jnp.finfo(y.dtype).eps
    values, curve, slopes = _expand(problem, args, draw)
    basis = jnp.where(is_linear[:, None], slopes, 0)
    rest = curve - values @ basis
    gram = basis @ basis.T
    # An entry that is not solved for has a unit of zero, and the ridge keeps its row invertible.
    unit = jnp.where(diagonal(gram) > 0, jax.lax.rsqrt(diagonal(gram)), 0)
    ridge = eps**0.5 * jnp.eye(len(draw), dtype=y.dtype)
    inverse = invert(gram * outer(unit, unit) + ridge).matrix * outer(unit, unit)
    # Products with y are kept apart from the rest, which all items may share.
    cross = basis @ y - basis @ rest
    solved = jnp.where(unit > 0, times(inverse, cross), values)
    start = jnp.where(unit > 0, _from_own_units(problem, args, solved, draw), draw)

    # The bounds may have moved the solution, so the misfit is taken at the start itself.
    weights = jnp.where(is_linear, _to_own_units(problem, args, start), 0)
    misfit_of_rest = y @ y - 2 * (rest @ y) + rest @ rest
    misfit = misfit_of_rest + inner(weights, times(gram, weights) - 2 * cross)
    misfit = jnp.maximum(misfit, eps * (y @ y))
    samples = min(len(y), EFFECTIVE_SAMPLES)
    return start, problem.parameter_log_prior(start, args) - samples / 2 * jnp.log(misfit)
