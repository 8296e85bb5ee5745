"""Every trial of a grid on one sample."""

from dataclasses import dataclass, field

import numpy as np

from dispreg._selection.grid import Grid, Pair
from dispreg._selection.paths import Paths, PathScorer, ScoredFit, Trial
from dispreg._selection.stepwise import has_ample_rows
from dispreg._solver.fit import Fit, Status
from dispreg._workers import Workers

_LEAST_MARGIN = 5.0
# Values of the criterion this close are equal, to the accuracy of the fits.
_TIE = 1e-3
# The stepwise fit is usually matched at one of the nearest pairs; trying all 16 costs a tenth more.
_FIRST_RESTARTS = 4
# Beyond this many times what keeps noise out, a lambda only drops or shrinks clear columns.
_FAR_ABOVE_NOISE = 4.0
_NOISE_Z = 3.0
FAILED = 2


@dataclass
class Exploration:
    """``trials`` are the grid's; ``visited`` also hold the pairs passed on the way to them."""

    paths: Paths
    grid: Grid
    workers: Workers
    trials: dict[Pair, Trial] = field(default_factory=dict)
    visited: dict[Pair, Trial] = field(default_factory=dict)
    _refits: dict[bytes, ScoredFit] = field(default_factory=dict)

    def run(self, scorer: PathScorer = Paths.score_by_criterion) -> "Exploration":
        paths, grid = self.paths, self.grid
        margin = max(paths.criterion.cost, _LEAST_MARGIN)
        # A refit's criterion is what the stepwise search minimised, so its value is the goal.
        has_goal = paths.refits and all(grid.automatic) and not grid.centre
        diagonal = paths.walk(paths.null_fit, grid.diagonal(), scorer, margin)
        self._record(diagonal)
        starts, start = {}, paths.null_fit
        for (lambda_, _), trial in diagonal.items():
            starts[lambda_] = start = trial.penalised if trial.penalised.status.can_go_on else start
        side_paths = grid.side_paths(min(starts, default=np.inf))
        if has_goal:
            self._restart()
        # The rest of the plane triples the work, and changed 7 of 155 fits, each slightly.
        if has_goal and self._is_matched(2 * margin):
            best = min(self.trials, key=lambda pair: self.rank(self.trials[pair].reported))
            side_paths = [
                (lambda_, path) for lambda_, path in side_paths if best[0] == best[1] == lambda_
            ]
        elif paths.stepwise_fit and grid.only is None and has_ample_rows(paths.problem):
            least = _NOISE_Z / np.sqrt(paths.problem.likelihood.n)
            ceiling = _FAR_ABOVE_NOISE * np.maximum(grid.centre or paths.centre, least)
            side_paths = [each for each in side_paths if not grid.holds_above(each[1], ceiling)]
        jobs = [(starts.get(lambda_, start), path, scorer, margin) for lambda_, path in side_paths]
        walked = self.workers.map("paths", Paths.walk, paths, jobs)
        self._record({pair: trial for each in walked for pair, trial in each.items()})
        if not has_goal:
            self._restart()
        self.trials = dict(sorted(self.trials.items(), reverse=True))
        return self

    def rank(self, scored: ScoredFit) -> tuple[int, float]:
        """Lower is better: exact fits by size, then converged ones by the criterion."""
        if scored.fit.status is Status.EXACT:
            return 0, scored.fit.coef.size
        return 1 if scored.fit.status.usable else FAILED, self.paths.value(scored)

    def polished(self, pair: Pair, rough: Trial) -> Trial:
        """A trial solved to the user's tolerance."""
        precise = self.paths.trial(rough.penalised, pair, precise=True)
        return self._refitted({pair: precise._replace(start=rough.start)})[pair]

    def _record(self, walked: dict[Pair, Trial]) -> None:
        self.visited |= walked
        trials = {pair: trial for pair, trial in walked.items() if pair in self.grid}
        if not any(self.grid.automatic):
            rough = {p: t.penalised for p, t in trials.items() if t.penalised.status.can_go_on}
            trials |= self._solved("given pairs", rough)
        self._keep_better(trials)

    def _keep_better(self, trials: dict[Pair, Trial]) -> None:
        for pair, trial in self._refitted(trials).items():
            if pair not in self.trials or self._beats(trial.reported, self.trials[pair].reported):
                self.trials[pair] = trial

    def _solved(self, label: str, starts: dict[Pair, Fit]) -> dict[Pair, Trial]:
        """Pairs that the user named are few, and are all solved precisely."""
        jobs = [(start, pair, not any(self.grid.automatic)) for pair, start in starts.items()]
        return dict(
            zip(starts, self.workers.map(label, Paths.trial, self.paths, jobs), strict=True)
        )

    def _is_matched(self, slack: float = 0.0) -> bool:
        """Whether some pair is as good as the stepwise fit, or within a slack of it."""
        if (stepwise_fit := self.paths.stepwise_fit) is None:
            return False
        goal = stepwise_fit._replace(surcharge=stepwise_fit.surcharge + slack)
        return not all(self._beats(goal, trial.reported) for trial in self.trials.values())

    def _restart(self) -> None:
        """Solve again from the stepwise fit, where the paths found nothing as good.

        Without this, Antoniadis et al.'s normal designs have 3.9 wrong choices instead of 0.6.
        """
        paths, stepwise_fit = self.paths, self.paths.stepwise_fit
        if stepwise_fit is None:
            return

        def solve(pairs: list[Pair]) -> None:
            solved = self._solved("second start", dict.fromkeys(pairs, stepwise_fit.fit))
            self._keep_better({pair: t._replace(start="stepwise") for pair, t in solved.items()})

        def is_poor(pair: Pair) -> bool:
            return pair not in self.trials or self._beats(stepwise_fit, self.trials[pair].reported)

        if not any(self.grid.automatic):
            solve(list(filter(is_poor, self.trials)))
        elif self.grid.centre:  # a pair can win only if it is good in every fold
            solve(list(filter(is_poor, self.grid.around(self.grid.centre))))
        elif not self._is_matched():  # only the winner matters, and it lies near that fit
            pairs = self.grid.around(paths.centre)
            solve(pairs[:_FIRST_RESTARTS])
            if not (paths.refits and self._is_matched()):
                solve(pairs[_FIRST_RESTARTS:])

    def _beats(self, first: ScoredFit, second: ScoredFit) -> bool:
        group, value = self.rank(first)
        return group < FAILED and (group, value + _TIE) < self.rank(second)

    def _refitted(self, trials: dict[Pair, Trial]) -> dict[Pair, Trial]:
        """Each set of columns is refitted once, so pairs that share it tie exactly."""
        if not self.paths.refits:
            return trials
        wanted = {
            p: t.penalised for p, t in trials.items() if t.penalised.status is Status.CONVERGED
        }
        new = {fit.support: fit for fit in wanted.values() if fit.support not in self._refits}
        refits = self.workers.map(
            "refits", Paths.refit, self.paths, [(fit,) for fit in new.values()]
        )
        self._refits.update(zip(new, refits, strict=True))
        return trials | {
            pair: trials[pair]._replace(reported=self._refits[fit.support])
            for pair, fit in wanted.items()
        }
