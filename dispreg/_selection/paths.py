"""Solving one sample's penalised problem along paths of lambdas, and scoring the solutions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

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

# Along a path the coefficients need only be right to this fraction of a standard error, because the
# winner is solved again precisely.
_PATH_ACCURACY = 0.1
# Until a search sets a lambda for the shape parameters, it is zero.
_NO_SHAPE = Plane()
# An optional path ends once it has this many poor pairs in a row, since a single one may be chance.
# A very poor pair, or a fit that fails outright, counts as two.
_POOR_PAIRS_TO_STOP = 2
# Two values of the criterion that differ by less than this are tied, to the accuracy of the fits.
_TIE = _PATH_ACCURACY**2


class Tier(IntEnum):
    """Every fit in a lower tier beats every fit in a higher one, whatever their criteria."""

    EXACT = 0
    CONVERGED = 1
    FAILED = 2


class Standing(NamedTuple):
    """The fit with the lower standing is better. ``value`` orders the fits within a tier."""

    tier: Tier
    value: float


@dataclass(frozen=True)
class Settings:
    """These are the user's settings for a search. ``factors`` multiply each column's lambda."""

    penalty: Penalty
    factors: Floats
    criterion: str
    ebic_gamma: float | None
    refit: bool
    limits: Limits
    tail_factors: Mapping[int, float] | None = None
    # Without the stepwise search, every fit is reached from the null model.
    searches_stepwise: bool = True


@dataclass
class StopRule:
    """This rule ends a path after poor pairs.

    A pair is ``poor`` or ``very_poor`` if its bound exceeds the ``best`` score by those margins.
    """

    poor: float
    very_poor: float
    best: float = np.inf
    n_poor: int = 0

    def record_score(self, value: float, bound: float) -> None:
        self.best = min(self.best, value)
        if bound > self.best + self.very_poor:
            self.n_poor += 2
        elif bound > self.best + self.poor:
            self.n_poor += 1
        else:
            self.n_poor = 0

    def record_failure(self, status: Status) -> None:
        self.n_poor += 1 if status is Status.MAX_ITER else 2

    @property
    def is_met(self) -> bool:
        return self.n_poor >= _POOR_PAIRS_TO_STOP


class Starts(NamedTuple):
    """A sample's paths start from these fits. ``factors`` multiply each column's lambda."""

    null_fit: Fit
    stepwise_fit: Fit | None
    factors: Floats


def _find_starts(criterion: Criterion, settings: Settings) -> Starts:
    """Fit the null model and the stepwise model, and fix each column's penalty factor."""
    problem = criterion.problem
    penalty = settings.penalty
    factors = settings.factors
    null = fit_from_scratch(problem, criterion.forced, settings.limits)
    stepwise_fit = None
    needs_stepwise = penalty.adaptive or (penalty.selects and settings.searches_stepwise)
    if null.status is Status.CONVERGED and needs_stepwise:
        stepwise = SubsetSearch(criterion, settings.limits).stepwise(null)
        stepwise_fit = criterion.score_fit(stepwise)
        if penalty.adaptive:
            factors = factors / initial_z_scores(stepwise, settings.limits)
    # Under the null hypothesis a group's score has a norm of about sqrt(degrees of freedom), so its
    # lambda is scaled by that.
    return Starts(null.fit, stepwise_fit, factors * np.sqrt(problem.group_edf))


# A scorer returns two numbers on the deviance scale: the fit's value, and a lower bound that no fit
# on the same columns is expected to beat.
PathScorer = Callable[["Paths", Iterate, Fit], tuple[float, float]]


@dataclass(frozen=True)
class Paths:
    """A penalised problem is solved along paths, from the null fit or from the stepwise fit."""

    problem: Problem
    settings: Settings
    criterion: Criterion
    null_fit: Fit
    stepwise_fit: Fit | None
    factors: Floats
    # If the paths are capped, a fit with too many coefficients for the sample is rejected.
    capped: bool = True
    surface: Plane | ShapeLine = _NO_SHAPE

    @classmethod
    def prepare(cls, problem: Problem, settings: Settings, starts: Starts | None = None) -> "Paths":
        """Return a problem's paths. Their ``starts`` are fitted unless they are given."""
        forced = without_aliases(problem, np.flatnonzero(settings.factors == 0))
        criterion = Criterion.build(
            problem, forced, settings.criterion, settings.ebic_gamma, settings.tail_factors
        )
        return cls(problem, settings, criterion, *(starts or _find_starts(criterion, settings)))

    @property
    def starts(self) -> Starts:
        return Starts(self.null_fit, self.stepwise_fit, self.factors)

    @cached_property
    def refits(self) -> bool:
        """Return whether the selected columns are refitted without the penalty.

        A penalty that drops nothing is never followed by a refit, which would undo it.
        """
        return self.settings.refit and self.settings.penalty.selects

    @cached_property
    def _lambda_of(self) -> Indices:
        """Return, for each column, the index of the lambda that acts on it."""
        return np.minimum(self.problem.layout.part_of, SHAPE)

    def penalises(self, axis: int) -> bool:
        return bool(self.factors[self._lambda_of == axis].any())

    def step(self, lambdas: Lambdas) -> PenalisedStep:
        return PenalisedStep(
            self.settings.penalty, np.array(lambdas)[self._lambda_of] * self.factors
        )

    def _entry_lambdas(self, fit: Fit) -> Lambdas:
        """Return the smallest lambdas that keep out every column that the fit leaves out."""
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
        """Return the lambdas that reproduce the stepwise fit, where the winner is expected."""
        return self._entry_lambdas(self.stepwise_fit) if self.stepwise_fit else (0, 0, 0)

    @property
    def centre(self) -> Pair:
        return self.surface.pair(self.expected_lambdas)

    def lambda_sequence(self) -> Floats:
        n = self.problem.n
        positive_factors = self.factors[self.factors > 0]
        if not self.settings.penalty.selects or not positive_factors.size:
            return shrinkage_lambdas(n)
        # A null fit that failed may have no finite scores, so it does not set the largest lambda.
        largest = 0.0
        if self.null_fit.status is Status.CONVERGED:
            largest = max(self._entry_lambdas(self.null_fit))
        return selection_lambdas(n, largest * (1 - 1e-9), float(np.median(positive_factors)))

    def _edf(self, iterate: Iterate, step: PenalisedStep) -> Floats:
        """Return each column's degrees of freedom, less what any ridge penalty takes away."""
        return iterate.edf(None if self.refits else step(iterate).ridge())

    def _limits(self, precise: bool) -> Limits:
        limits = self.settings.limits
        return limits if precise else limits.roughly(_PATH_ACCURACY / np.sqrt(self.problem.n))

    def _solve(self, start: Iterate, pair: Pair, precise: bool = False) -> tuple[Iterate, Fit]:
        step = self.step(self.surface.lambdas(pair))

        def is_allowed(candidate: Iterate) -> bool:
            count = partial(self.problem.count, candidate.columns)
            # Most models are small enough even with a whole degree of freedom for each column.
            if not self.capped or self.criterion.allows(count(np.ones(candidate.coef.size))):
                return True
            return self.criterion.allows(count(self._edf(candidate, step)))

        iterate = solve_penalised(start, step, self._limits(precise), is_allowed)
        edf = self._edf(iterate, step)
        return iterate, iterate.fit._replace(
            edf=float(edf.sum()),
            surcharge=0.0 if self.refits else self.criterion.surcharge(iterate),
            adjustment=self.criterion.adjustment(iterate.columns, edf),
        )

    def solve(self, start: Fit, pair: Pair, precise: bool = False) -> Fit:
        """Return the penalised fit at a pair of lambdas, from a warm start."""
        return self._solve(Iterate.resume(self.problem, start), pair, precise)[1]

    def score_by_criterion(self, iterate: Iterate, fit: Fit) -> tuple[float, float]:
        # One scoring step estimates the criterion of the unpenalised refit. A path stops only once
        # even that estimate is poor.
        value = self.criterion(fit)
        refit_value = value - self.problem.n * iterate.remember("decrement", _newton_decrement)
        return refit_value if self.refits else value, refit_value

    def walk(
        self, start: Fit, path: LambdaPath, scorer: PathScorer, rule: StopRule
    ) -> dict[Pair, Fit]:
        """Solve a path's pairs in order, each from the last sound fit.

        An optional path ends early after poor pairs.
        """
        # The rule counts poor pairs, so each path needs a copy of its own.
        rule = replace(rule)
        iterate = Iterate.resume(self.problem, start)
        fits = {}
        for pair in path.pairs:
            solution, fits[pair] = self._solve(iterate, pair)
            if solution.status.can_go_on:
                iterate = solution
            if not path.optional:
                continue
            if solution.status is Status.CONVERGED:
                rule.record_score(*scorer(self, iterate, fits[pair]))
            else:
                rule.record_failure(solution.status)
            if rule.is_met:
                break
        return fits

    def refit(self, penalised: Fit | Iterate, precise: bool = True) -> Fit:
        """Return the unpenalised fit on the same columns."""
        if isinstance(penalised, Fit):
            penalised = Iterate.resume(self.problem, penalised)
        return self.criterion.score_fit(refit(penalised, self._limits(precise)))

    def standing(self, fit: Fit) -> Standing:
        """Rank a fit that reproduces y exactly by its size, and any other by the criterion."""
        if fit.status is Status.EXACT:
            return Standing(Tier.EXACT, fit.coef.size)
        tier = Tier.CONVERGED if fit.status.usable else Tier.FAILED
        return Standing(tier, self.criterion(fit))

    def beats(self, first: Fit, second: Fit) -> bool:
        tier, value = self.standing(first)
        return tier is not Tier.FAILED and Standing(tier, value + _TIE) < self.standing(second)


def _newton_decrement(iterate: Iterate) -> float:
    """Return Newton's decrement: twice the gain per row of one unpenalised scoring step."""
    step = solve_definite(iterate.information("expected"), iterate.gradient)
    return 0.0 if step is None else float(iterate.gradient @ step)
