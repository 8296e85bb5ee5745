"""These terms penalise every coefficient, for models that shrink instead of selecting.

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
from dispreg._terms.levels import Levels, sorted_levels, with_reference_first
from dispreg._terms.random import FittedRandomEffect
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
from dispreg._terms.training_levels import with_hidden_levels
from dispreg._typing import Floats, Mask

# A column may be transformed by asinh((x - origin) / bend), which turns from linear to logarithmic
# near the bend. These are the bends to try, in interquartile ranges. Without such transformations
# the CRPS on real tables is 1% higher.
_BENDS = (3.0, 1.0, 0.3, 0.1, 0.03)
# A column is transformed only if that raises its correlation with its normal scores by this much.
_CLEARLY_STRAIGHTER = 0.01
# A standardised column is rescaled to at most this range, because an outlying value would otherwise
# have a very large effect under the prior.
_WIDEST_RANGE = 6.0
# The prior variance of a curve's k-th harmonic is proportional to k^(-4 * _DECAY). That rate lies
# between those of a random walk and of a cubic spline.
_DECAY = 0.75
# An interaction omits the directions whose prior variance is under this share of the largest, since
# they would add coefficients that are shrunk almost to zero.
_NEGLIGIBLE_VARIANCE = 0.015
# In a fine interaction the directions' prior variances are raised to this power, so that a map of
# latitude and longitude can have local features.
_FINE_POWER = 0.5
# The effects of a factor with up to this many levels are centred, or their common error would pass
# into the intercept. Centring needs a dense matrix, so larger factors go without.
_MOST_CENTRED_LEVELS = 30
# If at most this many levels occur only once, they are never taken for identifiers.
_FEW_SINGLES = 10
# Levels that occur once are taken for identifiers if there are over this many of them for each
# repeated level. A real long-tailed category has fewer, and keeps them: without them the held-out
# error on simulated Zipf categories was 2 to 4% higher.
_SINGLES_PER_REPEATED = 5
# This stands for a ridge penalty on every coefficient. Its root is empty because the terms that use
# it supply the penalty's diagonal themselves.
_RIDGE = (QuadraticPenalty(np.empty((0, 0))),)


def _straightest_scale(values: Floats, mass: Floats) -> Floats:
    """Return x or asinh((x - origin) / bend), whichever best correlates with x's normal scores."""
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
    return best / max(1, np.ptp(best) / _WIDEST_RANGE)


def _penalty_roots(scale: Floats) -> list[Floats]:
    """Return the roots of the penalties on a piecewise linear curve's slope and curvature.

    The roots act on the curve's values at its knots, and ``scale`` holds the knots' positions.
    """
    centred = scale - scale.mean()
    slope = centred[None] / (centred @ centred)
    if scale.size < 3:
        return [slope]
    gaps = np.diff(scale)
    segment_slopes = np.diff(np.eye(scale.size), axis=0) / gaps[:, None]
    slope_changes = np.diff(segment_slopes, axis=0)
    curvature = slope_changes / np.sqrt(gaps[1:] + gaps[:-1])[:, None]
    _, sizes, directions = np.linalg.svd(curvature, full_matrices=False)
    sizes **= _DECAY
    # The singular values are rescaled so that the prior variance averages 1 over the knots.
    sizes = sizes * np.sqrt(np.sum(sizes**-2) / scale.size)
    return [slope, sizes[:, None] * directions]


@dataclass(frozen=True)
class NumberScale:
    """This holds a numeric column's distinct values, their ranks and their transformed values."""

    label: str
    position: int
    values: Floats
    rank: Floats
    scale: Floats

    @classmethod
    def of(cls, table: Covariates, position: int, weights: Floats) -> "NumberScale | None":
        """Measure a numeric column, or return None if it is constant."""
        is_known = ~table._table.is_missing([position])
        values, index = np.unique(table.numbers(position)[is_known], return_inverse=True)
        if values.size < 2 or np.ptp(values) <= 1e-12 * np.abs(values).max():
            return None
        mass = np.bincount(index, weights[is_known]) / weights[is_known].sum()
        scale = _straightest_scale((values - values[0]) / np.ptp(values), mass)
        return cls(table.label(position), position, values, np.cumsum(mass) - mass / 2, scale)

    def term(self, size: int) -> FittedSpline:
        """Make the curve of this column, where that of a typical column has ``size`` knots."""
        return self.margin(size)

    def margin(self, size: int) -> FittedSpline:
        """Make a piecewise linear curve with at most ``size`` knots.

        Its penalties shrink it towards a curve that is linear in the transformed column.
        """
        rank = (self.rank - self.rank[0]) / np.ptp(self.rank)
        scale = (self.scale - self.scale[0]) / np.ptp(self.scale)
        chosen = np.arange(rank.size)
        if rank.size > size:
            # The knots are equally spaced in the sum of the rank and the transformed value.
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
            penalties=list(map(QuadraticPenalty, _penalty_roots(self.scale[chosen]))),
        )


@dataclass
class ShrunkLevels(Levels):
    """This term has a penalised effect for each listed level. Any other level has the effect 0."""

    penalties: Sequence[QuadraticPenalty] = _RIDGE
    # This says whether levels that occur once were left out, which makes their rows the baseline.
    omits_singles: bool = False

    def _band(self, table: Covariates) -> Band:
        codes = self.codes(table)
        is_known = (codes >= 0)[:, None].astype(float)
        return Band(np.maximum(codes, 0).astype(np.intc), is_known, self._mixing)

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[Mixing, Floats]:
        basis: Mixing = SelectionMatrix.identity(band.size)
        if band.size <= _MOST_CENTRED_LEVELS and not self.omits_singles:
            means = band.totals(case_weights)
            basis = np.eye(band.size) - means / means.sum()
        return basis, np.ones((1, band.size))


def _may_recur(singles: Sequence[Any], n_repeated: int) -> bool:
    """Tell whether the levels that occur once are like the repeated ones, and not like keys."""
    n_email_addresses = sum("@" in str(level) for level in singles)
    are_many = len(singles) > _SINGLES_PER_REPEATED * n_repeated
    return not are_many and 2 * n_email_addresses <= len(singles)


def _are_identifiers(levels: list[Any], is_single: Mask, n_rows: int) -> bool:
    """Tell whether the levels that occur once look like identifiers, which no model may save."""
    singles = [levels[code] for code in np.flatnonzero(is_single)]
    if len(singles) <= _FEW_SINGLES:
        return False
    n_repeated = len(levels) - len(singles)
    return looks_like_identifier(len(levels), n_rows) or not _may_recur(singles, n_repeated)


@dataclass(frozen=True)
class LevelCounts:
    """This holds a categorical column's levels, with the total weight of each.

    Levels that occur once and look like identifiers are kept apart, since no model may save them.
    """

    every: ShrunkLevels
    mass: Floats
    identifiers: Sequence[Any] = ()

    @classmethod
    def of(cls, table: Covariates, position: int, weights: Floats) -> "LevelCounts | None":
        """Count the levels, or return None if the column is constant or no level repeats."""
        levels = with_reference_first(sorted_levels(table, position), table, position)
        every = ShrunkLevels(table.label(position), (position,), levels, 0, True, -1)
        codes = every.codes(table)
        mass = np.bincount(codes, weights, len(levels)).astype(float)
        # A row of weight 2 counts as a repeated level, unless the column looks like an identifier.
        is_single = mass <= 1.5
        if position not in table._categorical and looks_like_identifier(len(levels), codes.size):
            is_single |= np.bincount(codes) == 1
        if len(levels) < 2 or is_single.all():
            return None
        if _are_identifiers(levels, is_single, codes.size):
            repeated = [levels[code] for code in np.flatnonzero(~is_single)]
            singles = [levels[code] for code in np.flatnonzero(is_single)]
            every = replace(every, levels=repeated, omits_singles=True)
            return cls(every, mass[~is_single], singles)
        return cls(every, mass)

    @property
    def identifiers_may_recur(self) -> bool:
        return _may_recur(self.identifiers, self.mass.size)

    @property
    def n_levels(self) -> int:
        return self.mass.size + len(self.identifiers)

    def term(self, size: int) -> ShrunkLevels:
        """Make a term for the most frequent levels, of which there are at most ``size``."""
        kept = np.sort(np.argsort(-self.mass.round(9), kind="stable")[:size])
        return replace(self.every, levels=[self.every.levels[code] for code in kept])

    margin = term

    def random_effect(self, size: int) -> FittedRandomEffect:
        """Make a random intercept for at most ``size`` levels, the most frequent first.

        An identifier's row gets an effect too, or its variance would count as noise in every row.
        """
        named = self.term(size).levels
        levels = [*named, *self.identifiers[: size - len(named)]]
        label = self.every.label
        factor = Levels(label, self.every.columns, levels, 0, False, -1)
        if len(levels) > len(named):
            is_hidden = np.arange(len(levels)) >= len(named)
            factor = with_hidden_levels(factor, is_hidden, self.identifiers_may_recur)
        return FittedRandomEffect(f"re({label})", factor.columns, factor, label)


def prior_basis(margin: FittedTerm, means: Floats) -> Floats:
    """Return centred functions of a column whose coefficients are standard normal a priori.

    ``means`` are the averages of the margin's basis functions. A curve's curvature gets half the
    prior variance of its slope.
    """
    basis = contrasts(means.size)
    if isinstance(margin, Levels):
        basis = basis / np.sqrt(means.size)
    else:
        basis, roughness = margin._diagonalise(basis)
        basis = basis / np.sqrt((1 + np.arange(len(roughness))) @ roughness)
    return basis - means @ basis / (means.sum() or 1)


@dataclass
class FittedProduct(BandedTerm):
    """This term is the interaction of two curves or factors.

    Its prior covariance is the Kronecker product of the two margins' prior covariances.
    """

    label: str
    columns: tuple[int, ...]
    margins: list[FittedSpline | ShrunkLevels]
    penalties: Sequence[QuadraticPenalty] = _RIDGE
    # A fine product has this many directions, whose prior variances fall more slowly.
    n_fine: int | None = None

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return tuple(position for margin in self.margins for position in margin._numeric_columns)

    def _axes(self) -> list[Axis]:
        return [axis for margin in self.margins for axis in margin._axes() or ()]

    def _unseen_rows(self, table: Covariates) -> Mask | None:
        by_margin = (margin._unseen_rows(table) for margin in self.margins)
        masks = [mask for mask in by_margin if mask is not None]
        return np.logical_or.reduce(masks) if masks else None

    def _band(self, table: Covariates) -> Band:
        return tensor_band(*(margin._band(table) for margin in self.margins))

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[Mixing, Floats]:
        first = self.margins[0]
        size = len(first.levels) if isinstance(first, Levels) else first.to_splines.shape[1]
        means = band.totals(case_weights).reshape(size, -1)
        bases = list(map(prior_basis, self.margins, (means.sum(axis=1), means.sum(axis=0))))
        variances = np.kron(*(np.var(basis, axis=0) for basis in bases))
        relative = variances / variances.max()
        basis: Any = np.kron(*bases)
        if self.n_fine is None:
            basis = basis[:, relative >= _NEGLIGIBLE_VARIANCE]
        else:
            kept = np.argsort(-relative.round(12), kind="stable")[: self.n_fine]
            basis = basis[:, kept] * relative[kept] ** ((_FINE_POWER - 1) / 2)
        return basis, np.ones((1, basis.shape[1]))


@dataclass(frozen=True, eq=False)
class Given(Term):
    """This wrapper lets a term that is already fitted be listed among a part's terms."""

    term: FittedTerm

    @property
    def _main_column(self) -> int | None:
        return self.term.columns[0] if len(self.term.columns) == 1 else None

    def _spans(self, table: Covariates) -> list[frozenset[int]]:
        return [] if self._main_column is None else [frozenset(self.term.columns)]

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        return self.term
