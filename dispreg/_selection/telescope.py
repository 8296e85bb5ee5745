"""Following the maximum of O'Neill and Burke's smooth criterion as epsilon shrinks."""

from dataclasses import dataclass

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._solver.iterate import Iterate, Whitening
from dispreg._solver.newton import Proposal, maximise
from dispreg._solver.problem import Fit, Limits, Status
from dispreg._typing import Floats
from dispreg._workers import with_progress

# The likelihood is expanded anew once the coefficients have moved this far, in information units.
# Expanding it at every epsilon gives the same models at twice the evaluations.
_TRUSTED = 0.05
_ACCURACY = 0.2  # in standard errors
_MOST_INNER_STEPS = 30


@dataclass(frozen=True)
class _SmoothCount:
    """The penalty ``cost * t**2 / (t**2 + width**2)`` on each group's size t.

    The active set is fixed, and so is the ``whitening``. ``cost``, ``width`` and the number of
    columns are the group's, on each of its columns.
    """

    whitening: Whitening
    cost: Floats
    width: Floats
    n_columns: Floats

    def __call__(self, iterate: Iterate, /) -> "_LocalCount":
        return _LocalCount(self, iterate)

    def descend(
        self, curvature: Floats, gradient: Floats, origin: Floats, start: Floats, tolerance: float
    ) -> Floats | None:
        """Maximise a quadratic about ``origin``, less the penalty. All are in whitened units."""
        squared, is_single = self.width**2, self.n_columns == 1
        value, diagonal = start, np.diag_indices(start.size)
        for _ in range(_MOST_INNER_STEPS):
            sizes = self.whitening.norms(value) ** 2
            total = sizes + squared
            ratio = 2 * self.cost * squared / total**2  # P'(t) / t
            score = gradient - curvature @ (value - origin)
            # Newton's step where it gains; else the parabola over the penalty, which always does.
            second = np.where(is_single, ratio * (squared - 3 * sizes) / total, ratio)
            for extra in (second, ratio):
                matrix = curvature.copy()
                matrix[diagonal] += extra
                if (step := solve_definite(matrix, score - ratio * value)) is None:
                    continue
                gain = step @ (score - curvature @ step / 2) - self.change(value, value + step)
                if gain >= 0:
                    break
            if step is None:
                return None
            value = value + step
            # A step must be short beside epsilon too, or a vanishing coefficient would lag.
            if gain <= tolerance**2 and (step**2 <= 0.01 * total).all():
                break
        return value

    def change(self, before: Floats, after: Floats) -> float:
        squared = self.width**2
        old, new = self.whitening.norms(before) ** 2, self.whitening.norms(after) ** 2
        by_group = squared * (new - old) / ((old + squared) * (new + squared))
        return float((self.cost / self.n_columns) @ by_group)


class _LocalCount:
    drifts = False

    def __init__(self, count: _SmoothCount, iterate: Iterate) -> None:
        self._count, self._iterate = count, iterate

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        count, whitening = self._count, self._count.whitening
        start = whitening.whiten(self._iterate.coef)
        matrix, gradient = whitening.whiten_model(curvature, self._iterate.gradient)
        value = count.descend(matrix, gradient, start, start, tolerance)
        if value is None:
            return None
        return Proposal(whitening.unwhiten(value), count.change(start, value))


def telescope(
    start: Iterate, costs: Floats, epsilons: Floats, limits: Limits, verbose: bool
) -> tuple[Iterate, list[Fit]]:
    """The last iterate with its vanished groups taken out, and the fit at every epsilon.

    ``costs`` has, for each of the problem's columns, what its group adds to the criterion.
    """
    problem, columns, whitening = start.problem, start.columns, start.whitening
    cost = costs[columns] / (2 * problem.n)
    root_edf = np.sqrt(problem.group_edf[columns])
    n_columns = np.bincount(whitening.group_of)[whitening.group_of].astype(float)
    limits = limits.no_tighter_than(_ACCURACY / np.sqrt(problem.n))
    iterate, coef, n_iter = start, start.coef, 0
    path: list[Fit] = []
    model = None  # the likelihood's curvature and gradient, and the point they were taken at
    for epsilon in with_progress(epsilons.tolist(), "telescope", epsilons.size, verbose):
        count = _SmoothCount(whitening, cost, root_edf * epsilon, n_columns)
        value = model and count.descend(*model, whitening.whiten(coef), limits.tol)
        if (
            model is None
            or value is None
            or (value - model[2]) @ model[0] @ (value - model[2]) > _TRUSTED**2
        ):
            iterate = maximise(iterate.moved(coef) or iterate, limits, count)
            n_iter += iterate.n_iter
            if iterate.status is not Status.CONVERGED:
                return iterate.ended(iterate.status, n_iter), path
            value = whitening.whiten(iterate.coef)
            model = (
                *whitening.whiten_model(iterate.information("observed"), iterate.gradient),
                value,
            )
        coef = whitening.unwhiten(value)
        path.append(iterate.fit._replace(coef=coef, n_iter=n_iter))
    keep = (whitening.norms(whitening.whiten(coef)) > count.width) | (cost == 0)
    if problem.hierarchy is not None:
        keep |= problem.hierarchy.needed_by(columns[keep])[columns]
    if last := Iterate.at(problem, columns[keep], coef[keep]):
        return last.ended(Status.CONVERGED, n_iter), path
    return iterate.ended(Status.STALLED, n_iter), path
