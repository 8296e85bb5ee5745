"""Several categorical terms side by side, so that a product with them all is one loop."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from dispreg._kernels import indicators
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._linalg.dense import DenseColumns
from dispreg._typing import Floats


class Indicators:
    """Of bands that have each row in one column at most."""

    def __init__(self, bands: Sequence[Band]) -> None:
        mixings = [band.mixing for band in bands if isinstance(band.mixing, SelectionMatrix)]
        *starts, size = accumulate([each.n_rows for each in mixings], initial=0)
        rows = np.concatenate(
            [each.rows + start for each, start in zip(mixings, starts, strict=True)]
        )
        self._mixing = SelectionMatrix(rows, np.concatenate([m.values for m in mixings]), size)
        codes = np.array([band.start for band in bands]).T + np.array(starts, dtype=np.intc)
        values = np.array([band.values[:, 0] for band in bands]).T
        self._raw = np.ascontiguousarray(codes), np.ascontiguousarray(values), size

    def _of_levels(self, matrix: Floats) -> Floats:
        return matrix[self._mixing.rows] * self._mixing.values[:, None]

    def predict(self, coef: Floats) -> Floats:
        return indicators.times(*self._raw[:2], self._mixing @ coef)

    def sums(self, score: Floats, weight: Floats) -> Floats:
        table = indicators.sums(*self._raw, score, weight).T @ self._mixing
        table[2] *= self._mixing.values
        return table

    def cross_dense(self, other: DenseColumns, weight: Floats) -> Floats:
        return self._of_levels(
            indicators.before_dense(*self._raw, weight, other.array, other.chosen)
        )

    def cross(self, other: "Indicators", weight: Floats) -> Floats:
        matrix = indicators.cross(*self._raw, weight, *other._raw, other is self)
        if other is self:
            matrix = matrix + matrix.T
            matrix.flat[:: len(matrix) + 1] /= 2
        return self._of_levels(matrix) @ other._mixing
