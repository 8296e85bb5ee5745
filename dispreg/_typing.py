"""These aliases name the array types that the package uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
# A PerRow is an array with one value per row, or a single number that holds for every row.
PerRow: TypeAlias = Any
