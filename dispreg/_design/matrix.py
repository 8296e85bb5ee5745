"""A part's design matrix, reduced to the products that fitting needs."""

from dataclasses import dataclass

import numpy as np

from dispreg._kernels.moments import score_and_spread
from dispreg._typing import Floats, Indices

_BLOCK_CELLS = 1 << 16  # a weighted block of rows should stay in the cache


@dataclass(frozen=True)
class DesignMatrix:
    """Stored transposed, so that each column is contiguous. An intercept is column 0."""

    columns: Floats
    has_intercept: bool

    @property
    def size(self) -> int:
        return self.columns.shape[0]

    def take(self, chosen: Indices) -> "DesignMatrix":
        """Some of the columns, the intercept first."""
        leading = chosen.size and chosen[-1] < chosen.size and (np.diff(chosen) == 1).all()
        columns = self.columns[: chosen.size] if leading else self.columns.take(chosen, axis=0)
        return DesignMatrix(columns, self.has_intercept)

    def take_rows(self, rows: Indices) -> "DesignMatrix":
        return DesignMatrix(self.columns.take(rows, axis=1), self.has_intercept)

    def predict(self, coef: Floats) -> Floats:
        return coef @ self.columns

    def moments(self, score: Floats, weight: Floats) -> Floats:
        """Rows: each column's score, weighted centre and weighted spread."""
        return score_and_spread(self.columns, score, weight, self.has_intercept)

    def row_products(self, matrix: Floats, other: "DesignMatrix") -> Floats:
        """The diagonal of self matrix other'."""
        return np.einsum("ji,ji->i", matrix @ other.columns, self.columns)

    def cross(self, other: "DesignMatrix", weight: Floats) -> Floats:
        """self' diag(weight) other."""
        step = max(_BLOCK_CELLS // max(self.size, 1), 256)
        if weight.size <= step:
            return (self.columns * weight) @ other.columns.T
        total = np.zeros((self.size, other.size))
        for start in range(0, weight.size, step):
            rows = slice(start, start + step)
            total += (self.columns[:, rows] * weight[rows]) @ other.columns[:, rows].T
        return total
