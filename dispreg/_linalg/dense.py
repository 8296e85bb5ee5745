"""Dense design columns, stored transposed. Large products are cut up, for the cache and threads."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from dispreg._kernels import products
from dispreg._kernels.reading import gather, summarise
from dispreg._linalg.band import Band
from dispreg._parallel import PIECE_ROWS, SHORT_PIECE_ROWS, map_pieces, pieces, total
from dispreg._typing import Floats, Indices

# Up to so many columns, a matrix for each piece of the rows takes little memory beside them.
NARROW = 256
CACHED_CELLS = 1 << 16
_TASK_CELLS = 1 << 19
_TILE_COLUMNS = 96
_COPIED_CELLS = 1 << 23
TINY = 1e-300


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

        map_pieces(fill, self._row_pieces())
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

        return np.concatenate(map_pieces(on, column_pieces(self.size, self.n_rows)), axis=2)

    def cross(self, other: Any, weight: Floats) -> Floats:
        if type(other) is not DenseColumns:
            return other.cross(self, weight).T
        if other.size == 1 and self.n_rows > SHORT_PIECE_ROWS // 2:  # a tile would pad it to three
            weights = (weight * other.array[other.chosen[0]])[None]
            return self.sums(weights, weights)[0, 0][:, None]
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
            map_pieces(fill, list(combinations_with_replacement(ours, 2)))
        else:
            map_pieces(fill, list(product(ours, column_pieces(other.size, self.n_rows))))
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


@dataclass
class SourceColumns(PiecewiseColumns):
    """``(source[:, positions] - centre) * factor``, worked out as it is read, to copy no X.

    A position of -1 stands for ones.
    """

    source: np.ndarray
    positions: Indices
    centre: Floats
    factor: Floats

    def __post_init__(self) -> None:
        self.size, self.n_rows = self.positions.size, len(self.source)

    def take(self, chosen: Indices | slice) -> "SourceColumns":
        taken = self.positions[chosen], self.centre[chosen], self.factor[chosen]
        return SourceColumns(self.source, *taken)

    def with_intercept(self, wanted: bool) -> "SourceColumns":
        if not wanted:
            return self
        extended = (np.concatenate(([-1], v)) for v in (self.positions, self.centre, self.factor))
        return SourceColumns(self.source, *extended)

    def _read(self, rows: Indices | slice, out: Floats) -> None:
        block, positions = self.source[rows], self.positions
        if block.dtype != float or not block.flags.aligned:
            block = block[:, positions].astype(float)
            positions = np.where(positions < 0, -1, np.arange(self.size, dtype=np.intp))
        gather(block, positions, self.centre, self.factor, out)

    def take_rows(self, rows: Indices | slice) -> DenseColumns:
        count = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else rows.size
        out = products.aligned_empty(self.size, count)
        self._read(rows, out)
        return DenseColumns(out)

    def _row_pieces(self) -> list[slice]:
        return pieces(self.n_rows, SHORT_PIECE_ROWS)

    def _tiles(self) -> list[tuple[slice, slice]]:
        rows = self._row_pieces()
        return list(product(rows, column_pieces(self.size, rows[0].stop)))

    def copied(self) -> DenseColumns:
        if self.n_rows <= PIECE_ROWS and self.size <= NARROW:
            return self.take_rows(slice(None))
        out = products.aligned_empty(self.size, self.n_rows)

        def fill(tile: tuple[slice, slice]) -> None:
            rows, columns = tile
            self.take(columns)._read(rows, out[columns, rows])

        map_pieces(fill, self._tiles())
        return DenseColumns(out)

    def copied_if_small(self) -> "DenseColumns | SourceColumns":
        """A copy is quicker to read. One is made, too, of a few columns among many, and of many."""
        is_large = self.size * self.n_rows > _COPIED_CELLS
        fills_source = self.size > self.source.shape[1] / 4
        return self if is_large and fills_source and self.size <= NARROW else self.copied()

    def measure(self, case_weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's mean, largest size and standard deviation."""
        spans = self._row_pieces()
        mass = np.array([case_weights[span].sum() for span in spans])
        found = np.empty((3, len(spans), self.size))

        def fill(tile: tuple[slice, slice]) -> None:
            rows, columns = tile
            index, piece = rows.start // spans[0].stop, self.take(columns).take_rows(rows)
            found[:, index, columns] = summarise(piece.array, case_weights[rows] / mass[index])

        map_pieces(fill, self._tiles())
        mean, largest = mass @ found[0], np.maximum(found[1].max(axis=0), TINY)
        squares = np.square(found[2] / largest) + np.square((found[0] - mean) / largest)
        return mean, largest, largest * np.sqrt(mass @ squares)
