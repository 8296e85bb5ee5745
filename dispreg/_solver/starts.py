"""Where a fit starts."""

from dataclasses import replace

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._solver.newton import Limits, maximise
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._solver.steps import NewtonStep
from dispreg._typing import Indices

_ROUGH = Limits(max_iter=10, tol=0.1)
_MOST_ROUNDS = 12


def constant_model(problem: Problem, columns: Indices) -> Point:
    """The point nearest to a constant mean and dispersion."""
    likelihood, block = problem.likelihood, problem.block(columns)
    mean, dispersion = block.designs
    coef = np.zeros(columns.size)
    level = likelihood.initial_mean_predictor()
    if mean.has_intercept:
        coef[0] = level
    elif mean.size:
        totals = mean.moments(likelihood.share, likelihood.share).table[0]
        coef[: mean.size] = np.linalg.lstsq(
            mean.cross(mean, likelihood.share), level * totals, rcond=None
        )[0]
    if dispersion.size:
        coef[mean.size] = likelihood.initial_dispersion_predictor(
            block.designs.predictors(coef)[MEAN]
        )
    point = block.at(coef) if np.isfinite(coef).all() else None
    if point is None:
        raise ValueError(
            "The likelihood is not finite at the starting values. Check that mean_link suits the "
            "average of y, that offset is on the link's scale (a logarithm, for a log link), and "
            "that the link can do without an intercept if fit_intercept=False."
        )
    return point


def improved(point: Point) -> Point:
    """A start near the right root, for scores that have several. Otherwise the point itself.

    The mean is fitted by scores with one root, at a dispersion that is renewed while it falls fast.
    """
    problem, columns, mean = point.block.problem, point.block.columns, point.block.designs[MEAN]
    likelihood, response = problem.likelihood, problem.likelihood.response
    if likelihood.is_gradient:
        return point
    no_dispersion = replace(problem.designs[DISPERSION].take(columns[:0]), has_intercept=False)
    designs = problem.designs._replace(dispersion=no_dispersion)
    smoothing = problem.smoothing and problem.smoothing.take(problem.part_of == MEAN)
    coef, phi = point.coef.copy(), np.inf
    for _ in range(_MOST_ROUNDS):
        mu = response.mean_link.inverse(mean.predict(coef[: mean.size]) + likelihood.offset)
        previous = phi
        easier, phi = likelihood.for_start(mu, round(problem.count(columns)[MEAN]))
        if not 0 < phi < 0.6 * previous or not mean.size:
            break
        block = Problem(designs, easier, smoothing).block(columns[: mean.size])
        if start := block.at(coef[: mean.size]):
            coef[: mean.size] = maximise(start, NewtonStep, _ROUGH).point.coef
    if coef.size > mean.size and 0 < phi < np.inf:
        coef[mean.size] = response.dispersion_link(phi)
    return point.block.at(coef) or point
