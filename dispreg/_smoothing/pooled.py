"""Choosing very many strengths at once, each drawn towards the others of its kind.

Every coefficient but the intercepts has one penalty, whose strength is 1 / variance. The logarithms
of the variances in a pool are normal about the pool's level. Each round takes a scoring step on the
restricted likelihood times that prior, from one inverse for each part.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._smoothing.variances import refit_to
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import HELD_SHAPE, NewtonStep, PartsStep, Step, maximise
from dispreg._solver.problem import Limits, Problem, SmoothingPenalty, Status
from dispreg._solver.unpenalised import constant_model
from dispreg._typing import Floats, Indices, Mask

# These were set by the held-out CRPS on 59 real tables, which hardly depends on them. First, the
# variance expected of all a part's slopes and levels together: for the mean as a share of that of
# y, and on the link's scale for the chance of a zero and for any other part.
_MEAN_SHARE, _CHANCE_VARIANCE, _OTHER_VARIANCE = 0.3, 1.0, 0.1
# That of all its bends, and of all its products, as a share of that.
_SECOND_ORDER_SHARE = 0.1
# The standard deviation of a log variance about its pool's level, and of that about what is
# expected. With wider priors, the mean came to interpolate a table of 54 rows.
_SPREAD = 1.0

# With more columns than rows the mean could take up all the noise. At fixed leverages e, the
# dispersion has a maximum only while sum(e + 2 e (1 - e)) is below n, so it is held to this share.
_MOST_FREEDOM = 0.8

_LONGEST_STEP = 2.0
# The last round moves no log variance this far, of a penalty that leaves a degree of freedom.
_SETTLED = 0.15
# In standard errors: of the fit in each round, and of the last one.
_ROUGH, _PRECISE = 3.0, 0.02
_STEPS_PER_ROUND = 3
_ON_ITS_WAY = Status.CONVERGED, Status.MAX_ITER


class Start(NamedTuple):
    """Each column's coefficient and the log variance of its penalty; NaN where that is unknown."""

    coef: Floats
    log_variance: Floats


def part_covariances(iterate: Iterate) -> list[Floats] | None:
    """The inverse of each part's own expected information per row, with the smoothing's."""
    matrix, found = iterate.information("expected"), []
    for own in iterate.layout.parts:
        if (inverse := solve_definite(matrix[own, own], np.eye(own.stop - own.start))) is None:
            return None
        found.append(inverse)
    return found


@dataclass(frozen=True)
class _Variances:
    """The penalty ``of`` each penalised column, each one's ``pool``, and their log variances."""

    problem: Problem
    columns: Indices
    of: Indices
    pool: Indices
    expected: Floats  # by pool
    values: Floats

    @classmethod
    def initial(cls, problem: Problem, is_product: Mask, unit: float) -> Self:
        """``unit`` is about the variance of y, on the scale of the mean's predictor."""
        assert problem.smoothing is not None
        layout, columns = problem.layout, np.flatnonzero(~problem.layout.is_intercept)
        row = problem.smoothing.roughness.argmax(axis=0)[columns]
        _, first, of = np.unique(2 * layout.group_of[columns] + row, True, True)
        kinds = np.array([layout.part_of[columns], row + 2 * is_product[columns]], int)[:, first]
        (part, order), pool = np.unique(kinds, axis=1, return_inverse=True)
        n_others = len(layout.parts) - 1 - problem.rows.n_chances
        by_part = [
            _MEAN_SHARE * unit,
            *[_OTHER_VARIANCE] * n_others,
            *[_CHANCE_VARIANCE] * len(layout.parts),
        ]
        total = np.array(by_part)[part]
        total *= np.where(order, _SECOND_ORDER_SHARE, 1)
        expected = np.log(total / np.bincount(pool := pool.ravel()))
        return cls(problem, columns, of, pool, expected, expected[pool])

    def from_start(self, start: Start) -> Self:
        values = self.values.copy()
        values[self.of] = start.log_variance[self.columns]
        return replace(self, values=np.where(np.isnan(values), self.values, values))

    def smoothing(self) -> SmoothingPenalty:
        given, layout = self.problem.smoothing, self.problem.layout
        assert given is not None
        strength = np.zeros(given.strength.shape)
        rows = given.roughness.argmax(axis=0)[self.columns]
        strength[rows, layout.group_of[self.columns]] = np.exp(-self.values)[self.of]
        return given._replace(strength=strength[:, layout.group_of], prior=0 * given.prior)

    def updated(self, iterate: Iterate, variances: Floats) -> tuple[Self, bool]:
        """After one step, given the coefficients' variances; and whether they had settled."""
        ridge, coef = iterate.problem.ridge[self.columns], iterate.coef[self.columns]
        edf = np.maximum(1 - ridge * variances[self.columns], 0)
        # Twice the score and twice the information of each log variance, and twice its prior's.
        score = np.bincount(self.of, iterate.problem.n * ridge * coef**2 - edf)
        information, prior = np.bincount(self.of, edf**2), 2 / _SPREAD**2
        curvature = information + np.abs(score) / 2  # the second term shortens a long step
        share = prior / (curvature + prior)
        levels = (
            np.bincount(self.pool, share * (curvature * self.values + score))
            + prior * self.expected
        )
        levels /= np.bincount(self.pool, share * curvature) + prior
        step = (score - prior * (self.values - levels[self.pool])) / (curvature + prior)
        in_mean = self.problem.layout.part_of[self.columns] == MEAN
        room = _MOST_FREEDOM * min(self.problem.n, self.problem.rows.n_distinct[1])
        if (excess := np.log(np.sum((edf * (3 - 2 * edf))[in_mean]) / room)) > -0.5:
            own = np.unique(self.of[in_mean])
            step[own] -= max(np.average(step[own], weights=information[own]) + 2 * excess, 0)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        is_settled = np.max(np.minimum(np.bincount(self.of, edf), 1) * step**2) <= _SETTLED**2
        return replace(self, values=self.values + step), bool(is_settled)


def log_variances(problem: Problem) -> Floats:
    """Of each column's penalty, as a ``Start`` has them."""
    found = np.full(problem.size, np.nan)
    if (smoothing := problem.smoothing) is not None:
        strength = (smoothing.strength * (smoothing.roughness > 0)).max(axis=0)
        found[strength > 0] = -np.log(strength[strength > 0])
    return found


def fit_pooled(
    problem: Problem, is_product: Mask, limits: Limits, start: Start | None, most_rounds: int
) -> Iterate:
    """The fit with all the problem's columns, and with its dispersion by REML."""
    layout, everything = problem.layout, np.arange(problem.size)
    constant = constant_model(problem, everything[layout.is_intercept])
    if layout.is_intercept.all():
        return maximise(constant, limits)
    variances = _Variances.initial(
        problem, is_product, 1 / constant.evaluation.total_information[MEAN]
    )
    variances = variances.from_start(start) if start else variances
    smoothed = replace(problem, smoothing=variances.smoothing())
    rough = Limits(_STEPS_PER_ROUND, _ROUGH / np.sqrt(problem.n))
    # Where the mean could interpolate, the dispersion waits for each new set of leverages.
    is_crowded = 2 * layout.part_size(MEAN) > problem.rows.n_distinct[1]
    step: Step = partial(PartsStep, MEAN, MEAN) if is_crowded else NewtonStep
    iterate = start and Iterate.at(smoothed, everything, start.coef)
    if iterate is None:
        iterate = constant.under(smoothed).extended(everything[~layout.is_intercept])
        iterate = maximise(iterate, rough, step if is_crowded else HELD_SHAPE)
    n_iter = 0
    for _ in range(most_rounds):
        iterate = maximise(iterate.ended(Status.MAX_ITER, 0), rough, step)
        n_iter += iterate.n_iter
        if iterate.status not in _ON_ITS_WAY:
            return iterate
        if (covariances := part_covariances(iterate)) is None:
            return iterate.ended(Status.STALLED, n_iter)
        diagonal = np.concatenate([each.diagonal() for each in covariances])
        variances, is_settled = variances.updated(iterate, diagonal)
        rows = problem.rows
        if layout.part_size(DISPERSION):
            rows = iterate.evaluation.restricted(rows, covariances[MEAN]) or rows
        smoothed = replace(problem, rows=rows, smoothing=variances.smoothing())
        iterate = Iterate.at(smoothed, everything, iterate.coef) or iterate
        if is_crowded:
            before = iterate.coef
            iterate = maximise(iterate, rough, partial(PartsStep, DISPERSION, -1))
            if iterate.status not in _ON_ITS_WAY:
                return iterate
            is_settled &= np.abs(iterate.coef - before).max() < _SETTLED / 3
        if is_settled:
            break
    return refit_to(limits, iterate.ended(Status.MAX_ITER, 0), n_iter, _PRECISE, step)
