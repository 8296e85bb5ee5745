"""The effect that a missing number has inside its term."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from dispreg._linalg.band import Band, Mixing, SelectionMatrix
from dispreg._terms.term import BandedTerm, Covariates, FittedTerm
from dispreg._typing import Floats, Mask


@dataclass
class NumberWithGaps(BandedTerm):
    """A linear term: the slope, and a missing number's effect beyond that of the column's mean."""

    label: str
    columns: tuple[int]
    centre: float

    _may_be_centred = False

    @property
    def _numeric(self) -> tuple[int, ...]:
        return self.columns

    def _names(self, size: int) -> list[str]:
        return [self.label, f"{self.label}[missing]"]

    def _uncentred(self) -> FittedTerm:
        return replace(self, centre=0.0) if self.centre else self

    def _band(self, table: Covariates) -> Band:
        x = table.numbers(self.columns[0]) - self.centre
        return Band.of(np.column_stack([x, table._table.is_missing(self.columns)]))


@dataclass
class MissingIndicator(BandedTerm):
    """The effect of a missing number in a column that the part has only in terms with others."""

    label: str
    columns: tuple[int]

    _may_be_centred = False

    def _names(self, size: int) -> list[str]:
        return [self.label]

    def _band(self, table: Covariates) -> Band:
        return Band.of(table._table.is_missing(self.columns)[:, None].astype(float))


def bordered(matrix: Mixing, corner: float) -> Mixing:
    """With one more row and column, which meet in this value."""
    if not isinstance(matrix, SelectionMatrix):
        return block_diag(matrix, corner)
    rows, values = np.append(matrix.rows, matrix.n_rows), np.append(matrix.values, corner)
    return SelectionMatrix(rows, values, matrix.n_rows + 1)


def with_indicator(band: Band, is_missing: Mask) -> Band:
    """The band with one more column, which alone serves the rows that miss a number."""
    width = band.values.shape[1]
    start = np.where(is_missing, band.mixing.shape[0] + 1 - width, band.start).astype(np.intc)
    values: Floats = np.where(is_missing[:, None], np.arange(width) == width - 1, band.values)
    return Band(start, values, bordered(band.mixing, 1.0))
