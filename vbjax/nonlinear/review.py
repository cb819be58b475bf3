"""Look for the marks of a wrong optimum in a fit's residuals and posterior."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.layout import split
from vbjax.core.small_axes import with_small_axes
from vbjax.core.small_linalg import SCALARS_UP_TO, diagonal, inner
from vbjax.core.status import Status
from vbjax.core.types import AnyArray, Scalar
from vbjax.engine.attempts.record import Review
from vbjax.engine.problem import Args
from vbjax.nonlinear import gaps
from vbjax.nonlinear.problem import ModelProblem, prior_mean
from vbjax.results.outcome import Solution

WELL_EXPLAINED = 0.05
"""An optimum that leaves more than this share of the data's variance is in doubt."""
POORLY_EXPLAINED = 0.4
"""Above this share, calling the data noise may give the higher free energy."""
EXACT = 1e-6
"""Residuals below this share of the data's size count as none."""
CLOSE = 1e-3
"""Residuals below this share of the data's size may be on their way to none."""
SMOOTH = 1.5
"""Residuals are smooth if neighbours correlate by more than so many SDs of white noise's, 1/√n."""
UNINFORMED = 0.5
"""An entry is not informed by the data if more than this share of its precision is the prior's."""


def review(
    problem: ModelProblem, args: Args, start: Float[Array, " entries"], solution: Solution
) -> Review:
    """Return the review of an attempt that began at `start`."""
    look: Callable[[Array, Solution], Review] = partial(_review, problem, args)
    if problem.parameter_size <= SCALARS_UP_TO:
        look = with_small_axes(look, problem.parameter_size)
    return look(start, solution)


def prior_shares(
    problem: ModelProblem, args: Args, x: Float[Array, " p"], covariance: Float[AnyArray, "p p"]
) -> Float[Array, "p p"]:
    """Return the share of the posterior precision that comes from the prior, as a matrix."""
    return problem.prior_quadratic(x, args).precision @ covariance


def _review(
    problem: ModelProblem, args: Args, start: Float[Array, " entries"], solution: Solution
) -> Review:
    y = args.item.y
    present = args.item.present
    is_evaluated = solution.status < Status.NON_FINITE.value
    # The mean of a failed attempt may make the forward function raise, so its start stands in.
    x = split(jnp.where(is_evaluated, solution.mean, start), problem.sizes)[-1]
    residual = y - problem.predict(x, args)
    samples = len(y) if present is None else jnp.sum(present, dtype=y.dtype)
    squares = inner(residual, residual)
    residual_variance = squares / jnp.maximum(samples - len(x), 1)
    unexplained = residual_variance / gaps.variance(y, present)
    is_smooth = inner(residual[1:], residual[:-1]) > SMOOTH * squares / samples**0.5

    shares = prior_shares(problem, args, x, solution.posterior.covariances[-1])
    # A direction that the data do not inform marks a part of the curve that has died out, or two
    # parts that do the same. It adds 1 to this sum of the fourth powers of the eigenvalues.
    squared_shares = shares @ shares
    has_uninformed_direction = jnp.sum(squared_shares * squared_shares.T) > 0.5
    has_uninformed_entry = jnp.max(diagonal(shares)) > UNINFORMED
    # Under the prior the distance is χ², so this is two of its SDs above its mean.
    is_far = _prior_distance(problem, args, x) > len(x) + 2 * (2 * len(x)) ** 0.5

    is_exact = squares <= EXACT**2 * inner(y, y)
    is_inexact = is_evaluated & ~is_exact
    is_doubtful = (unexplained > WELL_EXPLAINED) | is_smooth | has_uninformed_direction | is_far
    return Review(
        doubtful=is_inexact & is_doubtful,
        noisy=is_inexact & (unexplained > POORLY_EXPLAINED),
        maybe_saddle=is_inexact & has_uninformed_direction & problem.gauss_newton,
        idle=is_inexact & is_smooth & has_uninformed_entry,
        exact=is_exact,
        close=is_evaluated & (squares <= CLOSE**2 * inner(y, y)),
    )


def _prior_distance(problem: ModelProblem, args: Args, x: Float[Array, " p"]) -> Scalar:
    """The squared distance of x from the prior's centre, in prior SDs."""
    total = jnp.zeros((), x.dtype)
    for name, piece in problem.pieces(x).items():
        prior = args.shared.priors[name]
        mean = prior_mean(args, name)
        highest = prior.log_density(prior.centre(mean), mean)
        total += 2 * (highest - prior.log_density(piece, mean))
    return total
