"""Levels that a fit needs, but that the saved model must not know."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dispreg._data.table import Table
from dispreg._terms.levels import Levels
from dispreg._terms.random import FittedRandomEffect
from dispreg._terms.term import Covariates
from dispreg._typing import Indices, Mask


@dataclass
class TrainingLevels(Levels):
    """``read_codes`` finds each training row's level, since ``levels`` may not match its column."""

    read_codes: Callable[[Table], Indices] = field(kw_only=True)

    def codes(self, table: Covariates) -> Indices:
        return self.read_codes(table._table)


@dataclass(frozen=True)
class _CodesOf:
    factor: Levels

    def __call__(self, table: Table) -> Indices:
        return self.factor.codes(Covariates(table))


def with_hidden_levels(factor: Levels, is_hidden: Mask) -> TrainingLevels:
    """Give some levels a name that no row has. They keep their effects in the fit alone."""
    numbers = np.cumsum(is_hidden).tolist()
    levels = [
        f"(unnamed level {number})" if hidden else level
        for level, hidden, number in zip(factor.levels, is_hidden, numbers, strict=True)
    ]
    return TrainingLevels(
        factor.label, factor.columns, levels, 0, False, -1, read_codes=_CodesOf(factor)
    )


def for_new_rows(term: FittedRandomEffect) -> FittedRandomEffect:
    """Return a random effect as it is saved, with levels that are matched by their names."""
    factor = term.factor
    if not isinstance(factor, TrainingLevels):
        return term
    return replace(term, factor=Levels(factor.label, factor.columns, factor.levels, 0, False, -1))
