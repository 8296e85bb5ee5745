"""These terms are splines that differ between levels, or that multiply a numeric column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dispreg._caching import cached_property
from dispreg._checks import listed
from dispreg._linalg.band import Band, Mixing
from dispreg._terms.basis import FittedSpline
from dispreg._terms.levels import Levels, fit_levels
from dispreg._terms.term import (
    Axis,
    BandedTerm,
    Covariates,
    FittedTerm,
    QuadraticPenalty,
    check_term_size,
)
from dispreg._typing import Floats, Indices


@dataclass
class _SplineBy(BandedTerm):
    label: str
    columns: tuple[int, int]
    spline: FittedSpline

    def _extrapolation_note(self, table: Covariates) -> str | None:
        return self.spline._extrapolation_note(table)


@dataclass
class CurvesByLevel(_SplineBy):
    """This term has one centred curve, with its own smoothing, for each ``coded`` level."""

    factor: Levels
    coded: Indices
    penalties: Sequence[QuadraticPenalty] = ()

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return self.spline.columns

    def _names(self, size: int) -> list[str]:
        curve_names = self.spline._names(size // self.coded.size)
        return [f"{name}:{self.factor.name(code)}" for code in self.coded for name in curve_names]

    def _axes(self) -> list[Axis]:
        return self.spline._axes() + self.factor._axes()

    def _extrapolation_note(self, table: Covariates) -> str | None:
        return self.factor._extrapolation_note(table) or self.spline._extrapolation_note(table)

    def _block_per_level(self, block: Floats) -> Floats:
        """Return a block-diagonal matrix with one copy of ``block`` for each level's curve."""
        return block_diag(*[block] * self.coded.size)

    @cached_property
    def _to_splines(self) -> Floats:
        return self._block_per_level(self.spline.to_splines)

    def _band(self, table: Covariates) -> Band:
        band = self.spline._band(table)
        codes = self.factor.known_codes(table)
        places = np.minimum(np.searchsorted(self.coded, codes), self.coded.size - 1)
        start = (band.start + places * len(self.spline.to_splines)).astype(np.intc)
        values = band.values * (self.coded[places] == codes)[:, None]
        return Band(start, values, self._to_splines)

    def _constraints(self) -> Floats | None:
        constraints = self.spline._constraints()
        return None if constraints is None else self._block_per_level(constraints)

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[Mixing, Floats]:
        totals = band.totals(case_weights).reshape(self.coded.size, -1)
        blocks = [
            self.spline.centred_basis(level_totals / level_totals.sum()) for level_totals in totals
        ]
        return block_diag(*(basis for basis, _ in blocks)), self._block_per_level(blocks[0][1])


@dataclass
class VaryingCoefficient(_SplineBy):
    """This term is a curve of one column, multiplied by a second, numeric column.

    The curve is centred if the part also has the second column's main effect.
    """

    is_centred: bool
    penalties: Sequence[QuadraticPenalty] = ()

    _may_be_centred = False

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return self.columns

    def _band(self, table: Covariates) -> Band:
        band = self.spline._band(table)
        return Band(band.start, band.values * table.numbers(self.columns[1])[:, None], band.mixing)

    def _constraints(self) -> Floats | None:
        return self.spline._constraints()

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[Mixing, Floats]:
        if not self.is_centred:
            return super()._coordinates(band, case_weights, has_intercept)
        # The curve is centred with weights proportional to the squared multiplier, because a row's
        # information about the curve is proportional to that square.
        totals = band.totals(case_weights * band.values.sum(axis=1))
        mean_square = totals.sum() or 1
        basis, roughness = self.spline.centred_basis(totals / mean_square)
        return basis / np.sqrt(mean_square), roughness / mean_square


def fit_by(
    spline: FittedSpline, by: int, least_distinct: int, table: Covariates, weights: Floats
) -> FittedTerm:
    """Make the term in which a spline varies with, or multiplies, the column ``by``.

    A level gets a curve only if the spline's column has ``least_distinct`` values in it.
    """
    position = spline.columns[0]
    label = f"{spline.label}:{table.label(by)}"
    if by == position:
        raise ValueError(
            f"The Spline on {table._table.describe(by)} cannot be by the same column. "
            "Name another column as its by."
        )
    is_boolean = table._table.is_boolean(by)
    if not (is_boolean or table._is_categorical(by)):
        is_centred = frozenset([by]) in table._margins
        varying = VaryingCoefficient(label, (position, by), spline, is_centred, spline.penalties)
        varying._needs_margins = is_centred
        return varying
    factor = fit_levels(table, by, False, weights)
    is_known = table._weights_where_known([position], weights) > 0
    # A boolean column beside numeric ones has been read as 0.0 and 1.0, so its levels are converted
    # back.
    if is_boolean:
        factor.levels = [None if level is None else bool(level) for level in factor.levels]
    # Each (level, x) pair is packed into a complex number, so that distinct pairs can be counted.
    pairs = np.unique((factor.codes(table) + 1j * table.numbers(position))[is_known])
    has_curve = np.bincount(pairs.real.astype(int), None, len(factor.levels)) >= least_distinct
    levels_without_curve = listed(
        [factor.name(code) for code in np.flatnonzero(~has_curve).tolist()]
    )
    reason = (
        f"a level needs {least_distinct} distinct values of {table.label(position)} for a curve"
    )
    coded = np.flatnonzero(has_curve)
    if not coded.size:
        raise ValueError(f"The term {label} cannot be fitted: {reason}, and none has them.")
    advice = "Lower n_basis, or pool rare levels."
    check_term_size(label, coded.size * spline.to_splines.shape[1], advice)
    curves = CurvesByLevel(
        label, (position, by), spline, factor, coded, [*spline.penalties] * coded.size
    )
    if levels_without_curve:
        curves._note = f"The term {label} is zero for {levels_without_curve}: {reason}."
    return curves
