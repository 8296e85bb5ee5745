from enum import IntEnum

from dispreg._typing import Floats

class Curve(IntEnum):
    HUBER = 0
    HUBER_SQUARED = 1
    BISQUARE = 2

def weights(
    residuals: Floats, curves: tuple[Curve, Curve], constants: tuple[float, float]
) -> Floats: ...
def moments_at_nodes(
    mass: Floats, r: Floats, u: Floats, curves: tuple[Curve, Curve], constants: tuple[float, float]
) -> Floats: ...
def moments_of_counts(
    means: Floats,
    dispersions: Floats,
    trials: Floats,
    curves: tuple[Curve, Curve],
    constants: tuple[float, float],
    full: bool,
) -> Floats: ...
def interpolate(tables: Floats, places: Floats) -> Floats: ...
