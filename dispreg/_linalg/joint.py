"""The design matrices of all the parts, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, combinations_with_replacement

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.dense import NARROW
from dispreg._linalg.matrix import DesignMatrix, Sums
from dispreg._linalg.sparse import SparseColumns
from dispreg._typing import Floats, Indices, Mask, PerRow

# Every family has the first two parts. Those of its shape parameters start at the third.
MEAN, DISPERSION, SHAPE = 0, 1, 2


@cache
def part_pairs(n_parts: int) -> list[tuple[int, int]]:
    """The order in which second derivatives are listed: (0, 0), (0, 1), ..., (1, 1), ..."""
    return list(combinations_with_replacement(range(n_parts), 2))


@dataclass(frozen=True)
class Layout:
    """Where the parts stand in one vector of coefficients, and the groups that are selected whole.

    Within a part come any intercept, the single columns, and then the groups.
    """

    parts: list[slice]
    intercepts: list[bool]
    groups: list[slice]

    @property
    def size(self) -> int:
        return self.parts[-1].stop

    @property
    def has_shape(self) -> bool:
        return len(self.parts) > SHAPE

    def part_size(self, part: int) -> int:
        return self.parts[part].stop - self.parts[part].start

    @cached_property
    def part_of(self) -> Indices:
        return np.repeat(np.arange(len(self.parts)), [own.stop - own.start for own in self.parts])

    @cached_property
    def is_intercept(self) -> Mask:
        found = np.zeros(self.size, dtype=bool)
        found[[own.start for own, has in zip(self.parts, self.intercepts, strict=True) if has]] = 1
        return found

    @cached_property
    def is_dispersion_slope(self) -> Mask:
        """The columns that let any parameter but the mean vary."""
        return (self.part_of != MEAN) & ~self.is_intercept

    @cached_property
    def group_of(self) -> Indices:
        """Each column's group, known by its first column. A single column is a group of one."""
        first = np.arange(self.size)
        for group in self.groups:
            first[group] = group.start
        return first

    def whole_groups(self, columns: Indices) -> Indices:
        """These columns, and the rest of their groups."""
        if not self.groups:
            return columns
        whole = np.flatnonzero(np.isin(self.group_of, self.group_of[columns]))
        return np.concatenate([columns, np.setdiff1d(whole, columns)])

    @cached_property
    def _rank(self) -> Indices:
        rank = np.array([own.start for own in self.parts])[self.part_of]
        for group in self.groups:
            rank[group] = np.arange(group.start, group.stop)
        return rank

    def order(self, columns: Indices) -> Indices:
        """The sorting that taking columns needs. Within a part, single ones keep their order."""
        return np.argsort(self._rank[columns], kind="stable")

    def split(self, columns: Indices) -> list[Indices]:
        """Positions within each part, of columns that come part by part."""
        found, start = [], 0
        for own in self.parts:
            stop = int(np.count_nonzero(columns < own.stop))
            found.append(columns[start:stop] - own.start)
            start = stop
        return found


class JointDesign(tuple[DesignMatrix, ...]):
    """One design matrix for each part.

    Where the first two are one object, they stay so when cut, and share their sums' pass over X.
    """

    @cached_property
    def layout(self) -> Layout:
        ends = [0, *accumulate([design.size for design in self])]
        groups = [
            slice(span.start + shift, span.stop + shift)
            for design, shift in zip(self, ends, strict=False)
            if design.bands
            for span in design.spans
        ]
        return Layout(list(map(slice, ends, ends[1:])), [d.has_intercept for d in self], groups)

    @property
    def is_shared(self) -> bool:
        return self[MEAN] is self[DISPERSION]

    @property
    def is_cheap_to_cut(self) -> bool:
        """Whether working on one piece of the rows at a time costs no more."""
        return all(d.size <= NARROW and not isinstance(d.columns, SparseColumns) for d in self)

    def take(self, columns: Indices) -> "JointDesign":
        own = self.layout.split(columns)
        same = self.is_shared and own[MEAN].tobytes() == own[DISPERSION].tobytes()
        taken = [self[MEAN].take(own[MEAN])] * (1 + same)
        return JointDesign(taken + [self[k].take(own[k]) for k in range(len(taken), len(self))])

    def take_rows(self, rows: Indices | slice) -> "JointDesign":
        taken = [self[MEAN].take_rows(rows)] * (1 + self.is_shared)
        return JointDesign(taken + [design.take_rows(rows) for design in self[len(taken) :]])

    def predictors(self, coef: Floats) -> list[Floats]:
        return [d.predict(coef[own]) for d, own in zip(self, self.layout.parts, strict=True)]

    def sums(self, scores: Floats, weights: Floats) -> list[Sums]:
        """Each part's, from its row of the scores and of the weights."""
        n_first = 1 + self.is_shared
        found = self[MEAN].sums(scores[:n_first], weights[:n_first])
        for part in range(n_first, len(self)):
            found += self[part].sums(scores[part : part + 1], weights[part : part + 1])
        return found

    def gram(self, weights: Sequence[Floats]) -> Floats:
        """The joint matrix, from the rows' weights for each pair of parts."""
        parts = self.layout.parts
        matrix = np.zeros((parts[-1].stop,) * 2)
        for (a, b), weight in zip(part_pairs(len(self)), weights, strict=True):
            if self[a].size and self[b].size and (weight[0] or weight.any()):
                matrix[parts[a], parts[b]] = block = self[a].cross(self[b], weight)
                if a != b:
                    matrix[parts[b], parts[a]] = block.T
        return matrix


def score_products(score: Sequence[PerRow]) -> tuple[PerRow, ...]:
    """The products of each pair of scores, laid out as the information is."""
    return tuple(score[a] * score[b] for a, b in part_pairs(len(score)))
