"""Every trial of a grid on one sample."""

from dataclasses import dataclass, field

import numpy as np

from dispreg._solver.problem import Fit, Status
from dispreg._tuning.grid import Grid, Pair
from dispreg._tuning.paths import Judge, Paths, Trial, Valued
from dispreg._tuning.workers import Workers

_LEAST_MARGIN = 5.0
FAILED = 2


@dataclass
class Exploration:
    """``trials`` are the grid's; ``waypoints`` also hold the pairs passed on the way to them."""

    paths: Paths
    grid: Grid
    workers: Workers
    trials: dict[Pair, Trial] = field(default_factory=dict)
    waypoints: dict[Pair, Trial] = field(default_factory=dict)
    _refits: dict[bytes, Valued] = field(default_factory=dict)

    def run(self, judge: Judge = Paths.judge_by_criterion) -> "Exploration":
        self._walk(judge)
        self._restart()
        self.trials = dict(sorted(self.trials.items(), reverse=True))
        return self

    def rank(self, valued: Valued) -> tuple[int, float]:
        """Lower is better: exact fits by size, then converged ones by the criterion."""
        if valued.fit.status is Status.EXACT:
            return 0, valued.fit.coef.size
        return 1 if valued.fit.status.usable else FAILED, self.paths.value(valued)

    def polished(self, pair: Pair, rough: Trial) -> Trial:
        """A trial solved to the user's tolerance."""
        precise = self.paths.trial(rough.penalised, pair, precise=True)
        return self._refitted({pair: precise._replace(start=rough.start)})[pair]

    def _walk(self, judge: Judge) -> None:
        paths, margin = self.paths, max(self.paths.criterion.cost, _LEAST_MARGIN)
        self.waypoints = paths.walk(paths.empty, self.grid.trunk(), judge, margin)
        starts, start = {}, paths.empty
        for (rung, _), trial in self.waypoints.items():
            starts[rung] = start = trial.penalised if trial.penalised.status.can_go_on else start
        branches = self.grid.branches(min(starts, default=np.inf))
        jobs = [(starts.get(rung, start), route, judge, margin) for rung, route in branches]
        for walked in self.workers.map("paths", Paths.walk, paths, jobs):
            self.waypoints |= walked
        trials = {pair: trial for pair, trial in self.waypoints.items() if pair in self.grid}
        if not any(self.grid.automatic):
            rough = {p: t.penalised for p, t in trials.items() if t.penalised.status.can_go_on}
            trials |= self._solved("given pairs", rough)
        self.trials = self._refitted(trials)

    def _solved(self, label: str, starts: dict[Pair, Fit]) -> dict[Pair, Trial]:
        """Pairs that the user named are few, and are all solved precisely."""
        jobs = [(start, pair, not any(self.grid.automatic)) for pair, start in starts.items()]
        return dict(
            zip(starts, self.workers.map(label, Paths.trial, self.paths, jobs), strict=True)
        )

    def _restart(self) -> None:
        """Solve again from the stepwise fit, where the paths found nothing as good."""
        paths, greedy = self.paths, self.paths.greedy
        if greedy is None:
            return
        pairs = [pair for pair, t in self.trials.items() if self._beats(greedy, t.reported)]
        if any(self.grid.automatic):  # only the winner matters, and it lies near that fit
            if len(pairs) < len(self.trials):
                return
            pairs = self.grid.around(paths.lambdas_to_hold(paths.problem.resume(greedy.fit)))
        solved = self._solved("second start", dict.fromkeys(pairs, greedy.fit))
        for pair, trial in self._refitted(solved).items():
            if pair not in self.trials or self._beats(trial.reported, self.trials[pair].reported):
                self.trials[pair] = trial._replace(start="stepwise")

    def _beats(self, first: Valued, second: Valued) -> bool:
        group, value = self.rank(first)
        # Shrunken fits are compared while still rough, so a small lead means nothing.
        lead = 1e-3 if self.paths.refits else 0.5
        return group < FAILED and (group, value + lead) < self.rank(second)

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
