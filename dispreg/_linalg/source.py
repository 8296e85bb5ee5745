"""Dense columns that are standardised as they are read from X, so that it need not be copied."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from dispreg._kernels.products import aligned_empty
from dispreg._kernels.reading import gather, summarise
from dispreg._linalg.dense import NARROW, DenseColumns, PiecewiseColumns, column_pieces
from dispreg._parallel import PIECE_ROWS, SHORT_PIECE_ROWS, pieces, spread
from dispreg._typing import Floats, Indices

TINY = 1e-300
_COPIED_CELLS = 1 << 23


@dataclass
class SourceColumns(PiecewiseColumns):
    """``(source[:, positions] - centre) * factor``. A position of -1 stands for ones."""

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
        out = aligned_empty(self.size, count)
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
        out = aligned_empty(self.size, self.n_rows)

        def fill(tile: tuple[slice, slice]) -> None:
            rows, columns = tile
            self.take(columns)._read(rows, out[columns, rows])

        spread(fill, self._tiles())
        return DenseColumns(out)

    def copied_if_small(self) -> "DenseColumns | SourceColumns":
        """A copy is quicker to read. One is made, too, of a few columns among many, and of many."""
        is_large = self.size * self.n_rows > _COPIED_CELLS
        fills_source = self.size > self.source.shape[1] / 4
        return self if is_large and fills_source and self.size <= NARROW else self.copied()

    def measure(self, share: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's mean, largest size and standard deviation."""
        spans = self._row_pieces()
        mass = np.array([share[span].sum() for span in spans])
        found = np.empty((3, len(spans), self.size))

        def fill(tile: tuple[slice, slice]) -> None:
            rows, columns = tile
            index, piece = rows.start // spans[0].stop, self.take(columns).take_rows(rows)
            found[:, index, columns] = summarise(piece.array, share[rows] / mass[index])

        spread(fill, self._tiles())
        mean, reach = mass @ found[0], np.maximum(found[1].max(axis=0), TINY)
        squares = np.square(found[2] / reach) + np.square((found[0] - mean) / reach)
        return mean, reach, reach * np.sqrt(mass @ squares)
