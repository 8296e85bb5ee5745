"""Reading a y that is given by its lower and upper bounds."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from dispreg._checks import Range
from dispreg._data.observations import Observations, read_weights
from dispreg._data.table import Table
from dispreg._typing import Floats, Mask

_FORM = "two columns, lower and upper: equal where y is exact, and infinite where it is open"


def has_bounds(y: Any) -> bool:
    return len(shape := np.shape(y)) == 2 and shape[1] > 1


def _refuse(data: Observations, wrong: Mask, fault: str) -> None:
    assert data.bounds is not None
    if wrong.any():
        lower, upper = data.bounds[:, wrong.argmax()]
        raise ValueError(f"y {fault} {data.table.located(wrong)}: it is [{lower:g}, {upper:g}].")


def _typical(lower: Floats, upper: Floats) -> Floats:
    """The middle of each row's bounds, or its only finite one; the others' median without any."""
    y = np.where(np.isfinite(lower), lower, upper)
    closed = np.isfinite(lower) & np.isfinite(upper) & (lower != upper)
    y[closed] = lower[closed] / 2 + upper[closed] / 2
    if not (known := np.isfinite(y)).any():
        raise ValueError("y is censored on both sides in every row, so it says nothing.")
    return np.where(known, y, np.median(y[known]))


def read_censored(table: Table, y: Any, sample_weight: Any, allowed: Range) -> Observations:
    """A bound at or beyond an end of the ``allowed`` range is open."""
    if not has_bounds(y) or np.shape(y)[1] != 2:
        raise ValueError(f"With censored=True, y must have {_FORM}. Its shape is {np.shape(y)}.")
    bounds = check_array(y, ensure_all_finite=False, input_name="y", dtype=float).T
    if bounds.shape[1] != table.n_rows:
        raise ValueError(f"X has {table.n_rows} rows, but y has {bounds.shape[1]}.")
    weights = read_weights(sample_weight, table.n_rows)
    data = Observations(table, bounds[0], weights, bounds[0], bounds)
    data = data.take_rows(np.flatnonzero(weights))
    assert data.bounds is not None
    lower, upper = data.bounds
    _refuse(
        data, np.isnan(lower) | np.isnan(upper), "has NaN, where an open end must be -inf or inf,"
    )
    _refuse(data, lower > upper, "has a lower bound above its upper bound")
    outside = (upper <= allowed.low) | (lower >= allowed.high)
    _refuse(data, outside, f"lies outside the family's range {allowed}")
    lower = np.where(lower <= allowed.low, -np.inf, lower)
    upper = np.where(upper >= allowed.high, np.inf, upper)
    is_exact = (lower == upper).all()
    return data._replace(
        y=_typical(lower, upper), bounds=None if is_exact else np.array([lower, upper])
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
