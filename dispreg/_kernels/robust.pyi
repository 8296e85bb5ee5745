from dispreg._typing import Floats

def weights(residuals: Floats, redescends: bool, constants: tuple[float, float]) -> Floats: ...
def moments_at_nodes(
    mass: Floats, r: Floats, u: Floats, redescends: bool, constants: tuple[float, float]
) -> Floats: ...
def moments_of_counts(
    means: Floats,
    dispersions: Floats,
    trials: Floats,
    redescends: bool,
    constants: tuple[float, float],
    full: bool,
) -> Floats: ...
def interpolate(tables: Floats, places: Floats) -> Floats: ...
