"""A distribution with an added chance of one end of its range."""

from typing import Any

import numpy as np

from dispreg._distributions.base import Distribution
from dispreg._typing import Floats, PerRow


class InflatedLaw(Distribution):
    """Here y is ``end``, 0 or 1, with this ``chance``, and is otherwise drawn from ``base``."""

    is_continuous = False

    def __init__(self, base: Distribution, end: float, chance: PerRow) -> None:
        self._base = base
        self._end = end
        self._chance = chance
        self._n_rows = base._n_rows
        self.is_count = base.is_count
        # The support of a base such as a zero-truncated count does not reach the end.
        low, high = base._support
        self._support = np.minimum(low, end), np.maximum(high, end)

    def _mix(self, at_end: Any, of_base: Floats) -> Floats:
        return self._chance * at_end + (1 - self._chance) * of_base

    def _moments(self) -> tuple[Floats, Floats]:
        mean, variance = self._base._moments()
        between = self._chance * (mean - self._end) ** 2
        return self._mix(self._end, mean), (1 - self._chance) * (variance + between)

    def _atom(self, y: Floats) -> Floats:
        return self._mix(y == self._end, self._base._atom(y))

    def _is_discrete_at(self, y: Floats) -> Any:
        return (y == self._end) | self._base._is_discrete_at(y)

    def _with_end(self, y: Floats, of_base: Floats) -> Floats:
        ends = np.array(np.full(self._n_rows, self._end), ndmin=y.ndim)
        at_end = np.log(self._atom(ends))
        return np.where(y == self._end, at_end, np.log1p(-self._chance) + of_base)

    def _logpdf(self, y: Floats) -> Floats:
        return self._with_end(y, self._base._logpdf(y))

    def _logpmf(self, y: Floats) -> Floats:
        return self._with_end(y, self._base._logpmf(y))

    def _log_score(self, y: Floats) -> Floats:
        return self._with_end(y, self._base._log_score(y))

    def _cdf(self, y: Floats) -> Floats:
        return self._mix(y >= self._end, self._base._cdf(y))

    def _sf(self, y: Floats) -> Floats:
        return self._mix(y < self._end, self._base._sf(y))

    def _mix_logs(self, at_end: Any, of_base: Floats) -> Floats:
        return np.logaddexp(np.log(self._chance * at_end), np.log1p(-self._chance) + of_base)

    def _logcdf(self, y: Floats) -> Floats:
        return self._mix_logs(y >= self._end, self._base._logcdf(y))

    def _logsf(self, y: Floats) -> Floats:
        return self._mix_logs(y < self._end, self._base._logsf(y))

    def _quantile(self, inverse: Any, q: Floats, end_is_first: bool) -> Floats:
        beyond_end = q - self._chance if end_is_first else q
        rest = beyond_end / (1 - self._chance)
        inside = (rest > 0) & (rest < 1)
        return np.where(inside, inverse(np.where(inside, rest, 0.5)), self._end)

    def _ppf(self, q: Floats) -> Floats:
        # The level is moved slightly, so that rounding cannot turn the quantile at cdf(k) into k +
        # 1.
        return self._quantile(self._base._ppf, q * (1 - 1e-13), self._end == 0)

    def _isf(self, q: Floats) -> Floats:
        return self._quantile(self._base._isf, q * (1 + 1e-13), self._end != 0)

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        is_end = rng.uniform(size=shape) < self._chance
        return np.where(is_end, self._end, self._base._draw(shape, rng))

    def _crps(self, y: Floats) -> Floats:
        """Return the CRPS of a mixture: its components' average, less their squared distance."""
        distance = self._base._crps(np.full(self._n_rows, self._end))
        return self._mix(np.abs(y - self._end), self._base._crps(y) - self._chance * distance)
