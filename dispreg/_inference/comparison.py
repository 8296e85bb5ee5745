"""Likelihood comparisons between a model and smaller ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.dense import DenseColumns
from dispreg._linalg.joint import DISPERSION, MEAN, PART_NAMES
from dispreg._linalg.matrix import DesignMatrix
from dispreg._selection.criteria import Criterion, CriterionChoice
from dispreg._solver.aliases import without_aliases
from dispreg._solver.fit import Status
from dispreg._solver.newton import Limits, Outcome, maximise
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._solver.steps import NewtonStep
from dispreg._solver.unpenalised import fit_from_scratch
from dispreg._typing import Floats, Indices


class NestedTestResult(NamedTuple):
    """The outcome of :func:`dispreg.nested_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in fit.
    df : int or float
        The coefficients that the full model adds.
    p_value : float
        The chance of so large a statistic if the reduced model is true.
    """

    statistic: float
    df: float
    p_value: float


def coordinates(large: DesignMatrix, small: DesignMatrix, weights: Floats) -> Floats:
    """The combinations of one design's columns that come nearest to another's."""
    solution = np.linalg.lstsq(large.cross(large, weights), large.cross(small, weights), rcond=None)
    return np.asarray(solution[0], dtype=float)


def _spans(large: DesignMatrix, small: DesignMatrix, weights: Floats) -> bool:
    if not small.size or not large.size:
        return not small.size
    own = small.cross(small, weights).diagonal()
    explained = (large.cross(small, weights) * coordinates(large, small, weights)).sum(axis=0)
    return bool((own - explained <= 1e-8 * own).all())


def _obstacle(reduced: Problem, full: Problem) -> str | None:
    small, large = reduced.likelihood, full.likelihood
    ours, theirs = small.response, large.response
    same_kind = type(ours.family) is type(theirs.family)
    if not same_kind or ours.family.get_params() != theirs.family.get_params():
        return f"their families differ ({ours.family!r} and {theirs.family!r})"
    if not ours.mean_link.same_as(theirs.mean_link):
        return "their mean links differ"
    dispersion_varies = reduced.designs[DISPERSION].size > 1
    if dispersion_varies and not ours.dispersion_link.same_as(theirs.dispersion_link):
        return "their dispersion links differ"
    if not np.allclose(small.var_weights, large.var_weights, rtol=1e-12, atol=0):
        return "their var_weights differ"
    # An offset is a column whose coefficient is held at 1.
    shift = DesignMatrix(
        DenseColumns((small.offset - large.offset) * np.ones((1, small.y.size))), False
    )
    if np.any(small.offset != large.offset) and not _spans(full.designs[MEAN], shift, large.share):
        return "their offsets differ"
    for part, name in enumerate(PART_NAMES):
        if not _spans(full.designs[part], reduced.designs[part], large.share):
            return f"the reduced model's {name} has a term that the full model's lacks"
    if not full.designs[DISPERSION].size and ours.dispersion_offset != theirs.dispersion_offset:
        return "their fixed dispersions differ"
    return "the full model adds nothing" if full.size <= reduced.size else None


def check_nested(reduced: Problem, full: Problem) -> None:
    if obstacle := _obstacle(reduced, full):
        raise ValueError(f"The models are not nested: {obstacle}.")


def maximum_likelihood(
    problem: Problem, columns: Indices, start: Floats, limits: Limits
) -> Outcome:
    """From a start near the answer, or from scratch if that leads nowhere."""
    if point := problem.block(columns).at(start):
        outcome = maximise(point, NewtonStep, limits)
        if outcome.status is Status.CONVERGED:
            return outcome
    return fit_from_scratch(problem, without_aliases(problem, columns), limits)


def for_dispersion_tests(problem: Problem) -> Problem:
    """The problem under a likelihood whose phi is unbiased, if its own is not."""
    likelihood = problem.likelihood
    family = likelihood.response.family._for_tests(likelihood.y, likelihood.var_weights)
    if family is likelihood.response.family or not likelihood.is_gradient:
        return problem
    return problem.with_likelihood(response=replace(likelihood.response, family=family))


def refitted(model: FittedModel, problem: Problem, limits: Limits) -> Outcome:
    return maximum_likelihood(problem, np.arange(problem.size), np.concatenate(model.coef), limits)


def edf_added(reduced: Point, full: Point) -> float:
    df = float(full.edf().sum() - reduced.edf().sum())
    # Smoothing can leave the larger model with hardly more freedom than the smaller.
    return int(df) if df.is_integer() and df > 0 else max(df, 1.0)


def _pearson_factor(reduced: Point, full: Point) -> float:
    """What corrects a test of the mean for a phi that was estimated from deviances.

    It is the average squared Pearson residual, as in a quasi-Poisson GLM.
    """
    dispersion = full.block.designs[DISPERSION]
    if not dispersion.size or dispersion.size != reduced.block.designs[DISPERSION].size:
        return 1.0
    return float(np.sum(full.rows.score[MEAN] ** 2 / full.row_information[MEAN]))


def likelihood_ratio(reduced: Point, full: Point) -> NestedTestResult:
    gain = full.block.problem.likelihood.n * (full.plain_objective - reduced.plain_objective)
    statistic, df = max(2 * gain, 0.0), edf_added(reduced, full)
    if full.block.problem.likelihood.family._is_quasi_likelihood:
        statistic /= _pearson_factor(reduced, full)
    return NestedTestResult(statistic, df, float(stats.chi2.sf(statistic, df)))


def drop_terms(
    model: FittedModel,
    problem: Problem,
    labels: list[str],
    limits: Limits,
    test: Callable[[Point, Point], NestedTestResult],
) -> tuple[dict[str, Any], list[Status]]:
    """Each term's loss when it alone is dropped, and how the fits behind them ended."""
    source_columns = np.concatenate([encoding.source_columns for encoding in model.encodings])
    statuses, rows = [], []

    def checked(outcome: Outcome) -> Point:
        statuses.append(outcome.status)
        return outcome.point

    def without(full: Point, part: int, position: int) -> Point:
        columns = full.block.columns
        keep = (source_columns[columns] != position) | (problem.part_of[columns] != part)
        return checked(
            maximum_likelihood(full.block.problem, columns[keep], full.coef[keep], limits)
        )

    full = exact = checked(refitted(model, problem, limits))
    criterion = Criterion.build(problem, CriterionChoice("bic"), full.block.columns, guarded=False)
    if (
        problem.is_dispersion_slope.any()
        and (other := for_dispersion_tests(problem)) is not problem
    ):
        exact = checked(refitted(model, other, limits))
    for part, encoding in enumerate(model.encodings):
        for position in encoding.positions.tolist():
            pair = without(full, part, position), full
            change = criterion.value(pair[0]) - criterion.value(full)
            if part == DISPERSION and exact is not full:
                pair = without(exact, part, position), exact
            rows.append(
                (PART_NAMES[part], encoding.term_name(position, labels), change, *test(*pair))
            )
    keys = ("part", "term", "bic_change", *NestedTestResult._fields)
    return {key: np.array([row[i] for row in rows]) for i, key in enumerate(keys)}, statuses
