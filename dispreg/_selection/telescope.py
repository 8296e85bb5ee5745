"""Following the smooth criterion's maximum as epsilon shrinks."""

import numpy as np

from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Limits, Outcome, maximise
from dispreg._solver.point import Point
from dispreg._solver.smooth_count import SmoothCount
from dispreg._solver.whitening import Whitening
from dispreg._typing import Floats
from dispreg._workers import with_progress

# The likelihood is expanded anew once the coefficients have moved this far, in information units.
# Expanding it at every epsilon gives the same models at twice the evaluations.
_TRUSTED = 0.05
_ACCURACY = 0.2


def telescope(
    start: Point, costs: Floats, epsilons: Floats, limits: Limits, verbose: bool
) -> tuple[Outcome, list[Fit]]:
    """The last point with its vanished terms taken out, and the fit at every epsilon.

    ``costs`` has, for each of the problem's columns, what its term adds to the criterion.
    """
    problem, columns = start.block.problem, start.block.columns
    n, units = problem.likelihood.n, Whitening(start)
    cost, width = costs[columns] / (2 * n), np.sqrt(problem.term_edf[columns])
    limits = limits.no_tighter_than(_ACCURACY / np.sqrt(n))
    point, coef, n_iter = start, start.coef, 0
    path: list[Fit] = []
    model, status = None, Status.CONVERGED
    for epsilon in with_progress(epsilons.tolist(), "telescope", epsilons.size, verbose):
        count, value = SmoothCount(units, cost, width, epsilon), None
        if model is not None:
            value = count.descend(*model, units.whiten(coef), limits.tol)
        if (
            model is None
            or value is None
            or (value - model[2]) @ model[0] @ (value - model[2]) > _TRUSTED**2
        ):
            here = point.block.at(coef) or point
            point, status, steps = maximise(here, count, limits)
            n_iter += steps
            if status is not Status.CONVERGED:
                return Outcome(point, status, n_iter), path
            value = units.whiten(point.coef)
            model = *units.whiten_model(point.information("observed"), point.metric.gradient), value
        coef = units.unwhiten(value)
        path.append(Fit(columns, coef, point.plain_objective, status, n_iter))
    keep = (count.relative_sizes(coef) > 1) | (cost == 0)
    last = problem.block(columns[keep]).at(coef[keep])
    outcome = Outcome(last, status, n_iter) if last else Outcome(point, Status.STALLED, n_iter)
    return outcome, path
