"""Checking the fit that will be returned, and wording what is wrong with it."""

import numpy as np

from dispreg._checks import listed
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.integration import integration_report
from dispreg._fitting.report import Report
from dispreg._fitting.runaway import diverging_terms
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.likelihood import Likelihood
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status
from dispreg.exceptions import DataWarning, ModelWarning
from dispreg.families import Family

# A barrier is what stops a linear predictor if, without the barrier, the next step would move some
# row this far. Where a barrier does stop a predictor that step is about 1, and elsewhere about 0.
_BARRIER_STEP = 0.05
# A family is probed with mu at these shares of each y's distance from an end of y's range.
_NEAR_THE_END = 1e-4
_NEARER_THE_END = 1e-8


def diagnose(attempt: Attempt) -> Report:
    """What the user must know of the final fit, beyond what the attempt has reported already."""
    warnings = [_set_aside_warning(attempt)]
    on_integration = Report()
    if attempt.solution.fit.status.usable:
        if not attempt.spec.selection.has_prior_on_variances:
            evaluation = attempt.iterate.evaluation
            on_integration = integration_report(evaluation, attempt.sample.likelihood)
        warnings.append(_uninformed_warning(attempt))
        # What the family has said of y already explains any oddity of the fitted parameters.
        if not attempt.sample.y_is_doubted:
            warnings.append(_unsuited_family_warning(attempt.iterate))
    failure = Report.of_failure(_convergence_failure(attempt))
    return Report.of_warnings(*warnings) + on_integration + failure


def _convergence_failure(attempt: Attempt) -> str | None:
    status = attempt.solution.fit.status
    if _is_held_short_of_its_range(attempt.iterate):
        return (
            "The fit did not converge: mu was stopped at an end of y's range, though the family's "
            "likelihood goes on beyond it. If mu has another range than y, give the family's class "
            "the attribute mu_range."
        )
    if status is not Status.EXACT and rests_on_the_barrier(attempt.iterate):
        return _no_finite_mean_message(attempt)
    if status is Status.CONVERGED:
        return None
    if attempt.report.failures:
        return f"That model did not converge either: {status.cause}"
    if status is Status.EXACT:
        return f"The fit did not converge: {status.cause}"
    return f"The fit did not converge: {status.cause} The model returned is its last step."


def rests_on_the_barrier(iterate: Iterate) -> bool:
    """Whether only the barrier keeps some rows' mean from the end of its range."""
    mean = iterate.layout.parts[MEAN]
    if not mean.stop or (gradient := iterate.evaluation.barrier_sums()) is None:
        return False
    step = solve_definite(iterate.information("expected")[mean, mean], gradient)
    design = iterate.evaluation.rows.designs[MEAN]
    return step is None or np.abs(design.predict(step)).max() > _BARRIER_STEP


def _no_finite_mean_message(attempt: Attempt) -> str:
    if attempt.sample.data.bounds is None:
        rows = "whose y are all at an end of its range (zero counts, or separation)"
        outcome = "almost that end"
    else:
        rows = "that are all censored on one side"
        outcome = "far beyond their bounds"
    message = (
        "The fit did not converge: the mean has no finite estimate, because the columns single "
        f"out rows {rows}. Their mean is taken as {outcome}, and the coefficients behind it are "
        "arbitrary."
    )
    if blamed := diverging_terms(attempt.iterate, in_mean=True):
        message += f" See {attempt.sample.describe(blamed[0])}."
    return f"{message} If those rows are a rare level, pool it with another."


def _is_held_short_of_its_range(iterate: Iterate) -> bool:
    """Whether mu rests at an end of y's range, in a family whose mu can go beyond that end.

    If mu is the mean of y, then as mu nears an end every other y becomes impossible. Its
    log-likelihood falls by log(10^4) = 9 or more when mu comes 10^4 times nearer.
    """
    likelihood = iterate.problem.rows.likelihood
    if likelihood.family.mu_range is not None or not likelihood.family.response_range.closed:
        return False
    y = likelihood.y
    family, mu, phi, _ = likelihood.parameters(*iterate.evaluation.predictors())
    mu_range = likelihood.response.mu_range
    is_inside = mu_range.contains(y) & ~family.says_nothing_of_mu(y)
    if not is_inside.any():
        return False
    for end in (mu_range.low, mu_range.high):
        distances = np.where(is_inside, y, mu) - end
        if np.abs(mu - end).min() < _NEAR_THE_END * np.abs(distances).max():
            near = family.likelihood_terms(y, end + _NEAR_THE_END * distances, phi).value
            nearer = family.likelihood_terms(y, end + _NEARER_THE_END * distances, phi).value
            if np.abs(near - nearer)[is_inside].max() < 0.1:
                return True
    return False


def _set_aside_warning(attempt: Attempt) -> Warning | None:
    names = list(attempt.sample.set_aside)
    if attempt.solution.fit.status not in (Status.EXACT, Status.COLLAPSED):
        kept = attempt.iterate.columns
        names += attempt.sample.describe_lost(np.setdiff1d(attempt.solution.forced, kept), kept)
    if not names:
        return None
    distinct_names = listed(list(dict.fromkeys(names)))
    return DataWarning(f"Set aside as constant or collinear with other columns: {distinct_names}.")


def _uninformed_columns(iterate: Iterate) -> list[int]:
    """In the mean and the dispersion, a column that only rows without information could decide.

    The indicator of those rows is regressed on the columns, weighted by each row's information.
    The fitted value is near 1 where no other row has a say, and near 0 elsewhere.
    """
    evaluation = iterate.evaluation
    likelihood = evaluation.rows.likelihood
    says_nothing = likelihood.family.says_nothing_of_mu(likelihood.y)
    if not says_nothing.any():
        return []
    columns = []
    for part in (MEAN, DISPERSION):
        span = iterate.layout.parts[part]
        is_slope = ~iterate.layout.is_intercept[span]
        if not is_slope.any():
            continue
        design = evaluation.rows.designs[part]
        information = evaluation.row_information[part]
        gram = design.cross(design, information)
        gram += np.diag(iterate.problem.ridge[iterate.columns[span]])
        totals = design.column_sums(information * says_nothing, information).score
        coef = np.linalg.lstsq(gram, totals, rcond=1e-14)[0].astype(float)
        if design.predict(coef).max() > 0.5:
            columns.append(int(iterate.columns[span][np.argmax(np.abs(coef) * is_slope)]))
    return columns


def _uninformed_warning(attempt: Attempt) -> Warning | None:
    if not (columns := _uninformed_columns(attempt.iterate)):
        return None
    names = listed([attempt.sample.describe(column) for column in columns])
    return ModelWarning(
        f"A coefficient of {names} is arbitrary: it belongs to rows whose y are all at an end of "
        "its range, such as a level with only zeros, and they say nothing of mu. Predictions for "
        "those rows are right only if the chance of that end has the same term. Otherwise pool "
        "the level with another."
    )


def _family_remark(iterate: Iterate) -> str | None:
    """What the family says of the fitted parameters."""
    fitted = iterate.problem.rows.likelihood
    # Most families have nothing to say, and this check spares them a pass over the rows.
    if type(fitted.family).fit_warning is Family.fit_warning:
        return None
    plain = Likelihood(fitted.response, fitted.y, fitted.weights, fitted.offset, fitted.var_weights)
    family, mu, phi, _ = plain.parameters(*iterate.evaluation.predictors())
    return family.fit_warning(fitted.y, mu, phi, fitted.weights)


def _limit_remarks(iterate: Iterate) -> list[str]:
    """A sentence for each shape parameter that only a barrier keeps from running further."""
    evaluation = iterate.evaluation
    sentences = []
    for part, limit, _, curvature_sums in evaluation.limit_sums():
        span = iterate.layout.parts[part]
        # This step moves each row by about the share of its precision that the barrier gives.
        step = solve_definite(iterate.information("expected")[span, span], curvature_sums)
        design = evaluation.rows.designs[part]
        if limit.is_firm or step is None or np.abs(design.predict(step)).max() > _BARRIER_STEP:
            name = evaluation.rows.likelihood.response.part_names[part]
            is_beyond = limit.depth(evaluation.predictor(part)) > 0
            rows = "" if is_beyond.all() else f" in {is_beyond.sum()} of {is_beyond.size} rows"
            sentences.append(f"The parameter {name} is at its limit{rows}: {limit.meaning}.")
    if sentences:
        sentences.append(
            "The model is the limiting one, and the coefficients at a limit mean little."
        )
    return sentences


def _unsuited_family_warning(iterate: Iterate) -> Warning | None:
    sentences = [text for text in (_family_remark(iterate), *_limit_remarks(iterate)) if text]
    return ModelWarning(" ".join(sentences)) if sentences else None
