"""The inner steps: each maximises a quadratic model of the likelihood, less its penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from dispreg._kernels.coordinate_descent import descend
from dispreg._solver.problem import Point
from dispreg._typing import Floats
from dispreg.penalties import Penalty, _piece_in_force

# A column counts as collinear when others explain all but this share of its information.
COLLINEAR = 1e-12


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


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None unless the matrix is safely positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not (factor.diagonal() ** 2 > COLLINEAR * matrix.diagonal()).all():
        return None
    return factor


def solve_definite(matrix: Floats, right: Floats) -> Floats | None:
    if not right.size:
        return right
    factor = cholesky(matrix)
    return None if factor is None else lapack.dpotrs(factor, right, lower=True)[0]


class NewtonStep:
    """The step without a penalty."""

    drifts = False

    def __init__(self, point: Point) -> None:
        self._point = point

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        direction = solve_definite(curvature, self._point.gradient_and_scale()[0])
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
        self._coef = point.coef
        self._gradient, self._scale = point.gradient_and_scale()
        self._size = np.abs(point.coef) * self._scale
        self._tables = penalty._tables(self._size, strength)
        _, self._level, self._slope = _piece_in_force(self._tables, self._size).T
        self.drifts = bool(self._level.any() or self._slope.any())

    def quadratic_form(self) -> Floats:
        """Fan and Li's P'(|b|) / |b| for each coefficient."""
        ratio = self._level / np.where(self._size > 0, self._size, np.inf)
        return (ratio + self._slope) * self._scale**2

    def ridge(self) -> Floats:
        """The penalty's second derivative in each coefficient, where it is positive."""
        return np.maximum(self._slope, 0) * self._scale**2

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        coef, gradient, scale, tables = self._coef, self._gradient, self._scale, self._tables
        if not scale.min() > 0:
            return None
        ridge = self.ridge()
        live = (coef != 0) | (np.abs(gradient) >= scale * self._level)
        if not live.all():
            if not live.any():
                return Proposal(coef, 0.0)
            curvature = curvature.compress(live, axis=0).compress(live, axis=1)
            coef, gradient, scale = coef[live], gradient[live], scale[live]
            tables, ridge = tables[live], ridge[live]
        if not semidefinite:
            total = curvature + np.diag(ridge) if ridge.any() else curvature
            if cholesky(total) is None:
                return None
        result = self._coef.copy()
        result[live], change = descend(curvature, gradient, coef, scale, tables, tolerance / 10)
        return Proposal(result, change)
