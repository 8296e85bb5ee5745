"""Choosing very many strengths at once, each drawn towards the others of its kind.

Every coefficient but the intercepts has one penalty, whose strength is 1 / variance, and so has
each random effect. The logarithms of the variances in a pool are normal about the pool's level.
Each round takes a scoring step on the restricted likelihood times that prior, from one inverse for
each part.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.mixed import Effects, MixedEvaluation, MixedRows, with_effects
from dispreg._objective.rows import Rows
from dispreg._smoothing.variances import refit_to
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import HELD_SHAPE, NewtonStep, PartsStep, Step, maximise
from dispreg._solver.problem import Limits, Problem, SmoothingPenalty, Status
from dispreg._solver.unpenalised import constant_model
from dispreg._typing import Floats, Indices, Mask

# The prior's constants below were set by the held-out CRPS on 59 real tables, which hardly depends
# on them.
# The mean's slopes and levels together are expected to have this share of the variance of y.
_MEAN_SHARE = 0.3
# The slopes and levels of the chance of a zero are expected to have this variance together, on the
# link's scale.
_CHANCE_VARIANCE = 1.0
# The slopes and levels of any other part are expected to have this variance, on the link's scale.
_OTHER_VARIANCE = 0.1
# A part's nonlinear components are expected to have this share of the variance of its slopes and
# levels, and so are its products.
_SECOND_ORDER_SHARE = 0.1
# This is the prior standard deviation of a log variance about its pool's level, and of that level
# about its expected value. With wider priors, the mean came to interpolate a table of 54 rows.
_SPREAD = 1.0

# With more columns than rows the mean could absorb all the noise. At fixed leverages e, the
# dispersion has a maximum only while sum(e + 2 e (1 - e)) is below n, so that sum is held to this
# share of n.
_MOST_FREEDOM = 0.8

# A log variance moves by at most this in one round, since a scoring step is reliable only nearby.
_LONGEST_STEP = 2.0
# The rounds end once no log variance moves by more than this. A penalty that leaves less than one
# degree of freedom may move further, since it hardly affects the fit.
_SETTLED = 0.3
# Where the dispersion is fitted in turn with the mean, no coefficient may move by more than this.
_SETTLED_COEFFICIENTS = 0.05
# Each round's fit is solved only to this many standard errors, since the variances will change.
_ROUGH_ACCURACY = 3.0
# Where the mean has fewer coefficients than this share of the rows, REML's leverages are small.
# They are then computed in the first round alone, since renewing them took a quarter of the time.
_SMALL_LEVERAGE = 0.1
# The last fit is solved to this many standard errors, which leaves its AIC right to about 0.1.
_TRIAL_ACCURACY = 0.3
# Each round takes at most this many Newton steps, since the next round continues from there.
_STEPS_PER_ROUND = 3
# The rounds continue after a fit with one of these statuses.
_CAN_CONTINUE = Status.CONVERGED, Status.MAX_ITER


class Start(NamedTuple):
    """A start has each column's coefficient and its penalty's log variance, or NaN if unknown.

    ``effects`` are an earlier fit's random effects, with their precisions and their modes.
    """

    coef: Floats
    log_variance: Floats
    effects: Sequence[Effects] = ()
    # This says whether the earlier fit had terms that could not be carried over.
    lacks_terms: bool = False


def _part_informations(iterate: Iterate) -> list[Floats]:
    """Return each part's block of the expected information per row, without the smoothing."""
    return list(map(iterate.evaluation.part_information, range(len(iterate.layout.parts))))


def _solve_by_part(
    iterate: Iterate, informations: list[Floats], right_sides: Iterable[Floats]
) -> list[Floats] | None:
    """Solve a system in each part's information, under the iterate's smoothing."""
    ridge = iterate.problem.ridge[iterate.columns]
    solutions = []
    for span, information, right in zip(
        iterate.layout.parts, informations, right_sides, strict=True
    ):
        solution = solve_definite(information + np.diag(ridge[span]), right)
        if solution is None:
            return None
        solutions.append(solution)
    return solutions


def part_covariances(
    iterate: Iterate, informations: list[Floats] | None = None
) -> list[Floats] | None:
    """Invert each part's block of the expected information per row, smoothing included."""
    informations = informations or _part_informations(iterate)
    return _solve_by_part(iterate, informations, (np.eye(len(block)) for block in informations))


def _scoring_step(iterate: Iterate, informations: list[Floats]) -> Iterate | None:
    """Step in all parts with informations that are already known, or return None if that fails.

    After a change of the variances this is nearly as good as Newton's method, whose new
    cross-products took over half of the time of a fit.
    """
    gradients = (iterate.gradient[span] for span in iterate.layout.parts)
    steps = _solve_by_part(iterate, informations, gradients)
    moved = steps and iterate.moved(iterate.coef + np.concatenate(steps))
    return moved if moved and moved.objective >= iterate.objective else None


@dataclass(frozen=True)
class _Variances:
    """This class holds the log variance of each penalty in ``values``, and their prior.

    ``penalty_of`` gives the penalty of each of the penalised ``columns``, and ``pool`` gives the
    pool of each penalty. ``expected`` has the prior mean of each pool's level. Any random effects'
    variances follow those of the penalties.
    """

    problem: Problem
    columns: Indices
    penalty_of: Indices
    pool: Indices
    expected: Floats
    values: Floats

    @classmethod
    def initial(cls, problem: Problem, is_product: Mask, unit: float) -> Self:
        """Start at the prior means. ``unit`` is about the variance of y, on the link's scale."""
        layout = problem.layout
        columns = np.flatnonzero(~problem.layout.is_intercept)
        # A problem without smoothing has only intercepts, so ``columns`` and ``row`` are empty.
        row = problem.smoothing.roughness.argmax(axis=0)[columns] if problem.smoothing else columns
        # A group has at most two penalties: row 0 on its slope or levels, and row 1 on its
        # nonlinear part. Each pair of a group and a row has its own variance.
        keys = 2 * layout.group_of[columns] + row
        _, first, penalty_of = np.unique(keys, return_index=True, return_inverse=True)
        # Penalties share a pool if they agree in their part, their row, and being a product.
        kinds = np.array([layout.part_of[columns], row + 2 * is_product[columns]], int)[:, first]
        effect_kinds = [(part, 0) for part, _ in problem.rows.effect_keys]
        kinds = np.hstack([kinds, np.reshape(effect_kinds, (-1, 2)).astype(int).T])
        (part, order), pool = np.unique(kinds, axis=1, return_inverse=True)
        pool = pool.ravel()
        by_part = np.full(len(layout.parts), _OTHER_VARIANCE)
        by_part[len(layout.parts) - problem.rows.n_chances :] = _CHANCE_VARIANCE
        by_part[MEAN] = _MEAN_SHARE * unit
        pool_variance = by_part[part] * np.where(order, _SECOND_ORDER_SHARE, 1)
        expected = np.log(pool_variance / np.bincount(pool))
        return cls(problem, columns, penalty_of, pool, expected, expected[pool])

    @property
    def _of_effects(self) -> slice:
        return slice(self.values.size - len(self.problem.rows.effect_keys), None)

    def from_start(self, start: Start) -> Self:
        values = self.values.copy()
        values[self.penalty_of] = start.log_variance[self.columns]
        if start.effects:
            precisions = np.concatenate([effects.precision for effects in start.effects])
            values[self._of_effects] = -np.log(precisions)
        return replace(self, values=np.where(np.isnan(values), self.values, values))

    def applied_to(self, rows: Rows, modes: Sequence[Effects]) -> Problem:
        """Return the problem on these rows under these variances, with its effects' starts."""
        if isinstance(rows, MixedRows):
            precisions = iter(np.exp(-self.values[self._of_effects]))
            effects = [
                effects._replace(
                    precision=np.fromiter(precisions, float, len(effects.labels)), start=mode.start
                )
                for effects, mode in zip(rows.effects, modes or rows.effects, strict=True)
            ]
            rows = with_effects(rows, effects)
        return replace(self.problem, rows=rows, smoothing=self._smoothing())

    def _smoothing(self) -> SmoothingPenalty | None:
        template = self.problem.smoothing
        layout = self.problem.layout
        if template is None:
            return None
        strength = np.zeros(template.strength.shape)
        rows = template.roughness.argmax(axis=0)[self.columns]
        strength[rows, layout.group_of[self.columns]] = np.exp(-self.values)[self.penalty_of]
        return template._replace(strength=strength[:, layout.group_of], prior=0 * template.prior)

    def update(self, iterate: Iterate, covariances: list[Floats]) -> tuple[Self, bool]:
        """Return the log variances after one step, and whether they have settled."""
        covariance = block_diag(*covariances)
        ridge = iterate.problem.ridge[self.columns]
        coef = iterate.coef[self.columns]
        edf = np.maximum(1 - ridge * covariance.diagonal()[self.columns], 0)
        # The score, the information and the prior precision of each log variance are all doubled
        # here.
        score = np.bincount(self.penalty_of, iterate.problem.n * ridge * coef**2 - edf)
        information = np.bincount(self.penalty_of, edf**2)
        penalty_edf = np.bincount(self.penalty_of, edf)
        evaluation = iterate.evaluation
        if isinstance(evaluation, MixedEvaluation):
            effect_edf, squares = evaluation.effect_sums(covariance)
            score = np.append(score, evaluation.precisions * squares - effect_edf)
            effect_information = evaluation.variance_information(covariance).diagonal()
            information = np.append(information, np.maximum(effect_information, 0))
            penalty_edf = np.append(penalty_edf, effect_edf)
        prior = 2 / _SPREAD**2
        # Adding half the absolute score to the information damps a step that would be long.
        curvature = information + np.abs(score) / 2
        share = prior / (curvature + prior)
        levels = (
            np.bincount(self.pool, share * (curvature * self.values + score))
            + prior * self.expected
        )
        levels /= np.bincount(self.pool, share * curvature) + prior
        step = (score - prior * (self.values - levels[self.pool])) / (curvature + prior)
        in_mean = self.problem.layout.part_of[self.columns] == MEAN
        room = _MOST_FREEDOM * min(self.problem.n, self.problem.rows.n_distinct[1])
        # If the mean's degrees of freedom near their limit, all its variances are lowered together.
        excess = np.log(np.sum((edf * (3 - 2 * edf))[in_mean]) / room)
        if excess > -0.5:
            of_mean = np.unique(self.penalty_of[in_mean])
            average_step = np.average(step[of_mean], weights=information[of_mean])
            step[of_mean] -= max(average_step + 2 * excess, 0)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        is_settled = np.max(np.minimum(penalty_edf, 1) * step**2) <= _SETTLED**2
        return replace(self, values=self.values + step), bool(is_settled)


def effects_at(iterate: Iterate) -> Sequence[Effects]:
    """Return a fit's random effects, in the form that a ``Start`` takes."""
    evaluation = iterate.evaluation
    if not isinstance(evaluation, MixedEvaluation):
        return ()
    return [mode.effects._replace(start=mode.values) for mode in evaluation.modes.values()]


def log_variances(problem: Problem) -> Floats:
    """Return the log variance of each column's penalty, in the form that a ``Start`` takes."""
    values = np.full(problem.size, np.nan)
    smoothing = problem.smoothing
    if smoothing is not None:
        strength = (smoothing.strength * (smoothing.roughness > 0)).max(axis=0)
        values[strength > 0] = -np.log(strength[strength > 0])
    return values


def _is_crowded(problem: Problem) -> bool:
    """Tell whether the mean has so many coefficients that it could nearly interpolate y."""
    return 2 * problem.layout.part_size(MEAN) > problem.rows.n_distinct[1]


def _step_for(problem: Problem) -> Step:
    """In a crowded problem the dispersion moves only after the leverages have been renewed."""
    return partial(PartsStep, MEAN, MEAN) if _is_crowded(problem) else NewtonStep


def solve_at_variances(iterate: Iterate, limits: Limits, accuracy: float) -> Iterate:
    """Continue a fit under its present variances, to ``accuracy`` standard errors."""
    start = iterate.ended(Status.MAX_ITER, 0)
    return refit_to(limits, start, iterate.n_iter, accuracy, _step_for(iterate.problem))


def fit_pooled(
    problem: Problem, is_product: Mask, limits: Limits, start: Start | None, most_rounds: int
) -> Iterate:
    """Fit all the problem's columns, with pooled strengths and the dispersion by REML.

    The result is accurate enough to compare with other models.
    """
    layout = problem.layout
    all_columns = np.arange(problem.size)
    intercepts = all_columns[layout.is_intercept]
    constant = constant_model(problem, intercepts)
    if layout.is_intercept.all() and not problem.rows.effect_keys:
        return maximise(constant, limits)
    unit = 1 / constant.evaluation.total_information[MEAN]
    variances = _Variances.initial(problem, is_product, unit)
    if start:
        variances = variances.from_start(start)
    smoothed_problem = variances.applied_to(problem.rows, start.effects if start else ())
    rough_limits = Limits(_STEPS_PER_ROUND, _ROUGH_ACCURACY / np.sqrt(problem.n))
    is_crowded = _is_crowded(problem)
    step = _step_for(problem)
    renews_leverages = layout.part_size(MEAN) > _SMALL_LEVERAGE * problem.rows.n_distinct[1]
    iterate = start and Iterate.at(smoothed_problem, all_columns, start.coef)
    if iterate is None:
        if problem.rows.effect_keys:
            constant = constant_model(smoothed_problem, intercepts)
        iterate = constant.under(smoothed_problem).extended(all_columns[~layout.is_intercept])
        iterate = maximise(iterate, rough_limits, step if is_crowded else HELD_SHAPE)
    elif start and start.lacks_terms:
        # The other parts would otherwise take the missing terms for noise, and may collapse.
        iterate = maximise(iterate, rough_limits, partial(PartsStep, MEAN, MEAN))
    n_iter = 0
    rows = problem.rows
    informations: list[Floats] = []
    # The rounds may end, or use the cheap scoring step, only once Newton's method has converged.
    # That step ignores the correlations between parts. Without this rule, the sinh-arcsinh family's
    # skewness ran to its limit in some simulated fits, at a far lower likelihood.
    has_maximum = False
    for round_number in range(most_rounds):
        if has_maximum and not is_crowded and (moved := _scoring_step(iterate, informations)):
            iterate = moved
            n_iter += 1
        else:
            iterate = maximise(iterate.ended(Status.MAX_ITER, 0), rough_limits, step)
            n_iter += iterate.n_iter
            if iterate.status not in _CAN_CONTINUE:
                return iterate
            has_maximum = iterate.status is Status.CONVERGED
        informations = _part_informations(iterate)
        covariances = part_covariances(iterate, informations)
        if covariances is None:
            return iterate.ended(Status.STALLED, n_iter)
        variances, is_settled = variances.update(iterate, covariances)
        if layout.part_size(DISPERSION) and (renews_leverages or not round_number):
            rows = iterate.evaluation.restricted(problem.rows, covariances[MEAN]) or problem.rows
        smoothed_problem = variances.applied_to(rows, effects_at(iterate))
        iterate = Iterate.at(smoothed_problem, all_columns, iterate.coef) or iterate
        if is_crowded:
            previous_coef = iterate.coef
            iterate = maximise(iterate, rough_limits, partial(PartsStep, DISPERSION, -1))
            if iterate.status not in _CAN_CONTINUE:
                return iterate
            is_settled &= np.abs(iterate.coef - previous_coef).max() < _SETTLED_COEFFICIENTS
        if is_settled and has_maximum:
            break
    return solve_at_variances(iterate.ended(Status.MAX_ITER, n_iter), limits, _TRIAL_ACCURACY)
