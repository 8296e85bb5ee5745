"""A categorical column's levels, frozen at fit."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from dispreg._caching import cached_property
from dispreg._data.gaps import INEXACT
from dispreg._data.spelling import kinds_of, may_differ, spelling_key
from dispreg._data.text import text_fault
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._terms.term import Axis, BandedTerm, Covariates
from dispreg._typing import Floats, Indices

MOST_LEVELS = 2000
_ESCAPES = str.maketrans({"\n": r"\n", "\r": r"\r", "\t": r"\t"})


def level_name(level: Any) -> str:
    """On one line, so that a coefficient keeps its row in a printed table."""
    return "missing" if level is None else str(level).translate(_ESCAPES)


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

    @cached_property
    def _codes_by_key(self) -> dict[Hashable, list[int]]:
        """It is built only once a row has a level that is not known as it stands."""
        codes: dict[Hashable, list[int]] = {}
        for code, level in enumerate(self.levels):
            codes.setdefault(spelling_key(level), []).append(code)
        return codes

    @cached_property
    def _kinds(self) -> set[str]:
        return kinds_of(self.levels)

    def _resembling(self, value: Any) -> list[int]:
        """The levels of which a value may be another spelling."""
        if type(value) is float and abs(value) >= INEXACT:  # it has lost its last digits
            keys = self._codes_by_key.items()
            numeric = [(key, codes) for key, codes in keys if isinstance(key, int | Decimal)]
            return [code for key, codes in numeric if float(key) == value for code in codes]
        return self._codes_by_key.get(spelling_key(value), [])

    def _respelled(self, value: Any) -> int:
        """The one level of which a value is another spelling, or -1."""
        codes = self._resembling(value)
        return codes[0] if len(codes) == 1 and not may_differ(value, self.levels[codes[0]]) else -1

    def _exact_codes(self, values: list[Any]) -> Indices:
        code = ({None: self.commonest} | {level: k for k, level in enumerate(self.levels)}).get
        codes = np.array([code(value, -1) for value in values])
        if codes.min() < 0 and all(type(level) is float for level in self.levels):
            # The fit saw floats, in which a large integer is rounded.
            codes = np.array([code(float(v) if type(v) is int else v, -1) for v in values])
        return codes

    def _matched_codes(self, values: list[Any]) -> Indices:
        codes = self._exact_codes(values)
        for index in np.flatnonzero(codes < 0):
            if values[index] is not None:
                codes[index] = self._respelled(values[index])
        return codes

    def codes(self, table: Covariates) -> Indices:
        """Each row's level, however it is spelled, or -1 for one that the fit never saw."""
        values, rows = table._table.factorised(self.columns[0])
        return self._matched_codes(values)[rows]

    def known_codes(self, table: Covariates) -> Indices:
        """Each row's level, under the rule for unseen ones."""
        if self.unseen_is_reference:
            return np.maximum(self.codes(table), 0)
        source = table._table
        values, rows = source.factorised(self.columns[0])
        codes = self._exact_codes(values)[rows]
        if codes.min() < 0:
            row = int(codes.argmin())
            value = values[rows[row]]
            stand_in = self.levels[max(self._respelled(value), 0)]
            raise ValueError(
                f"X has the level {value!r} in {source.describe(self.columns[0])}, at row "
                f"{source.row_number(row)}, which the fit never saw. With "
                f"unseen_level='reference' it is treated as {stand_in!r}."
            )
        return codes

    def _far_note(self, table: Covariates) -> str | None:
        """Of unseen levels that may not be new. Those that are plainly new get no note."""
        source = table._table
        position = self.columns[0]
        values = source.factorised(position)[0]
        codes = self._matched_codes(values)
        unseen = [index for index in np.flatnonzero(codes < 0) if values[index] is not None]
        if doubtful := [index for index in unseen if self._resembling(values[index])]:
            cell = source.first_cell(position, np.isin(np.arange(len(values)), doubtful))
            similar = [repr(self.levels[code]) for code in self._resembling(values[doubtful[0]])]
            return (
                f"X has levels such as {cell}, which may or may not be the fit's "
                f"{' or '.join(similar[:3])}. They count as unseen: spell them as in the fit."
            )
        is_all_unseen = unseen and len(unseen) == sum(value is not None for value in values)
        if is_all_unseen and self._kinds and self._kinds.isdisjoint(kinds_of(values)):
            return (
                f"The fit knows levels such as {self.levels[0]!r} in {source.describe(position)}, "
                f"but is given {values[unseen[0]]!r}. Every row counts as an unseen level: give "
                "the column the type that it had in the fit."
            )
        return None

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

    def locate(value: Any) -> int:
        return source.row_number(int(np.argmax(codes == values.index(value))))

    return text_fault(source.describe(position), counts, locate)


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
