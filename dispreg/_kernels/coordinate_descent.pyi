import numpy as np
from numpy.typing import NDArray

from dispreg._typing import Floats

def descend(
    hessian: Floats,
    gradient: Floats,
    start: Floats,
    scale: Floats,
    tables: Floats,
    group_of: NDArray[np.intc],
    tolerance: float,
) -> tuple[Floats, float]: ...
