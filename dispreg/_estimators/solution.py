"""From the solution that an estimator's method found to the model that it keeps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dispreg._estimators.sample import Sample
from dispreg._inference.comparison import reported_log_likelihood
from dispreg._inference.effects import fitted_effects
from dispreg._inference.fitted_model import FittedModel, TrainingRange
from dispreg._inference.term_tests import PValues
from dispreg._linalg.joint import DISPERSION
from dispreg._objective.mixed import MixedEvaluation
from dispreg._selection.criteria import coefficient_cost
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Status
from dispreg._solver.restricted import fit_restricted
from dispreg._terms.encoding import PartEncoding
from dispreg._terms.shrunk import ShrunkLevels
from dispreg._typing import Floats


class Inference(NamedTuple):
    """The covariance, with and without the smoothing's error, and the tests of whole terms."""

    covariance: Floats | None
    given_smoothing: Floats | None
    cov_type: str
    df: float
    p_values: PValues
    notes: tuple[Warning, ...] = ()


def with_reml(solution: Solution, limits: Limits) -> Solution:
    """Refitted by REML, if there is a sound fit and a dispersion to refit."""
    problem, fit = solution.problem, solution.fit
    if fit.status is not Status.CONVERGED or not problem.layout.part_size(DISPERSION):
        return solution
    fit, problem = fit_restricted(problem, fit, solution.shrinkage, limits)
    if fit.status is Status.CONVERGED:
        facts = [*solution.facts, "Dispersion fitted by REML"]
        return replace(solution, problem=problem, fit=fit, facts=facts)
    failure = (
        f"{solution.failure or ''} The fit did not converge under REML: {fit.status.cause} The "
        "model returned is the one by maximum likelihood."
    )
    return replace(solution, failure=failure.lstrip())


def criteria(sample: Sample, solution: Solution, edf: float) -> tuple[float, float, float]:
    """The log-likelihood, AIC and BIC: by the ordinary likelihood, whatever the fit was made by."""
    problem, iterate = sample.problem, solution.iterate
    if not solution.problem.rows.is_gradient:
        plain = replace(problem, rows=replace(solution.problem.rows, likelihood=sample.likelihood))
        iterate = Iterate.resume(plain, solution.fit)
    total = reported_log_likelihood(iterate)
    aic, bic = (coefficient_cost(name, problem.n) * edf - 2 * total for name in ("aic", "bic"))
    return total, aic, bic


def smoothed_encodings(sample: Sample, iterate: Iterate) -> list[PartEncoding]:
    """Those of the kept columns, with the smoothing that was chosen."""
    encodings = sample.encodings_of(iterate.columns)
    if (smoothing := iterate.problem.smoothing) is None:
        return encodings
    strengths = iter(
        smoothing.strength[:, iterate.columns[group.start]] for group in iterate.layout.groups
    )
    return [
        replace(
            encoding,
            terms=tuple(
                replace(each, smoothing=next(strengths)[: each.smoothing.size])
                for each in encoding.terms
            ),
        )
        for encoding in encodings
    ]


def level_variances(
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
            if len(margins) == 1:
                mean_square = case_weights @ band.values.any(axis=1)
            else:
                mean_square = band.cross(band, case_weights).trace()
            variances[part, encoded.index] = float(mean_square / encoded.smoothing[0])
    return variances


def fitted_model(
    sample: Sample,
    solution: Solution,
    inference: Inference,
    warnings: list[Warning],
    name: str,
) -> tuple[FittedModel, tuple[float, float, float]]:
    """The model for the estimator of that name to keep, and its ``criteria``."""
    iterate, table, likelihood = solution.iterate, sample.table, sample.likelihood
    edf = iterate.edf(solution.shrinkage(iterate).ridge() if solution.shrinkage else None)
    measures = criteria(sample, solution, float(edf.sum()) + len(iterate.problem.rows.effect_keys))
    encodings = smoothed_encodings(sample, iterate)
    headline = "n = {:.10g}, log-likelihood = {:.2f}, AIC = {:.2f}, BIC = {:.2f}"
    failure_first = sorted(warnings, key=lambda each: not isinstance(each, ConvergenceWarning))
    return FittedModel(
        response=likelihood.response,
        roles=sample.roles,
        encodings=encodings,
        coef=iterate.coef,
        covariance=inference.covariance,
        precision=iterate.problem.n * iterate.problem.ridge[iterate.columns],
        edf=edf,
        effects=fitted_effects(iterate),
        labels=[table.label(position) for position in range(table.n_columns)],
        other_labels=table.other_labels,
        inputs=np.union1d(np.array(list(sample.roles.positions), dtype=np.intp), sample.covariates),
        fills=table.fills,
        gaps=table.with_missing(sorted({p for each in encodings for p in each.columns})),
        seen=TrainingRange.at(iterate),
        weight_type="sampling" if likelihood.is_sampled else "frequency",
        title=f"{name}, family {likelihood.response.family!r}",
        facts=[headline.format(likelihood.n, *measures), *solution.facts],
        cov_type=inference.cov_type,
        cov_df=inference.df,
        p_values=inference.p_values,
        selected=solution.selected,
        bounds=solution.bounds,
        level_variances=level_variances(encodings, iterate),
        notes=list(map(str, failure_first)),
        paths=[path._replace(names=list(map(sample.label, path.names))) for path in solution.paths],
    ), measures


def importances(model: FittedModel, iterate: Iterate) -> Floats:
    """Each column's share of the norms of its coefficients, in information units."""
    squares = np.nan_to_num(iterate.whitening.whiten(iterate.coef)) ** 2
    effect_squares = {}
    if isinstance(iterate.evaluation, MixedEvaluation):
        effect_squares = {part: iterate.evaluation.effect_squares(part) for part in model.effects}
    return model.shares_by_feature(squares, effect_squares)
