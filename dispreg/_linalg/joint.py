"""A joint design holds the design matrices of all the parts, side by side."""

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

# These are the indices of a model's parts. Every family has a mean and a dispersion, and any shape
# parameters are numbered from SHAPE on.
MEAN = 0
DISPERSION = 1
SHAPE = 2


@cache
def part_pairs(n_parts: int) -> list[tuple[int, int]]:
    """List the pairs of parts in the order of second derivatives: (0, 0), (0, 1), ..., (1, 1)."""
    return list(combinations_with_replacement(range(n_parts), 2))


@dataclass(frozen=True)
class Layout:
    """A layout locates the parts, and the groups selected whole, in one vector of coefficients.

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
        sizes = [span.stop - span.start for span in self.parts]
        return np.repeat(np.arange(len(self.parts)), sizes)

    @cached_property
    def is_intercept(self) -> Mask:
        mask = np.zeros(self.size, dtype=bool)
        for span, has_intercept in zip(self.parts, self.intercepts, strict=True):
            if has_intercept:
                mask[span.start] = True
        return mask

    @cached_property
    def is_dispersion_slope(self) -> Mask:
        """Mark the columns that let any parameter but the mean vary between rows."""
        return (self.part_of != MEAN) & ~self.is_intercept

    @cached_property
    def group_of(self) -> Indices:
        """Return the first column of each column's group. A single column is a group of one."""
        first = np.arange(self.size)
        for group in self.groups:
            first[group] = group.start
        return first

    def whole_groups(self, columns: Indices) -> Indices:
        """Return these columns, followed by the remaining columns of their groups."""
        if not self.groups:
            return columns
        whole = np.flatnonzero(np.isin(self.group_of, self.group_of[columns]))
        return np.concatenate([columns, np.setdiff1d(whole, columns)])

    @cached_property
    def _rank(self) -> Indices:
        """Return a sort key for each column, which is equal for a part's single columns."""
        rank = np.array([span.start for span in self.parts])[self.part_of]
        for group in self.groups:
            rank[group] = np.arange(group.start, group.stop)
        return rank

    def order(self, columns: Indices) -> Indices:
        """Return the permutation that sorts columns as ``take`` needs them.

        They come part by part, and a part's single columns keep their order.
        """
        return np.argsort(self._rank[columns], kind="stable")

    def split(self, columns: Indices) -> list[Indices]:
        """Split columns, which come part by part, into their positions within each part."""
        # Each part's columns lie below the next part's, which is all that a binary search needs.
        stops = columns.searchsorted(self._stops).tolist()
        spans = zip(self.parts, [0, *stops], stops, strict=False)
        return [columns[start:stop] - span.start for span, start, stop in spans]

    @cached_property
    def _stops(self) -> Indices:
        return np.array([span.stop for span in self.parts])


class JointDesign(tuple[DesignMatrix, ...]):
    """This tuple has one design matrix for each part.

    If the mean and the dispersion share one matrix object, they still do after rows or equal
    columns are taken, and their sums need only one pass over X.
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
        parts = list(map(slice, ends, ends[1:]))
        return Layout(parts, [design.has_intercept for design in self], groups)

    @property
    def is_shared(self) -> bool:
        return self[MEAN] is self[DISPERSION]

    @property
    def is_cheap_to_cut(self) -> bool:
        """Tell whether working on one piece of the rows at a time costs no more than on all."""
        return all(
            design.size <= NARROW
            and not isinstance(design.columns, SparseColumns)
            and not design.is_summed_whole
            for design in self
        )

    def take(self, columns: Indices) -> "JointDesign":
        by_part = self.layout.split(columns)
        designs = [self[MEAN].take(by_part[MEAN])]
        if self.is_shared and by_part[MEAN].tobytes() == by_part[DISPERSION].tobytes():
            designs.append(designs[MEAN])
        designs += [self[part].take(by_part[part]) for part in range(len(designs), len(self))]
        return JointDesign(designs)

    def take_rows(self, rows: Indices | slice) -> "JointDesign":
        designs = [self[MEAN].take_rows(rows)]
        if self.is_shared:
            designs.append(designs[MEAN])
        designs += [design.take_rows(rows) for design in self[len(designs) :]]
        return JointDesign(designs)

    def predictors(self, coef: Floats) -> list[Floats]:
        return [
            design.predict(coef[span]) for design, span in zip(self, self.layout.parts, strict=True)
        ]

    def sums(self, scores: Floats, weights: Floats) -> list[Sums]:
        """Return each part's sums over the rows, from its row of the scores and the weights."""
        n_first = 2 if self.is_shared else 1
        part_sums = self[MEAN].sums(scores[:n_first], weights[:n_first])
        for part in range(n_first, len(self)):
            part_sums += self[part].sums(scores[part : part + 1], weights[part : part + 1])
        return part_sums

    def gram(self, weights: Sequence[Floats]) -> Floats:
        """Return the joint weighted Gram matrix, given row weights for each pair of parts."""
        parts = self.layout.parts
        matrix = np.zeros((parts[-1].stop,) * 2)
        for (a, b), weight in zip(part_pairs(len(self)), weights, strict=True):
            if self[a].size and self[b].size and (weight[0] or weight.any()):
                block = self[a].cross(self[b], weight)
                matrix[parts[a], parts[b]] = block
                if a != b:
                    matrix[parts[b], parts[a]] = block.T
        return matrix


def score_products(score: Sequence[PerRow]) -> tuple[PerRow, ...]:
    """Return the product of each pair of scores, in the order of ``part_pairs``."""
    return tuple(score[a] * score[b] for a, b in part_pairs(len(score)))
