"""Reading y and the sample weights."""

from typing import Any

import numpy as np
from sklearn.utils import check_array, column_or_1d

from dispreg._checks import NON_NEGATIVE, check_rows
from dispreg._typing import Floats


def read_vector(name: str, values: Any, n_rows: int) -> Floats:
    if values is None:
        raise ValueError(f"This estimator requires {name} to be passed, but the target y is None.")
    try:
        array = check_array(
            values, ensure_2d=False, ensure_all_finite=False, input_name=name, dtype=float
        )
    except ValueError as error:
        raise ValueError(f"{name} must hold one number for each row: {error}") from error
    if array.ndim > 1 and array.shape[1] > 1:
        raise ValueError(f"{name} must be one-dimensional; its shape is {array.shape}.")
    vector = column_or_1d(array, warn=True)
    if vector.size != n_rows:
        raise ValueError(f"X has {n_rows} rows, but {name} has {vector.size}.")
    if not (finite := np.isfinite(vector)).all():
        row = int(finite.argmin())
        fault = "NaN" if np.isnan(vector[row]) else "infinity"
        raise ValueError(f"{name} contains {fault}, first at row {row}; it must be finite.")
    return vector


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
