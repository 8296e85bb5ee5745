"""These functions read and check y, the sample weights and the groups."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array, column_or_1d

from dispreg._checks import NON_NEGATIVE, check_rows
from dispreg._data.gaps import is_missing, unmasked, with_gaps_as_nan
from dispreg._data.table import Table
from dispreg._typing import Floats, Indices

# A frequency weight counts repeated rows, and a sampling weight is an inverse probability.
WEIGHT_TYPES = ("frequency", "sampling")
# This advice follows the error for a y of two columns, and covers the two usual reasons for one.
_TWO_COLUMN_ADVICE = (
    " For successes and failures, pass the proportion of successes as y, and the number of trials "
    "as a column of X that var_weights names. For lower and upper bounds, set censored=True in any "
    "estimator but RobustDERegressor."
)


def _first_non_number(values: Any) -> str | None:
    for place, value in np.ndenumerate(np.atleast_1d(np.asarray(values, dtype=object))):
        try:
            float(value)
        except (TypeError, ValueError):
            return (
                f"it has {value!r} at row {place[0]}. Convert text to numbers, and yes or no to 1 "
                "or 0."
            )
    return None


def as_floats(name: str, values: Any) -> Floats:
    """Convert a vector or a pair of bounds to floats, with NaN for whatever is missing."""
    try:
        values = with_gaps_as_nan(name, values)
        return check_array(
            values, ensure_2d=False, ensure_all_finite=False, input_name=name, dtype=float
        )
    except ValueError as error:
        cause = "could not convert" in str(error) and _first_non_number(values)
        raise ValueError(f"{name} must hold one number for each row: {cause or error}") from error


def _as_vector(name: str, values: Any, n_rows: int) -> Floats:
    if values is None:
        raise ValueError(f"This estimator requires {name} to be passed, but the target y is None.")
    array = as_floats(name, values)
    if array.ndim > 1 and array.shape[1] > 1:
        hint = _TWO_COLUMN_ADVICE if name == "y" and array.shape[1] == 2 else ""
        raise ValueError(f"{name} must be one-dimensional; its shape is {array.shape}.{hint}")
    vector = column_or_1d(array, warn=True)
    if vector.size != n_rows:
        raise ValueError(f"X has {n_rows} rows, but {name} has {vector.size}.")
    return vector


def _require_finite(name: str, vector: Floats, rows: Indices | None = None) -> Floats:
    is_finite = np.isfinite(vector)
    if not is_finite.all():
        first = int(is_finite.argmin())
        fault = "NaN" if np.isnan(vector[first]) else "infinity"
        row = first if rows is None else rows[first]
        raise ValueError(f"{name} contains {fault}, first at row {row}; it must be finite.")
    return vector


def read_vector(name: str, values: Any, n_rows: int) -> Floats:
    return _require_finite(name, _as_vector(name, values, n_rows))


def read_weights(sample_weight: Any, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = read_vector("sample_weight", sample_weight, n_rows)
    check_rows("sample_weight", weights, NON_NEGATIVE)
    if not weights.any():
        raise ValueError("sample_weight is zero in every row; at least one must be positive.")
    return weights


class Observations(NamedTuple):
    """These are the rows with positive weight. The other rows may hold anything.

    ``all_y`` is y for every row, whatever its weight. If any row is censored, ``bounds`` has the
    lower and the upper bounds, and ``y`` has a typical value between them.
    """

    table: Table
    y: Floats
    weights: Floats
    all_y: Floats
    bounds: Floats | None = None

    @property
    def exact_y(self) -> Floats:
        if self.bounds is not None:
            raise ValueError(
                "This needs each y exactly, but some are censored, and the exact rows alone are a "
                "biased sample. Use log_likelihood_scorer, or the residuals."
            )
        return self.y

    def take_rows(self, rows: Indices) -> "Observations":
        if rows.size == self.y.size:
            return self
        bounds = None if self.bounds is None else self.bounds[:, rows]
        return Observations(
            self.table.take_rows(rows), self.y[rows], self.weights[rows], self.all_y, bounds
        )

    def counted_as(self, weight_type: str) -> "Observations":
        """Sampling weights are scaled to sum to Kish's effective size, sum(w)^2 / sum(w^2)."""
        if weight_type == "frequency":
            return self
        relative = self.weights / self.weights.max()
        return self._replace(weights=relative * (relative.sum() / (relative @ relative)))


def read_observations(table: Table, y: Any, sample_weight: Any) -> Observations:
    y = _as_vector("y", y, table.n_rows)
    weights = read_weights(sample_weight, table.n_rows)
    kept = Observations(table, y, weights, y).take_rows(np.flatnonzero(weights))
    _require_finite("y", kept.y, kept.table.rows)
    return kept


def read_groups(groups: Any, data: Observations) -> Indices:
    """Return each row's group, numbered from 0."""
    labels = np.asarray(unmasked(groups))
    if isinstance(groups, list | tuple) and labels.dtype.kind == "U":
        # The labels are kept as objects, or a NaN among text would become the label "nan".
        labels = np.array(groups, dtype=object)
    if labels.shape not in (data.all_y.shape[:1], (len(data.all_y), 1)):
        raise ValueError(
            f"groups must have one label for each of the {len(data.all_y)} rows of X; its shape "
            f"is {labels.shape}."
        )
    code_of: dict[Any, int] = {}
    rows = slice(None) if data.table.rows is None else data.table.rows
    values = labels.ravel()[rows].tolist()
    values = [None if value is np.ma.masked else value for value in values]
    codes = np.array([code_of.setdefault(value, len(code_of)) for value in values], dtype=np.intp)
    if missing := [code for value, code in code_of.items() if is_missing(value)]:
        row = data.table.row_number(int(np.argmax(codes == missing[0])))
        raise ValueError(f"groups has a missing label, first at row {row}.")
    if len(code_of) < 2:
        raise ValueError("groups must have at least 2 different labels, but it has 1.")
    return codes
