"""A shrunken curve on a cycle, such as the time of day, whose two ends join."""

from dataclasses import dataclass

import numpy as np

from dispreg._terms.basis import FittedSpline
from dispreg._terms.shrunk import NumberScale
from dispreg._terms.term import QuadraticPenalty
from dispreg._typing import Floats

# A cycle gets this many knots for each that an ordinary curve would get. A day with two rush hours
# turns four times, where the curve of a measurement seldom turns more than once.
_KNOTS_PER_SIZE = 3
# A cycle has at most this many knots, which is one for every quarter of an hour or four days.
_MOST_KNOTS = 96
# Knots are at least this share of the cycle apart, which is about a minute and a half of a day.
_LEAST_GAP = 1e-3


def _penalty_roots(knots: Floats) -> list[Floats]:
    """Return the roots of the penalties on a cycle's first harmonic and on all the higher ones.

    The prior is a random walk that returns to its start, under which the variance of the k-th
    harmonic is proportional to 1 / k^2. The two penalties let a plain wave be large and smooth.
    """
    identity = np.eye(knots.size)
    gaps = np.diff(knots, append=1.0)
    steps = (np.roll(identity, 1, axis=1) - identity) / np.sqrt(gaps)[:, None]
    precisions, directions = np.linalg.eigh(steps.T @ steps)
    roots = []
    # Direction 0 is the constant, and the next two are the sine and cosine of the first harmonic.
    for group in (slice(1, 3), slice(3, None)):
        if precisions[group].size:
            # The precisions are rescaled so that the prior variance averages 1 over the knots.
            scaled = precisions[group] * np.sum(1 / precisions[group]) / knots.size
            roots.append((directions[:, group] * np.sqrt(scaled)).T)
    return roots


@dataclass(frozen=True)
class CycleScale(NumberScale):
    """This holds the distinct values of a column whose two ``ends`` are the same point."""

    ends: tuple[float, float]

    def _knots(self, most_knots: int) -> Floats:
        """Place knots, as shares of the cycle, at its start and wherever the column has values."""
        shares = (self.values - self.ends[0]) / np.ptp(self.ends)
        if shares.size > most_knots:
            shares = np.rint(shares * most_knots) / most_knots
        knots = np.union1d(shares[shares < 1 - _LEAST_GAP], [0.0])
        knots = knots[np.diff(knots, prepend=-np.inf) > _LEAST_GAP]
        return knots if knots.size > 1 else np.array([0.0, 0.5])

    def term(self, size: int) -> FittedSpline:
        """Make a periodic, piecewise linear curve, whose number of knots grows with ``size``."""
        knots = self._knots(min(_KNOTS_PER_SIZE * size, _MOST_KNOTS))
        return FittedSpline(
            f"s({self.label})",
            (self.position,),
            self.ends,
            cyclic=True,
            knots=np.concatenate([[-1], knots, [1, 2]]),
            degree=1,
            to_splines=np.eye(knots.size)[np.arange(knots.size + 1) % knots.size],
            penalties=list(map(QuadraticPenalty, _penalty_roots(knots))),
        )
