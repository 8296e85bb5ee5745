"""These functions find missing values that a plain conversion to floats would make numbers."""

import datetime
from typing import Any

import numpy as np

from dispreg._warn import warn_caller
from dispreg.exceptions import DataWarning

# From this magnitude on, float64 cannot tell neighbouring integers apart.
INEXACT = 2.0**53
# Values of these types are dates or durations, which have no number until a unit is chosen.
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
# Messages about dates and durations end with this advice.
_TIME_ADVICE = (
    "Convert it to numbers in a unit of your choice: divide a duration, or the time since some "
    "date, by np.timedelta64(1, 'D') for days."
)


def is_missing(value: Any) -> bool:
    # pandas's NA and NumPy's masked constant cannot be compared, so they are known by their names.
    is_marker = type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")
    return value is None or is_marker or value != value


def unmasked(values: Any) -> Any:
    """Replace the masked entries of a masked array, or of a list of them, with NaN or None.

    Other input is returned as it is.
    """
    if isinstance(values, list | tuple) and np.ma.MaskedArray in set(map(type, values)):
        values = np.ma.stack(values)
    if not isinstance(values, np.ma.MaskedArray):
        return values
    data = np.asarray(values.data)
    mask = np.ma.getmaskarray(values)
    if not mask.any():
        return data
    if data.dtype.kind in "mM":
        return np.where(mask, np.array("NaT", dtype=data.dtype), data)
    if data.dtype.kind == "f" or (data.dtype.kind in "iu" and (abs(data[~mask]) < INEXACT).all()):
        return np.where(mask, np.nan, data)
    cells = data.astype(object)
    cells[mask] = None
    return cells


def with_gaps_as_nan(name: str, values: Any) -> Any:
    """Replace masked entries, NaT and pandas's NA with NaN, in a vector or a pair of bounds."""
    values = unmasked(values)
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        is_gap = np.isnat(array)
        kind = "durations" if array.dtype.kind == "m" else "dates"
        if not is_gap.any():
            unit = np.datetime_data(array.dtype)[0]
            warn_caller(
                DataWarning(f"{name} holds {kind}, counted in the unit {unit!r}. {_TIME_ADVICE}")
            )
        return np.where(is_gap, np.nan, array.astype(float))
    if array.dtype.kind != "O" or not array.ndim:
        return values
    cells = array.copy()
    is_time = np.zeros(array.shape, dtype=bool)
    for place, value in np.ndenumerate(array):
        if np.ndim(value) == 0 and is_missing(value):
            cells[place] = np.nan
        elif isinstance(value, _TIMES):
            is_time[place] = True
    if is_time.any():
        gaps = np.argwhere(cells != cells)
        missing_note = f" It also has a missing value at row {gaps[0, 0]}." if gaps.size else ""
        raise ValueError(
            f"it holds dates or durations, such as {array[is_time][0]!r} at row "
            f"{np.argwhere(is_time)[0, 0]}. {_TIME_ADVICE}{missing_note}"
        )
    return cells
