"""Add, drop and swap moves on the exact criterion.

A quadratic model at each fit ranks every move of one or two terms. The promising ones are fitted
exactly, best first, and the search goes on from any that comes near the best.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.criteria import Criterion
from dispreg._selection.stepwise import conditional_steps
from dispreg._solver.fit import Status
from dispreg._solver.newton import Limits, Outcome, maximise
from dispreg._solver.point import Point
from dispreg._solver.steps import NewtonStep
from dispreg._typing import Floats, Indices

_MOST_OUTSIDERS = 40
_MOST_MOVES = 30
# The share by which the quadratic model may be wrong about a change in the likelihood.
_DOUBT = 0.3
# Moves are tried up to this share of a coefficient's cost above the best. With none, 8 of 100
# searches ended elsewhere.
_MARGIN = 0.6
_PATIENCE = 40
_ACCURACY = 0.1


@dataclass(frozen=True)
class _Neighbourhood:
    """``wide`` is a fit with the likeliest other terms added at zero."""

    wide: Point
    inside: Indices

    @classmethod
    def around(cls, point: Point) -> "_Neighbourhood":
        problem = point.block.problem
        outside = np.setdiff1d(problem.leader, problem.leader[point.block.columns])
        if outside.size > _MOST_OUTSIDERS:
            gain = np.concatenate(
                [conditional_steps(point, part)[1] for part in (MEAN, DISPERSION)]
            )
            outside = outside[np.argsort(-gain[outside], kind="stable")[:_MOST_OUTSIDERS]]
        wide = point.extended(problem.whole_terms(outside))
        return cls(wide, np.flatnonzero(np.isin(wide.block.columns, point.block.columns)))

    def _swept(self) -> tuple[Floats, Floats] | None:
        """(A, z) such that toggling the columns T changes the deviance by -z_T' A_TT^-1 z_T."""
        information, inside = self.wide.information("expected"), self.inside
        covariance = solve_definite(information[np.ix_(inside, inside)], np.eye(inside.size))
        if covariance is None:
            return None
        regression, gradient = covariance @ information[inside], self.wide.metric.gradient
        matrix = information - information[inside].T @ regression
        matrix[inside], matrix[:, inside] = regression, regression.T
        matrix[np.ix_(inside, inside)] = -covariance
        vector = gradient - gradient[inside] @ regression
        vector[inside] = self.wide.coef[inside] + covariance @ gradient[inside]
        return matrix, vector

    def moves(self, costs: Floats) -> Iterator[tuple[float, Indices]]:
        """The hoped-for change in the criterion, and the columns after the move."""
        if (swept := self._swept()) is None:
            return
        (matrix, vector), block = swept, self.wide.block
        leaders = np.unique(block.leader[costs[block.columns] > 0])
        # A group is judged along the one direction that matters most.
        directions = 1.0 * (block.leader[:, None] == leaders)
        for group in block.groups:
            best = np.linalg.lstsq(matrix[group, group], vector[group], rcond=None)[0]
            directions[group] *= best[:, None]
        a, z = directions.T @ matrix @ directions, vector @ directions
        own, n = a.diagonal(), block.problem.likelihood.n
        floor = 1e-9 * (directions**2).T @ self.wide.information("expected").diagonal()
        is_in = np.isin(leaders, self.inside)
        single = np.where(is_in | (own > floor), -n * z**2 / own, np.nan)
        both = np.outer(z**2, own)
        determinant = np.outer(own, own) - a**2
        double = -n * (both + both.T - 2 * a * np.outer(z, z)) / determinant
        double[np.abs(determinant) <= 1e-9 * np.abs(np.outer(own, own))] = np.nan
        np.fill_diagonal(double, single)
        price = np.where(is_in, -1, 1) * costs[block.columns[leaders]]
        hope = double - _DOUBT * np.abs(double) + np.add.outer(price, price) - np.diag(price)
        first, second = np.triu_indices(leaders.size)
        hope, present = hope[first, second], np.isin(np.arange(vector.size), self.inside)
        for move in np.argsort(hope.round(7), kind="stable")[:_MOST_MOVES]:
            toggled = (block.leader == leaders[first[move]]) | (
                block.leader == leaders[second[move]]
            )
            yield hope[move], np.flatnonzero(present ^ toggled)

    def start(self, places: Indices) -> Point | None:
        """The quadratic model's maximum on some of the columns."""
        wide, information = self.wide, self.wide.information("expected")
        target = (information @ wide.coef + wide.metric.gradient)[places]
        coef = solve_definite(information[np.ix_(places, places)], target)
        block = wide.block.problem.block(wide.block.columns[places])
        return None if coef is None else block.at(coef) or block.at(wide.coef[places])


def refine(seeds: list[Outcome], criterion: Criterion, limits: Limits) -> Outcome:
    """The best fit found from some converged ones."""
    problem, margin = criterion.problem, _MARGIN * criterion.cost
    limits = limits.no_tighter_than(_ACCURACY / np.sqrt(problem.likelihood.n))
    best = min(seeds, key=lambda seed: criterion.value(seed.point))
    lowest, seen = criterion.value(best.point), {seed.fit.support for seed in seeds}
    queue: list[tuple[float, int, _Neighbourhood, Indices]] = []
    order, n_idle = count(), 0

    def expand(point: Point, value: float) -> None:
        around = _Neighbourhood.around(point)
        for hope, places in around.moves(criterion.term_costs):
            if not value + hope < lowest + margin:
                break
            heapq.heappush(queue, (round(value + hope, 6), next(order), around, places))

    for seed in {seed.fit.support: seed for seed in seeds}.values():
        expand(seed.point, criterion.value(seed.point))
    while queue and queue[0][0] < lowest + margin and n_idle < _PATIENCE:
        _, _, around, places = heapq.heappop(queue)
        columns = around.wide.block.columns[places]
        if (support := np.sort(columns).tobytes()) in seen:
            continue
        seen.add(support)
        n_idle += 1
        if not criterion.allows(problem.count(columns)) or not (start := around.start(places)):
            continue
        outcome = maximise(start, NewtonStep, limits)
        if outcome.status is not Status.CONVERGED:
            continue
        value = criterion.value(outcome.point)
        if value < lowest - 1e-4:
            best, lowest, n_idle = outcome, value, 0
        if value < lowest + 2 * margin:
            expand(outcome.point, value)
    return best
