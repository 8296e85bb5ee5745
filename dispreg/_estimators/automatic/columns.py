"""The columns of X that can carry a term, and how large those terms may be."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dispreg._data.observations import Observations
from dispreg._linalg.matrix import FEW_ROWS
from dispreg.exceptions import DataWarning
from dispreg.terms import Covariates
from dispreg.terms._basis import FittedSpline
from dispreg.terms._levels import doubt_about_text
from dispreg.terms._shrunk import LevelCounts, NumberScale, ShrunkLevels

# A fit's time grows as the square of its terms, and faster still above FEW_ROWS.
_MOST_COLUMNS, _MOST_COLUMNS_ON_FEW_ROWS = 100, 400
# With more columns than this for each row, shrinking them all predicted worse than a screen.
_COLUMNS_PER_ROW = 3
_ROWS_PER_DOUBTFUL = 10
# The mean's curves share so many knots, within these bounds for each, and its categories so many
# levels. Past _MOST_COLUMNS the curves are straight.
_KNOTS, _KNOTS_EACH = 200, (6, 16)
_LEVELS, _LEAST_LEVELS_EACH = 600, 20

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


def _screened(columns: Columns, table: Covariates, data: Observations) -> Columns:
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
        band = term._band(table)
        totals = band.totals(data.weights * scores)
        explained = totals @ np.linalg.lstsq(band.cross(band, data.weights), totals, rcond=None)[0]
        strengths[term.columns[0]] = float(explained) - band.size
    n_clear = sum(each > 2 * np.log(len(columns)) for each in strengths.values())
    return columns.strongest(strengths, min(max(n_clear, int(n // _ROWS_PER_DOUBTFUL), 1), most))


def read_columns(
    table: Covariates, data: Observations, taken: Collection[int]
) -> tuple[Columns, list[Warning]]:
    """The usable columns but those ``taken`` for other roles, and what to say of the others."""
    source, summaries, notes = table._table, {}, []
    for position in sorted(set(range(source.n_columns)).difference(taken)):
        kind: type[LevelCounts | NumberScale] = NumberScale
        if table._is_categorical(position):
            kind = LevelCounts
            if doubt := doubt_about_text(table, position):
                notes.append(f"{doubt} It has been taken as categories.")
        elif source.kind(position) == "other" and hasattr(source.source, "columns"):
            notes.append(
                f"X's {source.describe(position)} holds neither numbers nor categories, and was "
                "left out. Convert it: a date to its year or weekday, say."
            )
            continue
        if summary := kind.of(table, position, data.weights):
            summaries[position] = summary
    columns = _screened(Columns(summaries), table, data)
    if len(columns) < len(summaries):
        notes.append(
            f"Of X's {len(summaries)} columns only the {len(columns)} that say most of y, each on "
            "its own, were fitted. The intervals do not allow for that choice."
        )
    return columns, list(map(DataWarning, notes))
