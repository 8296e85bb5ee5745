"""The outer loop: safeguarded Newton steps on both parts at once."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from dispreg._linalg.joint import MEAN
from dispreg._parallel import check_cancelled
from dispreg._solver import convergence
from dispreg._solver.acceleration import Accelerator, weight_change
from dispreg._solver.fit import Fit, Status
from dispreg._solver.point import Point
from dispreg._solver.steps import LocalStep, Step
from dispreg._typing import Floats

_MAX_DOUBLINGS = 40
_ENOUGH_GAIN = 0.1
_FLAT = 1e-5
# Information matrices are kept for as long as the rows' weights move by less than this.
_STALE = 0.05
# A penalty's scale follows the dispersion, which halves the mean's response to it but not the
# reverse. This is the geometric mean of the two; the full mixed block overshoots, which costs
# 7% to 15% more evaluations.
_DRIFTING_COUPLING = 0.7


class Limits(NamedTuple):
    max_iter: int
    tol: float

    def no_tighter_than(self, tol: float) -> "Limits":
        return Limits(self.max_iter, max(self.tol, tol))

    def after(self, n_iter: int) -> "Limits":
        """What is left once so many steps are spent."""
        return Limits(max(self.max_iter - n_iter, 0), self.tol)


class Outcome(NamedTuple):
    point: Point
    status: Status
    n_iter: int

    @property
    def fit(self) -> Fit:
        point = self.point
        return Fit(point.block.columns, point.coef, point.plain_objective, self.status, self.n_iter)


def _curvatures(point: Point, drifts: bool) -> Iterator[tuple[Floats, float, bool]]:
    """Ever more cautious quadratic models: (matrix, inflation, whether semidefinite).

    Doubling the curvature is step halving in a form that keeps exact zeros.
    """
    observed = point.information("observed")
    if drifts:
        observed, cut = observed.copy(), point.block.designs[MEAN].size
        observed[:cut, cut:] *= _DRIFTING_COUPLING
        observed[cut:, :cut] *= _DRIFTING_COUPLING
    yield observed, 1.0, False
    expected = point.information("expected")
    # Without this halfway model, searches take up to a fifth more evaluations.
    yield 0.7 * observed + 0.3 * expected, 1.0, False
    for doublings in range(_MAX_DOUBLINGS):
        yield expected, 2.0**doublings, True


def _gain(point: Point, trial: Point, squared_length: float) -> float:
    if point.block.problem.likelihood.is_gradient:
        return trial.objective - point.objective
    # The scores' integral along the step, which the trapezium rule gets only if it is short.
    mean_score = (point.metric.gradient + trial.metric.gradient) / 2
    return float(mean_score @ (trial.coef - point.coef)) if squared_length < 2 else -math.inf


def _advance(
    point: Point, step: LocalStep, damping: float, tolerance: float, noise: float
) -> tuple[Point, float, Floats] | None:
    """The next point, the length of the full step in information units, and H times the step."""
    gradient = point.metric.gradient
    slack = noise + 1e-14 * (1 + abs(point.plain_objective))
    for matrix, inflation, semidefinite in _curvatures(point, step.drifts):
        inflation *= damping
        curvature = matrix if inflation == 1 else inflation * matrix
        proposal = step.propose(curvature, semidefinite, tolerance / inflation)
        if proposal is None:
            if semidefinite:
                return None
            continue
        change = proposal.coef - point.coef
        hessian_step = curvature @ change
        squared = float(change @ hessian_step)
        length = math.sqrt(abs(squared) * inflation)
        if point.solved and length <= tolerance / 10:
            return point, length, hessian_step
        point.let_rows_go()
        trial = point.block.at(proposal.coef)
        if trial is None:
            continue
        promised = float(gradient @ change) - squared / 2 - proposal.penalty_change
        gained = _gain(point, trial, squared) - proposal.penalty_change
        if gained >= _ENOUGH_GAIN * promised - slack:
            return trial, length, hessian_step
        trial.let_rows_go()
    return None


def maximise(point: Point, step: Step, limits: Limits) -> Outcome:
    """Iterate on the point's working set until the step is shorter than ``limits.tol``."""
    if not point.coef.size:
        return Outcome(point, Status.CONVERGED, 0)
    accelerator, staleness, flat_steps = Accelerator(), 0.0, 0
    for n_iter in range(1, limits.max_iter + 1):
        check_cancelled()
        noise = convergence.noise(point)
        if convergence.has_collapsed(point, noise):
            return Outcome(*convergence.diagnose(point, Status.COLLAPSED), n_iter)
        tolerance = max(limits.tol, 10 * noise)
        previous, local = point, step(point)
        advanced = _advance(point, local, accelerator.damping, tolerance, noise)
        if advanced is None:
            return Outcome(*convergence.diagnose(point, Status.STALLED), n_iter)
        point, length, hessian_step = advanced
        if point is previous:
            return Outcome(point, Status.CONVERGED, n_iter)
        moved = weight_change(previous, point) if length < max(_STALE, tolerance) else math.inf
        staleness += max(length, moved)
        if length > tolerance and (local.drifts or not point.block.problem.likelihood.is_gradient):
            point = accelerator.improve(previous, point, length, hessian_step, local.drifts)
        if staleness < _STALE:
            point.inherit_information(previous)
        else:
            staleness = 0.0
        if length <= tolerance:
            # On a likelihood that flattens out, steps are short yet the weights keep moving.
            if moved < 0.1:
                point.solved = True
                return Outcome(point, Status.CONVERGED, n_iter)
            flat_steps += length <= _FLAT
            if flat_steps == 10:
                return Outcome(point, Status.DIVERGED, n_iter)
    return Outcome(*convergence.diagnose(point, Status.MAX_ITER), limits.max_iter)
