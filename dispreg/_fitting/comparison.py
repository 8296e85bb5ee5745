"""Testing a fitted model against smaller ones, by refitting both to the same rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from sklearn.exceptions import ConvergenceWarning

from dispreg._data.observations import Observations
from dispreg._fitting.inference import covariance_df
from dispreg._fitting.integration import with_shared_rule
from dispreg._fitting.mistakes import index_note
from dispreg._fitting.reading import read_clusters
from dispreg._fitting.scores import Scores
from dispreg._inference.comparison import (
    NestedTestResult,
    check_nested,
    drop_terms,
    for_dispersion_tests,
    refit_model,
)
from dispreg._inference.corrections import ErrorRule
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.term_tests import TermTests, whole_term_tests, with_own_variances
from dispreg._linalg.joint import DISPERSION
from dispreg._parallel import fitting_context
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Status
from dispreg._solver.restricted import fit_restricted
from dispreg._warn import warn_caller
from dispreg.exceptions import ModelWarning


class Refittable(NamedTuple):
    """A fitted model, the way that it was fitted, and the rows to refit it to."""

    model: FittedModel
    scores: Scores
    limits: Limits
    data: Observations

    @property
    def error_rule(self) -> ErrorRule:
        return ErrorRule(self.model.cov_type, self.model.cov_correction)


def _warn_of_failures(statuses: Sequence[Status]) -> None:
    if failed := [status for status in statuses if status is not Status.CONVERGED]:
        message = f"A fit behind this comparison did not converge: {failed[0].cause}"
        warn_caller(ConvergenceWarning(message))


def compare_nested(reduced: Refittable, full: Refittable) -> NestedTestResult:
    """Both are refitted under the full model's scores, on the rows that those scores use."""
    for model in (reduced.model, full.model):
        model.refuse_trees("nested_test", "trees have no count of parameters")
    scores = full.scores
    scores.check_comparable(reduced.scores)
    if reduced.model.weight_type != full.model.weight_type:
        raise ValueError("Both models must have the same weight_type.")
    if full.model.cov_type == "cluster":
        message = "nested_test takes the rows as independent. drop_terms allows for clusters."
        warn_caller(ModelWarning(message))
    if full.error_rule.correction == "small_sample":
        message = "nested_test has no correction for a small sample. drop_terms has one."
        warn_caller(ModelWarning(message))
    rows = scores.rows_to_refit(full.data)
    full_data = full.data.take_rows(rows)
    reduced_problem = reduced.model.problem(reduced.data.take_rows(rows))
    reduced_problem = scores.problem_to_refit(reduced_problem, full_data.table)
    full_problem = scores.problem_to_refit(full.model.problem(full_data), full_data.table)
    if reduced_problem.layout.part_size(DISPERSION) != full_problem.layout.part_size(DISPERSION):
        reduced_problem = for_dispersion_tests(reduced_problem) or reduced_problem
        full_problem = for_dispersion_tests(full_problem) or full_problem
    with fitting_context():
        check_nested(reduced_problem, full_problem)
        reduced_problem, full_problem = with_shared_rule(
            [reduced_problem, full_problem], [reduced.model.coef, full.model.coef]
        )
        reduced_fit = refit_model(reduced.model, reduced_problem, reduced.limits)
        full_fit = refit_model(full.model, full_problem, full.limits)
        result = scores.test(reduced_fit, full_fit, full.error_rule)
    _warn_of_failures([reduced_fit.status, full_fit.status])
    return result


def _by_reml(iterate: Iterate, limits: Limits) -> Iterate:
    """The fit with its dispersion refitted by REML. One with random effects is so already."""
    problem = iterate.problem
    is_sound = iterate.status is Status.CONVERGED
    if not is_sound or problem.rows.effect_keys or not problem.layout.part_size(DISPERSION):
        return iterate
    fit, problem = fit_restricted(problem, iterate.fit, None, limits)
    _warn_of_failures([fit.status])
    return Iterate.resume(problem, fit)


def drop_each_term(full: Refittable, groups: Any) -> dict[str, Any]:
    """The table of ``drop_terms``."""
    model, scores, limits, data = full
    model.refuse_trees("drop_terms", "the trees would stand in for a term that was dropped")
    if on_index := index_note(data.table, groups=groups):
        warn_caller(on_index)
    data = data.take_rows(scores.rows_to_refit(data))
    problem = scores.problem_to_refit(model.problem(data), data.table)
    clusters = read_clusters(model.cov_type, groups, data)
    rule = full.error_rule

    def test_whole_terms(iterate: Iterate) -> TermTests:
        iterate = with_own_variances(iterate, limits)
        if rule.correction == "small_sample":
            iterate = _by_reml(iterate, limits)
        sandwich = rule.correct(scores.sandwich(iterate, rule.kind, None, clusters), iterate)
        df = covariance_df(clusters)
        return whole_term_tests(iterate, model.encodings, sandwich, df, limits, clusters)

    with fitting_context():
        (problem,) = with_shared_rule([problem], [model.coef])
        test = partial(scores.test, rule=rule)
        table, statuses = drop_terms(model, problem, limits, test, test_whole_terms)
    _warn_of_failures(statuses)
    return table
