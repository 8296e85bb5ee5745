"""One attempt to solve a model: one run of its selection, under its scores."""

from dataclasses import dataclass, replace

from dispreg._fitting.distributed.solving import solve_in_few_passes
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._objective.summed import SummedRows
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate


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


def solve_once(spec: ModelSpec, sample: Sample) -> Attempt:
    spec = replace(spec, scores=spec.scores.fitted_to(sample))
    scored = replace(sample, problem=spec.scores.problem_to_solve(sample))
    if isinstance(sample.problem.rows, SummedRows):
        solution = solve_in_few_passes(spec, scored)
    else:
        solution = spec.selection.solve(scored, spec.smoother, spec.workers)
    facts = (*spec.scores.facts(sample.table), *solution.facts)
    return Attempt(spec, sample, solution, Report(facts) + Report.of_failure(solution.failure))
