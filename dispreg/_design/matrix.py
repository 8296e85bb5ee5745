"""A part's design matrix, reduced to the products that fitting needs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dispreg._design.band import Band
from dispreg._design.columns import BLOCK_CELLS, Columns, dense_cross
from dispreg._typing import Floats, Indices

MOST_COEFFICIENTS = 15_000
_FEW_ROWS = 1000  # up to here one dense product beats a banded one for each pair of terms


class Moments(NamedTuple):
    """Each column's score and weighted centre and spread, and each band's centred Gram matrix."""

    score: Floats
    centre: Floats
    spread: Floats
    within: list[Floats]


def check_size(n_coefficients: int) -> None:
    if n_coefficients > MOST_COEFFICIENTS:
        raise ValueError(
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
        return self.columns.array.shape[0]

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.n_single + sum(band.size for band in self.bands))

    @cached_property
    def spans(self) -> list[slice]:
        """Where each band's columns stand."""
        stops = np.cumsum([self.n_single, *(band.size for band in self.bands)]).tolist()
        return list(map(slice, stops[:-1], stops[1:]))

    def take(self, chosen: Indices) -> "DesignMatrix":
        """Some columns: the intercept, single ones in any order, then the bands' in theirs."""
        bands = []
        if self.bands:
            for band, span in zip(self.bands, self.spans, strict=True):
                if (own := chosen[(span.start <= chosen) & (chosen < span.stop)]).size:
                    bands.append(band.take(own - span.start))
            chosen = chosen[chosen < self.n_single]
        return DesignMatrix(self.columns.take(chosen), self.has_intercept, tuple(bands))

    def take_rows(self, rows: Indices) -> "DesignMatrix":
        bands = tuple(band.take_rows(rows) for band in self.bands)
        return DesignMatrix(self.columns.take_rows(rows), self.has_intercept, bands)

    def predict(self, coef: Floats) -> Floats:
        if not self.bands:
            return coef @ self.columns.array
        total = coef[: self.n_single] @ self.columns.array
        for band, span in zip(self.bands, self.spans, strict=True):
            total += band.predict(coef[span])
        return total

    def moments(self, score: Floats, weight: Floats) -> Moments:
        table, within = self.columns.moments(score, weight, self.has_intercept), []
        for band in self.bands:
            totals = band.totals(weight)
            centre = totals / weight.sum() * self.has_intercept
            within.append(band.cross(band, weight) - np.outer(centre, totals))
            spread = np.sqrt(np.maximum(within[-1].diagonal(), 0))
            table = np.hstack([table, [band.totals(score), centre, spread]])
        return Moments(table[0], table[1], table[2], within)

    def cross(self, other: "DesignMatrix", weight: Floats) -> Floats:
        """self' diag(weight) other."""
        check_size(min(self.size, other.size))
        if len(self.bands) + len(other.bands) > 2 and weight.size <= _FEW_ROWS:
            return dense_cross(self._whole, other._whole, weight)
        corner = self.columns.cross(other.columns, weight)
        if not self.bands and not other.bands:
            return corner
        blocks = [[corner, *(self.columns.cross_band(band, weight) for band in other.bands)]]
        symmetric = self.bands and other is self
        for row, band in enumerate(self.bands, 1):
            known = [blocks[column][row].T for column in range(row)] if symmetric else []
            known = known or [other.columns.cross_band(band, weight).T]
            blocks.append(
                known + [band.cross(each, weight) for each in other.bands[len(known) - 1 :]]
            )
        return np.block(blocks)

    @cached_property
    def _whole(self) -> Floats:
        return np.vstack([self.columns.dense(slice(None)), *(band.dense for band in self.bands)])

    def _dense(self, rows: slice) -> Floats:
        return np.vstack([self.columns.dense(rows), *(b.take_rows(rows).dense for b in self.bands)])

    def row_products(self, matrix: Floats, other: "DesignMatrix") -> Floats:
        """The diagonal of self matrix other'."""
        result = np.empty(self.columns.array.shape[1])
        step = max(BLOCK_CELLS // max(self.size, other.size, 1), 256)
        for start in range(0, result.size, step):
            rows = slice(start, start + step)
            left = self._dense(rows)
            right = left if other is self else other._dense(rows)
            result[rows] = np.einsum("ji,ji->i", matrix @ right, left)
        return result
