"""Solving one sample's penalised problem along paths of lambdas, and scoring the solutions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._selection.adaptive import initial_z_scores
from dispreg._selection.criteria import Criterion
from dispreg._selection.grid import (
    LambdaPath,
    Lambdas,
    Pair,
    Plane,
    ShapeLine,
    selection_lambdas,
    shrinkage_lambdas,
)
from dispreg._selection.subsets import SubsetSearch
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.penalised import PenalisedStep, solve_penalised
from dispreg._solver.problem import Fit, Limits, Problem, Status
from dispreg._solver.unpenalised import fit_from_scratch, refit
from dispreg._typing import Floats, Indices
from dispreg.penalties import Penalty

# Along a path the coefficients need only be right to this fraction of a standard error.
_PATH_ACCURACY = 0.1
_NO_SHAPE = Plane()


@dataclass(frozen=True)
class Settings:
    """What the user asked of a search. ``factors`` multiply lambda, column by column."""

    penalty: Penalty
    factors: Floats
    criterion: str
    ebic_gamma: float | None
    refit: bool
    limits: Limits


# A fit's value on the deviance scale, and a value that its columns are not expected to beat.
PathScorer = Callable[["Paths", Iterate, Fit], tuple[float, float]]


@dataclass(frozen=True)
class Paths:
    """A penalised problem, with the two fits that its paths start from."""

    problem: Problem
    settings: Settings
    criterion: Criterion
    null_fit: Fit
    stepwise_fit: Fit | None
    factors: Floats
    capped: bool = True
    surface: Plane | ShapeLine = _NO_SHAPE

    @classmethod
    def prepare(cls, problem: Problem, settings: Settings) -> "Paths":
        penalty, factors = settings.penalty, settings.factors
        forced = without_aliases(problem, np.flatnonzero(factors == 0))
        criterion = Criterion.build(problem, forced, settings.criterion, settings.ebic_gamma)
        null, stepwise_fit = fit_from_scratch(problem, forced, settings.limits), None
        if null.status is Status.CONVERGED and (penalty.selects or penalty.adaptive):
            found = SubsetSearch(criterion, settings.limits).stepwise(null)
            stepwise_fit = criterion.scored(found)
            if penalty.adaptive:
                factors = factors / initial_z_scores(found, settings.limits)
        # A group's score is expected to be the root of its degrees of freedom.
        factors = factors * np.sqrt(problem.group_edf)
        return cls(problem, settings, criterion, null.fit, stepwise_fit, factors)

    @cached_property
    def refits(self) -> bool:
        """A penalty that drops nothing is never refitted: that would undo it."""
        return self.settings.refit and self.settings.penalty.selects

    @cached_property
    def _lambda_of(self) -> Indices:
        """Which of the lambdas acts on each column."""
        return np.minimum(self.problem.layout.part_of, SHAPE)

    def penalises(self, axis: int) -> bool:
        return bool(self.factors[self._lambda_of == axis].any())

    def step(self, lambdas: Lambdas) -> PenalisedStep:
        return PenalisedStep(
            self.settings.penalty, np.take(lambdas, self._lambda_of) * self.factors
        )

    def _lambdas_to_hold(self, fit: Fit) -> Lambdas:
        """The smallest lambdas that keep out every column that the fit leaves out."""
        levels = self.step((1.0, 1.0, 1.0)).entry_levels
        score = Iterate.resume(self.problem, fit).candidate_scores
        needed = score / np.where(levels > 0, levels, np.inf)
        needed[fit.columns] = 0
        mean, dispersion, shape = (
            float(needed[self._lambda_of == axis].max(initial=0))
            for axis in (MEAN, DISPERSION, SHAPE)
        )
        return mean, dispersion, shape

    @cached_property
    def expected_lambdas(self) -> Lambdas:
        """Where the winner is expected: at the lambdas that hold the stepwise fit."""
        return self._lambdas_to_hold(self.stepwise_fit) if self.stepwise_fit else (0, 0, 0)

    @property
    def centre(self) -> Pair:
        return self.surface.pair(self.expected_lambdas)

    def lambda_sequence(self) -> Floats:
        n, penalised = self.problem.n, self.factors[self.factors > 0]
        if not self.settings.penalty.selects or not penalised.size:
            return shrinkage_lambdas(n)
        largest = 0.0  # a fit that failed may have no finite scores
        if self.null_fit.status is Status.CONVERGED:
            largest = max(self._lambdas_to_hold(self.null_fit))
        return selection_lambdas(n, largest * (1 - 1e-9), float(np.median(penalised)))

    def _edf(self, iterate: Iterate, step: PenalisedStep) -> Floats:
        """Each part's coefficients; those under a ridge count only for what is left of them."""
        ridge = None if self.refits else step(iterate).ridge()
        return self.problem.count(iterate.columns, iterate.edf(ridge))

    def _solve(self, start: Iterate, pair: Pair, precise: bool = False) -> tuple[Iterate, Fit]:
        step, limits = self.step(self.surface.lambdas(pair)), self.settings.limits
        if not precise:
            limits = limits.no_tighter_than(_PATH_ACCURACY / np.sqrt(self.problem.n))

        def is_allowed(candidate: Iterate) -> bool:
            return not self.capped or self.criterion.allows(self._edf(candidate, step))

        iterate = solve_penalised(start, step, limits, is_allowed)
        edf = float(self._edf(iterate, step).sum())
        surcharge = 0.0 if self.refits else self.criterion.surcharge(iterate)
        return iterate, iterate.fit._replace(edf=edf, surcharge=surcharge)

    def solve(self, start: Fit, pair: Pair, precise: bool = False) -> Fit:
        """The penalised fit from a warm start."""
        return self._solve(Iterate.resume(self.problem, start), pair, precise)[1]

    def score_by_criterion(self, iterate: Iterate, fit: Fit) -> tuple[float, float]:
        # Stop a path once even the refit's criterion, as one step estimates it, is poor.
        value = self.criterion(fit)
        refitted = value - self.problem.n * iterate.remember("decrement", _decrement)
        return refitted if self.refits else value, refitted

    def walk(
        self, start: Fit, path: LambdaPath, scorer: PathScorer, margin: float
    ) -> dict[Pair, Fit]:
        """Solve the path's pairs. An optional one ends once it is well above its best value."""
        iterate, fits = Iterate.resume(self.problem, start), {}
        best, n_poor = np.inf, 0
        for pair in path.pairs:
            reached, fits[pair] = self._solve(iterate, pair)
            if reached.status.can_go_on:
                iterate = reached
            if not path.optional:
                continue
            if reached.status is Status.CONVERGED:
                value, bound = scorer(self, iterate, fits[pair])
                best = min(best, value)
                n_poor = n_poor + 1 + (bound > best + 3 * margin) if bound > best + margin else 0
            else:
                n_poor += 1 if reached.status is Status.MAX_ITER else 2
            if n_poor >= 2:
                break
        return fits

    def refit(self, fit: Fit) -> Fit:
        return self.criterion.scored(refit(self.problem, fit, self.settings.limits))


def _decrement(iterate: Iterate) -> float:
    """Twice the gain per row of one unpenalised scoring step."""
    step = solve_definite(iterate.information("expected"), iterate.gradient)
    return 0.0 if step is None else float(iterate.gradient @ step)
