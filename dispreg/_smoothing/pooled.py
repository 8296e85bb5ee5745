"""Choosing very many strengths at once, each drawn towards the others of its kind.

Every coefficient but the intercepts has one penalty, whose strength is 1 / variance. The logarithms
of the variances in a pool are normal about the pool's level. Each round takes a scoring step on the
restricted likelihood times that prior, from one inverse for each part.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._smoothing.variances import refit_to
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import HeldShapeStep, maximise
from dispreg._solver.problem import Limits, Problem, SmoothingPenalty, Status
from dispreg._solver.unpenalised import constant_model
from dispreg._typing import Floats, Indices, Mask

# These three were chosen on 60 real tables, where halving or doubling any of them moves the CRPS by
# under 0.5%. First, the variance expected of all a part's slopes and levels together: for the mean
# as a share of that of y, and for the dispersion and any other part on its link's scale.
_EXPECTED_VARIANCES = np.array([0.3, 0.1, 1.0])
# That of all its bends, and of all its products, as a share of that.
_SECOND_ORDER_SHARE = 0.1
# The standard deviation of a log variance about its pool's level, and of that about what is
# expected. At twice this, the mean came to interpolate a table of 54 rows.
_SPREAD = 1.0

_LONGEST_STEP = 2.0
_MOST_ROUNDS = 25
# A round that changes each degree of freedom's log variance by less than about this is the last.
_SETTLED = 0.07
# In standard errors: of the fit in each round, and of the last one.
_ROUGH, _PRECISE = 3.0, 0.02
_STEPS_PER_ROUND = 3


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
    """The penalty ``of`` each penalised column, each penalty's ``pool``, and their log variances."""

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
        total = _EXPECTED_VARIANCES[np.minimum(part, 2)] * np.where(part == MEAN, unit, 1)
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
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        is_settled = information @ step**2 <= _SETTLED**2 * max(self.values.size, 10)
        return replace(self, values=self.values + step), bool(is_settled)


def log_variances(problem: Problem) -> Floats:
    """Of each column's penalty, as a ``Start`` has them."""
    found = np.full(problem.size, np.nan)
    if (smoothing := problem.smoothing) is not None:
        strength = (smoothing.strength * (smoothing.roughness > 0)).max(axis=0)
        np.log(1 / strength, out=found, where=strength > 0)
    return found


def fit_pooled(
    problem: Problem, is_product: Mask, limits: Limits, start: Start | None = None
) -> Iterate:
    """The fit with all the problem's columns, and with its dispersion by REML."""
    layout, everything = problem.layout, np.arange(problem.size)
    constant = constant_model(problem, everything[layout.is_intercept])
    if problem.smoothing is None:
        return maximise(constant, limits)
    variances = _Variances.initial(
        problem, is_product, 1 / constant.evaluation.total_information[MEAN]
    )
    variances = variances.from_start(start) if start else variances
    smoothed = replace(problem, smoothing=variances.smoothing())
    rough = Limits(_STEPS_PER_ROUND, _ROUGH / np.sqrt(problem.n))
    iterate = start and Iterate.at(smoothed, everything, start.coef)
    if iterate is None:
        iterate = constant.under(smoothed).extended(everything[~layout.is_intercept])
        iterate = maximise(iterate, rough, HeldShapeStep)
    n_iter = 0
    for _ in range(_MOST_ROUNDS):
        iterate = maximise(iterate.ended(Status.MAX_ITER, 0), rough)
        n_iter += iterate.n_iter
        if not iterate.status.can_go_on or iterate.status is Status.EXACT:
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
        if is_settled:
            break
    return refit_to(limits, iterate, n_iter, _PRECISE)
