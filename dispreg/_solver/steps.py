"""The inner steps: each maximises a quadratic model of the likelihood, less its penalty."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dispreg._caching import cached_property
from dispreg._kernels.coordinate_descent import descend
from dispreg._linalg.cholesky import cholesky, solve_definite
from dispreg._solver.point import Point
from dispreg._solver.whitening import Whitening
from dispreg._typing import Floats
from dispreg.penalties import Penalty, _piece_in_force


class Proposal(NamedTuple):
    coef: Floats
    penalty_change: float


class LocalStep(Protocol):
    @property
    def drifts(self) -> bool:
        """Whether the objective itself moves with the coefficients here."""

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        """None if the curvature will not do. ``semidefinite`` is a promise about it."""


class Step(Protocol):
    def __call__(self, point: Point, /) -> LocalStep: ...


class NewtonStep:
    """The step without a penalty."""

    drifts = False

    def __init__(self, point: Point) -> None:
        self._point = point

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        direction = solve_definite(curvature, self._point.metric.gradient)
        return None if direction is None else Proposal(self._point.coef + direction, 0.0)


@dataclass(frozen=True)
class PenalisedStep:
    """Coordinate descent. ``strength`` is the lambda of every column of the problem."""

    penalty: Penalty
    strength: Floats

    @cached_property
    def entry_levels(self) -> Floats:
        """The score that each column must exceed to leave zero."""
        return self.penalty._tables(np.zeros(self.strength.size), self.strength)[:, 0, 1]

    def __call__(self, point: Point, /) -> "LocalPenalty":
        return LocalPenalty(point, self.penalty, self.strength[point.block.columns])


class LocalPenalty:
    """The penalty on a point's columns, with its scale frozen there."""

    def __init__(self, point: Point, penalty: Penalty, strength: Floats) -> None:
        self._units = units = Whitening(point)
        self._coef = units.mix(point.coef)
        self._gradient = units.mix_gradient(point.metric.gradient)
        self._size = units.norms(self._coef * units.scale)
        self._tables = penalty._tables(self._size, strength)
        _, self._level, self._slope = _piece_in_force(self._tables, self._size).T
        self.drifts = bool(self._level.any() or self._slope.any())

    def quadratic_form(self) -> Floats:
        """Fan and Li's P'(|b|) / |b|, as a matrix."""
        ratio = self._level / np.where(self._size > 0, self._size, np.inf)
        return self._units.unmix_curvature(ratio + self._slope)

    def ridge(self) -> Floats | None:
        """The penalty's second derivative where that is positive, if it is anywhere."""
        convex = np.maximum(self._slope, 0)
        return self._units.unmix_curvature(convex) if convex.any() else None

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        units, coef, gradient, tables = self._units, self._coef, self._gradient, self._tables
        scale, leader, convex = units.scale, units.leader, np.maximum(self._slope, 0)
        if not scale.min() > 0:
            return None
        curvature = units.mix_curvature(curvature)
        live = (self._size > 0) | (units.norms(gradient / scale) >= self._level)
        if not live.all():
            if not live.any():
                return Proposal(units.unmix(coef), 0.0)
            curvature = curvature.compress(live, axis=0).compress(live, axis=1)
            coef, gradient, scale = coef[live], gradient[live], scale[live]
            tables, convex, leader = tables[live], convex[live], (live.cumsum() - 1)[leader[live]]
        if not semidefinite:
            total = curvature + np.diag(convex * scale**2) if convex.any() else curvature
            if cholesky(total) is None:
                return None
        result = self._coef.copy()
        result[live], change = descend(
            np.ascontiguousarray(curvature),
            gradient,
            coef,
            scale,
            tables,
            leader.astype(np.intc),
            tolerance / 10,
        )
        return Proposal(units.unmix(result), change)
