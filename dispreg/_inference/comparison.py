"""Likelihood comparisons between a model and smaller ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.term_tests import NO_GAIN, PValues
from dispreg._linalg.dense import DenseColumns
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._linalg.matrix import DesignMatrix, coordinates_within
from dispreg._objective.rows import Rows
from dispreg._selection.criteria import Criterion
from dispreg._smoothing.variances import without_effect
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import maximise
from dispreg._solver.problem import Limits, Problem, Status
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


def _spans(large: DesignMatrix, small: DesignMatrix, weights: Floats) -> bool:
    return coordinates_within(large, small, weights) is not None


def _obstacle(reduced: Rows, full: Rows) -> str | None:
    small, large = reduced.likelihood, full.likelihood
    ours, theirs = small.response, large.response
    is_held = not full.designs[DISPERSION].size and ours.family.fixed_phi != theirs.family.fixed_phi
    if is_held or theirs.family.boundaries_to(ours.family) is None:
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
    if np.any(small.offset != large.offset) and not _spans(
        full.designs[MEAN], shift, large.case_weights
    ):
        return "their offsets differ"
    designs = dict(zip(theirs.part_names, full.designs, strict=True))
    for name, design in zip(ours.part_names, reduced.designs, strict=True):
        if name not in designs or not _spans(designs[name], design, large.case_weights):
            return f"the reduced model's {name} has a term that the full model's lacks"
    if not full.designs[DISPERSION].size and ours.dispersion_offset != theirs.dispersion_offset:
        return "their fixed dispersions differ"
    effects = [
        {(response.part_names[part], label) for part, label in rows.effect_keys}
        for rows, response in ((reduced, ours), (full, theirs))
    ]
    if not effects[0] <= effects[1]:
        return "the reduced model has a random effect that the full model lacks"
    sizes = [each.layout.size + len(each.effect_keys) for each in (reduced, full)]
    return "the full model adds nothing" if sizes[1] <= sizes[0] else None


def check_nested(reduced: Problem, full: Problem) -> None:
    if obstacle := _obstacle(reduced.rows, full.rows):
        raise ValueError(
            f"The models are not nested: {obstacle}. Each is taken as fitted, so see its "
            "summary(): selection, or a fallback that it warned of, may have made it simpler than "
            "was asked for."
        )


def maximum_likelihood(
    problem: Problem, columns: Indices, start: Floats, limits: Limits
) -> Iterate:
    """From a start near the answer, or from scratch if that leads nowhere."""
    if iterate := Iterate.at(problem, columns, start):
        iterate = maximise(iterate, limits)
        if iterate.status is Status.CONVERGED:
            return iterate
    return fit_from_scratch(problem, without_aliases(problem, columns), limits)


def for_dispersion_tests(problem: Problem) -> Problem | None:
    """The problem under a likelihood whose phi is unbiased, or None if its own is."""
    likelihood = problem.rows.likelihood
    family = likelihood.response.family.for_dispersion_tests(likelihood.y, likelihood.var_weights)
    if family is likelihood.response.family or not likelihood.is_gradient:
        return None
    response = replace(likelihood.response, family=family)
    return replace(problem, rows=problem.rows.with_likelihood(response=response))


def refit_model(model: FittedModel, problem: Problem, limits: Limits) -> Iterate:
    return maximum_likelihood(problem, np.arange(problem.size), model.coef, limits)


def _variances_added(reduced: Iterate, full: Iterate) -> int:
    return len(full.problem.rows.effect_keys) - len(reduced.problem.rows.effect_keys)


def edf_added(reduced: Iterate, full: Iterate) -> float:
    df = float(full.edf().sum() - reduced.edf().sum()) + _variances_added(reduced, full)
    # Smoothing can leave the larger model with hardly more freedom than the smaller.
    return int(df) if df.is_integer() and df > 0 else max(df, 1.0)


def _pearson_factor(reduced: Iterate, full: Iterate) -> float:
    """What corrects a test of the mean for a phi that was estimated from deviances.

    It is the average squared Pearson residual, as in a quasi-Poisson GLM.
    """
    dispersion = full.evaluation.rows.designs[DISPERSION]
    if full.problem.rows.effect_keys:  # whose residuals are shrunk, and whose phi allows for that
        return 1.0
    if not dispersion.size or dispersion.size != reduced.evaluation.rows.designs[DISPERSION].size:
        return 1.0
    return float(
        np.sum(full.evaluation.terms.score[MEAN] ** 2 / full.evaluation.row_information[MEAN])
    )


def reported_log_likelihood(iterate: Iterate) -> float:
    """Without what the limits on any shape parameters cost."""
    costs = sum(cost for _, _, cost, _ in iterate.evaluation.limit_sums())
    return iterate.problem.rows.log_likelihood(iterate.fit.objective + costs)


def likelihood_ratio(reduced: Iterate, full: Iterate) -> NestedTestResult:
    small, large = (each.problem.rows.likelihood.response.family for each in (reduced, full))
    gain = reported_log_likelihood(full) - reported_log_likelihood(reduced)
    statistic, df = max(2 * gain, 0.0), edf_added(reduced, full)
    if large.is_quasi_likelihood:
        statistic /= _pearson_factor(reduced, full)
    p_value = float(stats.chi2.sf(statistic, df))
    # Half the estimates of a parameter on its boundary lie there (Self and Liang, 1987). With
    # several, the same mixture is an upper bound (Kodde and Palm, 1986).
    if _variances_added(reduced, full) or large.boundaries_to(small):
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else statistic < NO_GAIN
        p_value = (p_value + fewer) / 2
    return NestedTestResult(statistic, df, float(p_value))


def drop_terms(
    model: FittedModel,
    problem: Problem,
    limits: Limits,
    test: Callable[[Iterate, Iterate], NestedTestResult],
    term_tests: Callable[[Iterate], PValues],
) -> tuple[dict[str, Any], list[Status]]:
    """Each term's loss when it alone is dropped, and how the fits behind them ended."""
    term_of = np.concatenate([encoding.term_of for encoding in model.encodings])
    statuses, rows = [], []

    def checked(iterate: Iterate) -> Iterate:
        statuses.append(iterate.status)
        return iterate

    def without(full: Iterate, part: int, term: int) -> Iterate:
        if effect := model.encodings[part].effects.get(term):
            return checked(without_effect(full, part, effect.label, limits))
        keep = (term_of[full.columns] != term) | (full.layout.part_of != part)
        return checked(
            maximum_likelihood(full.problem, full.columns[keep], full.coef[keep], limits)
        )

    full = checked(refit_model(model, problem, limits))
    criterion = replace(Criterion.build(problem, full.columns, "bic"), guarded=False)
    exact, p_values = None, term_tests(full)
    if model.encodings[DISPERSION].kept.size and (other := for_dispersion_tests(problem)):
        exact = checked(refit_model(model, other, limits))
    for part, encoding in enumerate(model.encodings):
        for term in encoding.kept.tolist():
            pair = without(full, part, term), full
            change = criterion.value(pair[0]) - criterion.value(full)
            change -= criterion.cost * _variances_added(*pair)
            if part == DISPERSION and exact:
                pair = without(exact, part, term), exact
            names = model.response.part_names[part], encoding.label(term, model.labels)
            statistic, df, p_value = test(*pair)
            rows.append((*names, change, statistic, df, p_values[part].get(term, p_value)))
    keys = ("part", "term", "bic_change", *NestedTestResult._fields)
    return {key: np.array([row[i] for row in rows]) for i, key in enumerate(keys)}, statuses
