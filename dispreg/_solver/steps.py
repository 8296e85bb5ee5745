"""The inner steps: each maximises a quadratic model of the likelihood, less its penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from dispreg._kernels.coordinate_descent import descend
from dispreg._solver.algebra import cholesky, solve_definite
from dispreg._solver.problem import Point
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


class Whitening:
    """Coordinates in which a term's size, in information units, is a Euclidean norm.

    They are ``scale * mix(coef)``, where ``mix`` is the identity outside the groups.
    """

    def __init__(self, point: Point) -> None:
        self.scale, self.leader = point.metric.scale, point.block.leader
        self._groups = list(zip(point.block.groups, point.metric.roots, strict=True))
        self._inverses = [(group, lapack.dtrtri(root)[0]) for group, root in self._groups]
        if self._groups:
            self.scale = self.scale.copy()
            for group, _ in self._groups:
                self.scale[group] = 1

    @staticmethod
    def _apply(blocks: list[tuple[slice, Floats]], values: Floats, transposed: bool) -> Floats:
        result = values.copy() if blocks else values
        for group, matrix in blocks:
            result[group] = (matrix.T if transposed else matrix) @ values[group]
        return result

    def mix(self, coef: Floats) -> Floats:
        return self._apply(self._groups, coef, False)

    def unmix(self, mixed: Floats) -> Floats:
        return self._apply(self._inverses, mixed, False)

    def mix_gradient(self, gradient: Floats) -> Floats:
        return self._apply(self._inverses, gradient, True)

    def mix_curvature(self, matrix: Floats) -> Floats:
        return self.mix_gradient(self.mix_gradient(matrix).T) if self._groups else matrix

    def unmix_curvature(self, diagonal: Floats) -> Floats:
        """The matrix in the coefficients, from a diagonal one in information units."""
        half = self._apply(self._groups, np.diag(diagonal * self.scale**2), True)
        return self._apply(self._groups, half.T, True)

    def norms(self, values: Floats) -> Floats:
        """Each term's norm, on each of its columns."""
        if not self._groups:
            return np.abs(values)
        return np.sqrt(np.bincount(self.leader, values**2))[self.leader]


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
        self._coef, self._gradient = (
            units.mix(point.coef),
            units.mix_gradient(point.metric.gradient),
        )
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
