"""A mixture of distributions of one family."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import count
from typing import Any

import numpy as np
from scipy import special

from dispreg._distributions.base import Distribution, invert, on_whole_array
from dispreg._distributions.counts import CountLaw
from dispreg._typing import Floats, PerRow


class MixtureLaw(Distribution):
    """Each of the ``blocks`` has some of the components, with their rows end to end.

    The components' ``weights`` sum to 1.
    """

    def __init__(
        self, blocks: Sequence[Distribution], weights: Floats, var_weights: PerRow
    ) -> None:
        self._blocks = blocks
        self._weights = weights
        self._var_weights = var_weights
        self._n_rows = sum(block._n_rows for block in blocks) // weights.size
        self.is_continuous = blocks[0].is_continuous
        low, high = (end[: self._n_rows] for end in blocks[0].support())
        self._support = low, high

    def _by_block(self, method: str, values: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield a method's results for each block, along with its components' weights.

        The components run along the last axis but one.
        """
        start = 0
        for block in self._blocks:
            n_components = block._n_rows // self._n_rows
            results = getattr(block, method)(np.tile(values, n_components))
            weights = self._weights[start : start + n_components, None]
            yield results.reshape(*values.shape[:-1], n_components, self._n_rows), weights
            start += n_components

    def _average(self, method: str, y: Floats) -> Floats:
        totals = (
            np.sum(weights * values, axis=-2) for values, weights in self._by_block(method, y)
        )
        return reduce(np.add, totals)

    def _log_average(self, method: str, y: Floats) -> Floats:
        totals = (
            np.logaddexp.reduce(logs + np.log(weights), axis=-2)
            for logs, weights in self._by_block(method, y)
        )
        return reduce(np.logaddexp, totals)

    def _moments(self) -> tuple[Floats, Floats]:
        pairs = np.hstack([[block.mean(), block.var()] for block in self._blocks])
        means, variances = pairs.reshape(2, -1, self._n_rows)
        mean = self._weights @ means
        return mean, self._weights @ (variances + (means - mean) ** 2)

    def _landmarks(self) -> Floats:
        """Return the mixture's panel edges, held below the highest edge of any component.

        A component may have cut off a long tail.
        """
        highest = np.hstack([block._landmarks()[-1] for block in self._blocks])
        return np.fmin(super()._landmarks(), highest.reshape(-1, self._n_rows).max(axis=0))

    def _logpdf(self, y: Floats) -> Floats:
        return self._log_average("logpdf", y)

    def _log_score(self, y: Floats) -> Floats:
        return self._log_average("_log_score", y)

    def _cdf(self, y: Floats) -> Floats:
        return self._average("cdf", y)

    def _sf(self, y: Floats) -> Floats:
        return self._average("sf", y)

    def _logcdf(self, y: Floats) -> Floats:
        return self._log_average("logcdf", y)

    def _logsf(self, y: Floats) -> Floats:
        return self._log_average("logsf", y)

    def _atom(self, y: Floats) -> Floats:
        return self._average("pmf", y)

    def _bracket(self, name: str, q: Floats) -> tuple[Floats, Floats]:
        """Bracket a quantile of the mixture by the lowest and highest of its components'."""
        low = np.full(q.shape, np.nan)
        high = np.full(q.shape, np.nan)
        for quantiles, _ in self._by_block(name, q):
            low = np.fmin(low, np.fmin.reduce(quantiles, axis=-2))
            high = np.fmax(high, np.fmax.reduce(quantiles, axis=-2))
        return np.nan_to_num(low), np.nan_to_num(high)

    def _invert_tail(
        self, tail: Callable[[Floats], Floats], q: Floats, near: Floats, far: Floats
    ) -> Floats:
        """Find where a tail probability reaches q, as it grows from ``near`` to ``far``."""
        # One very wide component may put an end of the bracket far out, so the search is on an
        # asinh scale.
        centre, unit = self._scale
        start = np.arcsinh((near - centre) / unit)
        stop = np.arcsinh((far - centre) / unit)

        def value_at(share: Floats) -> Floats:
            inside = centre + unit * np.sinh(start + share * (stop - start))
            return np.where(share == 0, near, np.where(share == 1, far, inside))

        places = np.arange(q.size).reshape(q.shape)
        blank = np.zeros(q.shape)
        share = invert(
            on_whole_array(lambda s: tail(value_at(s)), blank), q, blank, blank + 1, places
        )
        # A search for a level inside a jump of the cdf stops just beside the jump. A jump can only
        # be at an end of the range, so such a result is moved to that end.
        return value_at(np.where(share < 1e-12, 0, np.where(share > 1 - 1e-12, 1, share)))

    @property
    def _scale(self) -> tuple[Floats, Floats]:
        """Return the centre and the width of the component with the largest weight."""
        start = int(self._weights.argmax()) * self._n_rows
        for block in self._blocks:
            if start < block._n_rows:
                break
            start -= block._n_rows
        low, high = block.ppf(special.ndtr([[-1.0], [3.0]]))[:, start : start + self._n_rows]
        return low, np.where(high > low, high - low, 1)

    def _ppf(self, q: Floats) -> Floats:
        return self._invert_tail(self.cdf, q, *self._bracket("ppf", q))

    def _isf(self, q: Floats) -> Floats:
        return self._invert_tail(self.sf, q, *self._bracket("isf", q)[::-1])

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        is_even = np.ptp(self._weights) == 0
        chosen = rng.choice(self._weights.size, shape, p=None if is_even else self._weights)
        mixed_draws = np.empty(shape)
        components = count()
        for block in self._blocks:
            draws = block._draw((shape[0], block._n_rows), rng).reshape(shape[0], -1, self._n_rows)
            for component_draws in draws.swapaxes(0, 1):
                np.copyto(mixed_draws, component_draws, where=chosen == next(components))
        return mixed_draws


class CountMixtureLaw(CountLaw, MixtureLaw):
    def _smallest_count(
        self, is_enough: Callable[[Floats], Any], low: Floats, high: Floats
    ) -> Floats:
        low = np.rint(low * self._var_weights)
        high = np.rint(high * self._var_weights)
        for _ in range(int(np.log2(1 + np.max(high - low))) + 1):
            middle = np.floor((low + high) / 2)
            enough = is_enough(middle / self._var_weights) | (low >= high)
            low = np.where(enough, low, middle + 1)
            high = np.where(enough, middle, high)
        return low / self._var_weights

    # The levels of ppf and isf are moved slightly, so that rounding cannot turn the quantile at
    # cdf(k) into k + 1.
    def _ppf(self, q: Floats) -> Floats:
        return self._smallest_count(
            lambda y: self.cdf(y) >= q * (1 - 1e-13), *self._bracket("ppf", q)
        )

    def _isf(self, q: Floats) -> Floats:
        return self._smallest_count(
            lambda y: self.sf(y) <= q * (1 + 1e-13), *self._bracket("isf", q)
        )


def mixture_of(blocks: Sequence[Distribution], weights: Floats, var_weights: PerRow) -> MixtureLaw:
    kind = CountMixtureLaw if blocks[0].is_count else MixtureLaw
    return kind(blocks, weights, var_weights)
