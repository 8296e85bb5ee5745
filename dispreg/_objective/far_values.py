"""Values of X that lie far from the rest of their column.

The robust weights bound a residual, but a row's scores are still multiplied by its covariates.
So one wrong entry can hold a slope at zero, or overflow a log link.
"""

from collections.abc import Iterator

import numpy as np

from dispreg._data.table import Table
from dispreg._linalg.quantiles import weighted_quantile, weighted_quantiles
from dispreg._typing import Floats, Indices, Mask

# Fences map a column's position to the least and the largest value that a row may have in it.
Fences = dict[int, tuple[float, float]]

# A gap in a column cuts off the values beyond it if it is this many times the range on its inner
# side, for each distinct value beyond it. A typing error or a code such as 999 stands alone. A real
# cluster has many values and is kept, since the fit would otherwise predict its rows wildly.
_GAP = 2.0
# At most this share of a column's rows, on each side, can be cut off.
_TAIL = 0.1
# The starting fit weights a row down if it lies more than this many interquartile ranges from the
# middle of a column. In a normal column that is 2.7 standard deviations.
_START_RADIUS = 2.0
# A column's quantiles are taken from at most this many rows. They need no precision, and sorting
# all of 100,000 rows took a third of the fit's time.
_MOST_SORTED = 5000


def _column_cores(
    table: Table, positions: Indices, weights: Floats, level: float
) -> Iterator[tuple[int, Floats, float, float]]:
    """Yield each column's position and values, and the two ends of its core.

    The core holds the median, and all but ``level`` of the other rows on each side. Rows at the
    median are left out of that count, so that a column of mostly zeros has a core too.
    """
    rows: Indices | slice = slice(None)
    if table.n_rows > _MOST_SORTED:
        rows = np.random.default_rng(0).choice(table.n_rows, _MOST_SORTED, replace=False)
    for position in positions.tolist():
        x = table.numbers([position])[0]
        values = x[rows]
        mass = weights[rows]
        median = weighted_quantile(values, mass, 0.5)
        is_off_median = values != median
        if is_off_median.any():
            values = values[is_off_median]
            low, high = weighted_quantiles(values, mass[is_off_median], level, 1 - level)
            yield position, x, min(low, median), max(high, median)


def _first_gap(x: Floats, low: float, high: float) -> float:
    """Return the middle of the first wide gap above a column's core, or infinity."""
    if x.max() - high <= _GAP * (high - low):
        return np.inf
    values = np.append(high, np.unique(x[x > high]))
    n_beyond = np.arange(values.size - 1, 0, -1)
    is_wide = np.diff(values) > _GAP * (values[:-1] - low) * n_beyond
    if not is_wide.any():
        return np.inf
    first = is_wide.argmax()
    return float(values[first : first + 2].mean())


def find_fences(table: Table, positions: Indices, weights: Floats) -> Fences:
    fences = {}
    for position, x, low, high in _column_cores(table, positions, weights, _TAIL):
        ends = -_first_gap(-x, -high, -low), _first_gap(x, low, high)
        if np.isfinite(ends).any():
            fences[position] = ends
    return fences


def within_fences(table: Table, fences: Fences) -> Mask:
    inside = np.ones(table.n_rows, dtype=bool)
    for position, (low, high) in fences.items():
        x = table.numbers([position])[0]
        inside &= (low <= x) & (x <= high)
    return inside


def start_weights(table: Table, positions: Indices, weights: Floats) -> Floats:
    """Return weights that fall as the squared distance, which bounds every row's leverage."""
    distance = np.ones(table.n_rows)
    for _, x, low, high in _column_cores(table, positions, weights, 0.25):
        scaled = np.abs(x - (low + high) / 2) / (_START_RADIUS * (high - low))
        np.maximum(distance, scaled, out=distance)
    return distance**-2
