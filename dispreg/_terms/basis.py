"""A spline's basis, frozen at fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from dispreg._linalg.band import Band
from dispreg._terms.term import Axis, BandedTerm, Covariates, QuadraticPenalty, contrasts
from dispreg._typing import Floats

# In widths of a spline's bounds. Unshuffled 5-fold validation on a sorted column reaches 0.25, and
# a new row in a long tail often reaches 1.
_FAR = (0.5, 2.0)
_N_POINTS = 100


def on_unit_scale(x: Floats, low: float, high: float, cyclic: bool) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip(((x - low) % (high - low) if cyclic else x - low) / (high - low), 0, 1)


@dataclass
class FittedSpline(BandedTerm):
    """B-splines of one column. Their ``knots`` are on a scale where the bounds are 0 and 1."""

    label: str
    columns: tuple[int]
    bounds: tuple[float, float]
    cyclic: bool
    knots: Floats
    degree: int
    to_splines: Floats  # from the user's coefficients
    is_linear_beyond: bool = False
    direction: int = 0  # 1 if it must rise, and -1 if it must fall
    penalties: Sequence[QuadraticPenalty] = ()

    @property
    def _numeric(self) -> tuple[int, ...]:
        return self.columns

    @property
    def _inner_knots(self) -> Floats:
        return self.knots[self.degree : self.knots.size - self.degree]

    def grid(self, n_points: int) -> Floats:
        """Points across the bounds, as many between each pair of knots."""
        (low, high), inner = self.bounds, self._inner_knots
        places = np.linspace(0, inner.size - 1, n_points)
        return low + (high - low) * np.interp(places, np.arange(inner.size), inner)

    def at(self, x: Floats) -> Band:
        unit = on_unit_scale(x, *self.bounds, self.cyclic)
        knots = self.knots.copy()  # SciPy needs them aligned, and Dask's unpickling may not do so
        matrix = BSpline.design_matrix(unit, knots, self.degree, True)
        width = self.degree + 1
        start = matrix.indices[::width].astype(np.intc)
        values = matrix.data.reshape(-1, width)
        if self.is_linear_beyond:
            low, high = self.bounds
            beyond = np.clip((x - np.clip(x, low, high)) / (high - low), -1e100, 1e100)
            rows = np.flatnonzero(beyond)
            slopes = BSpline(knots, np.eye(len(self.to_splines)), self.degree)([0, 1], nu=1)
            own = slopes[(beyond[rows, None] > 0) * 1, start[rows, None] + np.arange(width)]
            values[rows] += beyond[rows, None] * own
        return Band(start, values, self.to_splines)

    def _axes(self) -> list[Axis]:
        return [self.grid(_N_POINTS)]

    def _constraints(self) -> Floats | None:
        # A spline's derivative is a positive combination of its coefficients' differences.
        return self.direction * np.diff(self.to_splines, axis=0) if self.direction else None

    def centred_basis(self, means: Floats) -> tuple[Floats, Floats]:
        """Coordinates that centre the curve, given the basis's means, and their roughness."""
        basis, roughness = self._diagonalised(contrasts(means.size))
        return basis - means @ basis, roughness

    def _band(self, table: Covariates) -> Band:
        return self.at(table.numbers(self.columns[0]))

    def _far_note(self, table: Covariates, name: str = "Spline") -> str | None:
        (low, high), x = self.bounds, table.numbers(self.columns[0])
        if self.cyclic or self.is_linear_beyond or (low <= x.min() and x.max() <= high):
            return None
        spacing = np.diff(self._inner_knots)
        below, above = (high - low) * np.clip(_FAR[0] * spacing[[0, -1]] * spacing.size, *_FAR)
        if not (far := (x < low - below) | (x > high + above)).any():
            return None
        # The automatic model's curves are broken lines, and it has no such setting.
        may_extrapolate = name == "Spline" and self.degree != 1
        advice = " To carry a trend on, set extrapolation='linear'." if may_extrapolate else ""
        return (
            f"The {name} on {table._table.describe(self.columns[0])} covers {low:.4g} to "
            f"{high:.4g}, but is asked for values such as {x[far][0]:.4g}, "
            f"{table._table.located(far)}. It keeps its value at the edge, and intervals "
            f"do not widen.{advice}"
        )
