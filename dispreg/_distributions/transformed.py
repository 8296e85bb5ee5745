"""The distribution of y when a model was fitted to a monotone function of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dispreg._distributions.base import Distribution, normal_moments
from dispreg._typing import Floats

# The Jacobian is a central difference with this relative step, near the cube root of the rounding
# error.
_STEP = 1e-6
# A pole of the inverse transformation matters only if it lies between these normal scores.
_OUTER_SCORES = np.array([[-8.0], [8.0]])
# The inverse transformation is checked for monotony over this many widths of the training range,
# which is beyond any plausible prediction.
_SPANS_SEARCHED = 1e3
# The point where the inverse stops being monotone is sought on grids of this many points. Each
# refinement narrows the search 16 times, so ten of them reach about 1e-12 of the span.
_GRID_POINTS = 33
_REFINEMENTS = 10
# If the inverse has a pole, the moments and the CRPS are infinite. For them, y is capped this many
# widths of the training range beyond it.
_CAP = 10


class _MonotoneEnd(NamedTuple):
    """This is the z at which the inverse stops being monotone, and the limit of y there."""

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
        self._forward = forward
        self._inverse = inverse
        self.known_y = inverse(known)
        self.sign = 1 if self.known_y[0] <= self.known_y[1] else -1
        span = _SPANS_SEARCHED * (np.ptp(known) or 1.0)
        self._low = self._find_end(known[0], -span)
        self._high = self._find_end(known[1], span)

    def _find_end(self, anchor: float, span: float) -> _MonotoneEnd:
        direction = self.sign * np.sign(span)
        start = anchor
        stop = anchor + span
        for _ in range(_REFINEMENTS):
            grid = np.linspace(start, stop, _GRID_POINTS)
            values = direction * self._inverse(grid)
            holds = values[1:] >= values[:-1]
            if holds.all():
                break
            start = grid[max(holds.argmin() - 1, 0)]
            stop = grid[holds.argmin() + 1]
        is_open = stop == anchor + span and holds.all()
        last = stop if is_open else start
        origin, before, limit = self._inverse(anchor + (last - anchor) * np.array([0, 0.999, 1]))
        # The limit of y is infinite if y is still growing where the search ended with no turn, or
        # if it grows steeply, as it does before a pole.
        finite_growth = 1 + 1e-9 if is_open else 2
        if not abs(limit - origin) <= finite_growth * abs(before - origin):
            limit = direction * np.inf
        if abs(limit) < 1e-12 * np.abs(self.known_y).max():
            limit = 0.0
        return _MonotoneEnd(span * np.inf if is_open else last, limit)

    def inverse(self, z: Floats) -> Floats:
        y = self._inverse(np.clip(z, self._low.z, self._high.z))
        return np.where(z <= self._low.z, self._low.y, np.where(z >= self._high.z, self._high.y, y))

    def forward(self, y: Floats) -> Floats:
        """Map y to z. An end of y's range gives the end of z's, and a y beyond gives infinity."""
        above_low = self.sign * (y - self._low.y)
        below_high = self.sign * (self._high.y - y)
        z = self._forward(np.where((above_low > 0) & (below_high > 0), y, np.nan))
        z = np.where(above_low < 0, -np.inf, np.where(below_high < 0, np.inf, z))
        return np.where(y == self._low.y, self._low.z, np.where(y == self._high.y, self._high.z, z))

    def at_ends(self, z: Floats) -> tuple[Any, Any]:
        """Tell which z are at the lower and at the upper end of the monotone range."""
        return np.isfinite(z) & (z == self._low.z), np.isfinite(z) & (z == self._high.z)


class TransformedLaw(Distribution):
    """This is the distribution of y, where its transform z has the ``inner`` distribution.

    The probability of a z beyond where the inverse holds falls on the end of y's range.
    """

    is_continuous = False

    def __init__(self, inner: Distribution, transformation: Transformation) -> None:
        self._inner = inner
        self._map = transformation
        self._n_rows = inner._n_rows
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
        inner = self._inner
        at_low, at_high = self._map.at_ends(z)
        atom = inner.pmf(z)
        return np.where(at_low, inner.cdf(z), np.where(at_high, inner.sf(z) + atom, atom))

    def _log_density(self, y: Floats, inner_log_density: Callable[[Floats], Floats]) -> Floats:
        """Return the log-density of y, with the Jacobian by a central difference.

        A value that has a probability of its own takes no Jacobian.
        """
        z = self._map.forward(y)
        is_at_end = np.logical_or(*self._map.at_ends(z))
        is_outside = np.isinf(z)
        low, high = self._inner.interval(0.5)
        step = _STEP * np.maximum(high - low, np.abs(z))
        slope = np.abs(self._map.inverse(z + step) - self._map.inverse(z - step)) / (2 * step)
        slope = np.where(self._inner._is_discrete_at(z) | is_at_end | is_outside, 1, slope)
        if (slope == 0).any():
            raise ValueError(
                f"y = {y[slope == 0][0]:g} has no density, because the transformer of y maps a "
                "whole range of values back to it. Score by crps_scorer instead."
            )
        density = inner_log_density(np.where(is_outside, self._inner.median(), z)) - np.log(slope)
        return np.where(is_outside, -np.inf, np.where(is_at_end, np.log(self._mass(z)), density))

    def _logpdf(self, y: Floats) -> Floats:
        return self._log_density(y, self._inner.logpdf)

    def _log_score(self, y: Floats) -> Floats:
        return self._log_density(y, self._inner._log_score)

    def _atom(self, y: Floats) -> Floats:
        return self._mass(self._map.forward(y))

    def _tails(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities of a value up to y, and above it."""
        z = self._map.forward(y)
        at_low, at_high = self._map.at_ends(z)
        z = np.where(at_high if self._rises else at_low, self._map.sign * np.inf, z)
        below = self._inner.cdf(z)
        above = self._inner.sf(z)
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
