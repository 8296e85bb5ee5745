import numpy as np
from numpy.typing import NDArray

from dispreg._typing import Floats, Indices

def times(start: NDArray[np.intc], values: Floats, coef: Floats) -> Floats: ...
def after_dense(
    dense: Floats,
    chosen: Indices,
    weight: Floats,
    start: NDArray[np.intc],
    values: Floats,
    n_columns: int,
) -> Floats: ...
def totals(weight: Floats, start: NDArray[np.intc], values: Floats, n_columns: int) -> Floats: ...
def cross(
    start: NDArray[np.intc],
    values: Floats,
    n_columns: int,
    weight: Floats,
    other_start: NDArray[np.intc],
    other_values: Floats,
    other_columns: int,
) -> Floats: ...
def unpacked(start: NDArray[np.intc], values: Floats, n_columns: int) -> Floats: ...
