"""A fitted spline keeps the B-spline basis that was chosen from the training rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from dispreg._caching import cached_property
from dispreg._linalg.band import Band
from dispreg._terms.polynomials import LocalBasis
from dispreg._terms.term import Axis, BandedTerm, Covariates, QuadraticPenalty, contrasts
from dispreg._typing import Floats

# A new value gets a warning if it lies beyond a spline's bounds by more than a margin, which is
# measured in widths of the bounds and stays within these limits. Unshuffled 5-fold validation on a
# sorted column reaches 0.25 widths, and a new row in a long tail often reaches 1.
_MARGIN_LIMITS = (0.5, 2.0)
# A curve is evaluated at this many points by default, which is enough for a smooth plot.
_N_GRID_POINTS = 100


def on_unit_scale(x: Floats, low: float, high: float, cyclic: bool) -> Floats:
    """Map x from [low, high] to [0, 1]. Values outside are clipped, or wrapped if ``cyclic``."""
    with np.errstate(over="ignore"):
        offset = (x - low) % (high - low) if cyclic else x - low
        return np.minimum(np.maximum(offset / (high - low), 0.0), 1.0)


@dataclass
class FittedSpline(BandedTerm):
    """This term is a B-spline curve of one column.

    Its ``knots`` are on a scale where the bounds are 0 and 1.
    """

    label: str
    columns: tuple[int]
    bounds: tuple[float, float]
    cyclic: bool
    knots: Floats
    degree: int
    # This matrix maps the coefficients that the user sees to those of the B-splines.
    to_splines: Floats
    is_linear_beyond: bool = False
    # The direction is 1 if the curve must increase, -1 if it must decrease, and otherwise 0.
    direction: int = 0
    penalties: Sequence[QuadraticPenalty] = ()

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return self.columns

    @property
    def inner_knots(self) -> Floats:
        return self.knots[self.degree : self.knots.size - self.degree]

    def grid(self, n_points: int) -> Floats:
        """Return points that span the bounds, with equally many between each pair of knots."""
        low, high = self.bounds
        inner = self.inner_knots
        places = np.linspace(0, inner.size - 1, n_points)
        return low + (high - low) * np.interp(places, np.arange(inner.size), inner)

    @cached_property
    def _local_basis(self) -> LocalBasis:
        return LocalBasis(self.knots, self.degree)

    @cached_property
    def _edge_slopes(self) -> Floats:
        """Each B-spline's slope at the lower bound (row 0) and at the upper one (row 1)."""
        # SciPy needs the knots aligned in memory, and an array that Dask unpickled may not be.
        return BSpline(self.knots.copy(), np.eye(len(self.to_splines)), self.degree)([0, 1], nu=1)

    def distance_beyond(self, x: Floats) -> Floats:
        """Return how far x lies beyond the bounds, in their widths. Below them it is negative."""
        low, high = self.bounds
        return np.clip((x - np.clip(x, low, high)) / (high - low), -1e100, 1e100)

    def as_polynomials(self, coef: Floats) -> Floats:
        """Write the curve for each column of ``coef`` as polynomials, by power, piece and column.

        A piece starts at each of the ``inner_knots``, and its variable is the share of the way to
        the next. If ``is_linear_beyond``, two more follow for x below and above the bounds, whose
        variable is ``distance_beyond``.
        """
        spline_coef = self.to_splines @ coef
        pieces = self._local_basis.expand(spline_coef)
        if not self.is_linear_beyond:
            return pieces
        lines = np.zeros((self.degree + 1, 2, coef.shape[1]))
        lines[0] = pieces[0, [0, -1]]
        lines[1:2] = self._edge_slopes @ spline_coef
        return np.concatenate([pieces, lines], axis=1)

    def at(self, x: Floats) -> Band:
        """Evaluate the spline's basis functions at x."""
        start, values = self._local_basis.at(on_unit_scale(x, *self.bounds, self.cyclic))
        if self.is_linear_beyond:
            beyond = self.distance_beyond(x)
            rows = np.flatnonzero(beyond)
            side = (beyond[rows, None] > 0).astype(int)
            edge_slopes = self._edge_slopes[side, start[rows, None] + np.arange(self.degree + 1)]
            values[rows] += beyond[rows, None] * edge_slopes
        return Band(start, values, self.to_splines)

    def _axes(self) -> list[Axis]:
        return [self.grid(_N_GRID_POINTS)]

    def _constraints(self) -> Floats | None:
        # A spline's derivative is a positive combination of the differences of its coefficients, so
        # the curve is monotone if those differences have one sign.
        return self.direction * np.diff(self.to_splines, axis=0) if self.direction else None

    def centred_basis(self, means: Floats) -> tuple[Floats, Floats]:
        """Return coordinates in which the curve averages zero, and the penalty's diagonal in them.

        ``means`` are the averages of the basis functions over the training rows.
        """
        basis, roughness = self._diagonalise(contrasts(means.size))
        return basis - means @ basis, roughness

    def _band(self, table: Covariates) -> Band:
        return Band.evaluated(self.at, table.numbers(self.columns[0]))

    def _extrapolation_note(self, table: Covariates, name: str = "Spline") -> str | None:
        low, high = self.bounds
        x = table.numbers(self.columns[0])
        if self.cyclic or self.is_linear_beyond or (low <= x[x.argmin()] and x[x.argmax()] <= high):
            return None
        spacing = np.diff(self.inner_knots)
        # The margin on each side grows with the width of the outermost interval between knots.
        relative_margins = np.clip(
            _MARGIN_LIMITS[0] * spacing[[0, -1]] * spacing.size, *_MARGIN_LIMITS
        )
        below, above = (high - low) * relative_margins
        far = (x < low - below) | (x > high + above)
        if not far.any():
            return None
        # AutoDispersionRegressor's curves have degree 1, and it has no extrapolation setting.
        may_extrapolate = name == "Spline" and self.degree != 1
        advice = " To carry a trend on, set extrapolation='linear'." if may_extrapolate else ""
        return (
            f"The {name} on {table._table.describe(self.columns[0])} covers {low:.4g} to "
            f"{high:.4g}, but is asked for values such as {x[far][0]:.4g}, "
            f"{table._table.located(far)}. It keeps its value at the edge, and intervals "
            f"do not widen.{advice}"
        )
