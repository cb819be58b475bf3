"""The events of one regressor, which every format of events is read into."""

from typing import NamedTuple

import numpy as np


class Condition(NamedTuple):
    """The events of one regressor, in seconds."""

    onsets: np.ndarray
    durations: np.ndarray
    heights: np.ndarray
