"""One figure from repeated timings on a noisy machine."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


def trimmed_mean(samples: Sequence[Any]) -> Any:
    """The mean without the fastest and the slowest tenth, rounded up. Tuples are ordered by their first entries.

    A shared machine has fast and slow spells, and a median would jump from one speed to the other.
    """
    cut = math.ceil(len(samples) / 10) if len(samples) > 2 else 0
    return np.mean(sorted(samples)[cut : len(samples) - cut], axis=0).tolist()
