"""The families for a y that piles up on a floor or a ceiling."""

from typing import Any

import numpy as np

from dispreg import families
from dispreg._data.observations import Observations
from dispreg._typing import Floats
from dispreg.families import Rescaled, ZeroInflated

# An end of y is a floor or a ceiling if it holds this many rows and this share of them. A smaller
# pile hardly changes a prediction, and may be chance.
_LEAST_ROWS = 8
_LEAST_SHARE = 0.01
# It must also hold this many times the rows of a typical value beside it, or a y that is merely
# rounded would get a bound that new rows can pass.
_LEAST_RATIO = 3.0
# The median of this many neighbouring values is the typical one.
_N_NEIGHBOURS = 5
# A density between the ends needs at least this many distinct values of y.
_LEAST_VALUES = 5


def _is_heap(weight_by_value: Floats) -> bool:
    """Whether the first of some values holds a pile of rows. The others are in order from it."""
    beside = np.median(weight_by_value[1 : 1 + _N_NEIGHBOURS])
    least = max(_LEAST_ROWS, _LEAST_SHARE * weight_by_value.sum(), _LEAST_RATIO * beside)
    return bool(weight_by_value[0] >= least)


def _one_sided(end: float, direction: int) -> list[Any]:
    """The families of y's distance from an end. ``direction`` is 1 above it and -1 below it."""
    # The unit is 1, unless the end is so large that adding 1 to it would lose digits.
    unit = direction * max(1.0, abs(end) * 1e-6)
    bases = (families.Gamma(), families.LogNormal(), families.Weibull())
    return [Rescaled(ZeroInflated(base), end, end + unit) for base in bases]


def heaped_families(data: Observations) -> list[Any]:
    """The families with a point mass at each end of y that holds a pile.

    A floor at 0, and a proportion's ceiling at 1, are left to the families that have them already.
    """
    values, value_of_row = np.unique(data.y, return_inverse=True)
    if values.size < _LEAST_VALUES:
        return []
    weight_by_value = np.bincount(value_of_row, data.weights).astype(float)
    least = float(values[0])
    most = float(values[-1])
    has_floor = _is_heap(weight_by_value)
    if not _is_heap(weight_by_value[::-1]):
        return _one_sided(least, 1) if has_floor and least != 0 else []
    if most == 1 and (least == 0 or (least > 0 and not has_floor)):
        return []
    if has_floor or least == 0:
        return [Rescaled(families.InflatedBeta(), least, most)]
    below_ceiling = _one_sided(most, -1)
    if least > 0:
        return [Rescaled(ZeroInflated(families.Beta()), most, 0.0), *below_ceiling]
    return below_ceiling
