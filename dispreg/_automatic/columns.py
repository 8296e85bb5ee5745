"""The columns of X that can carry a term, and how large those terms may be."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dispreg._automatic.dates import date_sources, summarise_date_part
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

# At most this many columns of X are fitted, because a fit's time grows as the square of its terms.
_MOST_COLUMNS = 100
# A table of at most FEW_ROWS rows may keep this many columns, since its cross-products are cheap.
_MOST_COLUMNS_ON_FEW_ROWS = 400
# The columns are screened if there are more than this many for each row. Shrinking them all then
# predicted worse than screening them.
_MOST_COLUMNS_PER_ROW = 3
# Screening keeps one column for this many rows even if its association with y may be chance. That
# is the usual rule of thumb for the predictors that a regression can support.
_ROWS_PER_SCREENED_COLUMN = 10
# Screening gives a curve this many knots, the fewest that can detect a U-shaped effect.
_SCREENING_KNOTS = 3
# The mean's curves share about this many knots, which bounds the time of a fit.
_TOTAL_KNOTS = 200
# A curve of the mean gets at least this many knots, so that it can bend more than once.
_LEAST_KNOTS_PER_CURVE = 6
# A curve of the mean starts with at most this many knots. It gets more later if it uses them.
_MOST_KNOTS_PER_CURVE = 16
# The mean's categorical columns share about this many levels, which bounds the time of a fit.
_TOTAL_LEVELS = 600
# A category with more levels than this is a random effect of the mean, whose cost is linear in its
# levels. That of an ordinary term is cubic.
_MOST_ORDINARY_LEVELS = 100
# A categorical column may always keep this many levels, so that short lists such as the months
# stay whole.
_LEAST_LEVELS_PER_COLUMN = 20
# A curve of the dispersion or a shape parameter has at most this many knots, since the data say
# less about those parameters than about the mean.
_DISPERSION_KNOTS = 4
# In the dispersion or a shape parameter, at most this many of a column's commonest levels get an
# effect, since rarer levels have too few rows to show a spread.
_DISPERSION_LEVELS = 30
# Text of plain digits stays categorical if its values average this many rows each, because codes
# such as postcodes repeat and measurements seldom do.
_ROWS_PER_CODE = 5
# In a column of numbers stored as text, up to this many different words are read as missing values,
# since a table seldom has more ways to mark a gap.
_MOST_STRAY_WORDS = 3
# In a column of numbers stored as text, any words are read as missing values if they fill at most
# this share of the rows, since so little is lost with them.
_LARGEST_STRAY_SHARE = 0.05
# In text such as "1.250" the point may mark either decimals or thousands.
_AMBIGUOUS_POINT = re.compile(r"\s*[-+]?\d{1,3}\.\d{3}\s*")
# Digits with a leading zero, such as "007", are a code and not a quantity.
_ZERO_PADDED = re.compile(r"0\d+")

# A margin is a term in one column of X. It serves as a main effect or as a factor of a product.
Margin = FittedSpline | ShrunkLevels


def _is_large(counts: LevelCounts) -> bool:
    return counts.mass.size > _MOST_ORDINARY_LEVELS


def equal_share(sizes: Sequence[int], total: int) -> int:
    """The largest cap on each of some sizes that keeps their sum within a total."""
    rising = np.sort(sizes)
    # If the k smallest stay whole, the rest share the remainder equally.
    remainders = total - np.cumsum(rising) + rising
    return int(np.max(remainders // np.arange(rising.size, 0, -1), initial=1))


@dataclass(frozen=True)
class UsableColumns:
    """A summary of each column of X that varies, by the column's position."""

    summaries: dict[int, NumberScale | LevelCounts]
    most_knots: int = _MOST_KNOTS_PER_CURVE

    def __len__(self) -> int:
        return len(self.summaries)

    @property
    def are_many(self) -> bool:
        return len(self) > _MOST_COLUMNS

    def strongest(self, strengths: dict[int, float], count: int) -> "UsableColumns":
        # Strengths are rounded so that of two equal columns the earlier wins on every machine.
        ranking = sorted(self.summaries, key=lambda position: -round(strengths[position], 8))
        kept = sorted(ranking[:count])
        return UsableColumns({position: self.summaries[position] for position in kept})

    def terms(self, most_knots: int, most_levels: int) -> list[Margin]:
        return [
            summary.term(most_knots if isinstance(summary, NumberScale) else most_levels)
            for summary in self.summaries.values()
        ]

    def coarse_terms(self) -> list[Margin]:
        """A term for each column in the dispersion or a shape parameter."""
        return self.terms(_DISPERSION_KNOTS, _DISPERSION_LEVELS)

    def largest_terms(self) -> list[Margin]:
        """A term for each column, as large as the totals of knots and levels allow.

        A column that could have a random effect gets a term for its commonest levels alone.
        """
        ordinary = self._ordinary()
        by_column = {
            term.columns: term
            for term in ordinary.terms(self._knots_per_curve(), ordinary._levels_per_column())
        }
        fallbacks = self.terms(2, _LEAST_LEVELS_PER_COLUMN)
        return [by_column.get(term.columns, term) for term in fallbacks]

    def large_categories(self) -> dict[int, LevelCounts]:
        return {
            position: summary
            for position, summary in self.summaries.items()
            if isinstance(summary, LevelCounts) and _is_large(summary)
        }

    def _ordinary(self) -> "UsableColumns":
        large = self.large_categories()
        return UsableColumns(
            {p: summary for p, summary in self.summaries.items() if p not in large}
        )

    def _knots_per_curve(self) -> int:
        if self.are_many:
            # A curve with two knots is a straight line.
            return 2
        knots_per_column = _TOTAL_KNOTS // max(len(self), 1)
        return int(np.clip(knots_per_column, _LEAST_KNOTS_PER_CURVE, self.most_knots))

    def _levels_per_column(self) -> int:
        """The largest cap on a column's levels that keeps all the levels within their total."""
        summaries = self.summaries.values()
        n_levels = [summary.mass.size for summary in summaries if isinstance(summary, LevelCounts)]
        return max(equal_share(n_levels, _TOTAL_LEVELS), _LEAST_LEVELS_PER_COLUMN)


def _normal_scores(data: Observations) -> Floats:
    """The normal quantiles of the mid-ranks of y, scaled to a mean of 0 and a variance of 1."""
    n = data.weights.sum()
    value_of_row = np.unique(data.y, return_inverse=True)[1]
    weight_by_value = np.bincount(value_of_row, data.weights)
    mid_ranks = np.cumsum(weight_by_value) - weight_by_value / 2
    scores = special.ndtri(mid_ranks / n)[value_of_row]
    scores -= data.weights @ scores / n
    scores /= np.sqrt(data.weights @ scores**2 / n) or 1
    return scores


def _screen_columns(columns: UsableColumns, data: Observations) -> UsableColumns:
    """If there are too many columns to fit, keep those that singly best explain the ranks of y.

    Columns kept for a chance association with y would together overfit it, so few are kept beyond
    those whose association noise would seldom match.
    """
    n = data.weights.sum()
    most_columns = _MOST_COLUMNS_ON_FEW_ROWS if data.y.size <= FEW_ROWS else _MOST_COLUMNS
    if len(columns) <= min(most_columns, _MOST_COLUMNS_PER_ROW * n):
        return columns
    scores = _normal_scores(data)
    strengths = {}
    for term in columns.terms(_SCREENING_KNOTS, _LEAST_LEVELS_PER_COLUMN):
        band = band_of(term, data.table)
        totals = band.totals(data.weights * scores)
        coef = np.linalg.lstsq(band.cross(band, data.weights), totals, rcond=None)[0]
        # A column's strength is the sum of squares that it explains, less its degrees of freedom.
        strengths[term.columns[0]] = float(totals @ coef) - band.size
    # The largest chi-squared statistic among p columns of noise is about 2 log(p).
    noise_level = 2 * np.log(len(columns))
    n_significant = sum(strength > noise_level for strength in strengths.values())
    n_kept = max(n_significant, int(n // _ROWS_PER_SCREENED_COLUMN), 1)
    return columns.strongest(strengths, min(n_kept, most_columns))


def _holds_numbers(table: Table, position: int) -> bool:
    """Whether a column of text clearly holds numbers, apart from some missing values."""
    values, codes = table.factorised(position)
    numerals = table.numerals(position)
    is_number = np.isfinite(numerals.values)
    n_numbers = int(is_number.sum())
    n_numeric_rows = int(is_number[codes].sum())
    texts = [str(values[index]).strip() for index in np.flatnonzero(is_number)]
    if not n_numbers or numerals.is_ambiguous.any() or any(map(_ZERO_PADDED.fullmatch, texts)):
        return False
    if numerals.is_odd.any():
        row_has_word = numerals.is_odd[codes]
        words_are_stray = (
            numerals.is_odd.sum() <= _MOST_STRAY_WORDS
            or row_has_word.mean() <= _LARGEST_STRAY_SHARE
        )
        # In a column with few distinct numbers, a word such as "4+" or "2A" is one more category.
        has_many_numbers = n_numbers > FEW_LEVELS
        return bool(has_many_numbers and words_are_stray and row_has_word.sum() < n_numeric_rows)
    may_be_codes = all(map(str.isdigit, texts)) and n_numeric_rows >= _ROWS_PER_CODE * n_numbers
    return bool(numerals.is_unread.any()) or not may_be_codes


def _convert_to_numbers(table: Table, position: int, weights: Floats) -> list[str | None]:
    """Make a column of text numeric, and return the notes that tell the user how it was read."""
    table.adopt_numerals(position, weights)
    notes = [table.unread_note(position)]
    numerals = table.numerals(position)
    cells = table.factorised(position)[0]
    has_ambiguous_point = np.array([bool(_AMBIGUOUS_POINT.fullmatch(str(cell))) for cell in cells])
    is_read_as_thousands = has_ambiguous_point & (np.abs(numerals.values) >= 1000)
    if is_read_as_thousands.any():
        example = table.first_cell(position, is_read_as_thousands)
        notes.append(
            f"X has text such as {example}, whose point was read "
            "as setting off thousands. In new rows it is a decimal point, unless their other "
            "cells show otherwise: convert the column to numbers."
        )
    if numerals.unit == "%":
        notes.append(
            f"X's {table.describe(position)} holds percentages as text, and '12%' was read as "
            "12. New rows must have the same text, or numbers on that scale."
        )
    return notes


def _category_notes(
    table: Table, position: int, counts: LevelCounts | None, categorical: Collection[int]
) -> list[str | None]:
    """The notes that say what is doubtful in a categorical column, and what was done with it."""
    name = table.describe(position)
    values, codes = table.factorised(position)
    if len(values) == 1:
        return []
    uses_every_level = counts is not None and _is_large(counts) and counts.identifiers_may_recur
    doubt = doubt_about_text(Covariates(table, categorical), position, uses_every_level)
    if doubt and table.numerals(position).is_ambiguous.any():
        example = table.first_cell(position, table.numerals(position).is_ambiguous)
        doubt = (
            f"X has numbers as text, such as {example}, whose "
            "mark may set off decimals or thousands. Convert the column to numbers."
        )
    if counts is None:
        if doubt is None and looks_like_identifier(len(values), codes.size):
            doubt = f"X's {name} has a different level in every row."
        return [f"{doubt} No value repeats, so it was left out."] if doubt else []
    treatment = "It has been taken as categories."
    if counts.every.omits_singles and not uses_every_level:
        treatment = (
            f"Its {len(counts.identifiers)} values that occur once were left out of the saved "
            f"model, which has an effect for each of the other {counts.mass.size}."
        )
    # Only levels with an effect are checked for near-identical spellings. A level without one is
    # pooled with the level that it resembles, as it would be in new rows.
    spelling_note = near_twins_note(name, counts.every.levels)
    return [f"{doubt} {treatment}", spelling_note] if doubt else [spelling_note]


def read_columns(
    data: Observations,
    categorical: Collection[int],
    references: Mapping[int, Any],
    role_columns: Collection[int],
) -> tuple[UsableColumns, list[Warning]]:
    """The columns of X that can carry a term, and the warnings about its columns.

    The user declared the ``categorical`` columns, and ``role_columns`` hold the offset or weights.
    Columns of numbers stored as text become numeric in the table, for all the fits that follow.
    """
    table = data.table
    covariates = Covariates(table, categorical, references=references)
    summaries: dict[int, NumberScale | LevelCounts] = {}
    notes: list[str | None] = []
    skipped = date_sources(table).union(role_columns)
    for position in range(table.n_columns):
        if position in skipped:
            continue
        is_text = position not in categorical and table.kind(position) == "text"
        if is_text and _holds_numbers(table, position):
            notes += _convert_to_numbers(table, position, data.weights)
        summary: NumberScale | LevelCounts | None = None
        if position >= table.n_inputs:
            summary = summarise_date_part(table, position, data.weights)
        elif is_categorical(table, position, categorical):
            summary = LevelCounts.of(covariates, position, data.weights)
            notes += _category_notes(table, position, summary, categorical)
        elif table.kind(position) == "other" and hasattr(table.source, "columns"):
            notes.append(
                f"X's {table.describe(position)} holds neither numbers, categories nor dates, "
                "and was left out. Convert it to one of those."
            )
        else:
            summary = NumberScale.of(covariates, position, data.weights)
        if summary:
            summaries[position] = summary

    numeric = [position for position in summaries if table.kind(position) == "number"]
    notes += [totals_note(table, data.y, numeric), copy_note(table, data.y, numeric)]
    columns = _screen_columns(UsableColumns(summaries), data)
    if len(columns) < len(summaries):
        notes.append(
            f"X's {len(summaries)} columns are too many to fit, so only the {len(columns)} that "
            "say most about y, each on its own, were used. The intervals do not allow for that "
            "choice, and may be too narrow."
        )
    return columns, [DataWarning(note) for note in notes if note]
