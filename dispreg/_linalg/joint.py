"""The design matrices of the two parts, side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispreg._linalg.dense import NARROW
from dispreg._linalg.matrix import DesignMatrix, Sums
from dispreg._linalg.sparse import SparseColumns
from dispreg._typing import Floats, Indices

MEAN, DISPERSION = 0, 1
PART_NAMES = ("mean", "dispersion")


class JointDesign(NamedTuple):
    """Columns are numbered through the mean's design and on through the dispersion's.

    Where the two are one object, they stay so when cut, and share their sums' pass over X.
    """

    mean: DesignMatrix
    dispersion: DesignMatrix

    @property
    def size(self) -> int:
        return self.mean.size + self.dispersion.size

    @property
    def is_cheap_to_cut(self) -> bool:
        """Whether working on one piece of the rows at a time costs no more."""
        return all(d.size <= NARROW and not isinstance(d.columns, SparseColumns) for d in self)

    def groups(self) -> list[slice]:
        """The columns of each term that enters and leaves as a whole."""
        if not self.mean.bands and not self.dispersion.bands:
            return []
        shift = self.mean.size
        shifted = [slice(s.start + shift, s.stop + shift) for s in self.dispersion.spans]
        return self.mean.spans + shifted

    def leaders(self) -> Indices:
        """The first column of each column's term."""
        leader = np.arange(self.size)
        for group in self.groups():
            leader[group] = group.start
        return leader

    def split(self, columns: Indices) -> tuple[Indices, Indices]:
        """Positions within each design. The mean's columns must come first."""
        cut = np.count_nonzero(columns < self.mean.size)
        return columns[:cut], columns[cut:] - self.mean.size

    def take(self, columns: Indices) -> "JointDesign":
        ours, theirs = self.split(columns)
        mean = self.mean.take(ours)
        same = self.dispersion is self.mean and ours.tobytes() == theirs.tobytes()
        return JointDesign(mean, mean if same else self.dispersion.take(theirs))

    def take_rows(self, rows: Indices | slice) -> "JointDesign":
        mean, same = self.mean.take_rows(rows), self.dispersion is self.mean
        return JointDesign(mean, mean if same else self.dispersion.take_rows(rows))

    def predictors(self, coef: Floats) -> tuple[Floats, Floats]:
        cut = self.mean.size
        return self.mean.predict(coef[:cut]), self.dispersion.predict(coef[cut:])

    def sums(self, scores: Floats, weights: Floats) -> list[Sums]:
        """Each part's, from its row of the scores and of the weights."""
        if self.dispersion is self.mean:
            return self.mean.sums(scores, weights)
        ours = self.mean.sums(scores[:DISPERSION], weights[:DISPERSION])
        return ours + self.dispersion.sums(scores[DISPERSION:], weights[DISPERSION:])

    def gram(self, weights: Sequence[Floats]) -> Floats:
        """The joint matrix that per-row (mean, mixed, dispersion) weights give."""
        (mean, dispersion), cut, size = self, self.mean.size, self.size
        matrix = np.zeros((size, size))
        matrix[:cut, :cut] = mean.cross(mean, weights[0])
        if dispersion.size:
            matrix[cut:, cut:] = dispersion.cross(dispersion, weights[2])
            if weights[1][0] or weights[1].any():
                matrix[:cut, cut:] = mean.cross(dispersion, weights[1])
                matrix[cut:, :cut] = matrix[:cut, cut:].T
        return matrix
