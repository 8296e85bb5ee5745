"""Safeguarded Newton steps on all parts at once, with a replaceable inner step."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._parallel import SHORT_PIECE_ROWS, check_cancelled
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Status
from dispreg._typing import Floats

# A fit has collapsed once rounding is this fraction of the standard deviation that it claims.
COLLAPSE_NOISE = 1e-3
# A fit that failed has collapsed too if a row has this many times the median information.
_COLLAPSE_RATIO = 1e9
# A residual of this many rounding errors counts as zero.
_NEGLIGIBLE = 1e5
_MAX_DOUBLINGS = 40
# A step must gain this fraction of what its quadratic model promised. Accepting any gain takes
# 40% more evaluations on additive models of real tables.
_ENOUGH_GAIN = 0.1
# Ten steps this short, which still move the rows' weights, mean a maximum at infinity.
_FLAT = 1e-5
_SHORT = 0.03
# On many rows, a last step below this is not evaluated, which saves one pass in five.
_TINY = 1e-7
# Information matrices are kept for as long as the rows' weights move by less than this.
# That saves a third of them.
_STALE = 0.05
# A penalty's scale follows the dispersion, which halves the mean's response to it but not the
# reverse. This is the geometric mean of the two; the full mixed block overshoots, which costs
# 7% to 15% more evaluations.
_DRIFTING_COUPLING = 0.7


class Proposal(NamedTuple):
    """The coefficients after a step, and how much the penalty grows on the way."""

    coef: Floats
    penalty_change: float


class LocalStep(Protocol):
    """An inner step at one iterate: it maximises a quadratic model less its penalty."""

    @property
    def drifts(self) -> bool:
        """Whether the objective itself moves with the coefficients here."""

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        """None if the curvature will not do. ``semidefinite`` is a promise about it."""


class Step(Protocol):
    def __call__(self, iterate: Iterate, /) -> LocalStep: ...


class NewtonStep:
    """The inner step without a penalty."""

    drifts = False

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        direction = solve_definite(curvature, self._iterate.gradient)
        return None if direction is None else Proposal(self._iterate.coef + direction, 0.0)


class PartsStep(NewtonStep):
    """The same in the parts from ``first`` to ``last`` alone."""

    def __init__(self, first: int, last: int, iterate: Iterate) -> None:
        super().__init__(iterate)
        self._free = slice(iterate.layout.parts[first].start, iterate.layout.parts[last].stop)

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        free, coef = self._free, self._iterate.coef.copy()
        direction = solve_definite(curvature[free, free], self._iterate.gradient[free])
        if direction is None:
            return None
        coef[free] += direction
        return Proposal(coef, 0.0)


# Until the mean and the dispersion are roughly right, the shape would follow the spread of y as a
# whole. In a Box-Cox t growth curve it then stayed at a maximum 56 below the best log-likelihood.
HELD_SHAPE = partial(PartsStep, MEAN, DISPERSION)


class _Anderson:
    """Anderson's extrapolation, for an iteration that seeks a fixed point and not a maximum.

    Without it, robust fits of real tables take 1.5 times as many evaluations.
    """

    _DEPTH = 3
    _NEAR = 0.1  # longer steps are not yet those of a linear iteration
    _FARTHEST = 10.0  # in lengths of the last step
    # With no penalty in force, signs do not matter and a leap this long (in information units) is
    # safe. It saves a sixth of those evaluations.
    _SAFE_LEAP = 0.1

    def __init__(self) -> None:
        self._targets: list[Floats] = []
        self._changes: list[Floats] = []
        self._last_length = np.inf

    def improve(
        self, before: Iterate, after: Iterate, length: float, hessian_step: Floats, drifts: bool
    ) -> Iterate:
        """Where to go on from, given a step. ``hessian_step`` is the curvature times that step."""
        change = after.coef - before.coef
        # An extrapolation costs an evaluation, which a fast iteration does not repay.
        is_slow = length > 0.1 * self._last_length
        self._last_length = length
        signs = np.sign(after.coef)
        if length > self._NEAR or (drifts and (signs != np.sign(before.coef)).any()):
            self._targets, self._changes = [], []
            return after
        self._targets = [*self._targets[-self._DEPTH :], after.coef]
        self._changes = [*self._changes[-self._DEPTH :], change]
        if len(self._changes) < 2 or not is_slow:
            return after
        whiten = before.whitening.whiten
        changes, targets = whiten(np.array(self._changes).T), np.array(self._targets)
        mix = np.linalg.lstsq(changes[:, 1:] - changes[:, :-1], changes[:, -1], rcond=1e-6)[0]
        leap = mix @ (targets[:-1] - targets[1:])
        distance = np.linalg.norm(whiten(leap))
        limit = self._FARTHEST * np.linalg.norm(changes[:, -1])
        if drifts and (distance > limit or (np.sign(after.coef + leap) != signs).any()):
            return after
        coef = after.coef + leap / max(distance / max(limit, self._SAFE_LEAP), 1)
        landed = after.moved(coef) if (change + leap) @ hessian_step > 0 else None
        # Where the information fades, as under separation, its units understate a leap.
        if landed is None or (
            distance > limit and after.evaluation.weight_change(landed.evaluation) > 1
        ):
            return after
        return landed


def rounding_noise(iterate: Iterate) -> float:
    """The rounding error of the mean's predictor, in information units."""
    information = iterate.evaluation.total_information[MEAN]
    return iterate.problem.rows.rounding_error * math.sqrt(information)


def _exact_fit(iterate: Iterate) -> Iterate | None:
    """The iterate without its idle columns, if its mean reproduces y and not by interpolation."""
    problem, layout = iterate.problem, iterate.layout
    negligible = _NEGLIGIBLE * problem.rows.rounding_error
    if not iterate.evaluation.largest_working_residual() <= negligible:
        return None
    in_mean = layout.part_of == MEAN
    keep = layout.is_intercept | (in_mean & (np.abs(iterate.coef) > negligible))
    size = np.sum(keep & in_mean)
    is_whole_design = size == problem.layout.part_size(MEAN) and problem.n >= 2 * size
    if not is_whole_design and size >= max(problem.rows.n_distinct[1], 2):
        return None
    coef = iterate.coef.copy()
    coef[layout.is_intercept & ~in_mean] = iterate.evaluation.most_precise_predictors()[1:]
    return Iterate.at(problem, iterate.columns[keep], coef[keep])


def _failed(iterate: Iterate, symptom: Status, n_iter: int) -> Iterate:
    """The iterate, with the cause of its failure."""
    if iterate.layout.part_size(DISPERSION):
        if (exact := _exact_fit(iterate)) is not None:
            return exact.ended(Status.EXACT, n_iter)
        if iterate.evaluation.information_ratio() > _COLLAPSE_RATIO:
            symptom = Status.COLLAPSED
    return iterate.ended(symptom, n_iter)


def _curvatures(iterate: Iterate, drifts: bool) -> Iterator[tuple[Floats, float, bool]]:
    """Ever more cautious quadratic models: (matrix, inflation, whether semidefinite).

    Doubling the curvature is step halving in a form that keeps exact zeros.
    """
    observed = iterate.information("observed")
    if drifts:
        observed, cut = observed.copy(), iterate.layout.part_size(MEAN)
        observed[:cut, cut:] *= _DRIFTING_COUPLING
        observed[cut:, :cut] *= _DRIFTING_COUPLING
    yield observed, 1.0, False
    expected = iterate.information("expected")
    # Without this halfway model, searches take up to a fifth more evaluations.
    yield 0.7 * observed + 0.3 * expected, 1.0, False
    for doublings in range(_MAX_DOUBLINGS):
        yield expected, 2.0**doublings, True


def _gain(iterate: Iterate, trial: Iterate, squared_length: float) -> float:
    rows = iterate.problem.rows
    if rows.is_gradient and (rows.is_exact or squared_length > _SHORT**2):
        return trial.objective - iterate.objective
    # Robust scores have no objective, so a step is judged by their line integral. So is a short
    # step under Laplace's approximation, whose gain may be below the gradient's error.
    return float((iterate.gradient + trial.gradient) @ (trial.coef - iterate.coef)) / 2


def _advance(
    iterate: Iterate, step: LocalStep, tolerance: float, noise: float, unchecked: float
) -> tuple[Iterate, float, Floats] | None:
    """The next iterate, the full step's length in information units, and H times the step.

    A step shorter than ``unchecked`` is taken without a look at the rows.
    """
    gradient = iterate.gradient
    slack = noise + 1e-14 * (1 + abs(iterate.evaluation.objective))
    for matrix, inflation, semidefinite in _curvatures(iterate, step.drifts):
        curvature = matrix if inflation == 1 else inflation * matrix
        proposal = step.propose(curvature, semidefinite, tolerance / inflation)
        if proposal is None:
            if semidefinite:
                return None
            continue
        change = proposal.coef - iterate.coef
        hessian_step = curvature @ change
        squared = float(change @ hessian_step)
        length = math.sqrt(abs(squared) * inflation)
        if iterate.status is Status.CONVERGED and length <= tolerance / 10:
            return iterate, length, hessian_step  # a warm start that is already the answer
        if length < unchecked:
            near = iterate.evaluation.nudged(proposal.coef)
            return Iterate(iterate.problem, iterate.columns, near), length, hessian_step
        iterate.evaluation.release()
        trial = iterate.moved(proposal.coef)
        if trial is None:
            continue
        promised = float(gradient @ change) - squared / 2 - proposal.penalty_change
        gained = _gain(iterate, trial, squared) - proposal.penalty_change
        if gained >= _ENOUGH_GAIN * promised - slack:
            return trial, length, hessian_step
        trial.evaluation.release()
    return None


def maximise(iterate: Iterate, limits: Limits, step: Step = NewtonStep) -> Iterate:
    """Iterate on the active columns until the step is shorter than ``limits.tol``."""
    if not iterate.coef.size:
        return iterate.ended(Status.CONVERGED, 0)
    rows = iterate.problem.rows
    anderson, staleness, flat_steps, moved = _Anderson(), 0.0, 0, math.inf
    may_skip = rows.n_rows > SHORT_PIECE_ROWS and rows.is_gradient and rows.is_exact
    for n_iter in range(1, limits.max_iter + 1):
        check_cancelled()
        noise = rounding_noise(iterate)
        if noise > COLLAPSE_NOISE and iterate.layout.part_size(DISPERSION):
            return _failed(iterate, Status.COLLAPSED, n_iter)
        tolerance = max(limits.tol, 10 * noise)
        previous, local = iterate, step(iterate)
        is_steady = may_skip and moved < _STALE and not local.drifts
        advanced = _advance(iterate, local, tolerance, noise, is_steady * min(tolerance, _TINY))
        if advanced is None:
            return _failed(iterate, Status.STALLED, n_iter)
        iterate, length, hessian_step = advanced
        if iterate.status is Status.CONVERGED:
            return iterate.ended(Status.CONVERGED, n_iter)
        moved = math.inf
        if length < max(_STALE, tolerance):
            moved = previous.evaluation.weight_change(iterate.evaluation)
        staleness += max(length, moved)
        if length > tolerance and (local.drifts or not (rows.is_gradient and rows.is_exact)):
            iterate = anderson.improve(previous, iterate, length, hessian_step, local.drifts)
        if staleness < _STALE and rows.weights_show_change:
            iterate.inherit_information(previous)
        else:
            staleness = 0.0
        if length <= tolerance:
            # On a likelihood that flattens out, steps are short yet the weights keep moving.
            if moved < 0.1:
                return iterate.ended(Status.CONVERGED, n_iter)
            flat_steps += length <= _FLAT
            if flat_steps == 10:
                return iterate.ended(Status.DIVERGED, n_iter)
    return _failed(iterate, Status.MAX_ITER, limits.max_iter)
