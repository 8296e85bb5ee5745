"""Every trial of a grid on one sample."""

from dataclasses import dataclass, field

import numpy as np

from dispreg._solver.problem import Fit, Status
from dispreg._tuning.grid import Grid, Pair
from dispreg._tuning.paths import Judge, Paths, Trial
from dispreg._tuning.workers import Workers

_LEAST_MARGIN = 5.0
_BETTER = 1e-3


@dataclass
class Exploration:
    paths: Paths
    grid: Grid
    workers: Workers
    trials: dict[Pair, Trial] = field(default_factory=dict)
    _refits: dict[bytes, Fit] = field(default_factory=dict)

    def run(self, judge: Judge | None = None) -> "Exploration":
        self._walk(judge or self.paths.judge_by_criterion)
        self._restart()
        self.trials = dict(sorted(self.trials.items(), reverse=True))
        return self

    def rank(self, trial: Trial) -> tuple[int, float]:
        """Lower is better: exact fits by size, then converged ones by the criterion."""
        if trial.reported.status is Status.EXACT:
            return 0, trial.reported.coef.size
        return 1 if trial.reported.status.usable else 2, self.paths.value(trial)

    def polish(self, pair: Pair) -> None:
        """Solve a pair to the user's tolerance."""
        rough = self.trials[pair]
        precise = self.paths.trial(rough.penalised, pair, precise=True)
        n_iter = rough.penalised.n_iter + precise.penalised.n_iter
        fit = precise.penalised._replace(n_iter=n_iter)
        self.trials |= self._refitted({pair: Trial(fit, fit, precise.degrees, rough.start)})

    def _walk(self, judge: Judge) -> None:
        paths, margin = self.paths, max(self.paths.criterion.cost, _LEAST_MARGIN)
        trunk = paths.walk(paths.empty, self.grid.trunk(), judge, margin)
        starts, start = {}, paths.empty
        for (rung, _), trial in trunk.items():
            if trial.penalised.status.usable or trial.penalised.status is Status.MAX_ITER:
                start = trial.penalised
            starts[rung] = start
        branches = self.grid.branches(min(starts, default=np.inf))
        jobs = [(starts.get(rung, start), route, judge, margin) for rung, route in branches]
        for walked in self.workers.map("paths", paths.walk, jobs):
            trunk |= walked
        self.trials = self._refitted({p: trial for p, trial in trunk.items() if p in self.grid})

    def _restart(self) -> None:
        """Solve again from the stepwise fit, if the paths found nothing as good."""
        paths, greedy = self.paths, self.paths.greedy
        if greedy is None:
            return
        rival = self.rank(Trial(greedy, greedy, paths.problem.count(greedy.columns)))
        if any(self.rank(t) < (rival[0], rival[1] + _BETTER) for t in self.trials.values()):
            return
        pairs = self.grid.around(paths.lambdas_to_hold(paths.problem.resume(greedy)))
        solved = self.workers.map("second start", paths.trial, [(greedy, pair) for pair in pairs])
        for pair, trial in self._refitted(dict(zip(pairs, solved, strict=True))).items():
            group, value = self.rank(trial)
            known = self.trials.get(pair)
            if known is None or (group < 2 and (group, value + _BETTER) < self.rank(known)):
                self.trials[pair] = trial._replace(start="stepwise")

    def _refitted(self, trials: dict[Pair, Trial]) -> dict[Pair, Trial]:
        """Each set of columns is refitted once, so pairs that share it tie exactly."""
        if not self.paths.refits:
            return trials
        wanted = {
            p: t.penalised for p, t in trials.items() if t.penalised.status is Status.CONVERGED
        }
        new = {fit.support: fit for fit in wanted.values() if fit.support not in self._refits}
        refits = self.workers.map("refits", self.paths.refit, [(fit,) for fit in new.values()])
        self._refits.update(zip(new, refits, strict=True))
        for pair, fit in wanted.items():
            reported = self._refits[fit.support]
            degrees = self.paths.problem.count(reported.columns)
            trials[pair] = trials[pair]._replace(reported=reported, degrees=degrees)
        return trials
