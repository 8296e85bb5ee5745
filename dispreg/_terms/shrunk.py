"""Terms whose every coefficient is penalised, for models that shrink instead of selecting.

Each penalty is scaled so that a strength of 1 gives its part of the term a prior variance of about
1. The strengths of different terms can then be compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dispreg._data.text import looks_like_identifier
from dispreg._linalg.band import Band, Mixing, SelectionMatrix
from dispreg._terms.basis import FittedSpline
from dispreg._terms.levels import Levels, sorted_levels
from dispreg._terms.surface import tensor_band
from dispreg._terms.term import (
    Axis,
    BandedTerm,
    Covariates,
    FittedTerm,
    QuadraticPenalty,
    Term,
    contrasts,
)
from dispreg._typing import Floats, Mask

# Where a scale may turn from linear to logarithmic, in interquartile ranges. Without such scales
# the CRPS on real tables is 1% higher.
_BENDS = (3.0, 1.0, 0.3, 0.1, 0.03)
# x keeps its own scale unless another's correlation with the normal scores is higher by this.
_CLEARLY_STRAIGHTER = 0.01
# A scale spans at most this, or a rare value would have a vast prior effect.
_WIDEST = 6.0
# The prior variances of a curve's harmonics fall as k^(-4 times this): between those of a random
# walk and of a cubic spline.
_DECAY = 0.75
# A product leaves out the directions with less than this share of the largest prior variance.
_NEGLIGIBLE = 0.015
# So few effects are centred, or the intercept would share their error. That needs a dense matrix.
_MOST_CENTRED = 30
# So few levels seen once make no list of identifiers.
_FEW_SINGLES = 10
# A real category with a long tail has fewer levels seen once than this for each that repeats. It
# keeps them: without them the held-out error on simulated Zipf categories was 2 to 4% higher.
_SINGLES_PER_REPEATED = 5
# A penalty on every coefficient, for terms that give their own coordinates.
_RIDGE = (QuadraticPenalty(np.empty((0, 0))),)


def _straightest_scale(values: Floats, mass: Floats) -> Floats:
    """Of x and asinh((x - origin) / bend), the scale most correlated with the normal scores."""
    rank = np.cumsum(mass) - mass / 2
    scores = special.ndtri(np.clip(rank, 1e-12, 1 - 1e-12))
    scores -= mass @ scores
    low, middle, high = np.interp([0.25, 0.5, 0.75], rank, values)
    bent = [
        np.arcsinh((values - origin) / (bend * (high - low) + 1e-100))
        for origin in (values[0], middle, values[-1])
        for bend in _BENDS
    ]
    scales = np.array([values, *bent])
    scales -= (scales @ mass)[:, None]
    scales /= np.sqrt(scales**2 @ mass)[:, None]
    correlations = scales @ (mass * scores) / np.sqrt(mass @ scores**2)
    correlations[0] += _CLEARLY_STRAIGHTER
    best = scales[np.argmax(correlations.round(9))]
    return best / max(1, np.ptp(best) / _WIDEST)


def _roots(scale: Floats) -> list[Floats]:
    """On the values at knots with these places: the root for the slope, and that for the bends."""
    centred = scale - scale.mean()
    slope = centred[None] / (centred @ centred)
    if scale.size < 3:
        return [slope]
    gaps = np.diff(scale)
    bends = np.diff(np.diff(np.eye(scale.size), axis=0) / gaps[:, None], axis=0)
    _, sizes, directions = np.linalg.svd(bends / np.sqrt(gaps[1:] + gaps[:-1])[:, None], False)
    sizes **= _DECAY
    return [slope, (sizes * np.sqrt(np.sum(sizes**-2) / scale.size))[:, None] * directions]


@dataclass(frozen=True)
class NumberScale:
    """A numeric column's distinct values, with their places by rank and on a straightened scale."""

    label: str
    position: int
    values: Floats
    rank: Floats
    scale: Floats

    @classmethod
    def of(cls, table: Covariates, position: int, weights: Floats) -> "NumberScale | None":
        """None if the column is constant."""
        known = ~table._table.is_missing([position])
        values, index = np.unique(table.numbers(position)[known], return_inverse=True)
        if values.size < 2 or np.ptp(values) <= 1e-12 * np.abs(values).max():
            return None
        mass = np.bincount(index, weights[known]) / weights[known].sum()
        scale = _straightest_scale((values - values[0]) / np.ptp(values), mass)
        return cls(table.label(position), position, values, np.cumsum(mass) - mass / 2, scale)

    def term(self, size: int) -> FittedSpline:
        """A broken line of at most so many knots, shrunk towards one straight on the scale."""
        rank, scale = ((each - each[0]) / np.ptp(each) for each in (self.rank, self.scale))
        chosen = np.arange(rank.size)
        if rank.size > size:
            chosen = np.unique(np.searchsorted(rank + scale, np.linspace(0, 2, size) - 1e-9))
        # Values that nearly coincide must not get a knot each.
        chosen = chosen[np.diff(scale[chosen], prepend=-np.inf) > 1e-4]
        bounds = float(self.values[0]), float(self.values[-1])
        inner = (self.values[chosen[1:-1]] - bounds[0]) / np.ptp(bounds)
        return FittedSpline(
            f"s({self.label})",
            (self.position,),
            bounds,
            cyclic=False,
            knots=np.concatenate([[-1, 0], inner, [1, 2]]),
            degree=1,
            to_splines=np.eye(chosen.size),
            penalties=list(map(QuadraticPenalty, _roots(self.scale[chosen]))),
        )


@dataclass
class ShrunkLevels(Levels):
    """An effect for each of the levels. Any other level has the effect 0."""

    penalties: Sequence[QuadraticPenalty] = _RIDGE
    # Whether the levels seen once were left out. Their rows are then the others' baseline.
    omits_singles: bool = False

    def _band(self, table: Covariates) -> Band:
        codes, identity = self.codes(table), SelectionMatrix.identity(len(self.levels))
        return Band(
            np.maximum(codes, 0).astype(np.intc), (codes >= 0)[:, None].astype(float), identity
        )

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[Mixing, Floats]:
        basis: Mixing = SelectionMatrix.identity(band.size)
        if band.size <= _MOST_CENTRED and not self.omits_singles:
            means = band.totals(case_weights)
            basis = np.eye(band.size) - means / means.sum()
        return basis, np.ones((1, band.size))


def _are_identifiers(levels: list[Any], is_single: Mask, n_rows: int) -> bool:
    """Whether the levels seen once seem to name their rows, so that no model may save them."""
    singles = [levels[code] for code in np.flatnonzero(is_single)]
    if len(singles) <= _FEW_SINGLES:
        return False
    return (
        looks_like_identifier(len(levels), n_rows)
        or len(singles) > _SINGLES_PER_REPEATED * (len(levels) - len(singles))
        or 2 * sum("@" in str(level) for level in singles) > len(singles)
    )


@dataclass(frozen=True)
class LevelCounts:
    """A categorical column's levels, with the weight of each."""

    every: ShrunkLevels
    mass: Floats

    @classmethod
    def of(cls, table: Covariates, position: int, weights: Floats) -> "LevelCounts | None":
        """None if the column is constant, or no level has more than one row."""
        levels = sorted_levels(table, position)
        every = ShrunkLevels(table.label(position), (position,), levels, 0, True, -1)
        codes = every.codes(table)
        mass = np.bincount(codes, weights, len(levels)).astype(float)
        # A row of weight 2 stands for two, but that makes no category of an identifier.
        is_single = mass <= 1.5
        if position not in table._categorical and looks_like_identifier(len(levels), codes.size):
            is_single |= np.bincount(codes) == 1
        if len(levels) < 2 or is_single.all():
            return None
        if _are_identifiers(levels, is_single, codes.size):
            repeated = [levels[code] for code in np.flatnonzero(~is_single)]
            return cls(replace(every, levels=repeated, omits_singles=True), mass[~is_single])
        return cls(every, mass)

    def term(self, size: int) -> ShrunkLevels:
        """For at most so many of the commonest levels."""
        kept = np.sort(np.argsort(-self.mass.round(9), kind="stable")[:size])
        return replace(self.every, levels=[self.every.levels[code] for code in kept])


def prior_basis(margin: FittedTerm, means: Floats) -> Floats:
    """Centred functions of a column, whose coefficients are standard normal under its prior.

    ``means`` are those of its basis functions. A curve's bends have half the slope's variance.
    """
    basis = contrasts(means.size)
    if isinstance(margin, Levels):
        basis = basis / np.sqrt(means.size)
    else:
        basis, roughness = margin._diagonalised(basis)
        basis = basis / np.sqrt((1 + np.arange(len(roughness))) @ roughness)
    return basis - means @ basis / (means.sum() or 1)


@dataclass
class FittedProduct(BandedTerm):
    """The interaction of two curves or sets of levels. Its prior is the product of theirs."""

    label: str
    columns: tuple[int, ...]
    margins: list[FittedSpline | ShrunkLevels]
    penalties: Sequence[QuadraticPenalty] = _RIDGE

    @property
    def _numeric(self) -> tuple[int, ...]:
        return tuple(position for margin in self.margins for position in margin._numeric)

    def _axes(self) -> list[Axis]:
        return [axis for margin in self.margins for axis in margin._axes() or ()]

    def _band(self, table: Covariates) -> Band:
        return tensor_band(*(margin._band(table) for margin in self.margins))

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[Mixing, Floats]:
        first = self.margins[0]
        size = len(first.levels) if isinstance(first, Levels) else len(first.to_splines)
        means = band.totals(case_weights).reshape(size, -1)
        bases = list(map(prior_basis, self.margins, (means.sum(axis=1), means.sum(axis=0))))
        variances = np.kron(*(np.var(basis, axis=0) for basis in bases))
        basis: Any = np.kron(*bases)[:, variances >= _NEGLIGIBLE * variances.max()]
        return basis, np.ones((1, basis.shape[1]))


@dataclass(frozen=True, eq=False)
class Given(Term):
    """A term that has been fitted already."""

    term: FittedTerm

    @property
    def _main_column(self) -> int | None:
        return self.term.columns[0] if len(self.term.columns) == 1 else None

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        return self.term
