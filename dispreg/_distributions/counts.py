"""The base class of the distributions of counts, and of counts divided by their units."""

from itertools import pairwise
from typing import Any

import numpy as np

from dispreg._distributions.base import Distribution
from dispreg._typing import Floats, Mask

# The CRPS of large counts groups each panel's counts into at most this many cells, over each of
# which the cdf is nearly straight.
_CELLS_PER_PANEL = 48
# Where the likely counts go no higher than this, the CRPS sums over all of them, which is quicker
# than finding quantiles.
_MOST_SUMMED = 300
# The CRPS sums this many counts in one call, to spread the call's cost without holding much memory.
_COUNTS_AT_ONCE = 8
# The CRPS stops summing once the upper tail is below this, since the tail enters it squared.
_LEAST_TAIL = 1e-8
# A rate or a proportion times its units counts as a whole number within this relative error, which
# covers single precision.
_ROUNDING = 1e-6


class CountLaw(Distribution):
    """In this distribution, y times ``_var_weights`` is a whole number."""

    _var_weights: Any = 1.0
    is_continuous = False
    is_count = True

    def _count(self, y: Floats) -> Floats:
        """Return the largest count at or below y."""
        exact = y * self._var_weights
        return np.floor(exact + np.minimum(_ROUNDING * (1 + np.abs(exact)), 0.01))

    def _on_lattice(self, y: Floats) -> Mask:
        return self._count(y) == -self._count(-y)

    def _atom(self, y: Floats) -> Floats:
        return self.pdf(y)

    def _is_discrete_at(self, y: Floats) -> Any:
        return True

    def _logpmf(self, y: Floats) -> Floats:
        return self._logpdf(y)

    def _before(self, y: Floats) -> Floats:
        return -(self._count(-y) + 1) / self._var_weights

    def _log_far_tail(self, y: Floats, side: int) -> Floats | None:
        """Sum a far tail as the geometric series that its first two masses start."""
        nearest = self._count(y) + (side > 0)
        first, second = (self.logpdf((nearest + side * k) / self._var_weights) for k in (0, 1))
        return first - np.log(-np.expm1(second - first))

    def _summed_crps(self, y: Floats) -> Floats:
        """Sum the CRPS count by count from 0, which needs the probabilities and no cdf."""
        exact = y * self._var_weights
        below = np.zeros(y.size)
        total = np.zeros(y.size)
        for start in range(0, 10 * _MOST_SUMMED, _COUNTS_AT_ONCE):
            counts = start + np.arange(_COUNTS_AT_ONCE, dtype=float)[:, None]
            cdf = below + np.cumsum(self.pdf(counts / self._var_weights), axis=0)
            # The share is the part of the step from each count to the next that lies below y.
            share = np.clip(exact - counts, 0, 1)
            total += np.sum(share * cdf**2 + (1 - share) * (1 - cdf) ** 2, axis=0)
            below = cdf[-1]
            if not (below < 1 - _LEAST_TAIL).any():
                break
        beyond = np.maximum(exact - (start + _COUNTS_AT_ONCE), 0) + np.maximum(-exact, 0)
        return (total + beyond) / self._var_weights

    def _crps(self, y: Floats) -> Floats:
        mean = self.mean() * self._var_weights
        std = self.std() * self._var_weights
        # The upper tail of a count falls by a factor of e in about variance / mean counts.
        is_short = np.all(mean + np.maximum(4 * std, 6 * std**2 / (mean + 1e-300)) <= _MOST_SUMMED)
        return self._summed_crps(y) if is_short else self._crps_by_panels(y)

    def _crps_by_panels(self, y: Floats) -> Floats:
        observed = self._count(y)
        edges = np.sort(
            np.vstack([np.rint(self._landmarks() * self._var_weights), observed]), axis=0
        )
        total = (y * self._var_weights - observed) * (2 * self.cdf(y) - 1)
        for low, high in pairwise(edges):
            # A panel is summed count by count, or at the midpoints of cells if it has many counts.
            cells = np.clip(high - low, 1, _CELLS_PER_PANEL)
            steps = np.minimum(np.arange(cells.max() + 1)[:, None] / cells, 1)
            cuts = np.rint(low + (high - low) * steps)
            middle = (cuts[:-1] + cuts[1:] - 1) / 2
            below = self.cdf(np.floor(middle) / self._var_weights)
            if (high - low).max() > _CELLS_PER_PANEL:
                below = (below + self.cdf(np.ceil(middle) / self._var_weights)) / 2
            total += (np.diff(cuts, axis=0) * (below - (middle >= observed)) ** 2).sum(axis=0)
        return total / self._var_weights
