"""The lambdas to try, and the warm-started paths that reach them from the null model.

A path follows the diagonal, where both lambdas are equal, down to the larger of its pair, and
then lowers the other alone. A pair is reached the same way whether or not it is part of a grid.
Shape parameters add a third lambda, and a grid's pairs then lie on a ``Plane`` or a ``ShapeLine``.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from dispreg._typing import Floats

Pair: TypeAlias = tuple[float, float]
# Those of the mean, of the dispersion, and of all the shape parameters.
Lambdas: TypeAlias = tuple[float, float, float]

# Lambda times sqrt(n) is a z-score. Selection is decided between 8 and 1, so steps are short there.
_DECISIVE = 8 / 1.25 ** np.arange(10)
_LONG_STEP = 1.6
_MOST_LONG_STEPS = 8  # so that more rows, with their larger z-scores, do not lengthen the path
_SMALLEST_Z = 0.02
_RIDGE_STEP = 2.5


def selection_lambdas(n: float, largest: float, typical_factor: float) -> Floats:
    """Falling lambdas, from one at or above ``largest``."""
    middle = _DECISIVE / np.sqrt(n)
    span = max(largest / middle[0], 1)
    step = max(_LONG_STEP, span ** (1 / _MOST_LONG_STEPS))
    n_above = min(np.ceil(np.log(span) / np.log(step)), _MOST_LONG_STEPS)
    n_below = np.log(_DECISIVE[-1] * max(typical_factor, 1) / _SMALLEST_Z) // np.log(_LONG_STEP)
    above = middle[0] * step ** np.arange(n_above, 0, -1)
    return np.concatenate([above, middle, middle[-1] / _LONG_STEP ** np.arange(1, n_below + 1)])


def shrinkage_lambdas(n: float) -> Floats:
    """For a penalty that drops nothing: from almost total shrinkage to almost none."""
    return 100 / _RIDGE_STEP ** np.arange(np.log(1e3 * n) // np.log(_RIDGE_STEP) + 1)


class Plane(NamedTuple):
    """A pair is the first two lambdas. The third is ``shape``, or ``follows`` them down to it."""

    shape: float = 0.0
    follows: bool = False

    def lambdas(self, pair: Pair) -> Lambdas:
        return *pair, max(*pair, self.shape) if self.follows else self.shape

    def pair(self, lambdas: Lambdas) -> Pair:
        return lambdas[:2]


class ShapeLine(NamedTuple):
    """A pair is a lambda that takes the first two down to those ``held``, and then the third."""

    held: Pair

    def lambdas(self, pair: Pair) -> Lambdas:
        return max(self.held[0], pair[0]), max(self.held[1], pair[0]), pair[1]

    def pair(self, lambdas: Lambdas) -> Pair:
        return min(self.held), lambdas[2]


class LambdaPath(NamedTuple):
    """Pairs to solve in order. An ``optional`` path may end once it overfits."""

    pairs: list[Pair]
    optional: bool


@dataclass(frozen=True)
class Grid:
    """``axes`` hold each part's lambdas, falling; the sequence bridges the gaps between them."""

    sequence: Floats
    axes: tuple[list[float], list[float]]
    automatic: tuple[bool, bool]
    # Whether the information criterion alone chooses the model, with no lambda given.
    is_free: bool = False
    # If given, the only pairs wanted.
    only: Collection[Pair] | None = None
    # Under cross-validation, the whole sample's ``Paths.centre``, which every fold must share.
    centre: Pair | None = None

    def __contains__(self, pair: Pair) -> bool:
        if self.only is not None:
            return pair in self.only
        return pair[0] in self.axes[0] and pair[1] in self.axes[1]

    @property
    def is_single(self) -> bool:
        return len(self.axes[0]) == len(self.axes[1]) == 1

    def _path(self, pairs: list[Pair], optional: bool) -> LambdaPath:
        while pairs and pairs[-1] not in self:
            pairs.pop()
        return LambdaPath(pairs, optional and self.only is None)

    def _merged(self, extra: list[float]) -> list[float]:
        return sorted({*self.sequence.tolist(), *extra}, reverse=True)

    def diagonal(self) -> LambdaPath:
        ends = self.only if self.only is not None else [(self.axes[0][-1], self.axes[1][-1])]
        lowest = min((max(pair) for pair in ends), default=np.inf)
        pairs = [(lambda_, lambda_) for lambda_ in self._merged([*self.axes[0], *self.axes[1]])]
        optional = any(self.automatic) and self.only is None
        return LambdaPath([pair for pair in pairs if pair[0] >= lowest], optional)

    def side_paths(self, reached: float) -> list[tuple[float, LambdaPath]]:
        """Each with where it leaves the diagonal, which was walked down to ``reached``."""
        found = []
        for held, moving in ((0, 1), (1, 0)):
            for value in self.axes[held]:
                if value < reached and self.automatic[held]:
                    continue
                last = value if value < reached else np.nextafter(value, -1)
                falling = [
                    lambda_ for lambda_ in self._merged(self.axes[moving]) if lambda_ <= last
                ]
                pairs = [(value, lambda_) if moving else (lambda_, value) for lambda_ in falling]
                path = self._path(pairs, self.automatic[moving])
                if path.pairs:
                    found.append((max(value, reached), path))
        return found

    def holds_above(self, side_path: LambdaPath, ceiling: Floats) -> bool:
        """Whether a side path holds an automatic lambda above that part's ceiling."""
        held = int(np.argmax(side_path.pairs[-1]))
        return self.automatic[held] and side_path.pairs[-1][held] > ceiling[held]

    def around(self, centre: Pair) -> list[Pair]:
        """The grid's pairs from two steps above the centre's to one below, the likeliest first."""
        near = []
        for axis, value in zip(self.axes, centre, strict=True):
            index = max(sum(entry >= value for entry in axis) - 1, 0)
            near.append(
                [axis[index + step] for step in (0, -1, -2, 1) if 0 <= index + step < len(axis)]
            )
        ranked = sorted((max(i, j), i, j) for i in range(len(near[0])) for j in range(len(near[1])))
        return [pair for _, i, j in ranked if (pair := (near[0][i], near[1][j])) in self]
