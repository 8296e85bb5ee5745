"""The parameters of a family beyond ``mu`` and ``phi``, and the limits that they may run to."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dispreg._checks import Range, check_number
from dispreg._distributions.links import LINKS, Link, Rescaled
from dispreg._typing import Floats

# Where the likelihood goes flat, a barrier with this slope stops a predictor and biases nothing.
FAINT = 1e-6
# Where the likelihood may rise for ever, a barrier with this slope stops a predictor within about
# 0.1 of its onset.
FIRM = 100.0
# A probability or a ratio of exp(-16), 1e-7, is zero for every practical purpose.
FAR_PREDICTOR = 16.0


class Limit(NamedTuple):
    """A barrier that stops the linear predictor of a :class:`ShapeParameter`.

    Attributes
    ----------
    onset : float
        The value of the linear predictor at which the barrier starts.
    side : int
        1 for an upper limit, and -1 for a lower one.
    meaning : str
        The end of the warning "The parameter ... is at its limit: ...".
    height : float, default=1e-6
        The barrier's largest slope, per row. The default is enough where the likelihood goes
        flat. Where it may rise for ever use 100, which stops the predictor within about 0.1.
    margin : float, default=16
        How far beyond the onset a new row's predictor may go. At a firm limit it may go 1.
    """

    onset: float
    side: int
    meaning: str
    height: float = FAINT
    margin: float = FAR_PREDICTOR

    @property
    def is_firm(self) -> bool:
        """Whether ``height`` is at least 100: the distribution still changes beyond the onset."""
        return self.height >= FIRM

    def confined(self, predictor: Floats) -> Floats:
        """Hold the predictor of new rows a little beyond where a fit can leave it.

        Parameters
        ----------
        predictor : ndarray
            Each row's linear predictor.

        Returns
        -------
        ndarray
            The predictor, at most the margin beyond the onset.
        """
        margin = 1 if self.is_firm else self.margin
        end = self.onset + self.side * margin
        return np.minimum(predictor, end) if self.side > 0 else np.maximum(predictor, end)

    def depth(self, predictor: Floats) -> Floats:
        """Measure how far each row is beyond the onset.

        Parameters
        ----------
        predictor : ndarray
            Each row's linear predictor.

        Returns
        -------
        ndarray
            The distance, which is 0 for a row that has not reached the onset.
        """
        return np.maximum(self.side * (predictor - self.onset), 0)

    def cost(self, predictor: Floats) -> Floats | None:
        """Compute ``height * (depth - tanh(depth))``, which a fit takes from the log-likelihood.

        It grows only linearly, so that a row with a far value of a column does not bend the fit.

        Parameters
        ----------
        predictor : ndarray of shape (n_samples,)
            Each row's linear predictor.

        Returns
        -------
        ndarray of shape (4, n_samples) or None
            The cost, its slope, its curvature, and a curvature that fades only slowly with depth,
            which serves as expected information. None if no row is beyond the onset.
        """
        depth = self.depth(predictor)
        if not depth.any():
            return None
        tanh = np.tanh(depth)
        observed = 2 * tanh * (1 - tanh**2)
        expected = 2 * tanh / (1 + depth)
        return self.height * np.array([depth - tanh, self.side * tanh**2, observed, expected])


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
        Where a fit stops its linear predictor. None stops it at -16 and 16 if the range has an end.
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
        """The link between the parameter and its linear predictor."""
        low = self.range.low
        high = self.range.high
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
        ends = [(-1, self.range.low), (1, self.range.high)]
        return tuple(Limit(side * FAR_PREDICTOR, side, f"{end:g}") for side, end in ends)
