"""A part's design matrix offers only the products that fitting needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dispreg._caching import cached_property
from dispreg._kernels.products import centre_and_scale
from dispreg._linalg.band import FEW_ROWS, Band
from dispreg._linalg.cholesky import DenseRoot, IndicatorRoot
from dispreg._linalg.dense import DenseColumns, SourceColumns, cached_pieces
from dispreg._linalg.indicators import Indicators
from dispreg._linalg.sparse import SparseColumns
from dispreg._parallel import SHORT_PIECE_ROWS, Item, Result, map_pieces, pieces, total
from dispreg._typing import Floats, Indices, PerRow

# A design's single columns are its intercept and linear terms, which are stored in one of these
# ways.
SingleColumns: TypeAlias = DenseColumns | SourceColumns | SparseColumns
# These sums add up over pieces of rows. The first item has the rows sum(score x), sum(weight x) and
# sum(weight x^2), with an entry for each column x. Each band's Gram matrix follows.
Sums: TypeAlias = list[Floats]

# A dense information matrix may cover this many coefficients, at which size it takes 1.8 GB.
MOST_COEFFICIENTS = 15_000
# One dense cross product is also quicker, on any number of rows, for at least _MANY_BANDS terms
# that average at most _SMALL_BAND columns. It is ten times as quick for 70 terms of 6 columns.
_MANY_BANDS = 7
_SMALL_BAND = 14
# A dense copy of a design is kept if it has at most this many entries (64 MB).
_MOST_DENSE_CELLS = 1 << 23
# A design that is too large to copy is made dense this many rows at a time, to bound the memory.
_DENSE_PIECE_ROWS = 1 << 13
# Categorical terms are copied side by side if rows times terms is at most this, which takes 24 MB.
_MOST_INDICATOR_CELLS = 1 << 21


class GroupSums(NamedTuple):
    """This holds a band's weighted Gram matrix or diagonal, and its columns' totals and means."""

    gram: Floats
    totals: Floats
    centre: Floats

    def centred(self) -> Floats:
        gram = np.diag(self.gram) if self.gram.ndim == 1 else self.gram
        return gram - np.outer(self.centre, self.totals)

    def root(self, ridge: PerRow) -> DenseRoot:
        """Return a root of the centred Gram matrix with ``ridge`` added to its diagonal."""
        floor = _diagonal_floor(self.gram.trace() - self.centre @ self.totals, self.totals.size)
        return DenseRoot(self.centred() + np.diag(np.full(self.totals.size, floor) + ridge))


def _diagonal_floor(trace: PerRow, size: Any) -> PerRow:
    """Return a tiny ridge that keeps a Gram matrix invertible if a basis function has no rows."""
    return 1e-10 * np.abs(trace) / size + 1e-300


def indicator_root(groups: Sequence[GroupSums], ridge: PerRow) -> IndicatorRoot:
    """Return one block-diagonal root for several groups whose Gram matrices are diagonal."""
    diagonal, totals, centre = map(np.concatenate, zip(*groups, strict=True))
    sizes = np.array([group.totals.size for group in groups])
    traces = np.add.reduceat(diagonal - centre * totals, np.cumsum(sizes) - sizes)
    u = np.copysign(np.sqrt(centre * totals), totals)
    floors = np.repeat(_diagonal_floor(traces, sizes), sizes)
    return IndicatorRoot(diagonal + floors + ridge, u, sizes)


class ColumnSums(NamedTuple):
    """This holds each column's score, weighted mean and root of its centred information.

    ``groups`` has the sums of each band.
    """

    score: Floats
    centre: Floats
    scale: Floats
    groups: list[GroupSums]


def check_size(n_coefficients: int, error: type[ValueError] = ValueError) -> None:
    if n_coefficients > MOST_COEFFICIENTS:
        raise error(
            f"The model needs a dense matrix over {n_coefficients} coefficients, and the limit is "
            f"{MOST_COEFFICIENTS}. Use fewer columns, or a penalty that selects among them."
        )


@dataclass(frozen=True)
class DesignMatrix:
    """A design has the single ``columns``, with any intercept first, and then the bands'."""

    columns: SingleColumns
    has_intercept: bool
    bands: tuple[Band, ...] = ()
    size: int = field(init=False)

    @property
    def n_single(self) -> int:
        return self.columns.size

    @property
    def stored_width(self) -> int:
        """Return how many numbers are stored for each row, if the single columns are dense."""
        return self.n_single + sum(band.width for band in self.bands)

    @property
    def is_summed_whole(self) -> bool:
        """Tell whether sums by value over all the rows are quicker than sums over pieces of them.

        Each piece would need its own sums for every pair of a spline's values. Categories have few
        such pairs, and give way to single columns that outnumber them: with 60 single columns and
        two categories, a fit in pieces takes 0.6 of the time.
        """
        by_value = [band for band in self.bands if band.is_by_value]
        has_curve = not all(band.is_indicator for band in by_value)
        return has_curve or len(by_value) >= max(self.n_single, 1)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.n_single + sum(band.size for band in self.bands))

    @cached_property
    def spans(self) -> list[slice]:
        """Return the slice of columns that each band occupies."""
        stops = np.cumsum([self.n_single, *(band.size for band in self.bands)]).tolist()
        return list(map(slice, stops[:-1], stops[1:]))

    @cached_property
    def _indicators(self) -> Indicators | None:
        """Return the bands joined into one, if they are all categorical and the copy is small."""
        if self.columns.n_rows > SHORT_PIECE_ROWS and self.is_summed_whole:
            return None
        is_small = 0 < len(self.bands) * self.columns.n_rows <= _MOST_INDICATOR_CELLS
        is_dense = type(self.columns) is DenseColumns
        if is_small and is_dense and all(band.is_indicator for band in self.bands):
            return Indicators(self.bands)
        return None

    def by_value(self) -> "DesignMatrix":
        """Return the same design, in which each band with few distinct rows is stored by value."""
        if self.columns.n_rows <= FEW_ROWS or not self.bands:
            return self
        bands = tuple(band.by_value() for band in self.bands)
        return DesignMatrix(self.columns, self.has_intercept, bands)

    def take(self, chosen: Indices) -> "DesignMatrix":
        """Take some columns.

        ``chosen`` lists any intercept, then single columns in any order, and then the bands'
        columns in increasing order.
        """
        bands = []
        if self.bands:
            in_bands = chosen[chosen >= self.n_single]
            chosen = chosen[chosen < self.n_single]
            edges = [*(span.start for span in self.spans), self.size]
            cuts = np.searchsorted(in_bands, edges).tolist()
            for band, span, start, stop in zip(
                self.bands, self.spans, cuts, cuts[1:], strict=False
            ):
                if start < stop:
                    bands.append(band.take(in_bands[start:stop] - span.start))
        return DesignMatrix(self.columns.take(chosen), self.has_intercept, tuple(bands))

    def take_rows(self, rows: Indices | slice) -> "DesignMatrix":
        bands = tuple(band.take_rows(rows) for band in self.bands)
        return DesignMatrix(self.columns.take_rows(rows), self.has_intercept, bands)

    def predict(self, coef: Floats) -> Floats:
        if not self.bands:
            return self.columns.predict(coef)
        eta = self.columns.predict(coef[: self.n_single])
        if self._indicators:
            return eta + self._indicators.predict(coef[self.n_single :])

        def add_bands(rows: slice) -> None:
            for band, span in zip(self.bands, self.spans, strict=True):
                band.take_rows(rows).add_prediction(coef[span], eta[rows])

        map_pieces(add_bands, pieces(eta.size))
        return eta

    def _map_bands(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply a function to bands or pairs of them, on several threads if the rows are many."""
        if self.columns.n_rows > SHORT_PIECE_ROWS:
            return map_pieces(function, items)
        return list(map(function, items))

    def _sums_with_bands(self, table: Floats, score: Floats, weight: Floats) -> Sums:
        """Extend the single columns' table of sums to the design's ``Sums``."""
        if self._indicators:
            table = np.ascontiguousarray(np.hstack([table, self._indicators.sums(score, weight)]))
            return [table, *(table[2, span] for span in self.spans)]

        def sum_band(band: Band) -> tuple[Floats, Floats]:
            totals, gram = band.totals_and_gram(weight)
            squares = gram if gram.ndim == 1 else gram.diagonal()
            return np.array([band.totals(score), totals, squares]), gram

        band_tables, grams = zip(*self._map_bands(sum_band, self.bands), strict=True)
        return [np.hstack([table, *band_tables]), *grams]

    def sums(self, scores: Floats, weights: Floats) -> list[Sums]:
        """Return the design's ``Sums`` for each row of the scores and the weights."""
        tables = self.columns.sums(scores, weights)
        if not self.bands:
            return [[tables[index]] for index in range(len(tables))]
        return list(map(self._sums_with_bands, tables, scores, weights))

    def centred(self, sums: Sums) -> ColumnSums:
        score, centre, scale = centre_and_scale(sums[0], self.has_intercept)
        pairs = zip(self.spans, sums[1:], strict=True) if self.bands else ()
        groups = [GroupSums(gram, sums[0][1, span], centre[span]) for span, gram in pairs]
        return ColumnSums(score, centre, scale, groups)

    def column_sums(self, score: Floats, weight: Floats) -> ColumnSums:
        return self.centred(self.sums(score[None], weight[None])[0])

    def cross(self, right: "DesignMatrix", weight: Floats) -> Floats:
        """Return the weighted cross product self' diag(weight) right."""
        check_size(min(self.size, right.size))
        if not self.bands and not right.bands:
            return self.columns.cross(right.columns, weight)
        if all(
            type(design.columns) is DenseColumns and (design._indicators or not design.bands)
            for design in (self, right)
        ):
            return self._indicator_cross(right, weight)
        if len(self.bands) + len(right.bands) > 2 and weight.size <= FEW_ROWS:
            return self._dense_copy.cross(right._dense_copy, weight)
        if self._has_many_small_bands or right._has_many_small_bands:
            return self._dense_cross(right, weight)
        return self._banded_cross(right, weight)

    def _banded_cross(self, right: "DesignMatrix", weight: Floats) -> Floats:
        """Compute the cross product in blocks. A symmetric one needs only the upper blocks."""
        result = np.empty((self.size, right.size))
        singles = slice(self.n_single)
        right_singles = slice(right.n_single)
        result[singles, right_singles] = self.columns.cross(right.columns, weight)
        blocks = self.columns.cross_bands(right.bands, weight)
        for span, block in zip(right.spans, blocks, strict=True):
            result[singles, span] = block
        if right is not self:
            blocks = right.columns.cross_bands(self.bands, weight)
        for span, block in zip(self.spans, blocks, strict=True):
            result[span, right_singles] = block.T

        def fill(pair: tuple[int, int]) -> None:
            a, b = pair
            block = self.bands[a].cross(right.bands[b], weight)
            result[self.spans[a], right.spans[b]] = block
            if right is self and a != b:
                result[self.spans[b], self.spans[a]] = block.T

        places = range(len(self.bands))
        if right is self:
            self._map_bands(fill, list(combinations_with_replacement(places, 2)))
        else:
            self._map_bands(fill, list(product(places, range(len(right.bands)))))
        return result

    def _indicator_cross(self, right: "DesignMatrix", weight: Floats) -> Floats:
        left_columns = self.columns
        right_columns = right.columns
        assert isinstance(left_columns, DenseColumns)
        assert isinstance(right_columns, DenseColumns)
        left_indicators = self._indicators
        right_indicators = right._indicators
        a = left_columns.size
        b = right_columns.size
        result = np.empty((self.size, right.size))
        result[:a, :b] = left_columns.cross(right_columns, weight)
        if left_indicators:
            result[a:, :b] = left_indicators.cross_dense(right_columns, weight)
        if right_indicators and right is self:
            result[:a, b:] = result[a:, :b].T
        elif right_indicators:
            result[:a, b:] = right_indicators.cross_dense(left_columns, weight).T
        if left_indicators and right_indicators:
            result[a:, b:] = left_indicators.cross(right_indicators, weight)
        return result

    @property
    def _has_many_small_bands(self) -> bool:
        n_by_row = sum(not band.is_by_value for band in self.bands)
        return n_by_row >= _MANY_BANDS and self.size <= _SMALL_BAND * len(self.bands)

    def _dense_cross(self, right: "DesignMatrix", weight: Floats) -> Floats:
        if weight.size * max(self.size, right.size) <= _MOST_DENSE_CELLS:
            return self._dense_copy.cross(right._dense_copy, weight)

        def on_piece(rows: slice) -> Floats:
            left_piece = DenseColumns(self.dense(rows))
            right_piece = left_piece if right is self else DenseColumns(right.dense(rows))
            return left_piece.cross(right_piece, weight[rows])

        return total(on_piece, pieces(weight.size, _DENSE_PIECE_ROWS))

    def cross_band(self, band: Band, weight: Floats) -> Floats:
        band_blocks = [left_band.cross(band, weight) for left_band in self.bands]
        return np.vstack([*self.columns.cross_bands([band], weight), *band_blocks])

    @cached_property
    def _dense_copy(self) -> DenseColumns:
        return DenseColumns(self.dense(slice(None)))

    def dense(self, rows: slice) -> Floats:
        single = self.columns.dense(rows)
        result = np.empty((self.size, single.shape[1]))
        result[: self.n_single] = single
        for band, span in zip(self.bands, self.spans, strict=True):
            band.take_rows(rows).write_dense(result[span])
        return result

    def row_products(self, matrix: Floats, right: "DesignMatrix") -> Floats:
        """Return the diagonal of self @ matrix @ right', which has one entry for each row."""
        result = np.empty(self.columns.n_rows)
        for rows in cached_pieces(result.size, max(self.size, right.size)):
            left_piece = self.dense(rows)
            right_piece = left_piece if right is self else right.dense(rows)
            result[rows] = np.einsum("ji,ji->i", matrix @ right_piece, left_piece)
        return result


def coordinates(large: DesignMatrix, small: DesignMatrix, weights: Floats) -> Floats:
    """Return the weighted least-squares coefficients of ``small``'s columns on ``large``."""
    solution = np.linalg.lstsq(large.cross(large, weights), large.cross(small, weights), rcond=None)
    return np.asarray(solution[0], dtype=float)


def coordinates_within(large: DesignMatrix, small: DesignMatrix, weights: Floats) -> Floats | None:
    """Express ``small``'s columns in those of ``large``, or return None if that is not exact."""
    if not small.size or not large.size:
        return None if small.size else np.empty((large.size, 0))
    sums_of_squares = small.cross(small, weights).diagonal()
    coef = coordinates(large, small, weights)
    explained = (large.cross(small, weights) * coef).sum(axis=0)
    return coef if (sums_of_squares - explained <= 1e-8 * sums_of_squares).all() else None
