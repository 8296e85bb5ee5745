"""These terms and functions give a missing number a coefficient of its own."""

from dataclasses import dataclass, replace

import numpy as np

from dispreg._data.table import Table
from dispreg._linalg.band import Band, Mixing, SelectionMatrix
from dispreg._terms.term import BandedTerm, Covariates, FittedTerm
from dispreg._typing import Floats, Mask


@dataclass
class NumberWithGaps(BandedTerm):
    """This is the linear term of a numeric column with missing values.

    Its coefficients are the slope, and the effect of a missing value relative to the column's mean.
    """

    label: str
    columns: tuple[int]
    centre: float

    _may_be_centred = False

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return self.columns

    def _names(self, size: int) -> list[str]:
        return [self.label, f"{self.label}[missing]"]

    def _without_centring(self) -> FittedTerm:
        return replace(self, centre=0.0) if self.centre else self

    def _band(self, table: Covariates) -> Band:
        x = table.numbers(self.columns[0]) - self.centre
        return Band.of(np.column_stack([x, table._table.is_missing(self.columns)]))


@dataclass
class MissingIndicator(BandedTerm):
    """This term is the effect of a missing number in a column that has no main effect."""

    label: str
    columns: tuple[int]

    _may_be_centred = False

    def _names(self, size: int) -> list[str]:
        return [self.label]

    def _band(self, table: Covariates) -> Band:
        return Band.of(table._table.is_missing(self.columns)[:, None].astype(float))


def without_repeated_gaps(
    terms: dict[int, FittedTerm | None], table: Table
) -> dict[int, FittedTerm | None]:
    """Give a computed column no effect for missing values if an earlier one has the same rows.

    So x and I(x^2) share one. The terms are in order of index, and None is a linear column.
    """
    if not table.computed_labels:
        return terms
    kept = dict(terms)
    patterns = set()
    for index, term in terms.items():
        if not isinstance(term, NumberWithGaps | MissingIndicator):
            continue
        pattern = table.is_missing(term.columns).tobytes()
        if index >= table.n_inputs and pattern in patterns:
            if isinstance(term, NumberWithGaps):
                kept[index] = None
            else:
                del kept[index]
        patterns.add(pattern)
    return kept


def add_border(matrix: Mixing, corner: float) -> Mixing:
    """Append a row and a column to a matrix, which are zero but for ``corner`` where they meet."""
    if not isinstance(matrix, SelectionMatrix):
        bordered = np.zeros((matrix.shape[0] + 1, matrix.shape[1] + 1))
        bordered[:-1, :-1] = matrix
        bordered[-1, -1] = corner
        return bordered
    rows = np.append(matrix.rows, matrix.n_rows)
    values = np.append(matrix.values, corner)
    return SelectionMatrix(rows, values, matrix.n_rows + 1)


def with_indicator(band: Band, is_missing: Mask) -> Band:
    """Append an indicator of the missing rows to a band, and zero its other columns there."""
    width = band.values.shape[1]
    start = np.where(is_missing, band.mixing.shape[0] + 1 - width, band.start).astype(np.intc)
    values: Floats = np.where(is_missing[:, None], np.arange(width) == width - 1, band.values)
    return Band(start, values, add_border(band.mixing, 1.0))
