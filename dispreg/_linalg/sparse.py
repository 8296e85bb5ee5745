"""Sparse design columns are stored transposed."""

from collections.abc import Sequence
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
    # This CSR array has one row for each design column.
    array: Any

    @classmethod
    def scaled(cls, rows: Any, scale: Floats, has_intercept: bool) -> "SparseColumns":
        """Make design columns from the CSR array ``rows``, dividing it by ``scale`` in place."""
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
        subset = self.array[chosen]
        is_small = chosen.size * self.n_rows <= max(CACHED_CELLS, 4 * subset.nnz)
        return DenseColumns(subset.toarray(order="C")) if is_small else SparseColumns(subset)

    def take_rows(self, rows: Indices | slice) -> "SparseColumns":
        return SparseColumns(self._by_row[:, rows].tocsr())

    def dense(self, rows: slice) -> Floats:
        return self._by_row[:, rows].toarray()

    def predict(self, coef: Floats) -> Floats:
        return coef @ self.array

    def sums(self, scores: Floats, weights: Floats) -> Floats:
        pairs = zip(scores, weights, strict=True)
        return np.array([[self.array @ s, self.array @ w, self._squared @ w] for s, w in pairs])

    def _times_weights(self, weight: Floats) -> Any:
        array = self.array
        entries = array.data * weight[array.indices], array.indices, array.indptr
        return sparse.csr_array(entries, array.shape)

    def cross(self, right: Any, weight: Floats) -> Floats:
        if not isinstance(right, SparseColumns):
            return self._times_weights(weight) @ right.dense(slice(None)).T
        # A sparse product loops over its left factor, so the sparser design is put there.
        if right.array.nnz < self.array.nnz:
            return right.cross(self, weight).T
        return (self._times_weights(weight) @ right._by_row.T).toarray()

    def cross_bands(self, bands: Sequence[Band], weight: Floats) -> list[Floats]:
        weighted = self._times_weights(weight)
        return [(weighted @ band.sparse_basis()).toarray() @ band.mixing for band in bands]
