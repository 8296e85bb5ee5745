"""A random effect gives each level of a column a normally distributed effect."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from dispreg._data.spelling import near_twins_note
from dispreg._linalg.band import Band
from dispreg._terms.levels import Levels, sorted_levels
from dispreg._terms.term import BandedTerm, Covariates, FittedTerm, Term
from dispreg._typing import Floats


@dataclass
class FittedRandomEffect(BandedTerm):
    """This term has an indicator for each level, multiplied by the slope's column if any.

    ``key`` is the term's name in the fitted attributes.
    """

    label: str
    columns: tuple[int, ...]
    factor: Levels
    key: str | int

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return self.columns[1:]

    def multipliers(self, table: Covariates) -> Floats:
        return table._table.numbers(self._numeric_columns).prod(axis=0)

    def _extrapolation_note(self, table: Covariates) -> str | None:
        return self.factor._extrapolation_note(table)

    def _band(self, table: Covariates) -> Band:
        codes = self.factor.codes(table)
        values = self.multipliers(table) * (codes >= 0)
        return Band(np.maximum(codes, 0).astype(np.intc), values[:, None], self.factor._mixing)


@dataclass(frozen=True)
class RandomEffect(Term):
    """An effect for each level of a column, drawn from a normal whose variance is estimated.

    It goes in ``mean_features`` or ``dispersion_features``. Levels with few rows are shrunk towards
    zero. For a level that the fit never saw, predictions are averaged over the unknown effect.

    Parameters
    ----------
    column : str or int
        The column of X with the levels. It may have any type, and any number of them.
    slope : str or int, default=None
        A numeric column that the effects multiply. They are independent of any random intercepts,
        so centre that column where its zero is arbitrary.
    """

    column: str | int
    _: KW_ONLY
    slope: str | int | None = None

    @property
    def _grouping_column(self) -> str | int | None:
        return self.column

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        position = table.position(self.column)
        name = table.label(position)
        factor = Levels(name, (position,), sorted_levels(table, position), 0, False, commonest=-1)
        term = FittedRandomEffect(f"re({name})", (position,), factor, self.column)
        if self.slope is not None:
            slope = table.position(self.slope)
            term.label += f":{table.label(slope)}"
            term.columns = (position, slope)
            term.key = f"{self.column}:{self.slope}"
            if table._is_categorical(slope) or slope == position:
                raise ValueError(
                    f"The slope of the term {term.label} must be another, numeric column."
                )
            if not term.multipliers(table).any():
                raise ValueError(f"The slope of the term {term.label} is zero in every row.")
        if len(factor.levels) < 2:
            raise ValueError(f"The term {term.label} needs at least 2 levels, but it has 1.")
        term._note = near_twins_note(table._table.describe(position), factor.levels)
        return term
