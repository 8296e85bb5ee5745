"""Numeric columns as linear terms."""

from dataclasses import replace

import numpy as np

from dispreg._data.table import Table
from dispreg._linalg.source import TINY, SourceColumns
from dispreg._typing import Floats

_ROUNDING = 4e-15


def standardise(
    table: Table, positions: list[int], share: Floats, has_intercept: bool
) -> tuple[SourceColumns, Floats, Floats]:
    """The standardised columns after any intercept, and their centres and spreads.

    Without an intercept they are not centred. One that varies by no more than its rounding
    becomes zero, with a spread of 1.
    """
    source, places = table.array_with(positions)
    # Measuring from the first row, a large level costs no digits.
    origin = source[0, places].astype(float) * has_intercept
    shifted = SourceColumns(source, places, origin, np.ones(places.size))
    mean, reach, deviation = shifted.measure(share)
    if not np.isfinite(mean).all():
        table.check_finite(np.array(positions))
    centre = origin + mean * has_intercept
    varies = reach > np.maximum(_ROUNDING * np.abs(origin), TINY)
    scale = np.where(varies, np.hypot(deviation, centre - origin - mean), 1)
    columns = replace(shifted, centre=centre, factor=varies / scale)
    return columns.with_intercept(has_intercept), centre, scale
