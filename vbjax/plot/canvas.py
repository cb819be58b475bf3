"""What all the figures share: their axes, the escaping of names, and the refusal of a batch."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from vbjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None", *, width: float = 5.0, height: float = 3.0) -> "Axes":
    """Return `ax` or, if that is None, the axes of a new pyplot figure of this size in inches."""
    if ax is not None:
        return ax
    # A caller who brings axes, as the reports do, has no need of pyplot and its global state.
    import matplotlib.pyplot as plt

    _, new_axes = plt.subplots(figsize=(width, height), layout="constrained")
    return new_axes


def escape_math(text: object) -> str:
    """Return a user's text in a form that Matplotlib does not read as a formula."""
    import matplotlib

    # With formulas switched off, the backslash itself would be drawn.
    if not matplotlib.rcParams["text.parse_math"]:
        return str(text)
    return str(text).replace("$", r"\$")


def refuse_batch(status: ArrayLike) -> None:
    """Raise if a fit's `status` shows that it is a batch."""
    if np.ndim(status) > 0:
        raise InputError("This figure shows one fit. Pick it from the batch, as fits[0].")
