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

# The dispersion has collapsed once the rounding error of the mean is this fraction of the fitted
# standard deviation.
COLLAPSE_NOISE = 1e-3
# A failed fit is also put down to a collapsed dispersion if some row has this many times the median
# row's information.
_COLLAPSE_RATIO = 1e9
# A residual counts as zero if it is within this many rounding errors, which is about 1e-11 of the
# size of y.
_NEGLIGIBLE_ROUNDING_ERRORS = 1e5
# The solver stalls after this many doublings of the curvature, which shorten a step about 1e12
# times.
_MAX_DOUBLINGS = 40
# A step must gain this fraction of what its quadratic model predicted. Accepting any gain takes 40%
# more evaluations on additive models of real tables.
_ENOUGH_GAIN = 0.1
# The maximum is taken to lie at infinity after _MOST_FLAT_STEPS steps that are shorter than this,
# in information units, and yet still change the rows' weights.
_FLAT_STEP = 1e-5
_MOST_FLAT_STEPS = 10
# Under Laplace's approximation, a step shorter than this many information units is judged by the
# gradient, since the objective and its gradient do not agree closely enough.
_SHORT_STEP = 0.03
# On a large sample, a last step shorter than this many information units is taken without
# evaluating the rows, which saves one pass in five.
_TINY_STEP = 1e-7
# Information matrices are reused until the rows' weights have changed by this fraction in all. That
# saves computing a third of them.
_STALE_WEIGHT_CHANGE = 0.05
# Under a penalty, the block of the information that couples the mean with the other parts is
# multiplied by this. A penalty's scale follows the dispersion, which halves the mean's response to
# the dispersion but not the reverse, and 0.7 is the geometric mean of 1/2 and 1. The full block
# overshoots, which costs 7% to 15% more evaluations.
_DRIFTING_COUPLING = 0.7
# A short step counts as convergence only if no row's weight changed by more than this fraction.
_STEADY_WEIGHTS = 0.1
# A rough fit reuses its information matrices, and may end early, while no row's weight has changed
# by this fraction. On the way to a maximum at infinity, each step changes some by a factor of e.
_SETTLING_WEIGHTS = 0.4
# A fit that is rough, or whose dispersion has collapsed, is given up after this many steps in a row
# without progress. It would otherwise wander for all of ``max_iter`` steps.
_MOST_IDLE_STEPS = 10


class Proposal(NamedTuple):
    """A proposal has the coefficients after a step, and the growth of the penalty over it."""

    coef: Floats
    penalty_change: float


class LocalStep(Protocol):
    """An inner step maximises a quadratic model at one iterate, less the step's penalty."""

    @property
    def drifts(self) -> bool:
        """Return whether the penalty's scale, and so the objective, changes between steps."""

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        """Return the model's maximum, or None if the curvature is not positive definite enough.

        With ``semidefinite`` the caller promises that the curvature has no negative eigenvalue.
        """


class Step(Protocol):
    """A step gives the inner step that the solver is to take at any iterate."""

    def __call__(self, iterate: Iterate, /) -> LocalStep: ...


class _Curvature(NamedTuple):
    """A quadratic model's curvature is ``inflation * matrix``."""

    matrix: Floats
    inflation: float
    is_semidefinite: bool


class _AcceptedStep(NamedTuple):
    """An accepted step leads to ``iterate``.

    ``length`` is that of the undamped step, in information units, and ``hessian_step`` is the
    curvature times the step.
    """

    iterate: Iterate
    length: float
    hessian_step: Floats
    # This says whether the step used the observed information alone, undamped.
    is_newtons: bool


class NewtonStep:
    """This inner step is Newton's, without a penalty."""

    drifts = False

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        direction = solve_definite(curvature, self._iterate.gradient)
        return None if direction is None else Proposal(self._iterate.coef + direction, 0.0)


class PartsStep(NewtonStep):
    """This inner step is Newton's in the parts from ``first`` to ``last``, with the rest held."""

    def __init__(self, first: int, last: int, iterate: Iterate) -> None:
        super().__init__(iterate)
        self._free = slice(iterate.layout.parts[first].start, iterate.layout.parts[last].stop)

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        free = self._free
        coef = self._iterate.coef.copy()
        direction = solve_definite(curvature[free, free], self._iterate.gradient[free])
        if direction is None:
            return None
        coef[free] += direction
        return Proposal(coef, 0.0)


# This step holds the shape parameters fixed. Until the mean and the dispersion are roughly right, a
# free shape would fit the marginal spread of y. In a Box-Cox t growth curve it then stayed at a
# local maximum 56 below the best log-likelihood.
HELD_SHAPE = partial(PartsStep, MEAN, DISPERSION)


class _Anderson:
    """Anderson's extrapolation speeds an iteration that seeks a fixed point, not a maximum.

    Without it, robust fits of real tables take 1.5 times as many evaluations.
    """

    # The extrapolation combines the last step with this many earlier ones.
    _DEPTH = 3
    # A step longer than this many information units clears the history, since the iteration is not
    # yet linear there.
    _NEAR = 0.1
    # An extrapolation may be this many times as long as the last step.
    _FARTHEST = 10.0
    # With no penalty in force, signs do not matter, and an extrapolation of this many information
    # units is always allowed. That saves a sixth of the evaluations of robust fits.
    _SAFE_JUMP = 0.1

    def __init__(self) -> None:
        self._targets: list[Floats] = []
        self._changes: list[Floats] = []
        self._last_length = np.inf

    def extrapolate(
        self, before: Iterate, after: Iterate, length: float, hessian_step: Floats, drifts: bool
    ) -> Iterate:
        """Return the point from which to continue after a step from ``before`` to ``after``.

        ``hessian_step`` is the curvature times that step.
        """
        change = after.coef - before.coef
        # An extrapolation costs an evaluation, so it is tried only if the steps are shrinking
        # slowly.
        is_slow = length > 0.1 * self._last_length
        self._last_length = length
        signs = np.sign(after.coef)
        if length > self._NEAR or (drifts and (signs != np.sign(before.coef)).any()):
            self._targets = []
            self._changes = []
            return after
        self._targets = [*self._targets[-self._DEPTH :], after.coef]
        self._changes = [*self._changes[-self._DEPTH :], change]
        if len(self._changes) < 2 or not is_slow:
            return after
        whiten = before.whitening.whiten
        changes = whiten(np.array(self._changes).T)
        targets = np.array(self._targets)
        differences = changes[:, 1:] - changes[:, :-1]
        mixing_weights = np.linalg.lstsq(differences, changes[:, -1], rcond=1e-6)[0]
        jump = mixing_weights @ (targets[:-1] - targets[1:])
        distance = np.linalg.norm(whiten(jump))
        limit = self._FARTHEST * np.linalg.norm(changes[:, -1])
        if drifts and (distance > limit or (np.sign(after.coef + jump) != signs).any()):
            return after
        if not (change + jump) @ hessian_step > 0:
            return after
        shortening = max(distance / max(limit, self._SAFE_JUMP), 1)
        extrapolated = after.moved(after.coef + jump / shortening)
        if extrapolated is None:
            return after
        # Where the information tends to zero, as under separation, a distance in information units
        # understates the move. So a long extrapolation must not change the rows' weights much.
        if distance > limit and after.evaluation.weight_change(extrapolated.evaluation) > 1:
            return after
        return extrapolated


class _Progress:
    """A step makes progress if it is clearly the shortest so far, or reaches the best objective."""

    def __init__(self) -> None:
        self._shortest_length = math.inf
        self._best_log_likelihood = -math.inf
        self.n_idle_steps = 0

    def record(self, iterate: Iterate, length: float) -> None:
        log_likelihood = iterate.problem.n * iterate.evaluation.objective
        self.n_idle_steps += 1
        if length < 0.9 * self._shortest_length:
            self._shortest_length = length
            self.n_idle_steps = 0
        if log_likelihood > self._best_log_likelihood + 0.01:
            self._best_log_likelihood = log_likelihood
            self.n_idle_steps = 0


def rounding_noise(iterate: Iterate) -> float:
    """Return the rounding error of the mean's predictor, in information units."""
    information = iterate.evaluation.total_information[MEAN]
    return iterate.problem.rows.rounding_error * math.sqrt(information)


def _exact_fit(iterate: Iterate) -> Iterate | None:
    """Return the iterate less its unused columns if its mean reproduces y, or else None.

    A mean that merely interpolates, with as many coefficients as distinct rows, does not count.
    """
    problem = iterate.problem
    layout = iterate.layout
    negligible = _NEGLIGIBLE_ROUNDING_ERRORS * problem.rows.rounding_error
    if not iterate.evaluation.largest_working_residual() <= negligible:
        return None
    in_mean = layout.part_of == MEAN
    keep = layout.is_intercept | (in_mean & (np.abs(iterate.coef) > negligible))
    n_mean = np.sum(keep & in_mean)
    is_whole_design = n_mean == problem.layout.part_size(MEAN) and problem.n >= 2 * n_mean
    if not is_whole_design and n_mean >= max(problem.rows.n_distinct[1], 2):
        return None
    coef = iterate.coef.copy()
    predictors = iterate.evaluation.most_precise_predictors()
    coef[layout.is_intercept & ~in_mean] = np.compress(layout.intercepts[1:], predictors[1:])
    return Iterate.at(problem, iterate.columns[keep], coef[keep])


def _diagnose_failure(iterate: Iterate, symptom: Status, n_iter: int) -> Iterate:
    """End a failed fit with the status of its cause, or else with that of the ``symptom``."""
    if iterate.layout.part_size(DISPERSION):
        exact = _exact_fit(iterate)
        if exact is not None:
            return exact.ended(Status.EXACT, n_iter)
        if iterate.evaluation.information_ratio() > _COLLAPSE_RATIO:
            symptom = Status.COLLAPSED
    return iterate.ended(symptom, n_iter)


def _curvatures(iterate: Iterate, drifts: bool) -> Iterator[_Curvature]:
    """Yield the curvatures of ever more cautious quadratic models.

    Doubling the curvature is step halving in a form that keeps exact zeros.
    """
    observed = iterate.information("observed")
    if drifts:
        observed = observed.copy()
        n_mean = iterate.layout.part_size(MEAN)
        observed[:n_mean, n_mean:] *= _DRIFTING_COUPLING
        observed[n_mean:, :n_mean] *= _DRIFTING_COUPLING
    yield _Curvature(observed, 1.0, is_semidefinite=False)
    expected = iterate.information("expected")
    # A blend of the observed and the expected information comes second. Without it, searches take
    # up to a fifth more evaluations.
    yield _Curvature(0.7 * observed + 0.3 * expected, 1.0, is_semidefinite=False)
    for doublings in range(_MAX_DOUBLINGS):
        yield _Curvature(expected, 2.0**doublings, is_semidefinite=True)


def _gain(iterate: Iterate, trial: Iterate, squared_length: float) -> float:
    """Return how much a step raised the objective, apart from any selection penalty."""
    rows = iterate.problem.rows
    if rows.is_gradient and (rows.is_exact or squared_length > _SHORT_STEP**2):
        return trial.objective - iterate.objective
    # Robust scores have no objective, so a step is judged by their line integral, by the trapezoid
    # rule. So is a short step under Laplace's approximation, whose gain may be below the gradient's
    # error.
    return float((iterate.gradient + trial.gradient) @ (trial.coef - iterate.coef)) / 2


def _take_step(
    iterate: Iterate, step: LocalStep, tolerance: float, noise: float, unchecked_length: float
) -> _AcceptedStep | None:
    """Take the least cautious step that gains enough, or return None if none does.

    A step shorter than ``unchecked_length`` is taken without evaluating the rows.
    """
    gradient = iterate.gradient
    slack = noise + 1e-14 * (1 + abs(iterate.evaluation.objective))
    for attempt, (matrix, inflation, semidefinite) in enumerate(_curvatures(iterate, step.drifts)):
        is_newtons = attempt == 0
        curvature = matrix if inflation == 1 else inflation * matrix
        proposal = step.propose(curvature, semidefinite, tolerance / inflation)
        if proposal is None:
            if semidefinite:
                return None
            continue
        change = proposal.coef - iterate.coef
        hessian_step = curvature @ change
        squared_length = float(change @ hessian_step)
        length = math.sqrt(abs(squared_length) * inflation)
        if iterate.status is Status.CONVERGED and length <= tolerance / 10:
            # The warm start is a converged fit that needs no further step.
            return _AcceptedStep(iterate, length, hessian_step, is_newtons)
        if length < unchecked_length:
            evaluation = iterate.evaluation.nudged(proposal.coef)
            nearby = Iterate(iterate.problem, iterate.columns, evaluation)
            return _AcceptedStep(nearby, length, hessian_step, is_newtons)
        iterate.evaluation.release()
        trial = iterate.moved(proposal.coef)
        if trial is None:
            continue
        predicted_gain = float(gradient @ change) - squared_length / 2 - proposal.penalty_change
        actual_gain = _gain(iterate, trial, squared_length) - proposal.penalty_change
        if actual_gain >= _ENOUGH_GAIN * predicted_gain - slack:
            return _AcceptedStep(trial, length, hessian_step, is_newtons)
        trial.evaluation.release()
    return None


def maximise(iterate: Iterate, limits: Limits, step: Step = NewtonStep) -> Iterate:
    """Iterate on the active columns until the step is shorter than ``limits.tol``."""
    if not iterate.coef.size:
        return iterate.ended(Status.CONVERGED, 0)
    rows = iterate.problem.rows
    anderson = _Anderson()
    progress = _Progress()
    staleness = 0.0
    flat_steps = 0
    weight_change = math.inf
    may_skip_evaluation = rows.n_rows > SHORT_PIECE_ROWS and rows.is_gradient and rows.is_exact
    may_predict_error = limits.is_rough and rows.is_gradient and rows.weights_show_change
    for n_iter in range(1, limits.max_iter + 1):
        check_cancelled()
        noise = rounding_noise(iterate)
        if noise > COLLAPSE_NOISE and iterate.layout.part_size(DISPERSION):
            return _diagnose_failure(iterate, Status.COLLAPSED, n_iter)
        tolerance = max(limits.tol, 10 * noise)
        previous = iterate
        local_step = step(iterate)
        unchecked_length = 0.0
        if may_skip_evaluation and weight_change < _STALE_WEIGHT_CHANGE and not local_step.drifts:
            unchecked_length = min(tolerance, _TINY_STEP)
        accepted = _take_step(iterate, local_step, tolerance, noise, unchecked_length)
        if accepted is None:
            return _diagnose_failure(iterate, Status.STALLED, n_iter)
        iterate, length, hessian_step, is_newtons = accepted
        if iterate.status is Status.CONVERGED:
            return iterate.ended(Status.CONVERGED, n_iter)
        weight_change = math.inf
        may_end_early = may_predict_error and is_newtons
        if may_end_early or length < max(_STALE_WEIGHT_CHANGE, tolerance):
            weight_change = previous.evaluation.weight_change(iterate.evaluation)
        staleness += max(length, weight_change)
        most_staleness = _SETTLING_WEIGHTS if may_end_early else _STALE_WEIGHT_CHANGE
        # Newton's step leaves an error of its length times the relative error of its curvature.
        if may_end_early and staleness < most_staleness and length * staleness < tolerance:
            return iterate.ended(Status.CONVERGED, n_iter)
        if length > tolerance:
            progress.record(iterate, length)
            if progress.n_idle_steps >= _MOST_IDLE_STEPS:
                failed = _diagnose_failure(iterate, Status.STALLED, n_iter)
                if limits.is_rough or failed.status is Status.COLLAPSED:
                    return failed
        if length > tolerance and (local_step.drifts or not (rows.is_gradient and rows.is_exact)):
            iterate = anderson.extrapolate(
                previous, iterate, length, hessian_step, local_step.drifts
            )
        if staleness < most_staleness and rows.weights_show_change:
            iterate.inherit_information(previous)
        else:
            staleness = 0.0
        if length <= tolerance:
            # A short step alone is not convergence: where the likelihood flattens out towards
            # infinity, steps are short in information units, yet the rows' weights keep changing.
            if weight_change < _STEADY_WEIGHTS:
                return iterate.ended(Status.CONVERGED, n_iter)
            if length <= _FLAT_STEP:
                flat_steps += 1
            if flat_steps == _MOST_FLAT_STEPS:
                return iterate.ended(Status.DIVERGED, n_iter)
    return _diagnose_failure(iterate, Status.MAX_ITER, limits.max_iter)
