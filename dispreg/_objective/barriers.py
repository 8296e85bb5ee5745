"""Stopping the mean short of the end of its range.

A group of zero counts pulls its mean to zero and its coefficient to minus infinity, while the
likelihood hardly changes. A faint cost near that end gives the fit a maximum, so that the other
coefficients are found as usual. It is exactly nothing for any ordinary mean.
"""

import math

import numpy as np

from dispreg._checks import Range
from dispreg._typing import Floats

# A share of a typical mean's distance from the end.
_ONSET = 1e-5
_HEIGHT = 1e-8


def _ends(allowed: Range) -> list[tuple[float, int]]:
    ends = [(allowed.low, 1), (allowed.high, -1)]
    return [(end, inwards) for end, inwards in ends if math.isfinite(end)]


def mean_barrier(
    y: Floats, mu: Floats, allowed: Range, typical: float
) -> tuple[Floats, Floats, Floats] | None:
    """The cost and its two derivatives in mu, or None if it is nowhere in force."""
    if not allowed.closed:
        return None
    total = None
    for end, inwards in _ends(allowed):
        onset = _ONSET * abs(typical - end)
        if abs((mu.min() if inwards > 0 else mu.max()) - end) < onset:
            distance, height = mu - end, _HEIGHT * ((y == end) & (np.abs(mu - end) < onset))
            ratio = np.abs(distance) / onset
            cost = height * np.array(
                [ratio - 1 - np.log(ratio), (ratio - 1) / distance, distance**-2]
            )
            total = cost if total is None else total + cost
    return None if total is None else (total[0], total[1], total[2])
