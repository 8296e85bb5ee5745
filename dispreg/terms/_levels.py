"""A categorical column's levels, frozen at fit."""

from collections import Counter
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dispreg._data.text import text_fault
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._typing import Floats, Indices
from dispreg.terms._term import Axis, BandedTerm, Covariates

MOST_LEVELS = 2000


def level_name(level: Any) -> str:
    return "missing" if level is None else str(level)


def sorted_levels(table: Covariates, position: int) -> list[Any]:
    """A column's levels in the order that its type declares, or else sorted. None comes last."""
    values = table._table.factorised(position)[0]
    present = set(values) - {None}
    levels = [level for level in table._table.declared_levels(position) if level in present]
    levels = levels or sorted(
        (value for value in values if value is not None),
        key=lambda v: (0, v, "") if isinstance(v, Real) else (1, 0, str(v)),
    )
    return levels + [None] * (len(values) - len(present))


@dataclass
class Levels(BandedTerm):
    """Indicators of the levels from ``first`` on. Where that is 1, level 0 is the reference."""

    label: str
    columns: tuple[int]
    levels: list[Any]
    first: int
    unseen_is_reference: bool
    commonest: int = 0  # stands for a missing value, if the training rows had none

    _may_be_centred = False

    def _names(self, size: int) -> list[str]:
        return [self.name(code) for code in range(self.first, len(self.levels))]

    def name(self, code: int) -> str:
        is_taken = self.levels[code] is None and "missing" in self.levels
        return f"{self.label}[{None if is_taken else level_name(self.levels[code])}]"

    def _axes(self) -> list[Axis]:
        return [self.levels]

    def codes(self, table: Covariates) -> Indices:
        """Each row's level, or -1 for one that the fit never saw."""
        values, rows = table._table.factorised(self.columns[0])
        code = ({None: self.commonest} | {level: k for k, level in enumerate(self.levels)}).get
        codes = np.array([code(value, -1) for value in values])
        if codes.min() < 0 and all(type(level) is float for level in self.levels):
            # The fit saw floats, in which a large integer is rounded.
            codes = np.array([code(float(v) if type(v) is int else v, -1) for v in values])
        return codes[rows]

    def known_codes(self, table: Covariates) -> Indices:
        """Each row's level, under the rule for unseen ones."""
        codes, source = self.codes(table), table._table
        if codes.min() < 0 and not self.unseen_is_reference:
            row = int(codes.argmin())
            raise ValueError(
                f"X has the level {table.values(self.columns[0])[row]!r} in "
                f"{source.describe(self.columns[0])}, at row {source.row_number(row)}, which the "
                f"fit never saw. With unseen_level='reference' it is treated as {self.levels[0]!r}."
            )
        return np.maximum(codes, 0)

    def _band(self, table: Covariates) -> Band:
        codes, coded = self.known_codes(table), np.arange(self.first, len(self.levels))
        mixing = SelectionMatrix(coded, np.ones(coded.size), len(self.levels))
        return Band(codes.astype(np.intc), np.ones((codes.size, 1)), mixing)


def doubt_about_text(table: Covariates, position: int) -> str | None:
    """Why a column of text that was not declared to hold categories seems not to."""
    source = table._table
    if position in table._categorical or source.kind(position) != "text":
        return None
    values, codes = source.factorised(position)
    counts = Counter(dict(zip(values, np.bincount(codes).tolist(), strict=True)))
    del counts[None]
    return text_fault(source.describe(position), counts)


def fit_levels(table: Covariates, position: int, has_reference: bool, weights: Floats) -> Levels:
    """The levels of the training rows."""
    source = table._table
    name, (values, codes) = source.describe(position), source.factorised(position)
    if len(values) > MOST_LEVELS:
        raise ValueError(
            f"X's {name} has {len(values)} levels, and the limit is {MOST_LEVELS}. If it is an "
            "identifier or holds numbers as text, leave it out or convert it. Otherwise pool "
            "its rare levels, or make it a RandomEffect."
        )
    if fault := doubt_about_text(table, position):
        raise ValueError(fault)
    levels = sorted_levels(table, position)
    mass = dict(zip(values, np.bincount(codes, weights), strict=True))
    if levels[-1] is None and len(levels) > 1 and not table._has_gaps(position, weights):
        levels.pop()
    commonest = int(np.argmax([mass[level] for level in levels]))
    return Levels(
        table.label(position),
        (position,),
        levels,
        int(has_reference),
        table._unseen_is_reference,
        commonest,
    )
