"""The parameters of a family beyond ``mu`` and ``phi``, and the limits that they may run to."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dispreg._checks import Range, check_number
from dispreg._distributions.links import LINKS, Link, Rescaled
from dispreg._typing import Floats

# Where the likelihood goes flat, this slope is enough to stop a predictor, and biases nothing.
FAINT = 1e-6
# Where it may rise for ever, this one stops a predictor within about 0.1 of the onset.
FIRM = 100.0
# A probability or a ratio of exp(-16), 1e-7, is zero for every practical purpose.
FAR_PREDICTOR = 16.0


class Limit(NamedTuple):
    """A barrier on a linear predictor, from ``onset`` on: upwards if ``side`` is 1, or downwards.

    ``meaning`` completes "The parameter is at its limit: ...". A new row's predictor is held within
    ``margin`` of the onset.
    """

    onset: float
    side: int
    meaning: str
    height: float = FAINT
    margin: float = FAR_PREDICTOR

    @property
    def is_firm(self) -> bool:
        """Whether the distribution still changes beyond the onset."""
        return self.height >= FIRM

    def confined(self, predictor: Floats) -> Floats:
        """A new row's predictor, held a little beyond where a fit can leave it."""
        end = self.onset + self.side * (1 if self.is_firm else self.margin)
        return np.minimum(predictor, end) if self.side > 0 else np.maximum(predictor, end)

    def depth(self, predictor: Floats) -> Floats:
        return np.maximum(self.side * (predictor - self.onset), 0)

    def cost(self, predictor: Floats) -> Floats | None:
        """Rows: the cost, its slope, its curvature, and a curvature that does not fade with depth.

        The cost is depth - tanh(depth). It grows only linearly, so that a row with a far value of
        a column does not bend the fit. None if no row is beyond the onset.
        """
        if not (depth := self.depth(predictor)).any():
            return None
        bent = np.tanh(depth)
        curvatures = 2 * bent * (1 - bent**2), 2 * bent / (1 + depth)
        return self.height * np.array([depth - bent, self.side * bent**2, *curvatures])


@dataclass(frozen=True)
class ShapeParameter:
    """A parameter of a family beyond ``mu`` and ``phi``, with a linear predictor of its own.

    Its link follows from its range: the identity on the whole line, ``log(value - low)`` above a
    lower end, and ``logit((value - low) / (high - low))`` between two ends.

    Parameters
    ----------
    name : str
        The attribute of the family that holds its values, one for each row, whenever a method of
        the family is called by an estimator.
    range : Range
        The values that it may take.
    start : float
        A value inside that range, at which fits start.
    limits : tuple of Limit, default=None
        Where a fit stops its linear predictor. None stops it at -16 and 16, if the range has an end.
    """

    name: str
    range: Range
    start: float
    limits: tuple[Limit, ...] | None = None

    def __post_init__(self) -> None:
        if self.name in ("mean", "dispersion", "mu", "phi"):
            raise ValueError(f"A ShapeParameter cannot be named {self.name!r}.")
        if math.isinf(self.range.low) and math.isfinite(self.range.high):
            raise ValueError(f"The range of {self.name} needs a lower end, as it has an upper one.")
        check_number(f"The start of {self.name}", self.start, replace(self.range, closed=False))

    @property
    def link(self) -> Link:
        low, high = self.range.low, self.range.high
        if math.isinf(low):
            return LINKS["identity"]
        if math.isinf(high):
            return Rescaled(LINKS["log"], low, 1.0)
        return Rescaled(LINKS["logit"], low, high - low)

    @property
    def active_limits(self) -> tuple[Limit, ...]:
        """The ``limits``, or else the default ones."""
        if self.limits is not None:
            return self.limits
        if math.isinf(self.range.low):
            return ()
        ends = (-1, self.range.low), (1, self.range.high)
        return tuple(Limit(side * FAR_PREDICTOR, side, f"{end:g}") for side, end in ends)
