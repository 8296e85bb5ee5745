from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dispreg._typing import Floats

_Ints: TypeAlias = NDArray[np.intc]

def trace_fill(
    matrix_starts: _Ints, matrix_rows: _Ints, ends: _Ints, rows: _Ints | None, most: int
) -> bool: ...
def gram(starts: _Ints, rows: _Ints, places: _Ints, values: Floats, weight: Floats) -> Floats: ...
def spread(
    starts: _Ints, rows: _Ints, matrix_starts: _Ints, matrix_rows: _Ints, matrix_values: Floats
) -> Floats: ...
def solve(starts: _Ints, rows: _Ints, factor: Floats, right: Floats) -> None: ...
def selected_inverse(starts: _Ints, rows: _Ints, factor: Floats) -> Floats: ...
def quadratic_forms(
    starts: _Ints, rows: _Ints, factor: Floats, inverse: Floats, places: _Ints, values: Floats
) -> Floats: ...
