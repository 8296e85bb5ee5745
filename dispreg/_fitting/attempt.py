"""One attempt to solve a model: one run of its selection, under its scores."""

from dataclasses import dataclass, replace

import numpy as np

from dispreg._fitting.distributed.solving import solve_in_few_passes
from dispreg._fitting.integration import with_first_rule, with_more_nodes
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._inference.tails import factors_text, tail_factors
from dispreg._objective.summed import SummedRows
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status

# A model is solved again only if a tail factor has changed by this much in its logarithm. A smaller
# change moves the z-score that keeps a column by under a tenth.
_LEAST_LOG_CHANGE = 0.18


@dataclass(frozen=True)
class Attempt:
    """A solution, with the specification and the sample that it solves.

    After a fallback those two are simpler than the ones that the user gave, and the ``report``
    says so.
    """

    spec: ModelSpec
    sample: Sample
    solution: Solution
    report: Report

    @property
    def iterate(self) -> Iterate:
        return self.solution.iterate

    def reporting(self, later: Report) -> "Attempt":
        return replace(self, report=self.report + later)


def _solve(spec: ModelSpec, sample: Sample) -> Solution:
    if isinstance(sample.problem.rows, SummedRows):
        return solve_in_few_passes(spec, sample)
    return spec.selection.solve(sample, spec.smoother, spec.workers)


def _solve_allowing_for_tails(spec: ModelSpec, sample: Sample) -> Solution:
    """Solve as if the family were true, and again if that fit shows y to have another tail.

    Noise terms in the first fit take up some of the far rows, and so hide some of the tail. The
    factors are therefore taken once more, from the second fit. If that shows no tail, the first
    fit stands.
    """
    trusting = _solve(spec, sample)
    solution = trusting
    if spec.fixed_phi is not None or spec.allowing_for({}, sample.problem) is spec:
        return solution
    factors_used: dict[int, float] = {}
    for _ in range(2):
        if solution.fit.status is not Status.CONVERGED:
            break
        factors = tail_factors(solution.iterate).of_statistics
        if not factors:
            return trusting
        changes = [factor / factors_used.get(part, 1.0) for part, factor in factors.items()]
        if np.abs(np.log(changes)).max() < _LEAST_LOG_CHANGE:
            break
        adjusted = _solve(spec.allowing_for(factors, sample.problem), sample)
        if adjusted.fit.status is not Status.CONVERGED:
            break
        solution = replace(adjusted, facts=[*adjusted.facts, _tail_fact(factors, sample)])
        factors_used = factors
    return solution


def _tail_fact(factors: dict[int, float], sample: Sample) -> str:
    by_part = factors_text(factors, sample.likelihood.response.part_names)
    return f"To allow for y's tail, the cost of complexity was multiplied by {by_part}"


def _solve_with_enough_nodes(spec: ModelSpec, sample: Sample) -> Solution:
    """Solve, and start again with more nodes while the fit shows its integrals to be too rough."""
    problem = with_first_rule(sample.problem)
    while True:
        solution = _solve_allowing_for_tails(spec, replace(sample, problem=problem))
        has_no_fit = solution.fit.status in (Status.EXACT, Status.COLLAPSED)
        if has_no_fit or not solution.problem.rows.effect_keys:
            return solution
        finer = with_more_nodes(problem, solution.iterate.evaluation)
        if finer is None:
            return solution
        problem = finer


def solve_once(spec: ModelSpec, sample: Sample) -> Attempt:
    spec = replace(spec, scores=spec.scores.fitted_to(sample))
    scored = replace(sample, problem=spec.scores.problem_to_solve(sample))
    solution = _solve_with_enough_nodes(spec, scored)
    facts = (*spec.scores.facts(sample.table), *solution.facts)
    return Attempt(spec, sample, solution, Report(facts) + Report.of_failure(solution.failure))
