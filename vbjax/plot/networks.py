"""Figures of a DCM: its fit to each region's data, and its network."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.plot.canvas import axes_or_new, escape_math, refuse_batch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CREDIBLE = 0.95
"""A connection is drawn solid if the probability of its sign is above this."""
NOTE_RADIUS = 1.5
"""The regions lie on the unit circle, and their notes on a circle of this radius."""
ARROW_GAP = 22
"""The distance in points between the end of an arrow and the centre of its region."""
NOTE_FONT_SIZE = 8


class DcmResult(Protocol):
    """What the figures read of a `DcmFit`. The layers do not let `plot` import `models`."""

    @property
    def status(self) -> ArrayLike: ...
    @property
    def regions(self) -> Sequence[str]: ...
    @property
    def conditions(self) -> Sequence[str]: ...
    @property
    def mean(self) -> Mapping[str, Float[np.ndarray, "..."]]: ...
    @property
    def sd(self) -> Mapping[str, Float[np.ndarray, "..."]]: ...
    @property
    def probability(self) -> Mapping[str, Float[np.ndarray, "..."]]: ...
    @property
    def observed(self) -> Float[np.ndarray, "scans regions"]: ...
    @property
    def predicted(self) -> Float[np.ndarray, "scans regions"]: ...
    @property
    def variance_explained(self) -> Float[np.ndarray, " regions"]: ...


def dcm_fit(fit: DcmResult, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each region's data less the confounds, with its prediction, one above the other.

    Args:
        fit: One subject's result from `vbjax.models.FmriDCM`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        InputError: If `fit` is a batch.

    Examples:
        >>> import numpy as np
        >>> from matplotlib.figure import Figure
        >>> import vbjax as vb
        >>> dcm = vb.models.FmriDCM([[1, 0], [1, 1]], None, [1, 0], tr=2.0, regions=["V1", "V5"])
        >>> inputs = np.repeat([1.0, 0.0, 1.0, 0.0], 80)  # 20 scans of 16 bins
        >>> signal = dcm.signal({"A": [[0, 0], [0.3, 0]], "C": [[1.0], [0]]}, inputs)
        >>> fit = dcm.fit(np.random.default_rng(0).normal(signal, 0.05), inputs)
        >>> ax = vb.plot.dcm_fit(fit, ax=Figure().subplots())
        >>> [label.get_text().split()[0] for label in ax.get_yticklabels()]
        ['V1', 'V5']
    """
    refuse_batch(fit.status)
    region_count = len(fit.regions)
    # A subject from a batch with longer runs has series that end in NaN.
    data_range = np.ptp(fit.observed[np.isfinite(fit.observed)])
    centres = np.nanmean(fit.observed, axis=0)
    # All regions share one scale, so that their amplitudes can be compared.
    baselines = -1.05 * data_range * np.arange(region_count)
    labels = [
        f"{escape_math(region)}\n{share:.0%} explained"
        for region, share in zip(fit.regions, fit.variance_explained, strict=True)
    ]

    ax = axes_or_new(ax, width=9, height=1 + 1.2 * region_count)
    # Each call draws a line for every region, of which the legend needs only one.
    data_line, *_ = ax.plot(fit.observed - centres + baselines, color="0.6", linewidth=0.7)
    fit_line, *_ = ax.plot(fit.predicted - centres + baselines, color="C0")
    ax.set_yticks(baselines, labels)
    ax.legend(
        [data_line, fit_line], ["data", "fit"], ncols=2, loc="lower right", bbox_to_anchor=(1, 1)
    )
    ax.set(xlabel="scan", xmargin=0.01)
    return ax


def dcm_graph(fit: DcmResult, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the regions on a circle, with an arrow for each connection.

    A red arrow excites and a blue one inhibits. It is dashed unless its sign is over 95% sure, and
    its label gives its entry of A and its modulations. Beside each region are its self-connection,
    which is a log factor on -0.5 Hz, the modulations of that, and the inputs that drive it.

    Args:
        fit: One subject's result from `vbjax.models.FmriDCM`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        InputError: If `fit` is a batch.

    References:
        Friston et al. (2003), for the matrices A, B and C.

    Examples:
        >>> import numpy as np
        >>> from matplotlib.figure import Figure
        >>> import vbjax as vb
        >>> dcm = vb.models.FmriDCM([[1, 0], [1, 1]], None, [1, 0], tr=2.0, regions=["V1", "V5"])
        >>> inputs = np.repeat([1.0, 0.0, 1.0, 0.0], 80)  # 20 scans of 16 bins
        >>> signal = dcm.signal({"A": [[0, 0], [0.3, 0]], "C": [[1.0], [0]]}, inputs)
        >>> fit = dcm.fit(np.random.default_rng(0).normal(signal, 0.05), inputs)
        >>> ax = vb.plot.dcm_graph(fit, ax=Figure().subplots())
        >>> arrow, strength, *notes = ax.texts
        >>> round(float(strength.get_text()), 1)
        0.3
    """
    refuse_batch(fit.status)
    region_count = len(fit.regions)
    # The first region is at the top, and the others follow anticlockwise.
    angles = np.pi / 2 + 2 * np.pi * np.arange(region_count) / region_count
    positions = np.column_stack([np.cos(angles), np.sin(angles)])
    # The prior fixes an absent connection, so it has no posterior SD.
    is_connected = (fit.sd["A"] > 0) | (fit.sd["B"] > 0).any(axis=-1)
    sign_probability = fit.probability["A"]

    ax = axes_or_new(ax, width=6, height=5)
    for target, source in np.argwhere(is_connected):
        if target == source:
            continue
        strength = fit.mean["A"][target, source]
        is_credible = sign_probability[target, source] > CREDIBLE
        _draw_arrow(ax, positions[source], positions[target], strength, is_credible)
        lines = [f"{strength:+.2f}", *_input_effects(fit, "B", (target, source))]
        _label_arrow(ax, positions[source], positions[target], "\n".join(lines))
    for region, position in enumerate(positions):
        _draw_region(ax, fit, region, position)

    # Text and arrows do not widen the limits by themselves.
    _, heights = positions.T
    ax.set(xlim=(-1.9, 1.9), ylim=(NOTE_RADIUS * heights.min() - 0.4, 1.8), aspect="equal")
    ax.set_axis_off()
    return ax


def _draw_arrow(
    ax: "Axes",
    start: Float[np.ndarray, " 2"],
    end: Float[np.ndarray, " 2"],
    strength: float,
    is_credible: bool,
) -> None:
    style = {
        "arrowstyle": "-|>",
        # The arrow bends to its right, so that it does not hide the one that runs back.
        "connectionstyle": "arc3,rad=0.25",
        "shrinkA": ARROW_GAP,
        "shrinkB": ARROW_GAP,
        "color": "C3" if strength > 0 else "C0",
        "linewidth": 1 + 2 * min(abs(strength), 1),
        "linestyle": "-" if is_credible else "--",
    }
    ax.annotate("", xy=tuple(end), xytext=tuple(start), arrowprops=style)


def _label_arrow(
    ax: "Axes", start: Float[np.ndarray, " 2"], end: Float[np.ndarray, " 2"], text: str
) -> None:
    """Write `text` on the bend of an arrow, a little before its middle."""
    along = end - start
    dx, dy = along
    to_the_right = np.array([dy, -dx])
    x, y = start + 0.42 * along + 0.13 * to_the_right
    background = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    ax.text(x, y, text, ha="center", va="center", fontsize=NOTE_FONT_SIZE, bbox=background)


def _draw_region(
    ax: "Axes", fit: DcmResult, region: int, position: Float[np.ndarray, " 2"]
) -> None:
    """Draw a region's name in a circle, and beyond it a note of what acts on that region alone."""
    x, y = position
    circle = {"boxstyle": "circle", "facecolor": "0.92"}
    ax.text(x, y, escape_math(fit.regions[region]), ha="center", va="center", bbox=circle)
    lines = [
        f"self {fit.mean['A'][region, region]:+.2f}",
        *_input_effects(fit, "B", (region, region)),
        *_input_effects(fit, "C", (region,), suffix=" drives"),
    ]
    note_x, note_y = NOTE_RADIUS * position
    ax.text(note_x, note_y, "\n".join(lines), ha="center", va="center", fontsize=NOTE_FONT_SIZE)


def _input_effects(
    fit: DcmResult, parameter: str, index: tuple[int, ...], suffix: str = ""
) -> list[str]:
    """Return a line of text for each input that has a free entry in `parameter[index]`."""
    means = fit.mean[parameter][index]
    sds = fit.sd[parameter][index]
    return [
        f"{escape_math(condition)}{suffix} {mean:+.2f}"
        for condition, mean, sd in zip(fit.conditions, means, sds, strict=True)
        if sd > 0
    ]
