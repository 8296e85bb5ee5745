"""A spline is a smooth term of one column."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from dispreg._checks import NON_NEGATIVE, REAL, check_integer, check_number, check_option, is_auto
from dispreg._terms.basis import FittedSpline, on_unit_scale
from dispreg._terms.by import fit_by
from dispreg._terms.knots import periodic_knots, place_knots
from dispreg._terms.term import Covariates, FittedTerm, QuadraticPenalty, Term
from dispreg._typing import Floats

# A spline may have this many basis functions. Diagonalising its penalty takes time of the cube of
# that number, and a smooth curve needs far fewer.
MOST_BASIS_FUNCTIONS = 1000
# Each value of the monotone argument fixes the sign of the curve's slope.
_DIRECTIONS = {"increasing": 1, "decreasing": -1}


@dataclass(frozen=True)
class Spline(Term):
    """A smooth function of one column, for ``mean_features`` or ``dispersion_features``.

    The function averages zero over the training rows.

    Parameters
    ----------
    column : str or int
        The column of X.
    n_basis : int, default=20
        The number of basis functions. It is lowered to the column's number of distinct values.
    degree : int, default=3
        The degree of the B-splines.
    penalty_order : int, default=2
        The order of the differences of their coefficients that are penalised.
    smoothing : "auto" or float, default="auto"
        A number fixes the penalty: ``smoothing / 2`` times the roughness is taken off the
        log-likelihood. "auto" leaves it to the estimator's ``smoothing`` method.
    kind : {"pspline", "cyclic", "natural"}, default="pspline"
        "pspline" has B-splines, and its roughness is the sum of squared differences. "cyclic" is
        the same around a circle. "natural" is the natural cubic spline, whose roughness is the
        integrated squared second derivative.
    bounds : pair of float, default=None
        The interval that the basis covers; None takes the training range. A cyclic spline needs
        it: ``(0, 24)`` for hours, where 24 is 0 again.
    knots : {"auto", "uniform", "quantile"}, default="auto"
        Equally spaced knots, or knots at the column's quantiles. "auto" is "uniform" unless that
        leaves a quarter of the intervals between knots almost without data, as on a skewed
        column. For a natural spline it is "quantile".
    by : str or int, default=None
        A categorical column gives one centred curve for each level, with its own smoothing; list
        that column too, for the levels' averages. A numeric one is multiplied by the curve.
    extrapolation : {"constant", "linear"}, default="constant"
        Beyond its bounds the function keeps its value there, or its slope. A cyclic one repeats.
    monotone : {None, "increasing", "decreasing"}, default=None
        A direction that the function keeps everywhere.
    """

    column: str | int
    n_basis: int = 20
    degree: int = 3
    penalty_order: int = 2
    smoothing: str | float = "auto"
    _: KW_ONLY
    kind: str = "pspline"
    bounds: tuple[float, float] | None = None
    knots: str = "auto"
    by: str | int | None = None
    extrapolation: str = "constant"
    monotone: str | None = None

    def __post_init__(self) -> None:
        name = f"Spline({self.column!r})'s"
        check_option(f"{name} kind", self.kind, ("pspline", "cyclic", "natural"))
        check_option(f"{name} knots", self.knots, ("auto", "uniform", "quantile"))
        check_option(f"{name} extrapolation", self.extrapolation, ("constant", "linear"))
        if self.monotone is not None:
            check_option(f"{name} monotone", self.monotone, _DIRECTIONS, "None or ")
        if self.kind == "cyclic" and (self.monotone or self.extrapolation == "linear"):
            raise ValueError(
                f"{name} kind is cyclic, so it is neither monotone nor extrapolated. Leave out "
                "monotone and extrapolation, or choose another kind."
            )
        degree = check_integer(f"{name} degree", self.degree, 0)
        order = check_integer(f"{name} penalty_order", self.penalty_order, 0)
        least_basis = 3 if self.kind == "natural" else max(degree, order, 1) + 1
        if check_integer(f"{name} n_basis", self.n_basis, least_basis) > MOST_BASIS_FUNCTIONS:
            raise ValueError(f"{name} n_basis must be at most {MOST_BASIS_FUNCTIONS}.")
        if not is_auto(self.smoothing):
            check_number(f"{name} smoothing", self.smoothing, NON_NEGATIVE, "'auto' or ")
        if self.kind == "natural" and (degree, order) != (3, 2):
            raise ValueError(f"{name} degree and penalty_order must be 3 and 2 if it is natural.")
        if self.bounds is None and self.kind != "cyclic":
            return
        ends = list(self.bounds) if isinstance(self.bounds, tuple | list) else []
        ends = [check_number(f"{name} bounds", end, REAL) for end in ends]
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(
                f"{name} bounds must be (low, high), such as (0, 24) for a cycle of hours; "
                f"got {self.bounds!r}."
            )

    @property
    def _main_column(self) -> str | int | None:
        return self.column if self.by is None else None

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        spline = self._fit_curve(table, weights)
        if self.by is None:
            return spline
        # A level needs this many distinct values for a curve. With fewer, the unpenalised part of
        # the curve would pass through every value.
        least_distinct = max(self.penalty_order, 1) + 1
        return fit_by(spline, table.position(self.by), least_distinct, table, weights)

    def _fit_curve(self, table: Covariates, weights: Floats) -> FittedSpline:
        position = table.position(self.column)
        name = table._table.describe(position)
        if not table._has_intercept:
            raise ValueError(
                f"A smooth term on {name} averages zero, so the model needs an intercept. "
                "Set fit_intercept=True. A formula must not have '- 1' or '0 +'."
            )
        x = table.numbers(position)
        if position in table._categorical:
            raise ValueError(
                f"A Spline cannot be on {name}, which is in categorical_features. A smooth "
                "term needs a numeric column."
            )
        weights = table._weights_where_known([position], weights)
        has_weight = weights > 0
        x = x[has_weight]
        weights = weights[has_weight]
        distinct = np.unique(x)
        # Values that differ only by rounding, such as 0.3 and 0.1 + 0.2, must not get a knot each.
        distinct = distinct[np.diff(distinct, append=np.inf) > 4 * np.spacing(np.abs(distinct))]
        if distinct.size < 2:
            raise ValueError(
                f"The Spline on {name} needs at least 2 distinct values, but it has 1."
            )
        low, high = map(float, self.bounds or distinct[[0, -1]])
        size = min(self.n_basis, distinct.size)
        cyclic = self.kind == "cyclic"
        if self.kind == "natural" and size > 2:
            unit = on_unit_scale(distinct, low, high, cyclic)
            knots, degree, to_splines, root = _natural_basis(self, unit, size, high - low)
        else:
            unit = on_unit_scale(x, low, high, cyclic)
            knots, degree, to_splines, root = _p_spline_basis(self, unit, weights, size)
        label = f"s({table.label(position)})"
        penalties = [QuadraticPenalty(root, self.smoothing)]
        return FittedSpline(
            label,
            (position,),
            (low, high),
            cyclic,
            knots,
            degree,
            to_splines,
            self.extrapolation == "linear",
            _DIRECTIONS.get(self.monotone or "", 0),
            penalties,
        )


def _p_spline_basis(
    spline: Spline, unit: Floats, weights: Floats, size: int
) -> tuple[Floats, int, Floats, Floats]:
    """Return a P-spline's knots, degree, map to B-spline coefficients, and penalty root.

    The differences ignore the knots' spacing, so knots at quantiles smooth on the ranks of x. An
    outlying row's basis function is then tied to its neighbours as firmly as any other.
    """
    degree = min(spline.degree, size - 1)
    identity = np.eye(size)
    if spline.kind == "cyclic":
        knots = periodic_knots(place_knots(spline.knots, unit, weights, size, degree), degree)
        to_splines = identity[np.arange(size + degree) % size]
        root = np.linalg.matrix_power(np.roll(identity, 1, axis=1) - identity, spline.penalty_order)
    else:
        knots = place_knots(spline.knots, unit, weights, size - degree, degree)
        to_splines = identity
        root = np.diff(identity, spline.penalty_order, axis=0)
    return knots, degree, to_splines, root


def _natural_basis(
    spline: Spline, unit: Floats, size: int, length: float
) -> tuple[Floats, int, Floats, Floats]:
    """Return a natural spline's knots, degree, map to B-spline coefficients, and penalty root.

    The coefficients that the user sees are the curve's values at the knots.
    """
    knots = np.linspace(0, 1, size)
    if spline.knots != "uniform":
        knots = np.quantile(np.union1d(unit, [0, 1]), knots)
    cardinal = make_interp_spline(knots, np.eye(size), bc_type="natural")
    # The second derivative is linear between knots, so a two-point Gauss rule integrates its square
    # exactly.
    half = np.diff(knots) / 2
    points = np.concatenate([knots[:-1] + half * (1 + side / np.sqrt(3)) for side in (-1, 1)])
    root = cardinal(points, 2) * np.sqrt(np.tile(half, 2) / length**3)[:, None]
    return cardinal.t, 3, cardinal.c, root
