"""Levels that a fit needs, but whose names the saved model must not hold."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np

from dispreg._data.spelling import spelling_key
from dispreg._data.table import Table
from dispreg._terms.levels import Levels
from dispreg._terms.random import FittedRandomEffect
from dispreg._terms.term import Covariates
from dispreg._typing import Indices, Mask


def _digest(level: Any) -> str:
    """Return 64 bits of a hash that all spellings of a level share. It is part of the format."""
    key = spelling_key(level)
    if isinstance(key, Decimal) and key == key.to_integral_value():
        key = int(key)
    return "#" + hashlib.sha256(str(key).encode(errors="backslashreplace")).hexdigest()[:16]


@dataclass
class HashedLevels(Levels):
    """Some of these levels are hashes, which a new row matches if its value has the same hash."""

    def _codes_in_any_spelling(self, values: list[Any]) -> list[int]:
        codes = super()._codes_in_any_spelling(values)
        return [
            self._code_of.get(_digest(value), -1) if code < 0 else code
            for value, code in zip(values, codes, strict=True)
        ]


@dataclass
class TrainingLevels(Levels):
    """``read_codes`` finds each training row's level, since ``levels`` may not match its column."""

    read_codes: Callable[[Table], Indices] = field(kw_only=True)
    saved_as: type[Levels] = field(default=Levels, kw_only=True)

    def codes(self, table: Covariates) -> Indices:
        return self.read_codes(table._table)


@dataclass(frozen=True)
class _CodesOf:
    factor: Levels

    def __call__(self, table: Table) -> Indices:
        return self.factor.codes(Covariates(table))


def with_hidden_levels(factor: Levels, is_hidden: Mask, may_recur: bool) -> TrainingLevels:
    """Rename some levels: by their hashes if new rows may have them, and else by their numbers."""
    levels = list(factor.levels)
    for number, code in enumerate(np.flatnonzero(is_hidden).tolist(), 1):
        levels[code] = _digest(levels[code]) if may_recur else f"(unnamed level {number})"
    return TrainingLevels(
        factor.label,
        factor.columns,
        levels,
        first=0,
        unseen_is_reference=False,
        commonest=-1,
        read_codes=_CodesOf(factor),
        saved_as=HashedLevels if may_recur else Levels,
    )


def for_new_rows(term: FittedRandomEffect) -> FittedRandomEffect:
    """Return a random effect as it is saved, with levels that are matched by their names."""
    factor = term.factor
    if not isinstance(factor, TrainingLevels):
        return term
    saved = factor.saved_as(factor.label, factor.columns, factor.levels, 0, False, -1)
    return replace(term, factor=saved)
