"""Dense design columns, stored transposed. Large products are cut up, for the cache and threads."""

from abc import ABC, abstractmethod
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from dispreg._kernels import products
from dispreg._linalg.band import Band
from dispreg._parallel import PIECE_ROWS, pieces, spread, total
from dispreg._typing import Floats, Indices

# Up to so many columns, a matrix for each piece of the rows takes little memory beside them.
NARROW = 256
CACHED_CELLS = 1 << 16
_TASK_CELLS = 1 << 19
_TILE_COLUMNS = 96


def column_pieces(n_columns: int, n_rows: int) -> list[slice]:
    return pieces(n_columns, max(_TASK_CELLS // n_rows, _TILE_COLUMNS))


def cached_pieces(n_rows: int, n_columns: int) -> list[slice]:
    """Pieces of the rows whose NumPy temporaries stay in the cache."""
    return pieces(n_rows, max(CACHED_CELLS // max(n_columns, 1), 256))


class PiecewiseColumns(ABC):
    """Products put together from those on pieces of the rows."""

    size: int
    n_rows: int

    @abstractmethod
    def take_rows(self, rows: Indices | slice) -> "DenseColumns": ...

    def _row_pieces(self) -> list[slice]:
        return pieces(self.n_rows)

    def dense(self, rows: slice) -> Floats:
        piece = self.take_rows(rows)
        return piece.array[piece.chosen]

    def predict(self, coef: Floats) -> Floats:
        result = np.empty(self.n_rows)

        def fill(rows: slice) -> None:
            result[rows] = self.take_rows(rows).predict(coef)

        spread(fill, self._row_pieces())
        return result

    def sums(self, scores: Floats, weights: Floats) -> Floats:
        def on(rows: slice) -> Floats:
            return self.take_rows(rows).sums(scores[:, rows], weights[:, rows])

        return total(on, self._row_pieces())

    def cross(self, other: Any, weight: Floats) -> Floats:
        def on(rows: slice) -> Floats:
            piece = self.take_rows(rows)
            return piece.cross(piece if other is self else other.take_rows(rows), weight[rows])

        return total(on, self._row_pieces())

    def cross_band(self, band: Band, weight: Floats) -> Floats:
        def on(rows: slice) -> Floats:
            piece = self.take_rows(rows)
            return band.take_rows(rows).basis_after(piece.array, piece.chosen, weight[rows])

        return total(on, self._row_pieces()) @ band.mixing


class DenseColumns(PiecewiseColumns):
    """The ``chosen`` rows of an array, so that taking columns copies nothing."""

    def __init__(self, array: Floats, chosen: Indices | None = None) -> None:
        self.array = array
        self.chosen = np.arange(len(array), dtype=np.intp) if chosen is None else chosen
        self.size, self.n_rows = self.chosen.size, array.shape[1]

    def take(self, chosen: Indices | slice) -> "DenseColumns":
        return DenseColumns(self.array, self.chosen[chosen])

    def take_rows(self, rows: Indices | slice) -> "DenseColumns":
        if isinstance(rows, slice):
            return DenseColumns(self.array[:, rows], self.chosen)
        out = products.aligned_empty(self.size, rows.size)
        for column, taken in zip(self.chosen, out, strict=True):
            taken[:] = self.array[column].take(rows)
        return DenseColumns(out)

    def predict(self, coef: Floats) -> Floats:
        if self.n_rows > PIECE_ROWS:
            return super().predict(coef)
        return products.times(self.array, self.chosen, coef)

    def sums(self, scores: Floats, weights: Floats) -> Floats:
        if self.n_rows > PIECE_ROWS:
            return super().sums(scores, weights)
        if self.size <= NARROW:
            return products.sums(self.array, self.chosen, scores, weights)

        def on(some: slice) -> Floats:
            return products.sums(self.array, self.chosen[some], scores, weights)

        return np.concatenate(spread(on, column_pieces(self.size, self.n_rows)), axis=2)

    def cross(self, other: Any, weight: Floats) -> Floats:
        if type(other) is not DenseColumns:
            return other.cross(self, weight).T
        if self.n_rows <= PIECE_ROWS and max(self.size, other.size) <= _TILE_COLUMNS:
            return self._tile(other, weight)
        if other.size < self.size:
            return other.cross(self, weight).T
        if self.n_rows > PIECE_ROWS and self.size <= NARROW:
            return super().cross(other, weight)
        return self._tiled(other, weight)

    def _tiled(self, other: "DenseColumns", weight: Floats) -> Floats:
        result, ours = np.empty((self.size, other.size)), pieces(self.size, _TILE_COLUMNS)

        def fill(tile: tuple[slice, slice]) -> None:
            (a, b), left = tile, self.take(tile[0])
            result[a, b] = left._tile(left if other is self and a == b else other.take(b), weight)
            if other is self:
                result[b, a] = result[a, b].T

        if other is self:
            spread(fill, list(combinations_with_replacement(ours, 2)))
        else:
            spread(fill, list(product(ours, column_pieces(other.size, self.n_rows))))
        return result

    def _tile(self, other: "DenseColumns", weight: Floats) -> Floats:
        if products.HAS_VECTORS:
            return products.cross(
                self.array, self.chosen, other.array, other.chosen, weight, other is self
            )
        result = np.zeros((self.size, other.size))
        for rows in cached_pieces(self.n_rows, other.size):
            result += (self.dense(rows) * weight[rows]) @ other.dense(rows).T
        return result
