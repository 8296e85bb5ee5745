"""Likelihood comparisons between a model and smaller ones."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.marginality import constant_within, interactions_by_margin
from dispreg._inference.term_tests import NO_GAIN, TermTest, TermTests
from dispreg._linalg.dense import DenseColumns
from dispreg._linalg.joint import DISPERSION, MEAN, JointDesign
from dispreg._linalg.matrix import DesignMatrix, coordinates_within
from dispreg._objective.mixed import MixedRows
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


def _random_terms(rows: Rows) -> Iterator[tuple[str, np.ndarray, Floats]]:
    """Yield the part's name, the rows' levels and the components of each block of effects.

    A block is a correlated term, or one band of any other.
    """
    for effects in rows.effects if isinstance(rows, MixedRows) else ():
        blocks = [effects.bands_of(label) for label in effects.rotations]
        blocks += [[k] for k, label in enumerate(effects.labels) if label not in effects.rotations]
        for block in blocks:
            bands = [effects.design.bands[k] for k in block]
            part_name = rows.likelihood.response.part_names[effects.part]
            yield part_name, bands[0].start, np.hstack([band.values for band in bands])


def _effects_are_nested(reduced: Rows, full: Rows) -> bool:
    """Tell whether each block of the reduced model's effects is within one of the full model's."""

    def spans(large: Floats, small: Floats) -> bool:
        residuals = small - large @ np.linalg.lstsq(large, small, rcond=None)[0]
        return bool(np.sum(residuals**2) <= 1e-14 * np.sum(small**2))

    return all(
        any(
            part == full_part and np.array_equal(levels, full_levels) and spans(large, small)
            for full_part, full_levels, large in _random_terms(full)
        )
        for part, levels, small in _random_terms(reduced)
    )


def _n_parameters(rows: Rows) -> int:
    """Count the coefficients and the variances of random effects."""
    return rows.layout.size + rows.count_variances()


def _offset_is_nested(reduced: Rows, full: Rows) -> bool:
    """Tell whether the full model's mean can make up the difference between the two offsets."""
    difference = reduced.likelihood.offset - full.likelihood.offset
    if not np.any(difference):
        return True
    # An offset is a column whose coefficient is held at 1.
    column = DenseColumns(difference * np.ones((1, reduced.likelihood.y.size)))
    return _spans(full.designs[MEAN], DesignMatrix(column, False), full.likelihood.case_weights)


def _reason_not_nested(reduced: Rows, full: Rows) -> str | None:
    """Say why the reduced model is not a special case of the full one, or return None if it is."""
    small = reduced.likelihood.response
    large = full.likelihood.response
    is_phi_fixed = not full.designs[DISPERSION].size
    fixed_phi_differs = is_phi_fixed and small.family.fixed_phi != large.family.fixed_phi
    if fixed_phi_differs or large.family.boundaries_to(small.family) is None:
        return f"their families differ ({small.family!r} and {large.family!r})"
    if not small.mean_link.same_as(large.mean_link):
        return "their mean links differ"
    dispersion_varies = reduced.designs[DISPERSION].size > 1
    if dispersion_varies and not small.dispersion_link.same_as(large.dispersion_link):
        return "their dispersion links differ"
    if not np.allclose(
        reduced.likelihood.var_weights, full.likelihood.var_weights, rtol=1e-12, atol=0
    ):
        return "their var_weights differ"
    if not _offset_is_nested(reduced, full):
        return "their offsets differ"
    full_designs = dict(zip(large.part_names, full.designs, strict=True))
    weights = full.likelihood.case_weights
    for name, design in zip(small.part_names, reduced.designs, strict=True):
        if name not in full_designs or not _spans(full_designs[name], design, weights):
            return f"the reduced model's {name} has a term that the full model's lacks"
    if is_phi_fixed and small.dispersion_offset != large.dispersion_offset:
        return "their fixed dispersions differ"
    if not _effects_are_nested(reduced, full):
        return "the reduced model has a random effect that the full model lacks"
    if _n_parameters(full) <= _n_parameters(reduced):
        return "the full model adds nothing"
    return None


def check_nested(reduced: Problem, full: Problem) -> None:
    if reason := _reason_not_nested(reduced.rows, full.rows):
        raise ValueError(
            f"The models are not nested: {reason}. Each is taken as fitted, so see its "
            "summary(): selection, or a fallback that it warned of, may have made it simpler than "
            "was asked for."
        )


def maximum_likelihood(
    problem: Problem, columns: Indices, start: Floats, limits: Limits
) -> Iterate:
    """Maximise the likelihood from a start near the answer, or from scratch if that fails."""
    if iterate := Iterate.at(problem, columns, start):
        iterate = maximise(iterate, limits)
        if iterate.status is Status.CONVERGED:
            return iterate
    return fit_from_scratch(problem, without_aliases(problem, columns), limits)


def for_dispersion_tests(problem: Problem) -> Problem | None:
    """Return the problem under a likelihood whose phi is unbiased, or None if it already is."""
    likelihood = problem.rows.likelihood
    family = likelihood.response.family.for_dispersion_tests(likelihood.y, likelihood.var_weights)
    if family is likelihood.response.family or not likelihood.is_gradient:
        return None
    response = replace(likelihood.response, family=family)
    return replace(problem, rows=problem.rows.with_likelihood(response=response))


def refit_model(model: FittedModel, problem: Problem, limits: Limits) -> Iterate:
    return maximum_likelihood(problem, np.arange(problem.size), model.coef, limits)


def _variances_added(reduced: Iterate, full: Iterate) -> int:
    return full.problem.rows.count_variances() - reduced.problem.rows.count_variances()


def edf_added(reduced: Iterate, full: Iterate) -> float:
    df = float(full.edf().sum() - reduced.edf().sum()) + _variances_added(reduced, full)
    # Smoothing can leave the larger model with hardly more freedom than the smaller.
    return int(df) if df.is_integer() and df > 0 else max(df, 1.0)


def _pearson_factor(reduced: Iterate, full: Iterate) -> float | None:
    """Return the divisor that corrects a test of the mean for a phi estimated from deviances.

    It is the average squared Pearson residual, as in a quasi-Poisson GLM. Other tests get None.
    """
    dispersion = full.evaluation.rows.designs[DISPERSION]
    # Random effects shrink the residuals, and the phi of such a fit already allows for that.
    if full.problem.rows.effect_keys:
        return None
    if not dispersion.size or dispersion.size != reduced.evaluation.rows.designs[DISPERSION].size:
        return None
    return float(
        np.sum(full.evaluation.terms.score[MEAN] ** 2 / full.evaluation.row_information[MEAN])
    )


def _tail_factor(reduced: Iterate, full: Iterate, tail_factors: Mapping[int, float]) -> float:
    """Return the largest tail factor of the parts in which two models differ."""

    def sizes(iterate: Iterate) -> dict[int, int]:
        with_effects = [part for part, _ in iterate.problem.rows.effect_keys]
        parts = range(len(iterate.layout.parts))
        return {part: iterate.layout.part_size(part) + with_effects.count(part) for part in parts}

    differing = [part for part, _ in sizes(full).items() - sizes(reduced).items()]
    return max((tail_factors.get(part, 1.0) for part in differing), default=1.0)


def reported_log_likelihood(iterate: Iterate) -> float:
    """Return the log-likelihood without the barriers that hold shape parameters at their limits."""
    costs = sum(cost for _, _, cost, _ in iterate.evaluation.limit_sums())
    return iterate.problem.rows.log_likelihood(iterate.fit.objective + costs)


def likelihood_ratio(
    reduced: Iterate, full: Iterate, tail_factors: Mapping[int, float]
) -> NestedTestResult:
    reduced_family = reduced.problem.rows.likelihood.response.family
    full_family = full.problem.rows.likelihood.response.family
    gain = reported_log_likelihood(full) - reported_log_likelihood(reduced)
    statistic = max(2 * gain, 0.0)
    df = edf_added(reduced, full)
    # Pearson's factor is itself a tail factor of the mean, so only one of the two applies.
    pearson_factor = _pearson_factor(reduced, full) if full_family.is_quasi_likelihood else None
    statistic /= pearson_factor or _tail_factor(reduced, full, tail_factors)
    p_value = float(stats.chi2.sf(statistic, df))
    # Half the estimates of a parameter on its boundary lie there (Self and Liang, 1987). With
    # several, the same mixture is an upper bound (Kodde and Palm, 1986).
    if _variances_added(reduced, full) or full_family.boundaries_to(reduced_family):
        with_one_df_less = stats.chi2.sf(statistic, df - 1) if df > 1 else statistic < NO_GAIN
        p_value = (p_value + with_one_df_less) / 2
    return NestedTestResult(statistic, df, float(p_value))


def _as_term_test(result: NestedTestResult, full: Iterate) -> TermTest:
    """Name the test that compared two refits. Robust scores have no likelihood of their own."""
    rows = full.problem.rows
    name = "likelihood ratio" if rows.is_gradient or rows.effect_keys else "quasi-deviance"
    return TermTest(name, result.statistic, result.df, np.inf, result.p_value)


def _refit_with_equal_levels(
    fit: Iterate, part: int, term_columns: Indices, constant: Floats, limits: Limits
) -> Iterate:
    """Refit with a constant in place of a term, which is 1 at the coefficients ``constant``."""
    rows = fit.problem.rows
    design = rows.designs[part]
    first = term_columns[0]
    starts = [rows.layout.parts[part].start + span.start for span in design.spans]
    place = starts.index(first)
    # In this basis, the term's first column is the constant.
    basis = np.eye(constant.size)
    basis[:, 0] = constant
    bands = list(design.bands)
    bands[place] = bands[place].mixed(basis)
    designs = list(rows.designs)
    designs[part] = replace(design, bands=tuple(bands))
    problem = replace(fit.problem, rows=replace(rows, designs=JointDesign(designs)))
    start = np.where(fit.columns == first, fit.coef / constant[0], fit.coef)
    keep = ~np.isin(fit.columns, term_columns[1:])
    return maximum_likelihood(problem, fit.columns[keep], start[keep], limits)


def drop_terms(
    model: FittedModel,
    problem: Problem,
    limits: Limits,
    test: Callable[[Iterate, Iterate], NestedTestResult],
    term_tests: Callable[[Iterate], TermTests],
) -> tuple[dict[str, Any], list[Status]]:
    """Return a table of the loss when each term is dropped, and the status of every refit.

    The interactions that contain a term are left out of both the models that are compared for it.
    """
    term_of = np.concatenate([encoding.term_of for encoding in model.encodings])
    interactions = [interactions_by_margin(encoding) for encoding in model.encodings]
    statuses = []

    def record_status(iterate: Iterate) -> Iterate:
        statuses.append(iterate.status)
        return iterate

    def refit_without(fit: Iterate, part: int, terms: list[int]) -> Iterate:
        keep = ~np.isin(term_of[fit.columns], terms) | (fit.layout.part_of != part)
        return record_status(
            maximum_likelihood(fit.problem, fit.columns[keep], fit.coef[keep], limits)
        )

    def fits_to_compare(fit: Iterate, part: int, term: int) -> tuple[Iterate, Iterate]:
        """Return the fit without a term, and the fit with it."""
        if effect := model.encodings[part].effects.get(term):
            return record_status(without_effect(fit, part, effect.label, limits)), fit
        if term in interactions[part]:
            fit = refit_without(fit, part, interactions[part][term])
        constant = constant_within(model.encodings[part], term)
        if constant is None:
            return refit_without(fit, part, [term]), fit
        columns = np.flatnonzero((term_of == term) & (problem.layout.part_of == part))
        return record_status(_refit_with_equal_levels(fit, part, columns, constant, limits)), fit

    full = record_status(refit_model(model, problem, limits))
    criterion = replace(Criterion.build(problem, full.columns, "bic"), guarded=False)
    whole_tests = term_tests(full)
    full_with_unbiased_phi = None
    if model.encodings[DISPERSION].kept.size:
        unbiased_problem = for_dispersion_tests(problem)
        if unbiased_problem:
            full_with_unbiased_phi = record_status(refit_model(model, unbiased_problem, limits))
    rows = []
    for part, encoding in enumerate(model.encodings):
        part_name = model.response.part_names[part]
        for term in encoding.kept.tolist():
            smaller, larger = fits_to_compare(full, part, term)
            bic_change = criterion.value(smaller) - criterion.value(larger)
            bic_change -= criterion.cost * _variances_added(smaller, larger)
            if part == DISPERSION and full_with_unbiased_phi:
                smaller, larger = fits_to_compare(full_with_unbiased_phi, part, term)
            ratio = test(smaller, larger)
            term_test = whole_tests[part].get(term) or _as_term_test(ratio, larger)
            label = encoding.label(term, model.labels)
            rows.append((part_name, label, bic_change, *term_test, ratio.statistic, ratio.df))
    keys = (
        "part",
        "term",
        "bic_change",
        *TermTest._fields,
        "likelihood_ratio",
        "likelihood_ratio_df",
    )
    return {key: np.array([row[i] for row in rows]) for i, key in enumerate(keys)}, statuses
