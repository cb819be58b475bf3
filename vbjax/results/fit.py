"""`Fit`, the result of every model, and its file."""

import dataclasses
import math
import os
import warnings
from statistics import NormalDist
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vbjax._version import __version__
from vbjax.core import records, runtime
from vbjax.core.layout import split
from vbjax.core.records import Info, record, static
from vbjax.core.status import Status, is_usable
from vbjax.core.validation import positive_integer
from vbjax.errors import FitWarning, InputError, unknown_name
from vbjax.files.atomic import PathLike
from vbjax.files.store import read_store, write_store
from vbjax.results.covariance import Covariance, as_key, joined, square_root
from vbjax.results.summary import as_frame, as_html, as_text

FORMAT, FORMAT_VERSION = "vbjax fit", 1
MOST_NON_GAUSSIANITY = 3.0
"""Good fits of posteriordb stay below 2, and those with SDs far too wide are above 8."""
MOST_PARETO_K = 0.7


@record
class Fit:
    """A Gaussian posterior and a free energy. In a batch, the items are on every first axis.

    Attributes:
        mean, sd: Dicts shaped like the parameters. For a point, `sd` is its standard error,
            with the Gaussian blocks integrated out.
        free_energy: The approximate log evidence (Friston et al. 2007, A4.8).
        adjusted_free_energy: The same with the Occam term of the point block (A4.26, A4.31).
        status: A `Status` code for each fit. Check it, or `converged`, before using the rest.
        iterations: The number of sweeps over the blocks.
        info: How the fit was made.
        noise, noise_sd: For models with Gaussian noise, its parameters in natural units.
        history: On request, `mean` and `free_energy` at the start of each sweep.
        optima: With several `starts`, how many different optima they found.
        non_gaussianity: The largest factor by which the energy's fall at ±2 SD differs from a
            Gaussian's: 1 at best, and doubtful above 3. A batch has it with `check=True`.
        pareto_k, corrected_log_evidence: With `importance_draws`, the check of the Laplace
            approximation. Below 0.5 it is good; above 0.7 neither it nor the correction holds.
        corrected_mean, corrected_sd, effective_draws: The moments of those weighted draws, shaped
            like `mean`, and how many independent draws they are worth.
    """

    mean: dict[str, Any]
    sd: dict[str, Any]
    free_energy: Any
    adjusted_free_energy: Any
    status: Any
    iterations: Any
    info: Info = static()
    noise: dict[str, Any] | None = None
    noise_sd: dict[str, Any] | None = None
    history: dict[str, Any] | None = None
    optima: Any = None
    pareto_k: Any = None
    corrected_log_evidence: Any = None
    non_gaussianity: Any = None
    corrected_mean: dict[str, Any] | None = None
    corrected_sd: dict[str, Any] | None = None
    effective_draws: Any = None
    _covariance: Covariance

    @property
    def converged(self) -> Any:
        """True where the fit can be used: its status is CONVERGED or BOUNDARY."""
        usable = is_usable(self.status)
        return np.bool_(usable) if isinstance(usable, bool) else usable

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    def cov(self, *names: str) -> Any:
        """The covariance of these parameters (by default all), flattened and joined in order."""
        for name in names:
            if name not in self.mean:
                raise unknown_name("parameter", name, self.mean)
        return joined(self._covariance, names or self.info["parameters"])

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The central credible interval of each parameter, as (lower, upper)."""
        z = normal_quantile(level)
        return {k: (m - z * self.sd[k], m + z * self.sd[k]) for k, m in self.mean.items()}

    def sample(self, key: Any, n: int = 1) -> dict[str, Any]:
        """`n` draws of each parameter, on the axis after any batch axis. `key` may be a seed."""
        names, batch = self.info["parameters"], self._batch_shape
        shapes = [np.shape(self.mean[name])[len(batch) :] for name in names]
        with runtime.precision():
            root = square_root(self.cov())
            size = (*batch, positive_integer(n, "n"), root.shape[-1])
            offsets = jax.random.normal(as_key(key), size, root.dtype) @ root.swapaxes(-1, -2)
            pieces = split(offsets, [math.prod(shape) for shape in shapes])
            draws = {
                name: piece.reshape(*batch, n, *shape)
                + jnp.expand_dims(self.mean[name], len(batch))
                for name, piece, shape in zip(names, pieces, shapes, strict=True)
            }
        return to_host(draws)

    def summary(self) -> str:
        """A table of the posterior; for a batch, its quartiles over the usable fits."""
        return as_text(self)

    def to_frame(self) -> Any:
        """A pandas DataFrame: a row for each entry with its 95% interval, or for each item."""
        return as_frame(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fit to one file, which `vbjax.load` opens."""
        if not overwrite and os.path.exists(path) and os.path.getsize(path):
            raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
        arrays: dict[str, np.ndarray] = {}
        write_store(path, FORMAT, FORMAT_VERSION, records.encode(self, arrays), arrays)

    def __getitem__(self, index: Any) -> Self:
        """Some items of a batch, by number, slice or mask."""
        if np.ndim(self.status) == 0 or isinstance(index, str):
            raise TypeError("Only a batch of fits has items. For a parameter, use fit.mean[name].")
        return as_single(records.map_items(lambda array: array[index], self))

    def _notes(self) -> list[str]:
        """What a user should know before trusting the fit, besides its status."""
        doubts = []
        if self.optima is not None:
            note = "The starts found different optima{}. This is the best by free energy."
            doubts.append((self.optima > 1, note))
        # At a boundary, the status already says that some uncertainty does not hold.
        inside = self.status == Status.CONVERGED.value
        if self.non_gaussianity is not None:
            size = "" if np.ndim(self.status) else f"{float(self.non_gaussianity):.3g}, "
            note = (
                f"The posterior is far from Gaussian{{}}: non_gaussianity is {size}above "
                f"{MOST_NON_GAUSSIANITY:g}, so the SDs and the free energy may be wrong. "
                "Try a transform or a tighter prior, and check with importance_draws."
            )
            doubts.append((self.non_gaussianity > MOST_NON_GAUSSIANITY, note))
        if self.pareto_k is not None:
            note = (
                f"Pareto k is above {MOST_PARETO_K}{{}}: the posterior is far from Gaussian, and "
                "the corrections do not hold. Try a transform, or one joint block."
            )
            doubts.append((self.pareto_k > MOST_PARETO_K, note))
        for name in self.info.get("point", ()):
            if name in self.sd and self.info.get("blocks"):
                own_axes = tuple(range(np.ndim(self.status), np.ndim(self.sd[name])))
                unknown = np.isnan(self.sd[name]).any(axis=own_axes)
                note = (
                    "The points have no standard errors{}: with the Gaussian blocks integrated "
                    "out, the data do not determine them. Give them priors, or remove some."
                )
                doubts.append((inside & unknown, note))
                break  # they share one block, so one tells for all
        return [
            note.format(f" in {int(np.sum(where)):,} fits" if np.ndim(where) else "")
            for where, note in doubts
            if np.any(where)
        ]

    def __repr__(self) -> str:
        batch = f", batch of shape {np.shape(self.status)}" if np.ndim(self.status) else ""
        return f"<{type(self).__name__} of {', '.join(self.mean)}{batch}; see .summary()>"


F = TypeVar("F", bound=Fit)


def load(path: PathLike) -> Fit:
    """Open a file that `Fit.save` wrote, with this or any earlier version of vbjax."""
    return records.decode(*read_store(path, FORMAT, FORMAT_VERSION), path)


def normal_quantile(level: float) -> float:
    """The half-width, in SDs, of a normal interval with this probability."""
    if not 0 < level < 1:
        raise InputError(f"level is a probability between 0 and 1, such as 0.95, not {level}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def make_info(**entries: Any) -> Info:
    """A fit's `info`."""
    return Info(entries, version=__version__)


def to_host(value: Any) -> Any:
    """NumPy arrays in a plain call; JAX values under a caller's transformation."""
    return value if runtime.is_traced() else records.map_items(np.array, value)


def as_single(fit: F) -> F:
    """A single fit of NumPy arrays, with scalars for its numbers and a `Status` for its code."""
    if isinstance(fit.status, jax.Array) or np.ndim(fit.status):
        return fit
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    scalars: Any = {
        k: v[()] for k, v in fields.items() if isinstance(v, np.ndarray) and v.ndim == 0
    }
    return dataclasses.replace(fit, **scalars | {"status": Status(int(fit.status))})


def warn_if_failed(fit: F) -> F:
    """Return a fit to the user. A single one that failed, or is in doubt, comes with a warning."""
    fit = as_single(fit)
    if isinstance(fit.status, Status):
        failure = (
            [] if fit.converged else [f"The fit ended with {fit.status.name}. {fit.status.message}"]
        )
        if notes := failure + fit._notes():
            warnings.warn(" ".join(notes), FitWarning, stacklevel=3)
    return fit
