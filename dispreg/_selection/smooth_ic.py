"""Selection by the smooth information criterion, from the start to the final fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dispreg._selection.criteria import Criterion, CriterionChoice
from dispreg._selection.refinement import refine
from dispreg._selection.stepwise import failed_step, has_ample_rows, stepwise
from dispreg._selection.telescope import telescope
from dispreg._solver.aliases import without_aliases
from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Limits, Outcome, maximise
from dispreg._solver.problem import Problem
from dispreg._solver.steps import NewtonStep
from dispreg._solver.unpenalised import fit_from_scratch, refit
from dispreg._typing import Floats, Indices

# Rows per candidate coefficient. Below the first the full model cannot be fitted at all; below
# the second, or in a very small sample, the exact criterion tends to choose a near collapse.
_SCARCE = 2
_THIN = 3
_FEW_ROWS = 40


class SmoothSelection(NamedTuple):
    fit: Fit
    path: list[Fit]
    cost: float
    screened: bool
    # Set when a fit that failed was far better: how it ended.
    unfinished: Status | None


@dataclass(frozen=True)
class SmoothSearch:
    """``factors`` multiply the cost, column by column. ``cost`` overrides the named criterion."""

    choice: CriterionChoice
    cost: float | None
    factors: Floats
    epsilons: Floats
    refines: bool
    limits: Limits
    verbose: bool

    def _criterion(self, problem: Problem, forced: Indices) -> tuple[Criterion, bool]:
        """The criterion, and whether rows are too scarce for the full model."""
        criterion = Criterion.build(problem, self.choice, forced)
        rows, size = criterion.n_rows, problem.count(np.arange(problem.size)).sum()
        cost, scarce = criterion.cost, bool(rows < _SCARCE * size)
        if scarce:  # BIC would go on adding columns until the mean interpolates
            cost = max(cost, Criterion.build(problem, CriterionChoice("ebic", 1.0), forced).cost)
        guarded = rows < max(_THIN * size, _FEW_ROWS)
        cost = cost if self.cost is None else self.cost
        return replace(criterion, cost=cost, guarded=guarded, factors=self.factors), scarce

    def _telescope(self, criterion: Criterion, columns: Indices) -> tuple[Outcome, list[Fit]]:
        """From the fit of the mean at constant dispersion, to a fit on the terms that are left."""
        problem = criterion.problem
        later = problem.is_dispersion_slope[columns]
        rough = self.limits.no_tighter_than(1e-2)
        # Collinear columns join at zero; the penalty then shares the effect out among them.
        start = fit_from_scratch(problem, without_aliases(problem, columns[~later]), rough)
        if start.status is not Status.CONVERGED:
            return start, []
        point = start.point.extended(np.setdiff1d(columns, start.point.block.columns))
        ended, path = telescope(
            point, criterion.term_costs, self.epsilons, self.limits, self.verbose
        )
        if ended.status is not Status.CONVERGED:
            return ended, path
        return refit(problem, ended.fit, rough), path

    def run(self, problem: Problem) -> SmoothSelection:
        forced = without_aliases(problem, np.flatnonzero(self.factors == 0))
        criterion, screened = self._criterion(problem, forced)
        found = stepwise_fit = None
        path: list[Fit] = []
        if not screened:
            found, path = self._telescope(criterion, np.arange(problem.size))
            screened = not found.status.usable
        if screened or (self.refines and not (has_ample_rows(problem) and problem.has_no_aliases)):
            stepwise_fit = fit_from_scratch(problem, forced, self.limits)
            if stepwise_fit.status is Status.CONVERGED:
                stepwise_fit = stepwise(stepwise_fit, criterion, self.limits)
        if stepwise_fit is not None and screened:
            found, path = stepwise_fit, []
            if stepwise_fit.status is Status.CONVERGED:
                ended, path = self._telescope(criterion, np.sort(stepwise_fit.point.block.columns))
                found = ended if ended.status.usable else stepwise_fit
        assert found is not None
        if found.status is Status.CONVERGED:
            found = self._finish(found, stepwise_fit, criterion)
        unfinished = None
        if screened and found.status is Status.CONVERGED:
            unfinished = failed_step(found.point, criterion, self.limits)
        return SmoothSelection(found.fit, path, criterion.cost, screened, unfinished)

    def _finish(
        self, found: Outcome, stepwise_fit: Outcome | None, criterion: Criterion
    ) -> Outcome:
        seeds = (
            [found, stepwise_fit]
            if stepwise_fit and stepwise_fit.status is Status.CONVERGED
            else [found]
        )
        best = refine(seeds, criterion, self.limits) if self.refines else found
        for candidate in (best, found):
            precise = maximise(candidate.point, NewtonStep, self.limits)
            if precise.status.usable:
                break
        return precise
