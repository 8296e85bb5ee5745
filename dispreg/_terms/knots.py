"""These functions place a spline's knots, on a scale where its bounds are 0 and 1."""

import numpy as np

from dispreg._typing import Floats

# An interval between knots counts as sparse if it has under this fraction of an equal share of the
# rows.
_SPARSE_SHARE = 0.1
# Knots move from equal spacing to quantiles once this share of the intervals is sparse. With
# splines on every column of 67 real tables, that gave a better held-out likelihood than always or
# never moving them.
_MOST_SPARSE_INTERVALS = 0.25


def _is_uneven(x: Floats, weights: Floats, n_intervals: int) -> bool:
    mass = np.histogram(x, n_intervals, weights=weights)[0]
    return bool(np.mean(mass < _SPARSE_SHARE * mass.mean()) >= _MOST_SPARSE_INTERVALS)


def _distinct_quantiles(x: Floats, weights: Floats, n_intervals: int) -> Floats:
    """Return distinct quantiles of x.

    A heavily tied value, such as 0, counts for one interval at most.
    """
    values, index = np.unique(x, return_inverse=True)
    mass = np.bincount(index, weights)
    # Each value's weight is capped at the c that solves c = sum(min(mass, c)) / n_intervals.
    decreasing = np.sort(mass)[::-1]
    tail_sums = np.cumsum(decreasing[::-1])[::-1][:n_intervals]
    cap = np.min(tail_sums / (n_intervals - np.arange(tail_sums.size)))
    mass = np.minimum(mass, cap)
    rank = np.cumsum(mass) - mass / 2
    return np.interp(np.linspace(rank[0], rank[-1], n_intervals + 1), rank, values)


def place_knots(rule: str, x: Floats, weights: Floats, n_intervals: int, degree: int) -> Floats:
    """Return knots from 0 to 1, and ``degree`` more beyond each end, for x in [0, 1]."""
    if np.ptp(x) == 0 or rule == "uniform":
        return np.arange(-degree, n_intervals + degree + 1) / n_intervals
    if rule == "auto" and not _is_uneven(x, weights, n_intervals):
        return place_knots("uniform", x, weights, n_intervals, degree)
    inner = _distinct_quantiles(x, weights, n_intervals)
    steps = np.arange(1, degree + 1)
    inner[[0, -1]] = 0, 1
    return np.concatenate([-inner[1] * steps[::-1], inner, 1 + (1 - inner[-2]) * steps])


def periodic_knots(knots: Floats, degree: int) -> Floats:
    """Keep the knots from 0 to 1, and replace the outer ones to give a period of 1."""
    n_intervals = knots.size - 2 * degree - 1
    turns, place = np.divmod(np.arange(-degree, n_intervals + degree + 1), n_intervals)
    return knots[degree + place] + turns
