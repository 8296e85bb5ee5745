"""A part's design matrix, reduced to the products that fitting needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dispreg._caching import cached_property
from dispreg._kernels.products import centre_and_scale
from dispreg._linalg.band import Band
from dispreg._linalg.cholesky import DenseRoot, IndicatorRoot
from dispreg._linalg.dense import DenseColumns, SourceColumns, cached_pieces
from dispreg._linalg.indicators import Indicators
from dispreg._linalg.sparse import SparseColumns
from dispreg._parallel import pieces, total
from dispreg._typing import Floats, Indices, PerRow

Columns: TypeAlias = DenseColumns | SourceColumns | SparseColumns
# What adds up over rows: sum(score x), sum(weight x) and sum(weight x^2) as the rows of a table,
# and then each band's Gram matrix.
Sums: TypeAlias = list[Floats]

MOST_COEFFICIENTS = 15_000
FEW_ROWS = 1000  # up to here one dense product beats a banded one for each pair of terms
# It does so on any rows for this many bands of this average size: by ten times for 70 bands of 6.
_MANY_BANDS, _SMALL_BAND = 7, 14
# A dense copy is kept up to this size, and otherwise made a piece at a time.
_MOST_DENSE_CELLS, _DENSE_PIECE_ROWS = 1 << 23, 1 << 13
_MOST_INDICATOR_CELLS = 1 << 21


class GroupSums(NamedTuple):
    """A band's weighted Gram matrix or its diagonal, and its columns' totals and centres."""

    gram: Floats
    totals: Floats
    centre: Floats

    def centred(self) -> Floats:
        gram = np.diag(self.gram) if self.gram.ndim == 1 else self.gram
        return gram - np.outer(self.centre, self.totals)

    def root(self, ridge: PerRow) -> DenseRoot:
        """Of the centred matrix plus a diagonal."""
        floor = _floor(self.gram.trace() - self.centre @ self.totals, self.totals.size)
        return DenseRoot(self.centred() + np.diag(np.full(self.totals.size, floor) + ridge))


def _floor(trace: PerRow, size: Any) -> PerRow:
    """An addition to a diagonal, for the basis functions that no row touches."""
    return 1e-10 * np.abs(trace) / size + 1e-300


def indicator_root(groups: Sequence[GroupSums], ridge: PerRow) -> IndicatorRoot:
    """One root for several groups whose Gram matrices are diagonal, side by side."""
    diagonal, totals, centre = map(np.concatenate, zip(*groups, strict=True))
    sizes = np.array([each.totals.size for each in groups])
    traces = np.add.reduceat(diagonal - centre * totals, np.cumsum(sizes) - sizes)
    u = np.copysign(np.sqrt(centre * totals), totals)
    return IndicatorRoot(diagonal + np.repeat(_floor(traces, sizes), sizes) + ridge, u, sizes)


class ColumnSums(NamedTuple):
    """Each column's score, weighted centre and root of its centred information; and the bands'."""

    score: Floats
    centre: Floats
    scale: Floats
    groups: list[GroupSums]


def check_size(n_coefficients: int, error: type[ValueError] = ValueError) -> None:
    if n_coefficients > MOST_COEFFICIENTS:
        raise error(
            f"This needs a matrix over {n_coefficients} coefficients, and the limit is "
            f"{MOST_COEFFICIENTS}. Use fewer columns, or a penalty that selects among them."
        )


@dataclass(frozen=True)
class DesignMatrix:
    """The single ``columns``, any intercept first, and then the bands'."""

    columns: Columns
    has_intercept: bool
    bands: tuple[Band, ...] = ()
    size: int = field(init=False)

    @property
    def n_single(self) -> int:
        return self.columns.size

    @property
    def stored_width(self) -> int:
        """The numbers stored for each row, if the single columns are dense."""
        return self.n_single + sum(band.values.shape[1] for band in self.bands)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.n_single + sum(band.size for band in self.bands))

    @cached_property
    def spans(self) -> list[slice]:
        """Where each band's columns stand."""
        stops = np.cumsum([self.n_single, *(band.size for band in self.bands)]).tolist()
        return list(map(slice, stops[:-1], stops[1:]))

    @cached_property
    def _indicators(self) -> Indicators | None:
        """The bands as one, where they are all categorical and a copy of them is small."""
        is_small = 0 < len(self.bands) * self.columns.n_rows <= _MOST_INDICATOR_CELLS
        is_dense = type(self.columns) is DenseColumns
        if is_small and is_dense and all(band.is_indicator for band in self.bands):
            return Indicators(self.bands)
        return None

    def take(self, chosen: Indices) -> "DesignMatrix":
        """Some columns: the intercept, single ones in any order, then the bands' in theirs."""
        bands = []
        if self.bands:
            wide, chosen = chosen[chosen >= self.n_single], chosen[chosen < self.n_single]
            cuts = np.searchsorted(wide, [*(span.start for span in self.spans), self.size]).tolist()
            for band, span, start, stop in zip(
                self.bands, self.spans, cuts, cuts[1:], strict=False
            ):
                if start < stop:
                    bands.append(band.take(wide[start:stop] - span.start))
        return DesignMatrix(self.columns.take(chosen), self.has_intercept, tuple(bands))

    def take_rows(self, rows: Indices | slice) -> "DesignMatrix":
        bands = tuple(band.take_rows(rows) for band in self.bands)
        return DesignMatrix(self.columns.take_rows(rows), self.has_intercept, bands)

    def predict(self, coef: Floats) -> Floats:
        if not self.bands:
            return self.columns.predict(coef)
        total = self.columns.predict(coef[: self.n_single])
        if self._indicators:
            return total + self._indicators.predict(coef[self.n_single :])
        for band, span in zip(self.bands, self.spans, strict=True):
            total += band.predict(coef[span])
        return total

    def sums(self, scores: Floats, weights: Floats) -> list[Sums]:
        """For each row of the scores and the weights."""
        tables = self.columns.sums(scores, weights)
        if not self.bands:
            return [[tables[index]] for index in range(len(tables))]
        found = []
        for table, score, weight in zip(tables, scores, weights, strict=True):
            if self._indicators:
                whole = np.ascontiguousarray(
                    np.hstack([table, self._indicators.sums(score, weight)])
                )
                found.append([whole, *(whole[2, span] for span in self.spans)])
                continue
            grams = [band.gram(weight) for band in self.bands]
            wide = [
                [band.totals(score), band.totals(weight), g if g.ndim == 1 else g.diagonal()]
                for band, g in zip(self.bands, grams, strict=True)
            ]
            found.append([np.hstack([table, *wide]), *grams])
        return found

    def centred(self, sums: Sums) -> ColumnSums:
        score, centre, scale = centre_and_scale(sums[0], self.has_intercept)
        pairs = zip(self.spans, sums[1:], strict=True) if self.bands else ()
        groups = [GroupSums(gram, sums[0][1, span], centre[span]) for span, gram in pairs]
        return ColumnSums(score, centre, scale, groups)

    def column_sums(self, score: Floats, weight: Floats) -> ColumnSums:
        return self.centred(self.sums(score[None], weight[None])[0])

    def cross(self, other: "DesignMatrix", weight: Floats) -> Floats:
        """self' diag(weight) other."""
        check_size(min(self.size, other.size))
        if not self.bands and not other.bands:
            return self.columns.cross(other.columns, weight)
        if all(
            type(d.columns) is DenseColumns and (d._indicators or not d.bands)
            for d in (self, other)
        ):
            return self._indicator_cross(other, weight)
        if len(self.bands) + len(other.bands) > 2 and weight.size <= FEW_ROWS:
            return self._whole.cross(other._whole, weight)
        if self._has_many_small_bands or other._has_many_small_bands:
            return self._dense_cross(other, weight)
        corner = self.columns.cross(other.columns, weight)
        blocks = [[corner, *(self.columns.cross_band(band, weight) for band in other.bands)]]
        for row, band in enumerate(self.bands, 1):
            known = [blocks[column][row].T for column in range(row)] if other is self else []
            known = known or [other.columns.cross_band(band, weight).T]
            blocks.append(
                known + [band.cross(each, weight) for each in other.bands[len(known) - 1 :]]
            )
        return np.block(blocks)

    def _indicator_cross(self, other: "DesignMatrix", weight: Floats) -> Floats:
        left, right = self.columns, other.columns
        assert isinstance(left, DenseColumns)
        assert isinstance(right, DenseColumns)
        ours, theirs, a, b = self._indicators, other._indicators, left.size, right.size
        result = np.empty((self.size, other.size))
        result[:a, :b] = left.cross(right, weight)
        if ours:
            result[a:, :b] = ours.cross_dense(right, weight)
        if theirs:
            result[:a, b:] = (
                result[a:, :b] if other is self else theirs.cross_dense(left, weight)
            ).T
        if ours and theirs:
            result[a:, b:] = ours.cross(theirs, weight)
        return result

    @property
    def _has_many_small_bands(self) -> bool:
        return len(self.bands) >= _MANY_BANDS and self.size <= _SMALL_BAND * len(self.bands)

    def _dense_cross(self, other: "DesignMatrix", weight: Floats) -> Floats:
        if weight.size * max(self.size, other.size) <= _MOST_DENSE_CELLS:
            return self._whole.cross(other._whole, weight)

        def on(rows: slice) -> Floats:
            left = DenseColumns(self.dense(rows))
            return left.cross(
                left if other is self else DenseColumns(other.dense(rows)), weight[rows]
            )

        return total(on, pieces(weight.size, _DENSE_PIECE_ROWS))

    def cross_band(self, band: Band, weight: Floats) -> Floats:
        own = [each.cross(band, weight) for each in self.bands]
        return np.vstack([self.columns.cross_band(band, weight), *own])

    @cached_property
    def _whole(self) -> DenseColumns:
        return DenseColumns(self.dense(slice(None)))

    def dense(self, rows: slice) -> Floats:
        single = self.columns.dense(rows)
        result = np.empty((self.size, single.shape[1]))
        result[: self.n_single] = single
        for band, span in zip(self.bands, self.spans, strict=True):
            band.take_rows(rows).write_dense(result[span])
        return result

    def row_products(self, matrix: Floats, other: "DesignMatrix") -> Floats:
        """The diagonal of self matrix other'."""
        result = np.empty(self.columns.n_rows)
        for rows in cached_pieces(result.size, max(self.size, other.size)):
            left = self.dense(rows)
            right = left if other is self else other.dense(rows)
            result[rows] = np.einsum("ji,ji->i", matrix @ right, left)
        return result


def coordinates(large: DesignMatrix, small: DesignMatrix, weights: Floats) -> Floats:
    """The combinations of one design's columns that come nearest to another's."""
    solution = np.linalg.lstsq(large.cross(large, weights), large.cross(small, weights), rcond=None)
    return np.asarray(solution[0], dtype=float)


def coordinates_within(large: DesignMatrix, small: DesignMatrix, weights: Floats) -> Floats | None:
    """The same, or None unless they are exact."""
    if not small.size or not large.size:
        return None if small.size else np.empty((large.size, 0))
    own, found = small.cross(small, weights).diagonal(), coordinates(large, small, weights)
    explained = (large.cross(small, weights) * found).sum(axis=0)
    return found if (own - explained <= 1e-8 * own).all() else None
