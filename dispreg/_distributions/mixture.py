"""A mixture of distributions of one family."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import count
from typing import Any, Protocol

import numpy as np
from scipy import special

from dispreg._distributions.base import Distribution, invert, on_whole_array
from dispreg._distributions.counts import CountLaw
from dispreg._distributions.inversion import find_smallest_count, solve_smooth_tail
from dispreg._typing import Floats, Indices, Mask, PerRow

# A level is moved by this share, so that rounding cannot carry the quantile at the cdf of a value
# with a probability of its own past that value.
_SLACK = 1e-13
# The search for a count first steps this many standard deviations from the central distribution's
# quantile, which is about as far as the mixture's usually lies from it.
_FIRST_STEP = 0.05


class Components(Protocol):
    """This is the source of a mixture, which can build it again for some of its rows."""

    def take_rows(self, rows: Indices) -> "Components":
        """Return the components of some rows, which may be repeated and in any order."""

    def blocks(self) -> tuple[Sequence[Distribution], Floats]:
        """Return the components in blocks, with their rows end to end, and their weights."""

    def centre(self) -> Distribution:
        """Return one distribution near the mixture, whose quantiles start the search for its."""

    @property
    def var_weights(self) -> PerRow: ...


class MixtureLaw(Distribution):
    """This is a weighted average of distributions. The weights sum to 1."""

    def __init__(
        self, components: Components, blocks: Sequence[Distribution], weights: Floats
    ) -> None:
        self._components = components
        self._blocks = blocks
        self._weights = weights
        self._var_weights = components.var_weights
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

    def _on_entries(
        self, methods: Sequence[str], y: Floats, places: Indices, shape: tuple[int, ...]
    ) -> list[Floats]:
        """Average methods at some entries of a matrix of this shape, with a column for each row."""
        # Building the components again for each entry pays once half of the entries are left out.
        if 2 * places.size <= np.prod(shape):
            law = mixture_of(self._components.take_rows(places % self._n_rows))
            return [law._average(method, y[None])[0] for method in methods]
        matrix = np.zeros(shape)
        matrix.flat[places] = y
        return [self._average(method, matrix).ravel()[places] for method in methods]

    def _end_masses(self, law: Distribution) -> Floats:
        """Return the probabilities that a distribution gives the lower and the upper end."""
        return np.zeros((2, self._n_rows)) if law.is_continuous else law.pmf(self._support)

    def _search_from_centre(self, q: Floats, is_upper: bool) -> Floats:
        """Find quantiles from those of the central distribution, or give NaN where that fails.

        Only the ends of the range can have a probability of their own. A level inside one of those
        gives that end, and any other is sought in the distribution of the values between the ends.
        """
        centre = self._components.centre()
        sign = -1 if is_upper else 1
        near_mass, far_mass = self._end_masses(self)[::sign]
        centre_near_mass, centre_far_mass = self._end_masses(centre)[::sign]
        inner_mass = 1 - near_mass - far_mass
        inner_q = (q - near_mass) / inner_mass
        centre_q = centre_near_mass + inner_q * (1 - centre_near_mass - centre_far_mass)
        guess = centre.isf(centre_q) if is_upper else centre.ppf(centre_q)

        def tail_and_slope(y: Floats, places: Indices) -> tuple[Floats, Floats]:
            methods = ("sf" if is_upper else "cdf", "pdf")
            tail, density = self._on_entries(methods, y, places, q.shape)
            rows = places % self._n_rows
            return (tail - near_mass[rows]) / inner_mass[rows], sign * density / inner_mass[rows]

        arrays = np.broadcast_arrays(inner_q, guess, *self._support)
        inner = solve_smooth_tail(tail_and_slope, *map(np.ravel, arrays)).reshape(q.shape)
        is_near = q * (1 - _SLACK) <= near_mass
        is_far = (far_mass > 0) & (q * (1 + _SLACK) >= 1 - far_mass)
        near_end, far_end = self._support[::sign]
        return np.where(is_near, near_end, np.where(is_far, far_end, inner))

    def _search_in_bracket(self, q: Floats, is_upper: bool) -> Floats:
        """Find quantiles between those of the components, which is slow but sure."""
        if is_upper:
            return self._invert_tail(self.sf, q, *self._bracket("isf", q)[::-1])
        return self._invert_tail(self.cdf, q, *self._bracket("ppf", q))

    def _search(self, q: Floats, is_upper: bool) -> Floats:
        """Find the quantiles that leave q below them, or if ``is_upper`` above them."""
        quantiles = self._search_from_centre(q, is_upper)
        is_unsolved = np.isnan(quantiles)
        if is_unsolved.any():
            law = mixture_of(self._components.take_rows(is_unsolved.nonzero()[1]))
            quantiles[is_unsolved] = law._search_in_bracket(q[is_unsolved][None], is_upper)[0]
        return quantiles

    def _ppf(self, q: Floats) -> Floats:
        return self._search(q, is_upper=False)

    def _isf(self, q: Floats) -> Floats:
        return self._search(q, is_upper=True)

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


def _is_reached(tail: Floats, q: Floats, is_upper: bool) -> Mask:
    """Tell whether a count with this cdf, or if ``is_upper`` this sf, is at least the quantile."""
    return tail <= q * (1 + _SLACK) if is_upper else tail >= q * (1 - _SLACK)


class CountMixtureLaw(CountLaw, MixtureLaw):
    def _search_from_centre(self, q: Floats, is_upper: bool) -> Floats:
        centre = self._components.centre()
        guess = centre.isf(q) if is_upper else centre.ppf(q)
        lowest = np.min([np.min(block._support[0]) for block in self._blocks])
        in_units_of_y = np.broadcast_arrays(guess, _FIRST_STEP * centre.std(), lowest)
        guess, first_step, least = (np.rint(y * self._var_weights).ravel() for y in in_units_of_y)
        var_weights = np.broadcast_to(self._var_weights, q.shape).ravel()
        levels = q.ravel()

        def is_enough(counts: Floats, places: Indices) -> Mask:
            y = counts / var_weights[places]
            (tail,) = self._on_entries(["sf" if is_upper else "cdf"], y, places, q.shape)
            return _is_reached(tail, levels[places], is_upper)

        counts = find_smallest_count(is_enough, guess, np.fmax(first_step, 1), least)
        return (counts / var_weights).reshape(q.shape)

    def _search_in_bracket(self, q: Floats, is_upper: bool) -> Floats:
        tail = self.sf if is_upper else self.cdf
        ends = self._bracket("isf" if is_upper else "ppf", q)
        low, high = (np.rint(end * self._var_weights) for end in ends)
        for _ in range(int(np.log2(1 + np.max(high - low))) + 1):
            middle = np.floor((low + high) / 2)
            enough = _is_reached(tail(middle / self._var_weights), q, is_upper) | (low >= high)
            low = np.where(enough, low, middle + 1)
            high = np.where(enough, middle, high)
        return low / self._var_weights


def mixture_of(components: Components) -> MixtureLaw:
    blocks, weights = components.blocks()
    kind = CountMixtureLaw if blocks[0].is_count else MixtureLaw
    return kind(components, blocks, weights)
