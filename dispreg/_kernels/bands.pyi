import numpy as np
from numpy.typing import NDArray

from dispreg._typing import Floats, Indices

def add_times(
    start: NDArray[np.intc], values: Floats | None, coef: Floats, out: Floats
) -> None: ...
def after_dense(
    dense: Floats,
    chosen: Indices,
    weight: Floats,
    start: NDArray[np.intc],
    values: Floats | None,
    n_columns: int,
) -> Floats: ...
def totals(
    weight: Floats, start: NDArray[np.intc], values: Floats | None, n_columns: int
) -> Floats: ...
def cross(
    start: NDArray[np.intc],
    values: Floats | None,
    n_columns: int,
    weight: Floats,
    right_start: NDArray[np.intc],
    right_values: Floats | None,
    right_columns: int,
) -> Floats: ...
def unpacked(start: NDArray[np.intc], values: Floats | None, n_columns: int) -> Floats: ...
def distinct_rows(
    start: NDArray[np.intc], values: Floats, most: int
) -> tuple[NDArray[np.intc], Indices] | None: ...
