"""Selection by the smooth information criterion, from the start to the final fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dispreg._selection.criteria import Criterion
from dispreg._selection.solution import Solution, coefficient_path, unfinished_message
from dispreg._selection.subsets import SubsetSearch, has_ample_rows
from dispreg._selection.telescope import telescope
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import maximise
from dispreg._solver.problem import Fit, Limits, Problem, Status
from dispreg._solver.unpenalised import fit_from_scratch, refit
from dispreg._typing import Floats, Indices

# With fewer rows than this per candidate coefficient, the full model cannot be fitted at all.
_SCARCE_ROWS_PER_COEFFICIENT = 2
# With fewer rows than this per candidate coefficient, the plain criterion tends to choose a model
# whose dispersion nearly collapses, so the criterion is guarded.
_THIN_ROWS_PER_COEFFICIENT = 3
# The criterion is also guarded against a collapsing dispersion in any sample smaller than this.
_FEW_ROWS = 40


@dataclass(frozen=True)
class SmoothSearch:
    """This search selects terms by the smooth information criterion.

    ``cost`` overrides the named criterion's cost of a coefficient, and ``factors`` multiply it.
    """

    criterion: str
    cost: float | None
    factors: Floats
    epsilons: Floats
    refines: bool
    limits: Limits
    verbose: bool
    tail_factors: Mapping[int, float] | None = None

    def _criterion(self, problem: Problem, forced: Indices) -> tuple[Criterion, bool]:
        """Return the criterion, and whether there are too few rows to fit the full model."""
        criterion = Criterion.build(problem, forced, self.criterion, None, self.tail_factors)
        n_rows = criterion.n_rows
        full_edf = problem.count(np.arange(problem.size)).sum()
        cost = criterion.cost
        is_scarce = bool(n_rows < _SCARCE_ROWS_PER_COEFFICIENT * full_edf)
        if is_scarce:
            # With so few rows, BIC would go on adding columns until the mean interpolated y.
            cost = max(cost, Criterion.build(problem, forced, "ebic", 1.0).cost)
        guarded = n_rows < max(_THIN_ROWS_PER_COEFFICIENT * full_edf, _FEW_ROWS)
        cost = cost if self.cost is None else self.cost
        return replace(criterion, cost=cost, guarded=guarded, factors=self.factors), is_scarce

    def _telescope(self, criterion: Criterion, columns: Indices) -> tuple[Iterate, list[Fit]]:
        """Shrink epsilon from a fit at constant dispersion, and refit the terms that remain."""
        problem = criterion.problem
        is_dispersion_slope = problem.layout.is_dispersion_slope[columns]
        rough_limits = self.limits.no_tighter_than(1e-2)
        # Collinear columns are left out of the start and join at zero. The penalty then shares the
        # effect out among them.
        start_columns = without_aliases(problem, columns[~is_dispersion_slope])
        start = fit_from_scratch(problem, start_columns, rough_limits)
        if start.status is not Status.CONVERGED:
            return start, []
        start = start.extended(np.setdiff1d(columns, start.columns))
        iterate, path = telescope(
            start, criterion.group_costs, self.epsilons, self.limits, self.verbose
        )
        if iterate.status is not Status.CONVERGED:
            return iterate, path
        return refit(Iterate.resume(problem, iterate.fit), rough_limits), path

    def _stepwise(self, criterion: Criterion) -> Iterate:
        """Return the stepwise fit, or the null fit if that did not converge."""
        null = fit_from_scratch(criterion.problem, criterion.forced, self.limits)
        if null.status is not Status.CONVERGED:
            return null
        return SubsetSearch(criterion, self.limits).stepwise(null)

    def _telescope_screened(
        self, criterion: Criterion, stepwise: Iterate
    ) -> tuple[Iterate, list[Fit]]:
        """Run the telescope on the stepwise fit's columns, and keep that fit if it fails."""
        if stepwise.status is not Status.CONVERGED:
            return stepwise, []
        iterate, path = self._telescope(criterion, np.sort(stepwise.columns))
        if not iterate.status.usable:
            return stepwise, path
        return iterate, path

    def run(self, problem: Problem) -> tuple[Solution, list[Fit]]:
        """Return the solution, and the fit at each epsilon that was reached."""
        unpenalised = np.flatnonzero(self.factors == 0)
        criterion, needs_screening = self._criterion(problem, without_aliases(problem, unpenalised))
        if not needs_screening:
            iterate, path = self._telescope(criterion, np.arange(problem.size))
            needs_screening = not iterate.status.usable
        stepwise = None
        if needs_screening:
            stepwise = self._stepwise(criterion)
            iterate, path = self._telescope_screened(criterion, stepwise)
        elif self.refines and not (has_ample_rows(problem) and problem.has_no_aliases):
            stepwise = self._stepwise(criterion)
        if iterate.status is Status.CONVERGED:
            iterate = self._finish(iterate, stepwise, criterion)

        facts = [
            f"Selected by a smooth criterion, at a cost of {criterion.cost:.3g} per coefficient"
        ]
        failure = None
        if needs_screening:
            facts.append("The candidates were screened first, for want of rows")
            if iterate.status is Status.CONVERGED:
                status = SubsetSearch(criterion, self.limits).failed_step(iterate)
                failure = unfinished_message(status)
        fits = list(zip(self.epsilons.tolist(), path, strict=False))
        last_epsilon = float(self.epsilons[-1])
        parts = range(len(problem.layout.parts))
        solution = Solution(
            problem,
            iterate.fit,
            unpenalised,
            selected=unpenalised.size < problem.size,
            effect_costs=[criterion.part_cost(part) for part in range(3)],
            facts=facts,
            failure=failure,
            paths=[coefficient_path(problem, k, "epsilon", fits, last_epsilon) for k in parts],
        )
        return solution, path

    def _finish(self, iterate: Iterate, stepwise: Iterate | None, criterion: Criterion) -> Iterate:
        """Refine the telescope's choice of terms, if asked to, and fit the result precisely."""
        best = iterate
        if self.refines:
            seeds = [iterate]
            if stepwise and stepwise.status is Status.CONVERGED:
                seeds.append(stepwise)
            best = SubsetSearch(criterion, self.limits).improve(seeds)
        precise = maximise(best, self.limits)
        return precise if precise.status.usable else maximise(iterate, self.limits)
