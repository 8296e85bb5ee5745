"""The lambdas to try, and the warm-started paths that reach them from the null model.

A path follows the diagonal, where both lambdas are equal, down to the larger of its pair, and
then lowers the other alone. A pair is reached the same way whether or not it is part of a grid.
Shape parameters add a third lambda, and a grid's pairs then lie on a ``Plane`` or a ``ShapeLine``.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from dispreg._typing import Floats

# A pair holds the two lambdas that one grid varies, usually the mean's and the dispersion's.
Pair: TypeAlias = tuple[float, float]
# The three lambdas act on the mean, on the dispersion, and on all the shape parameters.
Lambdas: TypeAlias = tuple[float, float, float]

# Lambda times sqrt(n) is a z-score. Selection is decided between z = 8 and z = 1, so the grid takes
# short steps there.
_DECISIVE_Z = 8 / 1.25 ** np.arange(10)
# Outside z = 8 to z = 1 few choices are close, so successive lambdas differ by this larger ratio.
_LONG_STEP = 1.6
# The steps above z = 8 are limited in number, so that a larger sample, with its larger z-scores,
# does not lengthen the path.
_MOST_LONG_STEPS = 8
# The grid ends at this z-score, where the penalty keeps out almost no column.
_SMALLEST_Z = 0.02
# A ridge fit changes smoothly with lambda, so successive lambdas may differ by this large ratio.
_RIDGE_STEP = 2.5


def selection_lambdas(n: float, largest: float, typical_factor: float) -> Floats:
    """Return falling lambdas for a penalty that selects, from one at or above ``largest``."""
    middle = _DECISIVE_Z / np.sqrt(n)
    span = max(largest / middle[0], 1)
    step = max(_LONG_STEP, span ** (1 / _MOST_LONG_STEPS))
    n_above = min(np.ceil(np.log(span) / np.log(step)), _MOST_LONG_STEPS)
    n_below = np.log(_DECISIVE_Z[-1] * max(typical_factor, 1) / _SMALLEST_Z) // np.log(_LONG_STEP)
    above = middle[0] * step ** np.arange(n_above, 0, -1)
    below = middle[-1] / _LONG_STEP ** np.arange(1, n_below + 1)
    return np.concatenate([above, middle, below])


def shrinkage_lambdas(n: float) -> Floats:
    """Return lambdas for a penalty that drops nothing, from almost total shrinkage to little."""
    n_steps = np.log(1e3 * n) // np.log(_RIDGE_STEP)
    return 100 / _RIDGE_STEP ** np.arange(n_steps + 1)


class Plane(NamedTuple):
    """On a plane, a grid's pair holds the lambdas of the mean and of the dispersion.

    The shape's lambda is ``shape``. If it ``follows``, it is the largest of ``shape`` and the pair.
    """

    shape: float = 0.0
    follows: bool = False

    def lambdas(self, pair: Pair) -> Lambdas:
        shape = max(*pair, self.shape) if self.follows else self.shape
        return *pair, shape

    def pair(self, lambdas: Lambdas) -> Pair:
        return lambdas[:2]


class ShapeLine(NamedTuple):
    """On this line the shape's lambda varies, and the other two end at the ``held`` values.

    A pair's second entry is the shape's lambda. Its first entry takes the lambdas of the mean and
    of the dispersion down together, until each reaches its held value.
    """

    held: Pair

    def lambdas(self, pair: Pair) -> Lambdas:
        return max(self.held[0], pair[0]), max(self.held[1], pair[0]), pair[1]

    def pair(self, lambdas: Lambdas) -> Pair:
        return min(self.held), lambdas[2]


class LambdaPath(NamedTuple):
    """A path's pairs are solved in order. An ``optional`` path may end once it overfits."""

    pairs: list[Pair]
    optional: bool


class SidePath(NamedTuple):
    """A side path starts from the fit at which both lambdas equal ``departure``."""

    departure: float
    path: LambdaPath


@dataclass(frozen=True)
class Grid:
    """A grid has every pair of lambdas from its two ``axes``, each of which is falling.

    Paths also pass through the lambdas of ``sequence``, so that no warm start is far from its
    solution. ``automatic`` says for each axis whether the user left its values to the search.
    """

    sequence: Floats
    axes: tuple[list[float], list[float]]
    automatic: tuple[bool, bool]
    # A grid is free if the user gave no lambda and an information criterion chooses the model.
    is_free: bool = False
    # Unless this is None, the grid is restricted to these pairs.
    only: Collection[Pair] | None = None
    # Under cross-validation, the pairs around this one are solved again from the stepwise fit.
    # Folds use the lambdas of the whole sample's stepwise fit, and the whole sample uses the pair
    # with the best held-out score.
    centre: Pair | None = None

    def __contains__(self, pair: Pair) -> bool:
        if self.only is not None:
            return pair in self.only
        return pair[0] in self.axes[0] and pair[1] in self.axes[1]

    @property
    def is_single(self) -> bool:
        return len(self.axes[0]) == len(self.axes[1]) == 1

    def _trimmed_path(self, pairs: list[Pair], optional: bool) -> LambdaPath:
        while pairs and pairs[-1] not in self:
            pairs.pop()
        return LambdaPath(pairs, optional and self.only is None)

    def _sequence_with(self, extra: list[float]) -> list[float]:
        """Return the falling values of ``extra``, with the sequence's in any long gap."""
        rising = np.unique(extra)
        bounds = np.concatenate([[0], rising, [np.inf]])
        above = np.searchsorted(bounds, self.sequence)
        is_in_long_gap = bounds[above] > _LONG_STEP * bounds[above - 1]
        return sorted({*self.sequence[is_in_long_gap].tolist(), *extra}, reverse=True)

    def diagonal(self) -> LambdaPath:
        """Return the path on which both lambdas are equal."""
        ends = self.only if self.only is not None else [(self.axes[0][-1], self.axes[1][-1])]
        lowest = min((max(pair) for pair in ends), default=np.inf)
        lambdas = self._sequence_with([*self.axes[0], *self.axes[1]])
        pairs = [(lambda_, lambda_) for lambda_ in lambdas]
        optional = any(self.automatic) and self.only is None
        return LambdaPath([pair for pair in pairs if pair[0] >= lowest], optional)

    def side_paths(self, reached: float) -> list[SidePath]:
        """Return the paths that hold one lambda and lower the other.

        ``reached`` is the smallest lambda that was solved on the diagonal.
        """
        side_paths = []
        for held, moving in ((0, 1), (1, 0)):
            for held_lambda in self.axes[held]:
                if held_lambda < reached and self.automatic[held]:
                    continue
                highest = held_lambda if held_lambda < reached else np.nextafter(held_lambda, -1)
                falling = [
                    lambda_
                    for lambda_ in self._sequence_with(self.axes[moving])
                    if lambda_ <= highest
                ]
                pairs = [
                    (held_lambda, lambda_) if held == 0 else (lambda_, held_lambda)
                    for lambda_ in falling
                ]
                path = self._trimmed_path(pairs, self.automatic[moving])
                if path.pairs:
                    side_paths.append(SidePath(max(held_lambda, reached), path))
        return side_paths

    def holds_above(self, side_path: LambdaPath, ceiling: Floats) -> bool:
        """Return whether a side path holds an automatic lambda above that part's ceiling."""
        held = int(np.argmax(side_path.pairs[-1]))
        return self.automatic[held] and side_path.pairs[-1][held] > ceiling[held]

    def _position(self, pair: Pair) -> list[int]:
        """Return, on each axis, the index of the least lambda that is not below the pair's."""
        return [
            max(sum(lambda_ >= value for lambda_ in axis) - 1, 0)
            for axis, value in zip(self.axes, pair, strict=True)
        ]

    def line_from(self, origin: Pair, moving: int, step: int) -> list[Pair]:
        """Return the pairs beyond the origin along one axis. A positive step lowers the lambda."""
        lambdas = self.axes[moving][self._position(origin)[moving] :: step][1:]
        return [(value, origin[1]) if moving == 0 else (origin[0], value) for value in lambdas]

    def rising_from(self, centre: Pair) -> list[Pair]:
        """Return the pair at the centre, and those one and two steps above it on both axes."""
        i, j = self._position(centre)
        means, dispersions = self.axes
        pairs = [(means[max(i - step, 0)], dispersions[max(j - step, 0)]) for step in range(3)]
        return list(dict.fromkeys(pairs))

    def by_distance(self, centre: Pair) -> list[Pair]:
        """Return all the pairs, those that are fewest steps from the centre first."""
        i, j = self._position(centre)
        means, dispersions = self.axes
        index_pairs = list(product(range(len(means)), range(len(dispersions))))
        index_pairs.sort(key=lambda indices: (indices[0] - i) ** 2 + (indices[1] - j) ** 2)
        pairs = [(means[row], dispersions[column]) for row, column in index_pairs]
        return [pair for pair in pairs if pair in self]

    def around(self, centre: Pair) -> list[Pair]:
        """Return the pairs from two steps above the centre to one below, the likeliest first."""
        nearby = []
        for axis, index in zip(self.axes, self._position(centre), strict=True):
            indices = [index + step for step in (0, -1, -2, 1)]
            nearby.append([axis[i] for i in indices if 0 <= i < len(axis)])
        means, dispersions = nearby
        index_pairs = sorted(product(range(len(means)), range(len(dispersions))), key=max)
        pairs = [(means[i], dispersions[j]) for i, j in index_pairs]
        return [pair for pair in pairs if pair in self]
