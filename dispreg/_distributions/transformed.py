"""The distribution of y when a model was fitted to a monotone function of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dispreg._distributions.base import Distribution, normal_moments
from dispreg._typing import Floats

_STEP = 1e-6
_OUTER_SCORES = np.array([[-8.0], [8.0]])
# The inverse is followed this many widths of the training range outwards, on finer and finer grids.
_SPANS_SEARCHED = 1e3
_GRID_POINTS = 33
_REFINEMENTS = 10
# Beyond a pole, moments and the CRPS are infinite. For them y stops this many widths out.
_CAP = 10


class _End(NamedTuple):
    """Where the inverse stops being monotone, and its limit there."""

    z: float
    y: float


class Transformation:
    """A monotone map from y to z, whose inverse may turn (a square) or have a pole (Box-Cox).

    The two functions take any shape. ``known`` is a range of z over which the inverse holds.
    """

    def __init__(
        self,
        forward: Callable[[Floats], Floats],
        inverse: Callable[[Floats], Floats],
        known: Floats,
    ) -> None:
        self._forward, self._inverse, self.known_y = forward, inverse, inverse(known)
        self.sign = 1 if self.known_y[0] <= self.known_y[1] else -1
        span = _SPANS_SEARCHED * (np.ptp(known) or 1.0)
        self._low, self._high = self._end(known[0], -span), self._end(known[1], span)

    def _end(self, anchor: float, span: float) -> _End:
        direction, start, stop = self.sign * np.sign(span), anchor, anchor + span
        for _ in range(_REFINEMENTS):
            grid = np.linspace(start, stop, _GRID_POINTS)
            values = direction * self._inverse(grid)
            if (holds := values[1:] >= values[:-1]).all():
                break
            start, stop = grid[max(holds.argmin() - 1, 0)], grid[holds.argmin() + 1]
        is_open = stop == anchor + span and holds.all()
        last = stop if is_open else start
        origin, before, limit = self._inverse(anchor + (last - anchor) * np.array([0, 0.999, 1]))
        # At an open end any growth goes on for ever. Before a pole it is steep.
        if not abs(limit - origin) <= (1 + 1e-9 if is_open else 2) * abs(before - origin):
            limit = direction * np.inf
        if abs(limit) < 1e-12 * np.abs(self.known_y).max():
            limit = 0.0
        return _End(span * np.inf if is_open else last, limit)

    def inverse(self, z: Floats) -> Floats:
        y = self._inverse(np.clip(z, self._low.z, self._high.z))
        return np.where(z <= self._low.z, self._low.y, np.where(z >= self._high.z, self._high.y, y))

    def forward(self, y: Floats) -> Floats:
        """At the end of y's range it is the end of z's, and beyond it infinite."""
        above_low, below_high = self.sign * (y - self._low.y), self.sign * (self._high.y - y)
        z = self._forward(np.where((above_low > 0) & (below_high > 0), y, np.nan))
        z = np.where(above_low < 0, -np.inf, np.where(below_high < 0, np.inf, z))
        return np.where(y == self._low.y, self._low.z, np.where(y == self._high.y, self._high.z, z))

    def piles_up(self, z: Floats) -> tuple[Any, Any]:
        """Which values stand for all below them, and which for all above."""
        return np.isfinite(z) & (z == self._low.z), np.isfinite(z) & (z == self._high.z)


class TransformedLaw(Distribution):
    """That of y, where its transform z has the ``inner`` distribution.

    The probability of a z beyond where the inverse holds falls on the end of y's range.
    """

    is_continuous = False

    def __init__(self, inner: Distribution, transformation: Transformation) -> None:
        self._inner, self._map, self._n_rows = inner, transformation, inner._n_rows
        self._rises = transformation.sign > 0
        low, high = transformation.inverse(np.array(inner.support()))[:: transformation.sign]
        self._support = low, high

    def _at_normal_score(self, score: Floats) -> Floats:
        def uncapped(score: Floats) -> Floats:
            z = self._inner.at_normal_score(self._map.sign * score + np.zeros(self._n_rows))
            return self._map.inverse(z)

        known = self._map.known_y
        margin = np.where(np.isinf(uncapped(_OUTER_SCORES)), _CAP * np.ptp(known), np.inf)
        return np.clip(uncapped(score), known.min() - margin[0], known.max() + margin[1])

    def _moments(self) -> tuple[Floats, Floats]:
        return normal_moments(self._at_normal_score, self._n_rows)

    def _mass(self, z: Floats) -> Floats:
        inner, (at_low, at_high) = self._inner, self._map.piles_up(z)
        atom = inner.pmf(z)
        return np.where(at_low, inner.cdf(z), np.where(at_high, inner.sf(z) + atom, atom))

    def _log_density(self, y: Floats, inner_log_density: Callable[[Floats], Floats]) -> Floats:
        """With the Jacobian by a central difference, unless the density is a probability."""
        z = self._map.forward(y)
        is_piled, is_outside = np.logical_or(*self._map.piles_up(z)), np.isinf(z)
        low, high = self._inner.interval(0.5)
        step = _STEP * np.maximum(high - low, np.abs(z))
        slope = np.abs(self._map.inverse(z + step) - self._map.inverse(z - step)) / (2 * step)
        slope = np.where(self._inner._is_discrete_at(z) | is_piled | is_outside, 1, slope)
        if (slope == 0).any():
            raise ValueError(
                f"y = {y[slope == 0][0]:g} has no density, because the transformer of y maps a "
                "whole range of values back to it. Score by crps_scorer instead."
            )
        density = inner_log_density(np.where(is_outside, self._inner.median(), z)) - np.log(slope)
        return np.where(is_outside, -np.inf, np.where(is_piled, np.log(self._mass(z)), density))

    def _logpdf(self, y: Floats) -> Floats:
        return self._log_density(y, self._inner.logpdf)

    def _log_score(self, y: Floats) -> Floats:
        return self._log_density(y, self._inner._log_score)

    def _atom(self, y: Floats) -> Floats:
        return self._mass(self._map.forward(y))

    def _tails(self, y: Floats) -> tuple[Floats, Floats]:
        """The probabilities of a value up to y, and above it."""
        z = self._map.forward(y)
        at_low, at_high = self._map.piles_up(z)
        z = np.where(at_high if self._rises else at_low, self._map.sign * np.inf, z)
        below, above = self._inner.cdf(z), self._inner.sf(z)
        if self._rises:
            return below, above
        atom = self._inner.pmf(z)
        return above + atom, below - atom

    def _cdf(self, y: Floats) -> Floats:
        return self._tails(y)[0]

    def _sf(self, y: Floats) -> Floats:
        return self._tails(y)[1]

    def _ppf(self, q: Floats) -> Floats:
        return self._map.inverse(self._inner.ppf(q) if self._rises else self._inner.isf(q))

    def _isf(self, q: Floats) -> Floats:
        return self._map.inverse(self._inner.isf(q) if self._rises else self._inner.ppf(q))

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return self._map.inverse(self._inner._draw(shape, rng))
