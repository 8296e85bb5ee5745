"""A categorical term keeps the levels that its column had in the training rows."""

import difflib
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import listed
from dispreg._data.gaps import INEXACT
from dispreg._data.spelling import kinds_of, may_differ, spelling_key
from dispreg._data.text import text_fault
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._terms.term import Axis, BandedTerm, Covariates
from dispreg._typing import Floats, Indices, Mask

# A categorical column may have this many levels. Each adds a row and a column to a dense
# information matrix, and a column with more is usually an identifier or suits a random effect.
MOST_LEVELS = 2000


def level_name(level: Any) -> str:
    """Return a level's text, which is "missing" for the level of the missing values.

    A whole number has no decimal point, since gaps or other columns may have made it a float.
    """
    if isinstance(level, tuple):
        return ":".join(map(level_name, level))
    if (
        isinstance(level, float | np.floating)
        and level.is_integer()
        and abs(float(level)) < INEXACT
    ):
        return str(int(level))
    return "missing" if level is None else str(level)


def weights_by_code(codes: Indices, weights: Floats, size: int) -> Floats:
    """Total the rows' weights for each code, leaving out the rows whose code is -1."""
    return np.bincount(codes + 1, weights, size + 1)[1:].astype(float)


def _numbers_before_text(level: Any) -> tuple[int, Any, str]:
    """Return a sort key that puts numbers first, by size, and then the rest by their text."""
    return (0, level, "") if isinstance(level, Real) else (1, 0, str(level))


def sorted_levels(table: Covariates, position: int) -> list[Any]:
    """Return a column's levels in the order that its type declares, or else sorted.

    The level None, for missing values, comes last.
    """
    values = table._table.factorised(position)[0]
    present = set(values) - {None}
    levels = [level for level in table._table.declared_levels(position) if level in present]
    if not levels:
        levels = sorted((value for value in values if value is not None), key=_numbers_before_text)
    if len(values) > len(present):
        levels.append(None)
    return levels


@dataclass
class Levels(BandedTerm):
    """This term has an indicator for each level from ``first`` on.

    If ``first`` is 1, level 0 is the reference.
    """

    label: str
    columns: tuple[int]
    levels: list[Any]
    first: int
    unseen_is_reference: bool
    # A missing value is treated as this level, the most frequent, if it has no level of its own.
    commonest: int = 0

    _may_be_centred = False

    def _names(self, size: int) -> list[str]:
        return [self.name(code) for code in range(self.first, len(self.levels))]

    def name(self, code: int) -> str:
        level = self.levels[code]
        if level is None and "missing" in self.levels:
            # The text "missing" is itself a level, so missing values need another name.
            return f"{self.label}[None]"
        return f"{self.label}[{level_name(level)}]"

    def _axes(self) -> list[Axis]:
        return [self.levels]

    @cached_property
    def _code_of(self) -> dict[Any, int]:
        return {None: self.commonest} | {level: code for code, level in enumerate(self.levels)}

    @cached_property
    def _mixing(self) -> SelectionMatrix:
        """This matrix picks the levels that have a coefficient."""
        coded = np.arange(self.first, len(self.levels))
        return SelectionMatrix(coded, np.ones(coded.size), len(self.levels))

    @cached_property
    def _codes_by_key(self) -> dict[Hashable, list[int]]:
        """Group the levels' codes by spelling key.

        This is built only once a row has a value that matches no level exactly.
        """
        codes: dict[Hashable, list[int]] = {}
        for code, level in enumerate(self.levels):
            codes.setdefault(spelling_key(level), []).append(code)
        return codes

    @cached_property
    def _kinds(self) -> set[str]:
        return kinds_of(self.levels)

    def _similar_levels(self, value: Any) -> list[int]:
        """Return the codes of the levels of which a value may be another spelling."""
        # A float this large has lost its last digits, so it matches any level that rounds to it.
        if type(value) is float and abs(value) >= INEXACT:
            keys = self._codes_by_key.items()
            numeric = [(key, codes) for key, codes in keys if isinstance(key, int | Decimal)]
            return [code for key, codes in numeric if float(key) == value for code in codes]
        return self._codes_by_key.get(spelling_key(value), [])

    def _code_of_other_spelling(self, value: Any) -> int:
        """Return the code of the one level of which a value is another spelling, or else -1."""
        codes = self._similar_levels(value)
        return codes[0] if len(codes) == 1 and not may_differ(value, self.levels[codes[0]]) else -1

    def _exact_codes(self, values: list[Any]) -> list[int]:
        """Return the code of the level that equals each value, or -1 where there is none."""
        code_of = self._code_of
        codes = [code_of.get(value, -1) for value in values]
        if -1 in codes and all(type(level) is float for level in self.levels):
            # The fit read the column as floats, so large integers must be rounded in the same way.
            rounded = [float(value) if type(value) is int else value for value in values]
            codes = [code_of.get(value, -1) for value in rounded]
        return codes

    def _codes_in_any_spelling(self, values: list[Any]) -> list[int]:
        """Return each value's level under any spelling, or -1 where there is none."""
        codes = self._exact_codes(values)
        if -1 not in codes:
            return codes
        return [
            self._code_of_other_spelling(value) if code < 0 and value is not None else code
            for value, code in zip(values, codes, strict=True)
        ]

    def codes(self, table: Covariates) -> Indices:
        """Return each row's level, however it is spelled, or -1 for one that the fit never saw."""
        values, rows = table._table.factorised(self.columns[0])
        return np.array(self._codes_in_any_spelling(values))[rows]

    def _unseen_rows(self, table: Covariates) -> Mask | None:
        values, rows = table._table.factorised(self.columns[0])
        codes = self._codes_in_any_spelling(values)
        return (np.array(codes) < 0)[rows] if -1 in codes else None

    def known_codes(self, table: Covariates) -> Indices:
        """Return each row's level.

        An unseen level is an error, or counts as the reference, as ``unseen_level`` says.
        """
        if self.unseen_is_reference:
            return np.maximum(self.codes(table), 0)
        source = table._table
        values, rows = source.factorised(self.columns[0])
        codes = np.array(self._exact_codes(values))[rows]
        if codes.min() < 0:
            row = int(codes.argmin())
            value = values[rows[row]]
            stand_in = self.levels[max(self._code_of_other_spelling(value), 0)]
            raise ValueError(
                f"X has the level {value!r} in {source.describe(self.columns[0])}, at row "
                f"{source.row_number(row)}, which the fit never saw. With "
                f"unseen_level='reference' it is treated as {stand_in!r}."
            )
        return codes

    def _extrapolation_note(self, table: Covariates) -> str | None:
        """Warn of unseen levels that may be known levels in another spelling or type.

        Levels that are plainly new get no warning.
        """
        source = table._table
        position = self.columns[0]
        values = source.factorised(position)[0]
        codes = self._codes_in_any_spelling(values)
        unseen = [k for k, code in enumerate(codes) if code < 0 and values[k] is not None]
        if not unseen:
            return None
        if doubtful := [index for index in unseen if self._similar_levels(values[index])]:
            cell = source.first_cell(position, np.isin(np.arange(len(values)), doubtful))
            similar = [
                repr(self.levels[code]) for code in self._similar_levels(values[doubtful[0]])
            ]
            return (
                f"X has levels such as {cell}, which may or may not be the fit's "
                f"{' or '.join(similar[:3])}. They count as unseen: spell them as in the fit."
            )
        is_all_unseen = len(unseen) == sum(value is not None for value in values)
        if is_all_unseen and self._kinds and self._kinds.isdisjoint(kinds_of(values)):
            return (
                f"The fit knows levels such as {self.levels[0]!r} in {source.describe(position)}, "
                f"but is given {values[unseen[0]]!r}. Every row counts as an unseen level: give "
                "the column the type that it had in the fit."
            )
        return None

    def _band(self, table: Covariates) -> Band:
        codes = self.known_codes(table)
        return Band(codes.astype(np.intc), np.ones((codes.size, 1)), self._mixing)


def factors_in(term: object) -> list[Levels]:
    """Return the categories that a fitted term is built from, however deeply they are nested."""
    if isinstance(term, Levels):
        return [term]
    components = [*getattr(term, "factors", ()), *getattr(term, "margins", ())]
    if hasattr(term, "factor"):
        components.append(term.factor)
    return [factor for component in components for factor in factors_in(component)]


def doubt_about_text(table: Covariates, position: int, allows_many: bool = False) -> str | None:
    """Explain why a text column seems not to hold categories, or return None if it does.

    A column that the user declared categorical is never doubted.
    """
    source = table._table
    if position in table._categorical or source.kind(position) != "text":
        return None
    values, codes = source.factorised(position)
    counts = Counter(dict(zip(values, np.bincount(codes).tolist(), strict=True)))
    del counts[None]

    def locate(value: Any) -> int:
        return source.row_number(int(np.argmax(codes == values.index(value))))

    return text_fault(source.describe(position), counts, locate, allows_many)


def with_reference_first(levels: list[Any], table: Covariates, position: int) -> list[Any]:
    """Move any level that the user named as a column's reference to the front."""
    if position not in table._references:
        return levels
    reference = table._references[position]
    name = table._table.describe(position)
    matches = [level for level in levels if level == reference]
    # As in R, a level that is a number or a flag may be named by its text.
    matches = matches or [level for level in levels if reference in (level_name(level), str(level))]
    if not matches:
        nearest = difflib.get_close_matches(str(reference), list(map(level_name, levels)), n=1)
        hint = f"Its levels are {listed(list(map(repr, levels)))}."
        if nearest:
            hint = f"Did you mean {nearest[0]!r}?"
        raise ValueError(f"The reference level {reference!r} is in no row of X's {name}. {hint}")
    return [matches[0], *(level for level in levels if level is not matches[0])]


def fit_levels(table: Covariates, position: int, has_reference: bool, weights: Floats) -> Levels:
    """Make a categorical term from the levels of the training rows."""
    source = table._table
    name = source.describe(position)
    values, codes = source.factorised(position)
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
    # Missing values that are too few for a coefficient get no level of their own.
    if levels[-1] is None and len(levels) > 1 and not table._has_gaps(position, weights):
        levels.pop()
    levels = with_reference_first(levels, table, position)
    commonest = int(np.argmax([mass[level] for level in levels]))
    return Levels(
        table.label(position),
        (position,),
        levels,
        int(has_reference),
        table._unseen_is_reference,
        commonest,
    )
