"""Following the maximum of O'Neill and Burke's smooth criterion as epsilon shrinks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._solver.iterate import Iterate, Whitening
from dispreg._solver.newton import Proposal, maximise
from dispreg._solver.problem import Fit, Limits, Status
from dispreg._typing import Floats
from dispreg._workers import with_progress

# The likelihood's quadratic model is renewed once the coefficients have moved this far, in
# information units. Renewing it at every epsilon gives the same models at twice the evaluations.
_TRUST_RADIUS = 0.05
# The fit at each epsilon is solved to this many standard errors. It only has to choose the terms,
# which are refitted afterwards.
_ACCURACY = 0.2
# At most this many steps are taken on one quadratic model. The next epsilon continues from there.
_MOST_INNER_STEPS = 30


class _QuadraticModel(NamedTuple):
    """The log-likelihood has this curvature and gradient at ``origin``, in whitened units."""

    curvature: Floats
    gradient: Floats
    origin: Floats

    def is_trusted_at(self, value: Floats) -> bool:
        change = value - self.origin
        return not change @ self.curvature @ change > _TRUST_RADIUS**2


@dataclass(frozen=True)
class _SmoothCount:
    """This penalty is ``cost * t**2 / (t**2 + width**2)`` on the size t of each group.

    The active set is fixed, and so is the ``whitening``. Each column carries its group's ``cost``,
    ``width`` and number of columns.
    """

    whitening: Whitening
    cost: Floats
    width: Floats
    n_columns: Floats

    def __call__(self, iterate: Iterate, /) -> "_LocalCount":
        return _LocalCount(self, iterate)

    def descend(self, model: _QuadraticModel, start: Floats, tolerance: float) -> Floats | None:
        """Maximise the quadratic model less the penalty, in whitened units."""
        curvature, gradient, origin = model
        squared_width = self.width**2
        is_single = self.n_columns == 1
        value = start
        diagonal = np.diag_indices(start.size)
        for _ in range(_MOST_INNER_STEPS):
            squared_sizes = self.whitening.norms(value) ** 2
            total = squared_sizes + squared_width
            # This ratio is P'(t) / t, for the penalty P at a group's size t.
            ratio = 2 * self.cost * squared_width / total**2
            score = gradient - curvature @ (value - origin)
            # Newton's step, with the penalty's second derivative, is taken if it improves the
            # objective. Otherwise the penalty is majorised by a parabola of curvature P'(t) / t,
            # which always does.
            second_derivative = np.where(
                is_single, ratio * (squared_width - 3 * squared_sizes) / total, ratio
            )
            for penalty_curvature in (second_derivative, ratio):
                matrix = curvature.copy()
                matrix[diagonal] += penalty_curvature
                step = solve_definite(matrix, score - ratio * value)
                if step is None:
                    continue
                gain = step @ (score - curvature @ step / 2) - self.change(value, value + step)
                if gain >= 0:
                    break
            if step is None:
                return None
            value = value + step
            # The last step must also be short beside epsilon, or a coefficient on its way to zero
            # would lag behind the shrinking epsilon.
            if gain <= tolerance**2 and (step**2 <= 0.01 * total).all():
                break
        return value

    def change(self, before: Floats, after: Floats) -> float:
        """Return how much the penalty grows between two vectors of whitened coefficients."""
        squared_width = self.width**2
        old = self.whitening.norms(before) ** 2
        new = self.whitening.norms(after) ** 2
        by_group = squared_width * (new - old) / ((old + squared_width) * (new + squared_width))
        return float((self.cost / self.n_columns) @ by_group)


class _LocalCount:
    """This is the solver's inner step under the smooth penalty, at one iterate."""

    drifts = False

    def __init__(self, count: _SmoothCount, iterate: Iterate) -> None:
        self._count = count
        self._iterate = iterate

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        count = self._count
        whitening = self._count.whitening
        start = whitening.whiten(self._iterate.coef)
        matrix, gradient = whitening.whiten_model(curvature, self._iterate.gradient)
        value = count.descend(_QuadraticModel(matrix, gradient, start), start, tolerance)
        if value is None:
            return None
        return Proposal(whitening.unwhiten(value), count.change(start, value))


def telescope(
    start: Iterate, costs: Floats, epsilons: Floats, limits: Limits, verbose: bool
) -> tuple[Iterate, list[Fit]]:
    """Return the last iterate, less its vanished groups, and the fit at every epsilon.

    ``costs`` has, for each of the problem's columns, what its group adds to the criterion.
    """
    problem = start.problem
    columns = start.columns
    whitening = start.whitening
    cost = costs[columns] / (2 * problem.n)
    root_edf = np.sqrt(problem.group_edf[columns])
    n_columns = np.bincount(whitening.group_of)[whitening.group_of].astype(float)
    limits = limits.no_tighter_than(_ACCURACY / np.sqrt(problem.n))
    iterate = start
    coef = start.coef
    n_iter = 0
    path: list[Fit] = []
    model: _QuadraticModel | None = None
    for epsilon in with_progress(epsilons.tolist(), "telescope", epsilons.size, verbose):
        penalty = _SmoothCount(whitening, cost, root_edf * epsilon, n_columns)
        value = None
        if model is not None:
            value = penalty.descend(model, whitening.whiten(coef), limits.tol)
        if model is None or value is None or not model.is_trusted_at(value):
            iterate = maximise(iterate.moved(coef) or iterate, limits, penalty)
            n_iter += iterate.n_iter
            if iterate.status is not Status.CONVERGED:
                return iterate.ended(iterate.status, n_iter), path
            value = whitening.whiten(iterate.coef)
            observed = iterate.information("observed")
            curvature, gradient = whitening.whiten_model(observed, iterate.gradient)
            model = _QuadraticModel(curvature, gradient, value)
        coef = whitening.unwhiten(value)
        path.append(iterate.fit._replace(coef=coef, n_iter=n_iter))
    keep = (whitening.norms(whitening.whiten(coef)) > penalty.width) | (cost == 0)
    if problem.hierarchy is not None:
        keep |= problem.hierarchy.needed_by(columns[keep])[columns]
    last = Iterate.at(problem, columns[keep], coef[keep])
    if last is not None:
        return last.ended(Status.CONVERGED, n_iter), path
    return iterate.ended(Status.STALLED, n_iter), path
