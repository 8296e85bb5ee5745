"""Where a spline's knots go, on a scale where its bounds are 0 and 1."""

import numpy as np

from dispreg._typing import Floats

# An interval is sparse below a tenth of its even share of the rows. With splines on every column
# of 67 real tables, moving the knots from a quarter of sparse intervals on gave a better held-out
# likelihood than always or never moving them.
_SPARSE = 0.1
_MOST_SPARSE_INTERVALS = 0.25


def _is_uneven(x: Floats, weights: Floats, n_intervals: int) -> bool:
    mass = np.histogram(x, n_intervals, weights=weights)[0]
    return bool(np.mean(mass < _SPARSE * mass.mean()) >= _MOST_SPARSE_INTERVALS)


def _quantiles(x: Floats, weights: Floats, n_intervals: int) -> Floats:
    """Distinct quantiles: a heavily tied value, such as 0, counts for one interval at most."""
    values, index = np.unique(x, return_inverse=True)
    mass = np.bincount(index, weights)
    # The cap c solves c = sum(min(mass, c)) / n_intervals.
    falling = np.sort(mass)[::-1]
    rest = np.cumsum(falling[::-1])[::-1][:n_intervals]
    mass = np.minimum(mass, np.min(rest / (n_intervals - np.arange(rest.size))))
    rank = np.cumsum(mass) - mass / 2
    return np.interp(np.linspace(rank[0], rank[-1], n_intervals + 1), rank, values)


def place_knots(rule: str, x: Floats, weights: Floats, n_intervals: int, degree: int) -> Floats:
    """The knots from 0 to 1 and ``degree`` more beyond each end, for x between 0 and 1."""
    if np.ptp(x) == 0 or rule == "uniform":
        return np.arange(-degree, n_intervals + degree + 1) / n_intervals
    if rule == "auto" and not _is_uneven(x, weights, n_intervals):
        return place_knots("uniform", x, weights, n_intervals, degree)
    inner, steps = _quantiles(x, weights, n_intervals), np.arange(1, degree + 1)
    inner[[0, -1]] = 0, 1
    return np.concatenate([-inner[1] * steps[::-1], inner, 1 + (1 - inner[-2]) * steps])


def around_a_circle(knots: Floats, degree: int) -> Floats:
    """The same knots from 0 to 1, continued with a period of 1."""
    n_intervals = knots.size - 2 * degree - 1
    turns, place = np.divmod(np.arange(-degree, n_intervals + degree + 1), n_intervals)
    return knots[degree + place] + turns
