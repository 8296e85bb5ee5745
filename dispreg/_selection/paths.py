"""Solving one sample's penalised problem along paths, and scoring the solutions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.adaptive import initial_z_scores
from dispreg._selection.criteria import Criterion, CriterionChoice
from dispreg._selection.grid import LambdaPath, Pair, selection_lambdas, shrinkage_lambdas
from dispreg._selection.stepwise import stepwise
from dispreg._solver.aliases import without_aliases
from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Limits, Outcome
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._solver.sparse import solve_penalised
from dispreg._solver.steps import PenalisedStep
from dispreg._solver.unpenalised import fit_from_scratch, refit
from dispreg._typing import Floats
from dispreg.penalties import Penalty

# Along a path the coefficients need only be right to this fraction of a standard error, or to
# a share of the lowest threshold for entering. The two meet at a z-score of 8.
_PATH_ACCURACY = 0.1
_SHARE_OF_THRESHOLD = 0.0125
_NO_PENALTY_MATTERS_BELOW_Z = 8


@dataclass(frozen=True)
class Settings:
    """``factors`` multiply lambda, column by column; the intercepts' are 0."""

    penalty: Penalty
    factors: Floats
    criterion: CriterionChoice
    refit: bool
    limits: Limits


class ScoredFit(NamedTuple):
    """A fit with what the criterion charges for: its degrees of freedom and a surcharge."""

    fit: Fit
    edf: float
    surcharge: float = 0.0


class Trial(NamedTuple):
    """A penalised solution, and the fit that would be reported for it."""

    penalised: Fit
    reported: ScoredFit
    start: str = "path"


# A point's value on the deviance scale, and a value that its columns are not expected to beat.
PathScorer = Callable[["Paths", Point, ScoredFit], tuple[float, float]]


@dataclass(frozen=True)
class Paths:
    problem: Problem
    settings: Settings
    criterion: Criterion
    null_fit: Fit
    stepwise_fit: ScoredFit | None
    factors: Floats
    capped: bool = True

    @classmethod
    def prepare(cls, problem: Problem, settings: Settings) -> "Paths":
        penalty, factors = settings.penalty, settings.factors
        forced = without_aliases(problem, np.flatnonzero(factors == 0))
        criterion = Criterion.build(problem, settings.criterion, forced)
        null_fit, stepwise_fit = fit_from_scratch(problem, forced, settings.limits), None
        if null_fit.status is Status.CONVERGED and (penalty._selects or penalty.adaptive):
            stepwise_fit = stepwise(null_fit, criterion, settings.limits)
            if penalty.adaptive:
                factors = factors / initial_z_scores(stepwise_fit, settings.limits)
        # A group's score is expected to be the root of its degrees of freedom.
        factors = factors * np.sqrt(problem.term_edf)
        return cls(
            problem,
            settings,
            criterion,
            null_fit.fit,
            stepwise_fit and _scored(stepwise_fit, criterion),
            factors,
        )

    @cached_property
    def refits(self) -> bool:
        """A penalty that drops nothing is never refitted: that would undo it."""
        return self.settings.refit and self.settings.penalty._selects

    def penalises(self, part: int) -> bool:
        return bool(self.factors[self.problem.part_of == part].any())

    def step(self, pair: Pair) -> PenalisedStep:
        strength = np.take(pair, self.problem.part_of) * self.factors
        return PenalisedStep(self.settings.penalty, strength)

    def lambdas_to_hold(self, point: Point, least_score: float = 0.0) -> Pair:
        """The smallest lambdas that keep out every column the point leaves out."""
        levels = self.step((1.0, 1.0)).entry_levels
        score = np.maximum(point.all_scores, least_score * np.sqrt(self.problem.term_edf))
        needed = score / np.where(levels > 0, levels, np.inf)
        needed[point.block.columns] = 0
        mean, dispersion = (needed[self.problem.part_of == part] for part in (MEAN, DISPERSION))
        return float(mean.max(initial=0)), float(dispersion.max(initial=0))

    @cached_property
    def centre(self) -> Pair:
        """Where the winner is expected: at the lambdas that hold the stepwise fit."""
        return (
            self.lambdas_to_hold(self.problem.resume(self.stepwise_fit.fit))
            if self.stepwise_fit
            else (0, 0)
        )

    def lambda_sequence(self) -> Floats:
        n, penalised = self.problem.likelihood.n, self.factors[self.factors > 0]
        if not self.settings.penalty._selects or not penalised.size:
            return shrinkage_lambdas(n)
        # High enough, too, for the dispersion to stay constant once the mean is fitted.
        least = _NO_PENALTY_MATTERS_BELOW_Z / np.sqrt(n)
        largest = least  # a fit that failed may have no finite scores
        if self.null_fit.status is Status.CONVERGED:
            largest = max(self.lambdas_to_hold(self.problem.resume(self.null_fit), least))
        return selection_lambdas(n, largest * (1 - 1e-9), float(np.median(penalised)))

    def edf(self, point: Point, step: PenalisedStep) -> Floats:
        """Each part's coefficients; those under a ridge count only for what is left of them."""
        ridge = None if self.refits else step(point).ridge()
        return self.problem.count(point.block.columns, point.edf(ridge))

    def _path_tolerance(self, step: PenalisedStep) -> float:
        thresholds = step.entry_levels[step.strength > 0]
        least = _PATH_ACCURACY / np.sqrt(self.problem.likelihood.n)
        return max(least, _SHARE_OF_THRESHOLD * thresholds.min()) if thresholds.size else least

    def solve(self, point: Point, pair: Pair, precise: bool = False) -> tuple[Point, Trial]:
        """The solution from a warm start. It stands for itself until it is refitted."""
        step, limits = self.step(pair), self.settings.limits
        if not precise:
            limits = limits.no_tighter_than(self._path_tolerance(step))

        def fits(candidate: Point) -> bool:
            return not self.capped or self.criterion.allows(self.edf(candidate, step))

        outcome = solve_penalised(point, step, limits, fits)
        fit, edf = outcome.fit, float(self.edf(outcome.point, step).sum())
        surcharge = 0.0 if self.refits else self.criterion.surcharge(outcome.point)
        return outcome.point, Trial(fit, ScoredFit(fit, edf, surcharge))

    def trial(self, start: Fit, pair: Pair, precise: bool = False) -> Trial:
        return self.solve(self.problem.resume(start), pair, precise)[1]

    def score_by_criterion(self, point: Point, scored: ScoredFit) -> tuple[float, float]:
        # Two estimates of the refit's criterion: a path stops once even the lower is poor.
        value, n = self.value(scored), self.problem.likelihood.n
        modest, optimistic = point.remember("decrements", _decrements)
        return value - n * modest * self.refits, value - n * optimistic

    def walk(
        self, start: Fit, path: LambdaPath, scorer: PathScorer, margin: float
    ) -> dict[Pair, Trial]:
        """Solve the path's pairs. An optional one ends once it is well above its best value."""
        point, trials = self.problem.resume(start), {}
        best, n_poor = np.inf, 0
        for pair in path.pairs:
            reached, trials[pair] = self.solve(point, pair)
            status = trials[pair].penalised.status
            if status.can_go_on:
                point = reached
            if not path.optional:
                continue
            if status is Status.CONVERGED:
                value, bound = scorer(self, point, trials[pair].reported)
                best = min(best, value)
                n_poor = n_poor + 1 + (bound > best + 3 * margin) if bound > best + margin else 0
            else:
                n_poor += 1 if status is Status.MAX_ITER else 2
            if n_poor >= 2:
                break
        return trials

    def refit(self, fit: Fit) -> ScoredFit:
        return _scored(refit(self.problem, fit, self.settings.limits), self.criterion)

    def value(self, scored: ScoredFit) -> float:
        return self.criterion(scored.fit.objective, scored.edf) + scored.surcharge


def _scored(outcome: Outcome, criterion: Criterion) -> ScoredFit:
    return ScoredFit(
        outcome.fit, float(outcome.point.edf().sum()), criterion.surcharge(outcome.point)
    )


def _decrements(point: Point) -> list[float]:
    """Twice the gain per row of one unpenalised step: by each information, the smaller first."""
    gradient = point.metric.gradient
    steps = (solve_definite(point.information(kind), gradient) for kind in ("observed", "expected"))
    gains = [float(gradient @ step) for step in steps if step is not None] or [0.0]
    return [min(gains), max(gains)]
