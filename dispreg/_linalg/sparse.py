"""Sparse design columns, stored transposed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dispreg._caching import cached_property
from dispreg._linalg.band import Band
from dispreg._linalg.dense import CACHED_CELLS, DenseColumns
from dispreg._typing import Floats, Indices


@dataclass(frozen=True)
class SparseColumns:
    array: Any  # CSR

    @classmethod
    def scaled(cls, rows: Any, scale: Floats, has_intercept: bool) -> "SparseColumns":
        """``rows`` is divided in place."""
        rows.data /= np.repeat(scale, np.diff(rows.indptr))
        ones = sparse.csr_array(np.ones((int(has_intercept), rows.shape[1])))
        return cls(sparse.vstack([ones, rows], format="csr"))

    @property
    def size(self) -> int:
        return self.array.shape[0]

    @property
    def n_rows(self) -> int:
        return self.array.shape[1]

    @cached_property
    def _by_row(self) -> Any:
        return self.array.tocsc()

    @cached_property
    def _squared(self) -> Any:
        return self.array.power(2)

    def take(self, chosen: Indices) -> "DenseColumns | SparseColumns":
        if chosen.size == self.size and (np.diff(chosen) == 1).all():
            return self
        taken = self.array[chosen]
        is_small = chosen.size * self.n_rows <= max(CACHED_CELLS, 4 * taken.nnz)
        return DenseColumns(taken.toarray(order="C")) if is_small else SparseColumns(taken)

    def take_rows(self, rows: Indices | slice) -> "SparseColumns":
        return SparseColumns(self._by_row[:, rows].tocsr())

    def dense(self, rows: slice) -> Floats:
        return self._by_row[:, rows].toarray()

    def predict(self, coef: Floats) -> Floats:
        return coef @ self.array

    def sums(self, scores: Floats, weights: Floats) -> Floats:
        pairs = zip(scores, weights, strict=True)
        return np.array([[self.array @ s, self.array @ w, self._squared @ w] for s, w in pairs])

    def _weighted(self, weight: Floats) -> Any:
        array = self.array
        entries = array.data * weight[array.indices], array.indices, array.indptr
        return sparse.csr_array(entries, array.shape)

    def cross(self, other: Any, weight: Floats) -> Floats:
        if not isinstance(other, SparseColumns):
            return self._weighted(weight) @ other.dense(slice(None)).T
        if other.array.nnz < self.array.nnz:  # the product walks the left one
            return other.cross(self, weight).T
        return (self._weighted(weight) @ other._by_row.T).toarray()

    def cross_band(self, band: Band, weight: Floats) -> Floats:
        return (self._weighted(weight) @ band.sparse_basis()).toarray() @ band.mixing
