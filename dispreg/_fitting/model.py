"""From the final fit to the model that an estimator keeps, which holds no rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dispreg._data.computed import computed_columns
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.inference import Inference
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.scores import under_the_likelihood
from dispreg._inference.comparison import reported_log_likelihood
from dispreg._inference.effects import fitted_effects
from dispreg._inference.fitted_model import FittedModel, TrainingRange
from dispreg._inference.variance_components import term_errors
from dispreg._objective.mixed import MixedEvaluation
from dispreg._selection.criteria import coefficient_cost
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._terms.encoding import PartEncoding
from dispreg._terms.shrunk import ShrunkLevels
from dispreg._typing import Floats

# If a term gives an effect to less than this share of the rows, the fitted dispersion holds most of
# its variance. A mixture for the rest made the quantiles of most rows 20 times slower.
_LEAST_SHARE_WITH_EFFECT = 0.5


class Criteria(NamedTuple):
    """``edf`` has each coefficient's effective degrees of freedom."""

    edf: Floats
    log_likelihood: float
    aic: float
    bic: float
    report: Report


def coefficient_edf(solution: Solution) -> Floats:
    iterate = solution.iterate
    return iterate.edf(solution.shrinkage(iterate).ridge() if solution.shrinkage else None)


def information_criteria(attempt: Attempt) -> Criteria:
    """These are by the ordinary likelihood, also for a fit that was made by robust scores."""
    solution = attempt.solution
    edf = coefficient_edf(solution)
    n_parameters = float(edf.sum()) + solution.problem.rows.count_variances()
    iterate = attempt.iterate
    if not solution.problem.rows.is_gradient:
        iterate = Iterate.resume(under_the_likelihood(attempt.sample, solution), solution.fit)
    log_likelihood = reported_log_likelihood(iterate)
    n = attempt.sample.problem.n
    aic = coefficient_cost("aic", n) * n_parameters - 2 * log_likelihood
    bic = coefficient_cost("bic", n) * n_parameters - 2 * log_likelihood
    headline = (
        f"n = {n:.10g}, log-likelihood = {log_likelihood:.2f}, AIC = {aic:.2f}, BIC = {bic:.2f}"
    )
    return Criteria(edf, log_likelihood, aic, bic, Report(facts=(headline,)))


def smoothed_encodings(sample: Sample, iterate: Iterate) -> list[PartEncoding]:
    """The encodings of the kept columns, with the smoothing and the bases that were chosen."""
    encodings = sample.encodings_of(iterate.columns)
    if isinstance(iterate.evaluation, MixedEvaluation):
        for effects in iterate.evaluation.rows.effects:
            encodings[effects.part] = encodings[effects.part].with_rotated_effects(
                effects.rotations
            )
    if (smoothing := iterate.problem.smoothing) is None:
        return encodings
    groups = iter(iterate.layout.groups)
    smoothed = []
    for encoding in encodings:
        terms = []
        for term in encoding.terms:
            first_column = iterate.columns[next(groups).start]
            strengths = smoothing.strength[: term.smoothing.size, first_column]
            terms.append(replace(term, smoothing=strengths))
        smoothed.append(replace(encoding, terms=tuple(terms)))
    return smoothed


def _level_variances(
    encodings: list[PartEncoding], iterate: Iterate
) -> dict[tuple[int, int], float]:
    """By part and term, the variance of an unseen level's effect in each term of shrunken levels.

    It is the prior variance of the term. The share of the training rows that had no effect of
    their own is taken off, because the fitted dispersion already holds their variance.
    """
    rows = iterate.evaluation.rows
    case_weights = rows.likelihood.case_weights
    variances = {}
    for part, (encoding, design) in enumerate(zip(encodings, rows.designs, strict=True)):
        for encoded, band in zip(encoding.terms, design.bands, strict=True):
            margins = getattr(encoded.term, "margins", [encoded.term])
            if not any(isinstance(margin, ShrunkLevels) for margin in margins):
                continue
            share_with_effect = case_weights @ band.values.any(axis=1)
            if share_with_effect < _LEAST_SHARE_WITH_EFFECT:
                continue
            if len(margins) == 1:
                mean_square = share_with_effect
            else:
                mean_square = band.cross(band, case_weights).trace()
            variances[part, encoded.index] = float(mean_square / encoded.smoothing[0])
    return variances


def build_model(
    attempt: Attempt,
    inference: Inference,
    edf: Floats,
    facts: Sequence[str],
    warnings: Sequence[Warning],
) -> FittedModel:
    sample = attempt.sample
    solution = attempt.solution
    iterate = attempt.iterate
    table = sample.table
    response = sample.likelihood.response
    encodings = smoothed_encodings(sample, iterate)
    columns_read = sorted({position for encoding in encodings for position in encoding.columns})
    role_columns = np.array(list(sample.roles.positions), dtype=np.intp)
    failure_first = sorted(warnings, key=lambda note: not isinstance(note, ConvergenceWarning))
    return FittedModel(
        response=response,
        roles=sample.roles,
        encodings=encodings,
        coef=iterate.coef,
        covariance=inference.covariance,
        precision=iterate.problem.n * iterate.problem.ridge[iterate.columns],
        edf=edf,
        effects=fitted_effects(iterate),
        effect_errors=term_errors(iterate, encodings),
        labels=[table.label(position) for position in range(table.n_columns)],
        computed=computed_columns(table),
        other_labels=table.other_labels,
        inputs=np.union1d(role_columns, sample.covariates),
        fills=table.fills,
        gaps=table.with_missing(columns_read),
        seen=TrainingRange.at(iterate),
        weight_type=attempt.spec.weight_type,
        title=f"{attempt.spec.estimator_name}, family {response.family!r}",
        facts=list(facts),
        cov_type=inference.rule.kind,
        cov_correction=inference.rule.correction,
        coefficient_df=dict(inference.coefficient_df),
        error_notes=list(inference.notes),
        cov_df=inference.df,
        p_values=inference.p_values,
        selected=solution.selected,
        bounds={},
        level_variances=_level_variances(encodings, iterate),
        notes=list(map(str, failure_first)),
        paths=[path._replace(names=list(map(sample.label, path.names))) for path in solution.paths],
    )


def feature_importances(
    model: FittedModel, iterate: Iterate, tree_squares: Floats | float = 0.0
) -> Floats:
    """Each column's share of the norms of its coefficients and trees, in information units."""
    squares = np.nan_to_num(iterate.whitening.whiten(iterate.coef)) ** 2
    effect_squares = {}
    if isinstance(iterate.evaluation, MixedEvaluation):
        effect_squares = {part: iterate.evaluation.effect_squares(part) for part in model.effects}
    return model.shares_by_feature(squares, effect_squares, tree_squares)
