"""Solving a sample until its random effects and its monotone curves have settled."""

from dataclasses import replace

from dispreg._fitting.attempt import Attempt, solve_once
from dispreg._fitting.constraints import ActiveSet
from dispreg._fitting.fallbacks import fall_back_if_rejected
from dispreg._fitting.random_effects import idle_effects
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._linalg.joint import DISPERSION
from dispreg._solver.problem import Status
from dispreg._solver.restricted import fit_restricted


def solve_sample(spec: ModelSpec, sample: Sample) -> Attempt:
    """The attempt that the model is made from. Most fits go round this loop once.

    Every round starts again from the requested model, so the report of the last round tells all
    that was done to the model returned.
    """
    active_set = ActiveSet(sample)
    request = active_set.tied_sample()
    while True:
        attempt = fall_back_if_rejected(solve_once(spec, request))
        if not attempt.report.failures and (
            idle := idle_effects(attempt.solution, sample.effect_factors, spec.limits)
        ):
            request = request.without_effects(idle)
            continue
        if spec.reml:
            attempt = _refit_by_reml(attempt)
        if not active_set.update(attempt.sample, attempt.solution):
            return attempt.reporting(active_set.report(attempt.sample, attempt.iterate))
        request = active_set.tied_sample()


def _refit_by_reml(attempt: Attempt) -> Attempt:
    """The attempt is returned as it is unless it converged and has a dispersion to refit."""
    solution = attempt.solution
    has_dispersion = solution.problem.layout.part_size(DISPERSION) > 0
    if solution.fit.status is not Status.CONVERGED or not has_dispersion:
        return attempt
    fit, problem = fit_restricted(
        solution.problem, solution.fit, solution.shrinkage, attempt.spec.limits
    )
    if fit.status is not Status.CONVERGED:
        failure = (
            f"The fit did not converge under REML: {fit.status.cause} The model returned is the "
            "one by maximum likelihood."
        )
        return attempt.reporting(Report.of_failure(failure))
    attempt = replace(attempt, solution=replace(solution, problem=problem, fit=fit))
    return attempt.reporting(Report(facts=("Dispersion fitted by REML",)))
