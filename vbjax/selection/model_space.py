"""A model space: log evidences that may be compared, with their names, priors and families."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from vbjax.core.validation import as_finite, as_float
from vbjax.errors import InputError, listing, unknown_name
from vbjax.results.fit import Fit


class Space(NamedTuple):
    """`log_evidence` has the models on its last axis. `fits` is empty unless each has one."""

    names: tuple[Any, ...]
    log_evidence: np.ndarray
    fits: tuple[Fit, ...]


def as_space(given: Any) -> Space:
    """Read an array, or a dict or list of fits or arrays. A fit that failed has NaN."""
    if isinstance(given, list | tuple) and any(isinstance(item, Fit) for item in given):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping):
        values = as_float(given, "log_evidence")
        if not values.ndim or not values.size:
            raise InputError(
                f"log_evidence has shape {values.shape}. Put the models on its last axis."
            )
        names = getattr(
            given, "columns", given.index if hasattr(given, "iloc") else range(values.shape[-1])
        )
        return Space(tuple(names), np.asarray(values), ())
    fits = {name: item for name, item in given.items() if isinstance(item, Fit)}
    require_comparable({name: fit.info for name, fit in fits.items()})
    columns = {
        name: np.where(item.converged, item.adjusted_free_energy, np.nan)
        if name in fits
        else as_float(item, f"The log evidence of {name!r}")
        for name, item in given.items()
    }
    shapes = {name: column.shape for name, column in columns.items()}
    if len(set(shapes.values())) != 1:
        raise InputError(
            f"The models' evidences have the shapes {shapes}. Give some, all of one shape."
        )
    return Space(
        tuple(given),
        np.stack(list(columns.values()), -1),
        tuple(fits.values()) if len(fits) == len(given) else (),
    )


def require_comparable(infos: Mapping[Any, Mapping[str, Any]]) -> None:
    """Refuse what the fits' records show cannot be compared. A raw energy records nothing."""
    known = {name: info for name, info in infos.items() if "flat_prior" in info}
    remedy = (
        "Give every model a proper prior (method vb or em), or use cvLME (vbjax.cv_log_evidence)."
    )
    for name, info in known.items():
        if info["method"] == "conjugate" and info["flat_prior"]:
            raise InputError(f"{name!r} has an improper prior, and so no evidence. {remedy}")
        for other_name, other in known.items():
            pair = f"{name!r} and {other_name!r}"
            if info["data"] and other["data"] and info["data"] != other["data"]:
                raise InputError(
                    f"{pair} were fitted to different data. Fit every model to the same array."
                )
            if info["flat_prior"] and not (
                other["flat_prior"] and info["design"] == other["design"]
            ):
                raise InputError(
                    f"{pair} differ in design or prior, and {name!r} has a flat prior (as in "
                    f"ReML and ML), so its free energy depends on its parameters' units. {remedy}"
                )
            if (info["method"] == "ml") != (other["method"] == "ml"):
                raise InputError(
                    f"Of {pair}, only one was fitted by ML. Fit both by the same method."
                )


def as_vector(given: Any, names: tuple[Any, ...], what: str) -> np.ndarray:
    """A number for each name, from a sequence or a dict."""
    if isinstance(given, Mapping):
        if set(given) != set(names):
            raise InputError(f"{what} has the keys {listing(given)}. Give it {listing(names)}.")
        given = [given[name] for name in names]
    values = as_finite(given, what)
    if values.shape != (len(names),):
        raise InputError(
            f"{what} has shape {values.shape}. Give one number for each of {listing(names)}."
        )
    return values


def as_probabilities(given: Any, names: tuple[Any, ...], what: str) -> np.ndarray:
    """Prior probabilities; by default equal ones."""
    if given is None:
        return np.full(len(names), 1 / len(names))
    values = as_vector(given, names, what)
    if (values < 0).any() or abs(values.sum() - 1) > 1e-6:
        raise InputError(
            f"{what} must be probabilities that add up to one, but it is {values.tolist()}, with "
            f"the sum {values.sum():g}."
        )
    return values / values.sum()


def as_families(given: Any, names: tuple[Any, ...]) -> dict[Any, list[int]]:
    """Each family's models, from a dict of their names or numbers, or from a label for each."""
    if not isinstance(given, Mapping):
        labels = np.asarray(given)
        if labels.shape != (len(names),):
            raise InputError(f"families must be a dict of lists of models, or {len(names)} labels.")
        return {
            label: np.flatnonzero(labels == label).tolist() for label in np.unique(labels).tolist()
        }
    families = {
        k: [model_index(m, names) for m in ([v] if isinstance(v, str | int) else v)]
        for k, v in given.items()
    }
    if empty := [name for name, members in families.items() if not members]:
        raise InputError(f"The family {listing(empty)} is empty. Give it a model, or remove it.")
    counts = np.bincount(
        [i for members in families.values() for i in members], minlength=len(names)
    )
    if wrong := [name for name, count in zip(names, counts, strict=True) if count != 1]:
        raise InputError(
            f"The models {listing(wrong)} are in no family or in several. Put each in one."
        )
    return families


def model_index(model: Any, names: tuple[Any, ...]) -> int:
    """The position of a model that is given by name or by number."""
    if model in names:
        return names.index(model)
    if isinstance(model, int | np.integer) and 0 <= model < len(names):
        return int(model)
    raise unknown_name("model", model, map(str, names))
