"""A categorical column's levels, frozen at fit."""

from collections import Counter
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dispreg._data.text import check_text
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._typing import Floats, Indices
from dispreg.terms._term import BandedTerm, Covariates

MOST_LEVELS = 2000


@dataclass
class Levels(BandedTerm):
    """Indicators of the levels from ``first`` on. Where that is 1, level 0 is the reference."""

    label: str
    columns: tuple[int]
    levels: list[Any]
    first: int
    unseen_is_reference: bool

    def _names(self, size: int) -> list[str]:
        return [f"{self.label}[{level}]" for level in self.levels[self.first :]]

    def codes(self, table: Covariates) -> Indices:
        """Each row's level, or -1 for one that the fit never saw."""
        values, rows = table._table.factorised(self.columns[0])
        code = {level: index for index, level in enumerate(self.levels)}.get
        codes = np.array([code(value, -1) for value in values])
        if codes.min() < 0 and all(type(level) is float for level in self.levels):
            # The fit saw floats, in which a large integer is rounded.
            codes = np.array([code(float(v) if type(v) is int else v, -1) for v in values])
        return codes[rows]

    def _band(self, table: Covariates) -> Band:
        codes, source = self.codes(table), table._table
        if codes.min() < 0 and not self.unseen_is_reference:
            row = int(codes.argmin())
            raise ValueError(
                f"X has the level {table.values(self.columns[0])[row]!r} in "
                f"{source.describe(self.columns[0])}, at row {source.row_number(row)}, which the "
                f"fit never saw. With unseen_level='reference' it is treated as {self.levels[0]!r}."
            )
        coded = np.arange(self.first, len(self.levels))
        mixing = SelectionMatrix(coded, np.ones(coded.size), len(self.levels))
        return Band(np.maximum(codes, 0).astype(np.intc), np.ones((codes.size, 1)), mixing)

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[SelectionMatrix, Floats]:
        scale = np.sqrt(band.totals(case_weights))
        return SelectionMatrix(np.arange(band.size), 1 / scale, band.size), np.empty((0, band.size))


def fit_levels(table: Covariates, position: int, has_reference: bool) -> Levels:
    """The levels of the training rows."""
    source = table._table
    name, (values, codes) = source.describe(position), source.factorised(position)
    if len(values) > MOST_LEVELS:
        raise ValueError(
            f"X's {name} has {len(values)} levels, and the limit is {MOST_LEVELS}. If it is an "
            "identifier or holds numbers as text, leave it out or convert it. Otherwise pool "
            "its rare levels, or pass it one-hot encoded in a sparse matrix."
        )
    counts = Counter(dict(zip(values, np.bincount(codes).tolist(), strict=True)))
    if position not in table._categorical and source.kind(position) == "text":
        check_text(name, counts)
    levels = [level for level in source.declared_levels(position) if level in counts]
    levels = levels or sorted(
        values, key=lambda v: (0, v, "") if isinstance(v, Real) else (1, 0, str(v))
    )
    label = table.label(position)
    return Levels(label, (position,), levels, int(has_reference), table._unseen_is_reference)
