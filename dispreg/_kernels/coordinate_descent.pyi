from dispreg._typing import Floats

def descend(
    hessian: Floats,
    gradient: Floats,
    start: Floats,
    scale: Floats,
    tables: Floats,
    tolerance: float,
) -> tuple[Floats, float]: ...
