"""A first fit under white noise, whose optimum is a start for a user's `Likelihood`.

It has the whole search of `strategy`, which rests on the noise being Gaussian.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from vbjax.batch.kernels import Check, Kernel
from vbjax.batch.stages import stages_kernel
from vbjax.core import runtime
from vbjax.core.arrays import namespace
from vbjax.core.types import AnyArray
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args
from vbjax.engine.single_fit import fit_one
from vbjax.nonlinear.inversion import Inversion
from vbjax.nonlinear.noise.white import White
from vbjax.nonlinear.problem import Item
from vbjax.nonlinear.strategy import SearchingProblem
from vbjax.results.outcome import Outcome

TOLERANCE = 1e-2
"""How near its optimum the pilot stops, in posterior SDs. The fit itself goes the rest."""


class Pilot:
    """The white-noise twin of an inversion. It gives the items their `pilot_optimum`."""

    def __init__(self, inversion: Inversion, settings: Settings) -> None:
        problem = inversion.problem
        self._noise = White()._set_up(inversion.data.shape, "vb")
        self._shared = inversion.shared._replace(noise=self._noise)
        self._settings = Settings(tolerance=TOLERANCE, max_iterations=settings.max_iterations)
        self._parameter_size = problem.parameter_size
        fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
        fields["noise_size"] = self._noise.size
        fields["method"] = "vb"
        fields["gauss_newton"] = True
        self._problem = SearchingProblem(**fields)

    def fit_item(self, start: Float[AnyArray, " entries"], item: Item) -> Item:
        """Return one item with its optimum. `start` is that of the fit itself."""
        white_start, white_item = self._as_white(start, item)
        args = Args(white_item, self._shared)
        if runtime.is_traced():
            # A fixed point does not depend on its start, so the pilot needs no derivatives.
            white_start, args = jax.lax.stop_gradient((white_start, args))
        outcome = fit_one(self._problem, self._settings, white_start, args, _no_other_start)
        return self._with_optimum(item, start, outcome)

    def before(self, fit: Kernel, start: Float[AnyArray, " entries"], item: Item) -> Kernel:
        """Return the kernel that runs the pilot and then `fit`, for items shaped like this one."""
        _, white_item = self._as_white(start, item)
        like = Args(white_item, self._shared)
        white = stages_kernel(self._problem, self._settings, like, _no_other_start)

        def work(chunk: tuple[Float[np.ndarray, "items entries"], Item], check: Check) -> Outcome:
            starts, items = chunk
            outcome = white.work(self._as_white(starts, items), check)
            return fit.work((starts, self._with_optimum(items, starts, outcome)), check)

        return Kernel(work, fit.capacity, fit.thread_safe and white.thread_safe)

    def _as_white(
        self, start: Float[AnyArray, "*batch entries"], item: Item
    ) -> tuple[Float[AnyArray, "*batch white_entries"], Item]:
        """The start and the item of the pilot."""
        xp = namespace(start, item)
        name = self._noise.name
        with np.errstate(all="ignore"):
            log_precision = self._noise.item_means(item.y, item.present)[name]
        # Constant data, such as counts that are all zero, have no variance to go by.
        log_precision = xp.where(xp.isfinite(log_precision), log_precision, 0)
        x = start[..., -self._parameter_size :]
        white_item = item._replace(means=item.means | {name: log_precision}, pilot_optimum=None)
        return xp.concatenate([log_precision[..., None], x], axis=-1), white_item

    def _with_optimum(
        self, item: Item, start: Float[AnyArray, "*batch entries"], outcome: Outcome
    ) -> Item:
        """`item` with the pilot's optimum, or with its own start where the pilot has none."""
        xp = namespace(outcome, start)
        optimum = outcome.solution.mean[..., -self._parameter_size :]
        usual = start[..., -self._parameter_size :]
        return item._replace(pilot_optimum=xp.where(xp.isfinite(optimum), optimum, usual))


def _no_other_start(start: Float[AnyArray, "..."], z: Float[np.ndarray, "..."]) -> AnyArray:
    """The `Scatter` of a fit with one start, which is never called."""
    return start
