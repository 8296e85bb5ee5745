"""Categorical terms are stored side by side, so that a product with them all is one loop."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from dispreg._kernels import indicators
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._linalg.dense import DenseColumns
from dispreg._typing import Floats


class Indicators:
    """This joins bands in each of which a row has at most one nonzero column."""

    def __init__(self, bands: Sequence[Band]) -> None:
        mixings = [band.mixing for band in bands if isinstance(band.mixing, SelectionMatrix)]
        *starts, size = accumulate([mixing.n_rows for mixing in mixings], initial=0)
        rows = np.concatenate(
            [mixing.rows + start for mixing, start in zip(mixings, starts, strict=True)]
        )
        self._mixing = SelectionMatrix(
            rows, np.concatenate([mixing.values for mixing in mixings]), size
        )
        codes = np.array([band.start for band in bands]).T + np.array(starts, dtype=np.intc)
        values = np.ones(codes.shape)
        for place, band in enumerate(bands):
            if not band.is_by_value:
                values[:, place] = band.values[:, 0]
        self._kernel_arguments = np.ascontiguousarray(codes), values, size

    def _to_design_rows(self, matrix: Floats) -> Floats:
        """Convert a matrix with a row for each level to one with a row for each design column."""
        return matrix[self._mixing.rows] * self._mixing.values[:, None]

    def predict(self, coef: Floats) -> Floats:
        return indicators.times(*self._kernel_arguments[:2], self._mixing @ coef)

    def sums(self, score: Floats, weight: Floats) -> Floats:
        table = indicators.sums(*self._kernel_arguments, score, weight).T @ self._mixing
        table[2] *= self._mixing.values
        return table

    def cross_dense(self, right: DenseColumns, weight: Floats) -> Floats:
        return self._to_design_rows(
            indicators.before_dense(*self._kernel_arguments, weight, right.array, right.chosen)
        )

    def cross(self, right: "Indicators", weight: Floats) -> Floats:
        matrix = indicators.cross(
            *self._kernel_arguments, weight, *right._kernel_arguments, right is self
        )
        if right is self:
            matrix = matrix + matrix.T
            matrix.flat[:: len(matrix) + 1] /= 2
        return self._to_design_rows(matrix) @ right._mixing
