"""The columns of X that can carry a term, and how large those terms may be."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dispreg._data.observations import Observations
from dispreg._data.spelling import near_twins_note
from dispreg._data.table import Table
from dispreg._data.text import FEW_LEVELS, looks_like_identifier
from dispreg._fitting.mistakes import copy_note, totals_note
from dispreg._linalg.matrix import FEW_ROWS
from dispreg._terms.basis import FittedSpline
from dispreg._terms.levels import doubt_about_text
from dispreg._terms.shrunk import LevelCounts, NumberScale, ShrunkLevels
from dispreg._terms.term import band_of, is_categorical
from dispreg._typing import Floats
from dispreg.exceptions import DataWarning
from dispreg.terms import Covariates

# A fit's time grows as the square of its terms, and faster still above FEW_ROWS.
_MOST_COLUMNS, _MOST_COLUMNS_ON_FEW_ROWS = 100, 400
# With more columns than this for each row, shrinking them all predicted worse than a screen.
_COLUMNS_PER_ROW = 3
_ROWS_PER_DOUBTFUL = 10
# The mean's curves share so many knots, within these bounds for each, and its categories so many
# levels. Past _MOST_COLUMNS the curves are straight.
_KNOTS, _KNOTS_EACH = 200, (6, 16)
_LEVELS, _LEAST_LEVELS_EACH = 600, 20
# Plain digits may be codes, and stay categories, if each value has so many rows on average.
_ROWS_PER_CODE = 5
# Among numbers, so many different words, or words in this share of the rows, are taken for gaps.
_STRAY_WORDS, _STRAY_SHARE = 3, 0.05
_ONE_POINT = re.compile(r"\s*[-+]?\d{1,3}\.\d{3}\s*")
_ZERO_PADDED = re.compile(r"0\d+")

Margin = FittedSpline | ShrunkLevels


@dataclass(frozen=True)
class Columns:
    """By position, a summary of each column that varies."""

    summaries: dict[int, NumberScale | LevelCounts]

    def __len__(self) -> int:
        return len(self.summaries)

    @property
    def are_many(self) -> bool:
        return len(self) > _MOST_COLUMNS

    def strongest(self, strengths: dict[int, float], count: int) -> "Columns":
        # Rounding must not decide between twins: the earlier column wins.
        kept = sorted(self.summaries, key=lambda position: -round(strengths[position], 8))[:count]
        return replace(self, summaries={p: self.summaries[p] for p in sorted(kept)})

    def terms(self, knots: int, levels: int) -> list[Margin]:
        return [
            each.term(knots if isinstance(each, NumberScale) else levels)
            for each in self.summaries.values()
        ]

    def full_terms(self) -> list[Margin]:
        """As large as the time allows."""
        n_levels = np.sort(
            [each.mass.size for each in self.summaries.values() if isinstance(each, LevelCounts)]
        )
        # The largest cap under which the categories' levels add up to no more than their share.
        caps = (_LEVELS - np.cumsum(n_levels) + n_levels) // np.arange(n_levels.size, 0, -1)
        knots = 2 if self.are_many else np.clip(_KNOTS // max(len(self), 1), *_KNOTS_EACH)
        return self.terms(int(knots), int(np.max(caps, initial=_LEAST_LEVELS_EACH)))


def _screened(columns: Columns, data: Observations) -> Columns:
    """Those that say most of the ranks of y, one by one, if there are too many to fit.

    Columns kept only for a chance likeness to y would together explain it, so few are kept beyond
    those that noise would seldom match.
    """
    n = data.weights.sum()
    most = _MOST_COLUMNS_ON_FEW_ROWS if data.y.size <= FEW_ROWS else _MOST_COLUMNS
    if len(columns) <= min(most, _COLUMNS_PER_ROW * n):
        return columns
    index = np.unique(data.y, return_inverse=True)[1]
    mass, strengths = np.bincount(index, data.weights), {}
    scores = special.ndtri((np.cumsum(mass) - mass / 2) / n)[index]
    scores -= data.weights @ scores / n
    scores /= np.sqrt(data.weights @ scores**2 / n) or 1
    for term in columns.terms(3, _LEAST_LEVELS_EACH):
        band = band_of(term, data.table)
        totals = band.totals(data.weights * scores)
        explained = totals @ np.linalg.lstsq(band.cross(band, data.weights), totals, rcond=None)[0]
        strengths[term.columns[0]] = float(explained) - band.size
    n_clear = sum(each > 2 * np.log(len(columns)) for each in strengths.values())
    return columns.strongest(strengths, min(max(n_clear, int(n // _ROWS_PER_DOUBTFUL), 1), most))


def _holds_numbers(source: Table, position: int) -> bool:
    """Whether a column of text is beyond doubt one of numbers, with at most some gaps."""
    values, codes = source.factorised(position)
    numerals = source.numerals(position)
    is_number = np.isfinite(numerals.values)
    n_numbers = int(is_number.sum())
    n_rows = int(is_number[codes].sum())
    texts = [str(values[index]).strip() for index in np.flatnonzero(is_number)]
    if not n_numbers or numerals.is_ambiguous.any() or any(map(_ZERO_PADDED.fullmatch, texts)):
        return False
    if numerals.is_odd.any():
        # Beside a few numbers, a word such as "4+" or "2A" is one more category.
        odd_rows = numerals.is_odd[codes]
        are_stray = numerals.is_odd.sum() <= _STRAY_WORDS or odd_rows.mean() <= _STRAY_SHARE
        return bool(n_numbers > FEW_LEVELS and are_stray and odd_rows.sum() < n_rows)
    may_be_codes = all(map(str.isdigit, texts)) and n_rows >= _ROWS_PER_CODE * n_numbers
    return bool(numerals.is_unread.any()) or not may_be_codes


def _adopt_numbers(source: Table, position: int, weights: Floats) -> list[str | None]:
    """Make a column of text numeric, and give what to say of that."""
    source.adopt_numerals(position, weights)
    notes = [source.unread_note(position)]
    numerals = source.numerals(position)
    cells = source.factorised(position)[0]
    has_one_point = np.array([bool(_ONE_POINT.fullmatch(str(cell))) for cell in cells])
    if (is_grouped := has_one_point & (np.abs(numerals.values) >= 1000)).any():
        notes.append(
            f"X has text such as {source.first_cell(position, is_grouped)}, whose point was read "
            "as setting off thousands. In new rows it is a decimal point, unless their other "
            "cells show otherwise: convert the column to numbers."
        )
    if numerals.unit == "%":
        notes.append(
            f"X's {source.describe(position)} holds percentages as text, and '12%' was read as "
            "12. New rows must have the same text, or numbers on that scale."
        )
    return notes


def _category_notes(
    source: Table, position: int, counts: LevelCounts | None, declared: Collection[int]
) -> list[str | None]:
    """What is doubtful in a categorical column, and what was done with it."""
    name = source.describe(position)
    values, codes = source.factorised(position)
    if len(values) == 1:
        return []
    doubt = doubt_about_text(Covariates(source, declared), position)
    if doubt and (is_ambiguous := source.numerals(position).is_ambiguous).any():
        doubt = (
            f"X has numbers as text, such as {source.first_cell(position, is_ambiguous)}, whose "
            "mark may set off decimals or thousands. Convert the column to numbers."
        )
    if counts is None:
        if doubt is None and looks_like_identifier(len(values), codes.size):
            doubt = f"X's {name} has a different level in every row."
        return [doubt and f"{doubt} No value repeats, so it was left out."]
    outcome = "It has been taken as categories."
    if counts.every.omits_singles:
        outcome = (
            f"Its {len(values) - counts.mass.size} values that occur once were left out, and only "
            f"the other {counts.mass.size} got an effect each."
        )
    # A level without an effect of its own is pooled with its twin, as it would be in new rows.
    twins = near_twins_note(name, counts.every.levels)
    return [doubt and f"{doubt} {outcome}", twins]


def read_columns(
    data: Observations, declared: Collection[int], taken: Collection[int]
) -> tuple[Columns, list[Warning]]:
    """The usable columns but those ``taken`` for other roles, and what to say of the others.

    Columns of numbers stored as text become numeric in the table, for all the fits that follow.
    """
    source = data.table
    table = Covariates(source, declared)
    summaries: dict[int, NumberScale | LevelCounts] = {}
    notes: list[str | None] = []
    for position in sorted(set(range(source.n_columns)).difference(taken)):
        is_text = position not in declared and source.kind(position) == "text"
        if is_text and _holds_numbers(source, position):
            notes += _adopt_numbers(source, position, data.weights)
        summary: NumberScale | LevelCounts | None = None
        if is_categorical(source, position, declared):
            summary = LevelCounts.of(table, position, data.weights)
            notes += _category_notes(source, position, summary, declared)
        elif source.kind(position) == "other" and hasattr(source.source, "columns"):
            notes.append(
                f"X's {source.describe(position)} holds neither numbers nor categories, and was "
                "left out. Convert it: a date to its year or weekday, say."
            )
        else:
            summary = NumberScale.of(table, position, data.weights)
        if summary:
            summaries[position] = summary
    numeric = [position for position in summaries if source.kind(position) == "number"]
    notes += [totals_note(source, data.y, numeric), copy_note(source, data.y, numeric)]
    columns = _screened(Columns(summaries), data)
    if len(columns) < len(summaries):
        notes.append(
            f"Of X's {len(summaries)} columns only the {len(columns)} that say most of y, each on "
            "its own, were fitted. The intervals do not allow for that choice."
        )
    return columns, [DataWarning(note) for note in notes if note]
