"""Choosing how the random effects are integrated out, and telling when that is too rough.

One measurement decides both. A fit is evaluated again with more nodes, and the change in its
scores says how far the finer rule would move the estimates.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dispreg._checks import listed
from dispreg._fitting.report import Report
from dispreg._linalg.joint import MEAN
from dispreg._objective.likelihood import Likelihood
from dispreg._objective.mixed import MixedEvaluation, MixedRows
from dispreg._objective.quadrature import QuadratureEvaluation, QuadratureRows, level_weights
from dispreg._objective.rows import Evaluation, Rows
from dispreg._solver.problem import Problem
from dispreg._typing import Floats
from dispreg.exceptions import ModelWarning, WeightWarning

# Quadrature starts with the first number of nodes, and about doubles it up to the second. The
# numbers are odd, so that one node is at the mode.
_FEWEST_NODES = 15
_MOST_NODES = 127
# An error cannot be noticed if it is below this both in the log-likelihood, and in standard errors
# of the estimates.
_NOTICEABLE = 0.1
# Enough levels make any error noticeable. Laplace's approximation, which is five times as quick,
# is still kept if its error is below this both as a share of the standard deviation, and in the
# log-likelihood of a level.
_MATERIAL = 0.005
# With fewer rows than this in an average level, Laplace's approximation is checked before any fit.
# On 400 rows of 0/1 in 360 levels it took 109 slow steps to a standard deviation of 24, and
# quadrature took a twentieth of that time.
_FEW_ROWS = 5
# The user is warned if a standard deviation is off by this share of itself. Beside a crossed
# effect, the share was 0.33 to 0.74 with two 0/1 rows in each level, up to 0.10 with four, and
# under 0.03 on the tables VerbAgg, Contraception, grouseticks and epil.
_POOR = 0.15
# The user is warned if the levels' unequal weights cost this factor in the effective sample size.
_UNEQUAL_LEVELS = 1.1


class _Error(NamedTuple):
    """A finer rule changes the log of the standard deviation and the log-likelihood by this much.

    ``standard_errors`` is the length of the step in all the estimates, and ``per_level`` is an
    average level's share of the change in the log-likelihood.
    """

    log_sd: float
    standard_errors: float
    log_likelihood: float
    per_level: float

    @property
    def is_noticeable(self) -> bool:
        return max(self.standard_errors, self.log_likelihood) > _NOTICEABLE

    @property
    def is_material(self) -> bool:
        return self.is_noticeable and max(self.log_sd, self.per_level) > _MATERIAL

    @property
    def is_poor(self) -> bool:
        return self.log_sd > _POOR and max(self.standard_errors, self.log_likelihood) > 1


def _allows_quadrature(rows: Rows) -> bool:
    return rows.is_gradient and [part for part, _ in rows.effect_keys] == [MEAN]


def _with_nodes(rows: Rows, n_nodes: int) -> QuadratureRows:
    assert isinstance(rows, MixedRows)
    return QuadratureRows(rows.designs, rows.likelihood, rows.effects, n_nodes)


def _next_n_nodes(rows: Rows) -> int:
    return 2 * rows.n_nodes + 1 if isinstance(rows, QuadratureRows) else _FEWEST_NODES


def _is_quadratic(evaluation: MixedEvaluation) -> bool:
    """Whether the log-likelihood is quadratic in the mean's predictor, as Laplace assumes."""
    eta, *later_predictors = evaluation.predictors()
    information = evaluation.row_information[MEAN]
    shifted = eta + 1 / np.sqrt(information.sum())
    terms = evaluation.rows.likelihood.evaluate(shifted, *later_predictors)
    return terms is not None and np.allclose(terms.observed[MEAN], information, 1e-9, 0)


def _variance_score(evaluation: MixedEvaluation) -> float:
    """The likelihood's slope in the log variance of its one effect."""
    edf, squares = evaluation.effect_sums(np.zeros((evaluation.coef.size,) * 2))
    return float(evaluation.precisions[0] * squares[0] - edf[0]) / 2


def _error(evaluation: MixedEvaluation) -> _Error | None:
    """The error of an evaluation with one effect, or None if the finer rule is not finite."""
    rows = evaluation.rows
    finer = _with_nodes(rows, _next_n_nodes(rows)).at(
        evaluation.coef, evaluation.modes[MEAN].values
    )
    if finer is None:
        return None
    # This is Newton's step in the coefficients and the log variance, for the change in scores.
    covariance = np.linalg.pinv(finer.information("expected"), hermitian=True).astype(float)
    gradient_change = finer.gradient() - evaluation.gradient()
    coef_step = covariance @ gradient_change
    score_change = _variance_score(finer) - _variance_score(evaluation)
    score_change -= rows.n * float(finer.cross_information @ coef_step)
    # A variance that has fallen to zero has no information, and its score is only rounding.
    information = max(finer.variance_information(covariance).item() / 2, 1e-6)
    squared_length = score_change**2 / information + rows.n * float(gradient_change @ coef_step)
    log_likelihood = rows.n * abs(finer.objective - evaluation.objective)
    return _Error(
        log_sd=abs(score_change) / (2 * information),
        standard_errors=abs(squared_length) ** 0.5,
        log_likelihood=log_likelihood,
        per_level=log_likelihood / finer.rows.level_weights.sum(),
    )


def _fails_at_the_start(rows: Rows) -> bool:
    """Whether Laplace's approximation is off under the constant model and the starting variance."""
    if rows.layout.intercepts[MEAN]:
        rows = rows.take(np.flatnonzero(rows.layout.is_intercept))
    start = rows.at(rows.constant_start())
    if not isinstance(start, MixedEvaluation) or _is_quadratic(start):
        return False
    error = _error(start)
    return error is not None and error.per_level > _MATERIAL


def with_first_rule(problem: Problem) -> Problem:
    """The problem under quadrature, if it is plain before any fit that it needs that.

    It does if its levels have weights, which only that store can take.
    """
    rows = problem.rows
    if not _allows_quadrature(rows) or isinstance(rows, QuadratureRows):
        return problem
    by_quadrature = _with_nodes(rows, _FEWEST_NODES)
    has_level_weights = not np.allclose(by_quadrature.level_weights, 1)
    has_few_rows = rows.n < _FEW_ROWS * by_quadrature.band.size
    if has_level_weights or (has_few_rows and _fails_at_the_start(rows)):
        return replace(problem, rows=by_quadrature)
    return problem


def with_more_nodes(problem: Problem, evaluation: Evaluation) -> Problem | None:
    """The problem under the next finer rule, if one of its fits needs that and can have it."""
    n_nodes = _next_n_nodes(evaluation.rows)
    if not _allows_quadrature(evaluation.rows) or n_nodes > _MOST_NODES:
        return None
    assert isinstance(evaluation, MixedEvaluation)
    error = None if _is_quadratic(evaluation) else _error(evaluation)
    if error is None:
        return None
    has_nodes = isinstance(evaluation, QuadratureEvaluation)
    if not (error.is_noticeable if has_nodes else error.is_material):
        return None
    return replace(problem, rows=_with_nodes(problem.rows, n_nodes))


def with_shared_rule(problems: Sequence[Problem], coefs: Sequence[Floats]) -> list[Problem]:
    """Fitted models' problems, under the finest rule that any needs at its coefficients.

    Their likelihoods can then be compared. A problem that cannot have quadrature leaves Laplace's
    approximation in them all, since its error is much the same on both sides of a comparison.
    """
    with_effects = [problem for problem in problems if problem.rows.effect_keys]
    if not all(_allows_quadrature(problem.rows) for problem in with_effects):
        return list(problems)
    n_nodes = 0
    for problem, coef in zip(problems, coefs, strict=True):
        if not problem.rows.effect_keys:
            continue
        refined = with_first_rule(problem)
        while (evaluation := refined.rows.at(coef)) and (
            finer := with_more_nodes(refined, evaluation)
        ):
            refined = finer
        if isinstance(refined.rows, QuadratureRows):
            n_nodes = max(n_nodes, refined.rows.n_nodes)
    return [
        replace(problem, rows=_with_nodes(problem.rows, n_nodes))
        if n_nodes and problem.rows.effect_keys
        else problem
        for problem in problems
    ]


def _each_effect_alone(
    evaluation: MixedEvaluation, likelihood: Likelihood
) -> list[MixedEvaluation]:
    """An evaluation for each band of the mean's effects, with the others held at their modes."""
    mode = evaluation.modes[MEAN]
    contributions = mode.effects.design.contributions(mode.values)
    evaluations = []
    for band, contribution in enumerate(contributions):
        is_this_band = np.arange(len(contributions)) == band
        effects = mode.effects._replace(start=mode.values).take(is_this_band)
        offset = likelihood.offset + sum(contributions) - contribution
        rows = MixedRows(evaluation.rows.designs, replace(likelihood, offset=offset), (effects,))
        if (alone := rows.at(evaluation.coef)) is not None:
            evaluations.append(alone)
    return evaluations


def _laplace_warning(evaluation: MixedEvaluation, likelihood: Likelihood) -> Warning | None:
    if MEAN not in evaluation.modes or _is_quadratic(evaluation):
        return None
    labels = [
        alone.rows.effects[0].labels[0]
        for alone in _each_effect_alone(evaluation, likelihood)
        if not _is_quadratic(alone) and (error := _error(alone)) and error.is_poor
    ]
    labels = list(dict.fromkeys(labels))
    if not labels:
        return None
    return ModelWarning(
        f"The levels of {listed(labels)} hold too little information for Laplace's approximation, "
        "so the standard deviation may be far too small or too large, and the coefficients with "
        "it. Quadrature would mend that, but it needs a fit that is not robust, with one random "
        "effect in the mean and no other. Keep only that effect, or pool its levels."
    )


def _quadrature_warning(evaluation: QuadratureEvaluation) -> Warning | None:
    rows = evaluation.rows
    if rows.n_nodes < _MOST_NODES or ((error := _error(evaluation)) and not error.is_material):
        return None
    return ModelWarning(
        f"Quadrature with {rows.n_nodes} nodes is still inexact for {rows.effects[0].labels[0]}, "
        "so its standard deviation and the coefficients are only rough. Most of its levels may "
        "have one outcome in all their rows. Leave the term out, or pool its levels."
    )


def _weights_warning(rows: MixedRows, likelihood: Likelihood) -> Warning | None:
    """Laplace's store takes all the levels' weights as 1, which is right only if they are equal.

    They are equal if the levels' effective sizes add up to the sample's, and else the sum is more.
    """
    if not likelihood.is_sampled:
        return None
    labels = [
        label
        for effects in rows.effects
        for label, band in zip(effects.labels, effects.design.bands, strict=True)
        if likelihood.case_weights @ (1 / level_weights(band, likelihood)[band.start])
        > _UNEQUAL_LEVELS
    ]
    labels = list(dict.fromkeys(labels))
    if not labels:
        return None
    return WeightWarning(
        f"The sampling weights differ between the levels of {listed(labels)}, so the standard "
        "deviation is likely to be too small. Levels can be weighted only in a fit that is not "
        "robust, with one random effect in the mean and no other. Keep only one effect, or leave "
        "out the weights and add the columns that decided them."
    )


def integration_report(evaluation: Evaluation, likelihood: Likelihood) -> Report:
    """How a fit's effects were integrated out. ``likelihood`` is the sample's, never robust."""
    if isinstance(evaluation, QuadratureEvaluation):
        rows = evaluation.rows
        facts = [f"Random effect integrated out by adaptive quadrature with {rows.n_nodes} nodes"]
        if likelihood.is_sampled:
            facts.append("Sampling weights split into one for each level and those within it")
        return Report(tuple(facts)) + Report.of_warnings(_quadrature_warning(evaluation))
    if not isinstance(evaluation, MixedEvaluation):
        return Report()
    on_weights = _weights_warning(evaluation.rows, likelihood)
    # A fit that could have had quadrature was measured when it was solved.
    if _allows_quadrature(evaluation.rows):
        return Report.of_warnings(on_weights)
    return Report.of_warnings(on_weights or _laplace_warning(evaluation, likelihood))
