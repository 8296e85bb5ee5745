"""These functions read a censored y, which is given by its lower and upper bounds."""

from typing import Any

import numpy as np

from dispreg._checks import Range
from dispreg._data.observations import Observations, as_floats, read_weights
from dispreg._data.table import Table
from dispreg._typing import Floats, Mask

# Error messages use this text to describe the form that a censored y must have.
_EXPECTED_FORM = (
    "two columns, lower and upper: equal where y is exact, and infinite where it is open"
)
# These are the lower and the upper bound of an interval that is open at that end.
_OPEN_BOUNDS = np.array([[-np.inf], [np.inf]])


def has_bounds(y: Any) -> bool:
    shape = np.shape(y)
    return len(shape) == 2 and shape[1] > 1


def _refuse_rows(data: Observations, wrong: Mask, fault: str) -> None:
    """Raise an error that shows the bounds of the first row that is ``wrong``, if any is."""
    assert data.bounds is not None
    if wrong.any():
        lower, upper = data.bounds[:, wrong.argmax()]
        raise ValueError(f"y {fault} {data.table.located(wrong)}: it is [{lower:g}, {upper:g}].")


def _typical_values(bounds: Floats) -> Floats:
    """Return the value within each row's bounds that is nearest to the median finite bound.

    The median is used so that a very large bound does not affect the other rows.
    """
    is_finite = np.isfinite(bounds)
    if not is_finite.any():
        raise ValueError("y is censored on both sides in every row, so there is nothing to fit.")
    return np.clip(np.full(bounds.shape[1], np.median(bounds[is_finite])), *bounds)


def read_censored(table: Table, y: Any, sample_weight: Any, allowed: Range) -> Observations:
    """Read a y of lower and upper bounds.

    A bound at or beyond an end of the ``allowed`` range is treated as open.
    """
    if not has_bounds(y) or np.shape(y)[1] != 2:
        raise ValueError(
            f"With censored=True, y must have {_EXPECTED_FORM}. Its shape is {np.shape(y)}."
        )
    bounds = as_floats("y", y).T
    if bounds.shape[1] != table.n_rows:
        raise ValueError(f"X has {table.n_rows} rows, but y has {bounds.shape[1]}.")
    weights = read_weights(sample_weight, table.n_rows)
    data = Observations(table, bounds[0], weights, bounds[0], bounds)
    data = data.take_rows(np.flatnonzero(weights))
    assert data.bounds is not None
    lower, upper = data.bounds
    _refuse_rows(
        data, np.isnan(lower) | np.isnan(upper), "has NaN, where an open end must be -inf or inf,"
    )
    if np.isin(upper, (0, 1)).all() and (lower > upper).any():
        raise ValueError(
            f"y looks like (time, event), but must have {_EXPECTED_FORM}. Pass "
            "np.column_stack([time, np.where(event, time, np.inf)])."
        )
    _refuse_rows(data, lower > upper, "has a lower bound above its upper bound")
    return within_range(data, allowed)


def within_range(data: Observations, allowed: Range) -> Observations:
    """Open the bounds that reach an end of a family's range, and choose y's typical values."""
    if data.bounds is None:
        return data
    lower, upper = data.bounds
    outside = (upper <= allowed.low) | (lower >= allowed.high)
    _refuse_rows(data, outside, f"lies outside the family's range {allowed}")
    bounds = np.where([lower <= allowed.low, upper >= allowed.high], _OPEN_BOUNDS, data.bounds)
    return data._replace(
        y=_typical_values(bounds), bounds=None if (lower == upper).all() else bounds
    )


def check_informative(data: Observations) -> None:
    """Refuse bounds that one constant would satisfy, since no estimate is then finite."""
    if data.bounds is None:
        return
    lower, upper = data.bounds
    for ends, side in ((upper, "right"), (lower, "left")):
        if np.isinf(ends).all():
            raise ValueError(
                f"Every row of y is {side}-censored, so the mean has no finite estimate."
            )
    if lower.max() <= upper.min() and (lower != upper).all():
        raise ValueError(
            f"Every row of y is censored, and {lower.max():g} lies within the bounds of them all, "
            "so the dispersion has no estimate. For y above or below one threshold, use 'binomial'."
        )
