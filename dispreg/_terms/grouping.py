"""The levels by which a random effect groups the rows: those of one column, or of several."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.band import SelectionMatrix
from dispreg._terms.levels import Levels, sorted_levels
from dispreg._terms.term import Covariates
from dispreg._typing import Indices


def _cell_numbers(factors: list[Levels], table: Covariates) -> Indices:
    """Number each row's combination of levels. A row with any unseen level gets -1."""
    codes = np.array([factor.codes(table) for factor in factors])
    sizes = [len(factor.levels) for factor in factors]
    numbers = np.ravel_multi_index(tuple(np.maximum(codes, 0)), sizes)
    return np.where((codes < 0).any(axis=0), -1, numbers)


@dataclass
class CombinedLevels:
    """These levels are the combinations of the ``factors``' levels that the training rows had.

    ``cells`` has their numbers in rising order, among all possible combinations.
    """

    label: str
    columns: tuple[int, ...]
    factors: list[Levels]
    cells: Indices

    @cached_property
    def levels(self) -> list[tuple[Any, ...]]:
        codes = np.unravel_index(self.cells, [len(factor.levels) for factor in self.factors])
        by_factor = [
            [factor.levels[code] for code in factor_codes.tolist()]
            for factor, factor_codes in zip(self.factors, codes, strict=True)
        ]
        return list(zip(*by_factor, strict=True))

    @cached_property
    def _mixing(self) -> SelectionMatrix:
        return SelectionMatrix.identity(self.cells.size)

    def codes(self, table: Covariates) -> Indices:
        """Return each row's level, or -1 for a combination that the fit never saw."""
        numbers = _cell_numbers(self.factors, table)
        codes = np.minimum(self.cells.searchsorted(numbers), self.cells.size - 1)
        return np.where(self.cells[codes] == numbers, codes, -1)

    def _extrapolation_note(self, table: Covariates) -> str | None:
        notes = (factor._extrapolation_note(table) for factor in self.factors)
        return next(filter(None, notes), None)


def fit_grouping(table: Covariates, positions: list[int]) -> Levels | CombinedLevels:
    """Return the levels of some grouping columns, whatever their types."""
    factors = [
        Levels(table.label(position), (position,), sorted_levels(table, position), 0, False, -1)
        for position in positions
    ]
    if len(factors) == 1:
        return factors[0]
    label = ":".join(factor.label for factor in factors)
    cells = np.unique(_cell_numbers(factors, table))
    return CombinedLevels(label, tuple(positions), factors, cells)
