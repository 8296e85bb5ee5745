"""The single columns of a design matrix, dense or sparse. Both are stored transposed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dispreg._design.band import Band
from dispreg._kernels.moments import HAS_VECTORS, cross, score_and_spread
from dispreg._typing import Floats, Indices

BLOCK_CELLS = 1 << 16  # a weighted block of rows should stay in the cache
_DENSE_CELLS = 1 << 16
_NARROW = 64


def dense_cross(left: Floats, right: Floats, weight: Floats) -> Floats:
    narrow = _NARROW * (2 if left is right else 1)
    if HAS_VECTORS and min(len(left), len(right)) <= narrow:
        return cross(np.ascontiguousarray(left), np.ascontiguousarray(right), weight)
    step = max(BLOCK_CELLS // max(len(left), 1), 256)
    if weight.size <= step:
        return (left * weight) @ right.T
    total = np.zeros((len(left), len(right)))
    for start in range(0, weight.size, step):
        rows = slice(start, start + step)
        total += (left[:, rows] * weight[rows]) @ right[:, rows].T
    return total


@dataclass(frozen=True)
class DenseColumns:
    array: Floats

    def take(self, chosen: Indices) -> "DenseColumns":
        leading = chosen.size and chosen[-1] < chosen.size and (chosen[1:] > chosen[:-1]).all()
        return DenseColumns(
            self.array[: chosen.size] if leading else self.array.take(chosen, axis=0)
        )

    def take_rows(self, rows: Indices) -> "DenseColumns":
        return DenseColumns(self.array.take(rows, axis=1))

    def dense(self, rows: slice) -> Floats:
        return self.array[:, rows]

    def moments(self, score: Floats, weight: Floats, centred: bool) -> Floats:
        return score_and_spread(self.array, score, weight, centred)

    def cross(self, other: "Columns", weight: Floats) -> Floats:
        if isinstance(other, SparseColumns):
            return other.cross(self, weight).T
        return dense_cross(self.array, other.array, weight)

    def cross_band(self, band: Band, weight: Floats) -> Floats:
        return band.after(self.array, weight)


@dataclass(frozen=True)
class SparseColumns:
    array: Any  # CSR

    @cached_property
    def _by_row(self) -> Any:
        return self.array.tocsc()

    @cached_property
    def _squared(self) -> Any:
        return self.array.power(2)

    def take(self, chosen: Indices) -> "Columns":
        if chosen.size == self.array.shape[0] and (np.diff(chosen) == 1).all():
            return self
        taken = self.array[chosen]
        is_small = chosen.size * self.array.shape[1] <= max(_DENSE_CELLS, 4 * taken.nnz)
        return DenseColumns(taken.toarray(order="C")) if is_small else SparseColumns(taken)

    def take_rows(self, rows: Indices) -> "SparseColumns":
        return SparseColumns(self._by_row[:, rows].tocsr())

    def dense(self, rows: slice) -> Floats:
        return self._by_row[:, rows].toarray()

    def moments(self, score: Floats, weight: Floats, centred: bool) -> Floats:
        first, second = self.array @ weight, self._squared @ weight
        centre = first / first[0] if centred else np.zeros(first.size)
        centre[:1] = 0
        variance = second - first * centre
        return np.array(
            [self.array @ score, centre, np.sqrt(variance * (variance > 1e-13 * second))]
        )

    def _weighted(self, weight: Floats) -> Any:
        array = self.array
        return sparse.csr_array(
            (array.data * weight[array.indices], array.indices, array.indptr), array.shape
        )

    def cross(self, other: "Columns", weight: Floats) -> Floats:
        if isinstance(other, DenseColumns):
            return self._weighted(weight) @ other.array.T
        if other.array.nnz < self.array.nnz:  # the product walks the left one
            return other.cross(self, weight).T
        return (self._weighted(weight) @ other._by_row.T).toarray()

    def cross_band(self, band: Band, weight: Floats) -> Floats:
        return (self._weighted(weight) @ band.sparse_basis()).toarray() @ band.mixing


Columns = DenseColumns | SparseColumns
