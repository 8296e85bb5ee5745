"""The shrunken curves of time: a trend, and a cycle whose two ends join."""

from dataclasses import dataclass

import numpy as np

from dispreg._terms.basis import FittedSpline
from dispreg._terms.shrunk import NumberScale
from dispreg._terms.term import QuadraticPenalty
from dispreg._typing import Floats

# A curve of time has at most this many knots, which bounds the time of a fit. In a cycle that is
# one for every quarter of an hour, or every four days.
_MOST_KNOTS = 96
# A curve of time gets more knots than other curves only as long as each has this many rows.
_ROWS_PER_KNOT = 25
# A random walk's precisions are raised to this power, which gives the k-th harmonic a prior
# variance proportional to k^-3, as in the other shrunken curves.
_DECAY_POWER = 1.5
# Knots are at least this share of the cycle apart, which is about a minute and a half of a day.
_LEAST_GAP = 1e-3


def _penalty_roots(knots: Floats) -> list[Floats]:
    """Return the roots of the penalties on a cycle's first harmonic and on all the higher ones.

    The harmonics are those of a random walk that returns to its start, and their variances fall as
    in any other shrunken curve. Having two penalties lets a plain wave be both large and smooth.
    """
    identity = np.eye(knots.size)
    gaps = np.diff(knots, append=1.0)
    steps = (np.roll(identity, 1, axis=1) - identity) / np.sqrt(gaps)[:, None]
    precisions, directions = np.linalg.eigh(steps.T @ steps)
    precisions = np.abs(precisions) ** _DECAY_POWER
    roots = []
    # Direction 0 is the constant, and the next two are the sine and cosine of the first harmonic.
    for group in (slice(1, 3), slice(3, None)):
        if precisions[group].size:
            # The precisions are rescaled so that the prior variance averages 1 over the knots.
            scaled = precisions[group] * np.sum(1 / precisions[group]) / knots.size
            roots.append((directions[:, group] * np.sqrt(scaled)).T)
    return roots


@dataclass(frozen=True)
class TrendScale(NumberScale):
    """This holds the distinct values of a column of time, and the total weight of its rows."""

    n_rows: float

    def _n_knots(self, size: int) -> int:
        """Count the knots, where the curve of a measurement would get ``size``.

        Rush hours, holidays and booms turn far more often than such a curve. The square gives the
        detail to the mean's main effects, and keeps the products and the dispersion small.
        """
        n_supported = max(size, int(self.n_rows / _ROWS_PER_KNOT))
        return min(max(size, size**2 // 3), n_supported, _MOST_KNOTS)

    def term(self, size: int) -> FittedSpline:
        return self.margin(self._n_knots(size))


@dataclass(frozen=True)
class CycleScale(TrendScale):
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

    def margin(self, size: int) -> FittedSpline:
        """Make a periodic, piecewise linear curve with at most ``size`` knots."""
        knots = self._knots(size)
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
