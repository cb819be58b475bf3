"""The events of one regressor, which every format of events is read into."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Condition(NamedTuple):
    """The events of one regressor.

    The fields are in the order of FSL's three columns. nilearn takes them in that order too.

    Attributes:
        onsets: When each event starts, in seconds.
        durations: How long each event lasts, in seconds.
        heights: The weight of each event, which is 1 unless a modulator or the file gives another.
    """

    onsets: Float[np.ndarray, " events"]
    durations: Float[np.ndarray, " events"]
    heights: Float[np.ndarray, " events"]
