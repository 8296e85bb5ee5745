"""Dense design columns are stored transposed, and multiplied in pieces for cache and threads."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from dispreg._kernels import products
from dispreg._kernels.reading import gather, summarise
from dispreg._linalg.band import Band
from dispreg._parallel import PIECE_ROWS, SHORT_PIECE_ROWS, map_pieces, pieces, total
from dispreg._typing import Floats, Indices

# A design with up to this many columns is processed in pieces of rows. Each piece gives its own
# Gram matrix, which at this width takes little memory beside the piece itself.
NARROW = 256
# An array of this many floats (512 kB) is small enough to stay in the CPU cache.
CACHED_CELLS = 1 << 16
# A thread's task covers about this many entries, so that its work outweighs its start-up cost.
_TASK_CELLS = 1 << 19
# A wide Gram matrix is computed in square tiles of this many columns, so that the kernel's weighted
# copy of a tile's columns stays in the CPU cache.
_TILE_COLUMNS = 96
# Columns of X with up to this many entries (64 MB) are always copied, which costs little memory.
_COPIED_CELLS = 1 << 23
# This floor prevents division by zero. It is near the smallest float, so it affects no real scale.
TINY = 1e-300


def column_pieces(n_columns: int, n_rows: int) -> list[slice]:
    """Cut the columns into slices, each of which is one task for a thread."""
    return pieces(n_columns, max(_TASK_CELLS // n_rows, _TILE_COLUMNS))


def cached_pieces(n_rows: int, n_columns: int) -> list[slice]:
    """Cut the rows into slices whose NumPy temporaries stay in the CPU cache."""
    return pieces(n_rows, max(CACHED_CELLS // max(n_columns, 1), 256))


class PiecewiseColumns(ABC):
    """This base class computes products by combining those on pieces of the rows."""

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
        def on_piece(rows: slice) -> Floats:
            return self.take_rows(rows).sums(scores[:, rows], weights[:, rows])

        return total(on_piece, self._row_pieces())

    def cross(self, right: Any, weight: Floats) -> Floats:
        def on_piece(rows: slice) -> Floats:
            piece = self.take_rows(rows)
            return piece.cross(piece if right is self else right.take_rows(rows), weight[rows])

        return total(on_piece, self._row_pieces())

    def cross_bands(self, bands: Sequence[Band], weight: Floats) -> list[Floats]:
        """Return the weighted cross product with each band, reading the columns only once."""
        if not bands:
            return []

        def on_piece(rows: slice) -> list[Floats]:
            piece = self.take_rows(rows)
            arguments = piece.array, piece.chosen, weight[rows]
            return [band.take_rows(rows).basis_after(*arguments) for band in bands]

        blocks = total(on_piece, self._row_pieces())
        return [block @ band.mixing for block, band in zip(blocks, bands, strict=True)]


class DenseColumns(PiecewiseColumns):
    """These design columns are the ``chosen`` rows of an array, so taking some copies nothing."""

    def __init__(self, array: Floats, chosen: Indices | None = None) -> None:
        self.array = array
        self.chosen = np.arange(len(array), dtype=np.intp) if chosen is None else chosen
        self.size = self.chosen.size
        self.n_rows = array.shape[1]

    def take(self, chosen: Indices | slice) -> "DenseColumns":
        return DenseColumns(self.array, self.chosen[chosen])

    def take_rows(self, rows: Indices | slice) -> "DenseColumns":
        if isinstance(rows, slice):
            return DenseColumns(self.array[:, rows], self.chosen)
        out = products.aligned_empty(self.size, rows.size)
        for column, target in zip(self.chosen, out, strict=True):
            target[:] = self.array[column].take(rows)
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

        def on_piece(columns: slice) -> Floats:
            return products.sums(self.array, self.chosen[columns], scores, weights)

        return np.concatenate(map_pieces(on_piece, column_pieces(self.size, self.n_rows)), axis=2)

    def cross(self, right: Any, weight: Floats) -> Floats:
        if type(right) is not DenseColumns:
            return right.cross(self, weight).T
        # A long single column goes through the kernel for sums, because the kernel for cross
        # products would pad it to three columns.
        if right.size == 1 and self.n_rows > SHORT_PIECE_ROWS // 2:
            weights = (weight * right.array[right.chosen[0]])[None]
            return self.sums(weights, weights)[0, 0][:, None]
        if self.n_rows <= PIECE_ROWS and max(self.size, right.size) <= _TILE_COLUMNS:
            return self._cross_one_tile(right, weight)
        if right.size < self.size:
            return right.cross(self, weight).T
        if self.n_rows > PIECE_ROWS and self.size <= NARROW:
            return super().cross(right, weight)
        return self._cross_in_tiles(right, weight)

    def _cross_in_tiles(self, right: "DenseColumns", weight: Floats) -> Floats:
        """Compute the weighted cross product in tiles of columns, which threads can share."""
        result = np.empty((self.size, right.size))
        left_pieces = pieces(self.size, _TILE_COLUMNS)

        def fill(tile: tuple[slice, slice]) -> None:
            a, b = tile
            left = self.take(a)
            right_tile = left if right is self and a == b else right.take(b)
            result[a, b] = left._cross_one_tile(right_tile, weight)
            if right is self:
                result[b, a] = result[a, b].T

        if right is self:
            map_pieces(fill, list(combinations_with_replacement(left_pieces, 2)))
        else:
            map_pieces(fill, list(product(left_pieces, column_pieces(right.size, self.n_rows))))
        return result

    def _cross_one_tile(self, right: "DenseColumns", weight: Floats) -> Floats:
        if products.HAS_VECTORS:
            return products.cross(
                self.array, self.chosen, right.array, right.chosen, weight, right is self
            )
        result = np.zeros((self.size, right.size))
        for rows in cached_pieces(self.n_rows, right.size):
            result += (self.dense(rows) * weight[rows]) @ right.dense(rows).T
        return result


@dataclass
class SourceColumns(PiecewiseColumns):
    """These columns are ``(source[:, positions] - centre) * factor``, computed as they are read.

    X is therefore not copied. A position of -1 stands for a column of ones.
    """

    source: np.ndarray
    positions: Indices
    centre: Floats
    factor: Floats

    def __post_init__(self) -> None:
        self.size = self.positions.size
        self.n_rows = len(self.source)

    def take(self, chosen: Indices | slice) -> "SourceColumns":
        return SourceColumns(
            self.source, self.positions[chosen], self.centre[chosen], self.factor[chosen]
        )

    def with_intercept(self, wanted: bool) -> "SourceColumns":
        if not wanted:
            return self
        # The position -1 marks the intercept. Its centre and factor are never read.
        extended = (np.concatenate(([-1], v)) for v in (self.positions, self.centre, self.factor))
        return SourceColumns(self.source, *extended)

    def _read(self, rows: Indices | slice, out: Floats) -> None:
        block = self.source[rows]
        positions = self.positions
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
        """Return a copy of the columns, which is quicker to read, unless it would be large.

        Large columns are copied too if they are at most a quarter of X's, or too many to process in
        pieces of rows.
        """
        is_large = self.size * self.n_rows > _COPIED_CELLS
        fills_source = self.size > self.source.shape[1] / 4
        return self if is_large and fills_source and self.size <= NARROW else self.copied()

    def measure(self, case_weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each column's weighted mean, largest absolute value and standard deviation."""
        spans = self._row_pieces()
        mass = np.array([case_weights[span].sum() for span in spans])
        summaries = np.empty((3, len(spans), self.size))

        def fill(tile: tuple[slice, slice]) -> None:
            rows, columns = tile
            index = rows.start // spans[0].stop
            piece = self.take(columns).take_rows(rows)
            summaries[:, index, columns] = summarise(piece.array, case_weights[rows] / mass[index])

        map_pieces(fill, self._tiles())
        piece_means, piece_largest, piece_deviations = summaries
        mean = mass @ piece_means
        largest = np.maximum(piece_largest.max(axis=0), TINY)
        # The variance is that within pieces plus that between them, scaled to avoid overflow.
        squares = np.square(piece_deviations / largest) + np.square((piece_means - mean) / largest)
        return mean, largest, largest * np.sqrt(mass @ squares)
