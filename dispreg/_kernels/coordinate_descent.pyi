import numpy as np
from numpy.typing import NDArray

from dispreg._typing import Floats

def pieces_in_force(tables: Floats, size: Floats) -> tuple[Floats, Floats, bool]: ...
def descend(
    hessian: Floats,
    gradient: Floats,
    start: Floats,
    scale: Floats,
    tables: Floats,
    group_of: NDArray[np.intc],
    tolerance: float,
) -> tuple[Floats, float]: ...
