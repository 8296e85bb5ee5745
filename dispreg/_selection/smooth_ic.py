"""Selection by the smooth information criterion, from the start to the final fit."""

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

# Rows per candidate coefficient. Below the first the full model cannot be fitted at all; below
# the second, or in a very small sample, the exact criterion tends to choose a near collapse.
_SCARCE = 2
_THIN = 3
_FEW_ROWS = 40


@dataclass(frozen=True)
class SmoothSearch:
    """The user's settings. ``cost`` overrides the criterion's, and ``factors`` multiply it."""

    criterion: str
    cost: float | None
    factors: Floats
    epsilons: Floats
    refines: bool
    limits: Limits
    verbose: bool

    def _criterion(self, problem: Problem, forced: Indices) -> tuple[Criterion, bool]:
        """The criterion, and whether rows are too scarce for the full model."""
        criterion = Criterion.build(problem, forced, self.criterion)
        rows, size = criterion.n_rows, problem.count(np.arange(problem.size)).sum()
        cost, scarce = criterion.cost, bool(rows < _SCARCE * size)
        if scarce:  # BIC would go on adding columns until the mean interpolates
            cost = max(cost, Criterion.build(problem, forced, "ebic", 1.0).cost)
        guarded = rows < max(_THIN * size, _FEW_ROWS)
        cost = cost if self.cost is None else self.cost
        return replace(criterion, cost=cost, guarded=guarded, factors=self.factors), scarce

    def _telescope(self, criterion: Criterion, columns: Indices) -> tuple[Iterate, list[Fit]]:
        """From the fit of the mean at constant dispersion, to a fit on the terms that are left."""
        problem = criterion.problem
        later = problem.layout.is_dispersion_slope[columns]
        rough = self.limits.no_tighter_than(1e-2)
        # Collinear columns join at zero; the penalty then shares the effect out among them.
        start = fit_from_scratch(problem, without_aliases(problem, columns[~later]), rough)
        if start.status is not Status.CONVERGED:
            return start, []
        start = start.extended(np.setdiff1d(columns, start.columns))
        ended, path = telescope(
            start, criterion.group_costs, self.epsilons, self.limits, self.verbose
        )
        if ended.status is not Status.CONVERGED:
            return ended, path
        return refit(problem, ended.fit, rough), path

    def run(self, problem: Problem) -> tuple[Solution, list[Fit]]:
        """The solution, and the fit at each epsilon that was reached."""
        wanted = np.flatnonzero(self.factors == 0)
        forced = without_aliases(problem, wanted)
        criterion, screened = self._criterion(problem, forced)
        found = subset = None
        path: list[Fit] = []
        if not screened:
            found, path = self._telescope(criterion, np.arange(problem.size))
            screened = not found.status.usable
        if screened or (self.refines and not (has_ample_rows(problem) and problem.has_no_aliases)):
            subset = fit_from_scratch(problem, forced, self.limits)
            if subset.status is Status.CONVERGED:
                subset = SubsetSearch(criterion, self.limits).stepwise(subset)
        if subset is not None and screened:
            found, path = subset, []
            if subset.status is Status.CONVERGED:
                ended, path = self._telescope(criterion, np.sort(subset.columns))
                found = ended if ended.status.usable else subset
        assert found is not None
        if found.status is Status.CONVERGED:
            found = self._finish(found, subset, criterion)
        failure = None
        if screened and found.status is Status.CONVERGED:
            failure = unfinished_message(SubsetSearch(criterion, self.limits).failed_step(found))
        fact = f"Selected by a smooth criterion, at a cost of {criterion.cost:.3g} per coefficient"
        fits, end = list(zip(self.epsilons.tolist(), path, strict=False)), float(self.epsilons[-1])
        parts = range(len(problem.layout.parts))
        return Solution(
            problem,
            found.fit,
            wanted,
            selected=wanted.size < problem.size,
            effect_costs=[criterion.cost] * 3,
            facts=[fact, *["The candidates were screened first, for want of rows"] * screened],
            failure=failure,
            paths=[coefficient_path(problem, k, "epsilon", fits, end) for k in parts],
        ), path

    def _finish(self, found: Iterate, subset: Iterate | None, criterion: Criterion) -> Iterate:
        seeds = [found, subset] if subset and subset.status is Status.CONVERGED else [found]
        best = SubsetSearch(criterion, self.limits).improved(seeds) if self.refines else found
        for candidate in (best, found):
            precise = maximise(candidate, self.limits)
            if precise.status.usable:
                break
        return precise
