"""A spline's basis, frozen at fit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import null_space

from dispreg._data.table import Table
from dispreg._linalg.band import Band
from dispreg._typing import Floats, Indices
from dispreg.terms._knots import around_a_circle, place_knots
from dispreg.terms._spline import Spline


def _on_unit_scale(x: Floats, low: float, high: float, cyclic: bool) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip(((x - low) % (high - low) if cyclic else x - low) / (high - low), 0, 1)


@dataclass(frozen=True)
class Basis:
    """Design coefficients, in which the roughness is diagonal, and the user's behind them.

    The B-splines' ``knots`` are on a scale where the bounds are 0 and 1.
    """

    position: int
    bounds: tuple[float, float]
    cyclic: bool
    knots: Floats
    degree: int
    to_splines: Floats  # from the user's coefficients
    to_user: Floats  # from the design's
    roughness: Floats
    smoothing: float  # NaN if it is to be estimated

    @property
    def size(self) -> int:
        return self.roughness.size

    def take(self, chosen: Indices) -> "Basis":
        return replace(self, to_user=self.to_user[:, chosen], roughness=self.roughness[chosen])

    def names(self, label: str) -> list[str]:
        return [f"s({label})[{index}]" for index in range(len(self.to_user))]

    @property
    def _inner_knots(self) -> Floats:
        return self.knots[self.degree : self.knots.size - self.degree]

    @property
    def end_spacing(self) -> Floats:
        """The first and the last interval between knots, relative to the average one."""
        spacing = np.diff(self._inner_knots)
        return spacing[[0, -1]] * spacing.size

    def grid(self, n_points: int) -> Floats:
        """Points across the bounds, as many between each pair of knots."""
        (low, high), inner = self.bounds, self._inner_knots
        places = np.linspace(0, inner.size - 1, n_points)
        return low + (high - low) * np.interp(places, np.arange(inner.size), inner)

    def read(self, table: Table) -> Band:
        return self.band(table.numbers([self.position])[0])

    def band(self, x: Floats) -> Band:
        unit = _on_unit_scale(x, *self.bounds, self.cyclic)
        matrix = BSpline.design_matrix(unit, self.knots, self.degree, True)
        width = self.degree + 1
        start = matrix.indices[::width].astype(np.intc)
        return Band(start, matrix.data.reshape(-1, width), self.to_splines @ self.to_user)


def _p_spline(
    spline: Spline, unit: Floats, weights: Floats, size: int
) -> tuple[Floats, int, Floats, Floats]:
    """Knots, degree, the map to B-spline coefficients, and a root of the roughness matrix.

    The differences ignore the knots' spacing, so knots at quantiles smooth on the ranks of x. A
    far row's basis function is then tied to its neighbours as firmly as any other.
    """
    degree, identity = min(spline.degree, size - 1), np.eye(size)
    if spline.kind == "cyclic":
        knots = around_a_circle(place_knots(spline.knots, unit, weights, size, degree), degree)
        to_splines = identity[np.arange(size + degree) % size]
        root = np.linalg.matrix_power(np.roll(identity, 1, axis=1) - identity, spline.penalty_order)
    else:
        knots, to_splines = (
            place_knots(spline.knots, unit, weights, size - degree, degree),
            identity,
        )
        root = np.diff(identity, spline.penalty_order, axis=0)
    return knots, degree, to_splines, root


def _natural(
    spline: Spline, unit: Floats, size: int, length: float
) -> tuple[Floats, int, Floats, Floats]:
    """The same, where the user's coefficients are the values at the knots."""
    knots = np.linspace(0, 1, size)
    if spline.knots != "uniform":
        knots = np.quantile(np.union1d(unit, [0, 1]), knots)
    cardinal = make_interp_spline(knots, np.eye(size), bc_type="natural")
    # The second derivative is linear between knots, so two Gauss points are exact.
    half = np.diff(knots) / 2
    points = np.concatenate([knots[:-1] + half * (1 + side / np.sqrt(3)) for side in (-1, 1)])
    root = cardinal(points, 2) * np.sqrt(np.tile(half, 2) / length**3)[:, None]
    return cardinal.t, 3, cardinal.c, root


def make_basis(
    spline: Spline, position: int, name: str, x: Floats, weights: Floats
) -> tuple[Basis, Band]:
    """The basis for a column's training values, and its band on them."""
    distinct = np.unique(x)
    # Values such as 0.3 and 0.1 + 0.2 must not get a knot each.
    distinct = distinct[np.diff(distinct, append=np.inf) > 4 * np.spacing(np.abs(distinct))]
    if distinct.size < 2:
        raise ValueError(f"The Spline on {name} needs at least 2 distinct values, but it has 1.")
    low, high = map(float, spline.bounds or distinct[[0, -1]])
    size, cyclic = min(spline.n_basis, distinct.size), spline.kind == "cyclic"
    unit = _on_unit_scale(x, low, high, cyclic)
    if spline.kind == "natural" and size > 2:
        unit = _on_unit_scale(distinct, low, high, cyclic)
        knots, degree, to_splines, root = _natural(spline, unit, size, high - low)
    else:
        knots, degree, to_splines, root = _p_spline(spline, unit, weights, size)
    # The constant is the intercept's, so the term lives on the rest, and is then centred.
    rest = null_space(np.ones((1, size)))
    _, singular, rotation = np.linalg.svd(np.vstack([root, np.zeros((size, size))]) @ rest, False)
    roughness = size * np.where(singular > 1e-13 * singular[0], singular, 0)[::-1] ** 2
    directions = np.sqrt(size) * rest @ rotation[::-1].T
    smoothing = np.nan if spline.smoothing == "auto" else float(spline.smoothing)
    basis = Basis(
        position, (low, high), cyclic, knots, degree, to_splines, directions, roughness, smoothing
    )
    band = basis.band(x)
    centred = directions - band.totals(weights / weights.sum())
    return replace(basis, to_user=centred), replace(band, mixing=to_splines @ centred)
