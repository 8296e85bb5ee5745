import numpy as np
from numpy.typing import NDArray

from dispreg._typing import Floats, Indices

def times(codes: NDArray[np.intc], values: Floats, coef: Floats) -> Floats: ...
def sums(
    codes: NDArray[np.intc], values: Floats, n_columns: int, score: Floats, weight: Floats
) -> Floats: ...
def before_dense(
    codes: NDArray[np.intc],
    values: Floats,
    n_columns: int,
    weight: Floats,
    dense: Floats,
    chosen: Indices,
) -> Floats: ...
def cross(
    codes: NDArray[np.intc],
    values: Floats,
    n_columns: int,
    weight: Floats,
    other_codes: NDArray[np.intc],
    other_values: Floats,
    other_columns: int,
    upper: bool,
) -> Floats: ...
