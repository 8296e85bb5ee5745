"""The fits on a grid of pairs of lambdas, and the best of them."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.grid import Grid, Pair
from dispreg._selection.paths import Paths, PathScorer
from dispreg._selection.subsets import has_ample_rows
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Fit, Status
from dispreg._workers import Workers

# Values of the criterion this close are equal, to the accuracy of the fits.
_TIE = 1e-3
# The stepwise fit is usually matched at one of the nearest pairs; trying all 16 costs a
# tenth more.
_FIRST_RESTARTS = 4
# Beyond this many times what keeps noise out, a lambda only drops or shrinks clear columns.
# Where rows are ample, paths that hold one so high are skipped to save their work.
_FAR_ABOVE_NOISE = 4.0
_NOISE_Z = 3.0
_FAILED = 2
# In coefficients' costs. A smaller lead may be the stepwise search's overfitting.
_FAR_BEHIND = 10
# The ``start`` of a fit whose columns are the stepwise search's, and no penalty's.
SUBSET = "subset"


@dataclass
class GridFits:
    """A grid's ``fits`` on one sample; ``visited`` also has the pairs passed on the way to them."""

    paths: Paths
    grid: Grid
    workers: Workers
    fits: dict[Pair, Fit] = field(default_factory=dict)
    visited: dict[Pair, Fit] = field(default_factory=dict)
    _refits: dict[bytes, Fit] = field(default_factory=dict)

    def run(self, scorer: PathScorer = Paths.score_by_criterion) -> "GridFits":
        paths, grid = self.paths, self.grid
        margin = paths.criterion.cost
        # A refit's criterion is what the stepwise search minimised, so its value is the goal.
        has_goal = paths.refits and all(grid.automatic) and not grid.centre
        diagonal = paths.walk(paths.null_fit, grid.diagonal(), scorer, margin)
        self._record(diagonal)
        starts, start = {}, paths.null_fit
        for (lambda_, _), fit in diagonal.items():
            starts[lambda_] = start = fit if fit.status.can_go_on else start
        side_paths = grid.side_paths(min(starts, default=np.inf))
        if has_goal:
            self._restart()
            if self._falls_back():
                side_paths = []
        # The rest of the plane triples the work, and changed 7 of 155 fits, each slightly.
        if has_goal and self.is_matched(2 * margin):
            best = min(self.fits, key=lambda pair: self._rank(self.fits[pair]))
            side_paths = [each for each in side_paths if best[0] == best[1] == each[0]]
        elif paths.stepwise_fit and grid.only is None and has_ample_rows(paths.problem):
            least = _NOISE_Z / np.sqrt(paths.problem.n)
            ceiling = _FAR_ABOVE_NOISE * np.maximum(grid.centre or paths.centre, least)
            side_paths = [each for each in side_paths if not grid.holds_above(each[1], ceiling)]
        jobs = [(starts.get(lambda_, start), path, scorer, margin) for lambda_, path in side_paths]
        walked = self.workers.map("paths", Paths.walk, paths, jobs)
        self._record({pair: fit for each in walked for pair, fit in each.items()})
        if not has_goal:
            self._restart()
            self._falls_back()
        self.fits = dict(sorted(self.fits.items(), reverse=True))
        return self

    def _rank(self, fit: Fit) -> tuple[int, float]:
        """Lower is better: exact fits by size, then converged ones by the criterion."""
        if fit.status is Status.EXACT:
            return 0, fit.coef.size
        return 1 if fit.status.usable else _FAILED, self.paths.criterion(fit)

    def _beats(self, first: Fit, second: Fit) -> bool:
        group, value = self._rank(first)
        return group < _FAILED and (group, value + _TIE) < self._rank(second)

    def _record(self, walked: dict[Pair, Fit]) -> None:
        self.visited |= walked
        fits = {pair: fit for pair, fit in walked.items() if pair in self.grid}
        if not any(self.grid.automatic):
            fits |= self._solved(
                "given pairs", {p: f for p, f in fits.items() if f.status.can_go_on}
            )
        self._keep_better(fits)

    def _keep_better(self, fits: dict[Pair, Fit]) -> None:
        for pair, fit in self._refitted(fits).items():
            if pair not in self.fits or self._beats(fit, self.fits[pair]):
                self.fits[pair] = fit

    def _solved(self, label: str, starts: dict[Pair, Fit]) -> dict[Pair, Fit]:
        """Pairs that the user named are few, and are all solved precisely."""
        jobs = [(start, pair, not any(self.grid.automatic)) for pair, start in starts.items()]
        return dict(
            zip(starts, self.workers.map(label, Paths.solve, self.paths, jobs), strict=True)
        )

    def _refitted(self, fits: dict[Pair, Fit]) -> dict[Pair, Fit]:
        """Each set of columns is refitted once, so pairs that share it tie exactly."""
        if not self.paths.refits:
            return fits
        wanted = {pair: fit for pair, fit in fits.items() if fit.status is Status.CONVERGED}
        new = {fit.support: (fit,) for fit in wanted.values() if fit.support not in self._refits}
        refits = self.workers.map("refits", Paths.refit, self.paths, list(new.values()))
        self._refits.update(zip(new, refits, strict=True))
        return fits | {
            pair: self._refits[fit.support]._replace(penalised=fit, start=fit.start)
            for pair, fit in wanted.items()
        }

    def is_matched(self, slack: float = 0.0) -> bool:
        """Whether some pair is as good as the stepwise fit, or within a slack of it."""
        if (goal := self.paths.stepwise_fit) is None:
            return False
        goal = goal._replace(surcharge=goal.surcharge + slack)
        return not all(self._beats(goal, fit) for fit in self.fits.values())

    def _restart(self) -> None:
        """Solve again from the stepwise fit, where the paths found nothing as good.

        Without this, Antoniadis et al.'s normal designs have 3.9 wrong choices instead of 0.6.
        """
        paths, start = self.paths, self.paths.stepwise_fit
        if start is None:
            return
        if self._beats(start, self._refits.get(start.support, start)):
            del self._refits[start.support]  # a path's refit of these columns found a lower maximum

        def solve(pairs: list[Pair]) -> None:
            solved = self._solved("second start", dict.fromkeys(pairs, start))
            self._keep_better(
                {pair: fit._replace(start="stepwise") for pair, fit in solved.items()}
            )

        def is_poor(pair: Pair) -> bool:
            return pair not in self.fits or self._beats(start, self.fits[pair])

        if not any(self.grid.automatic):
            solve(list(filter(is_poor, self.fits)))
        elif self.grid.centre:  # a pair can win only if it is good in every fold
            solve(list(filter(is_poor, self.grid.around(self.grid.centre))))
        elif not self.is_matched():  # only the winner matters, and it lies near that fit
            pairs = self.grid.around(paths.centre)
            solve(pairs[:_FIRST_RESTARTS])
            if not (paths.refits and self.is_matched()):
                solve(pairs[_FIRST_RESTARTS:])

    def _falls_back(self) -> bool:
        """Put the stepwise fit at the pair nearest to it, if no pair comes close to its value.

        A penalty admits the columns with the largest scores first, and a few far rows can give
        those to useless ones. On the Ames house prices the best pair was then 600 behind, and its
        held-out CRPS a quarter worse.
        """
        paths, goal = self.paths, self.paths.stepwise_fit
        if not (goal and paths.refits and self.grid.is_free) or self.is_matched(
            _FAR_BEHIND * paths.criterion.cost
        ):
            return False
        if (fit := paths.refit(goal)).status is not Status.CONVERGED:
            return False
        pair = self.grid.around(paths.centre)[0]
        self.fits[pair] = fit._replace(
            penalised=self.fits[pair].penalised or self.fits[pair], start=SUBSET
        )
        return True

    def _polished(self, pair: Pair, rough: Fit) -> Fit:
        """A fit solved to the user's tolerance."""
        if rough.start == SUBSET:
            return rough
        precise = self.paths.solve(rough.penalised or rough, pair, precise=True)
        return self._refitted({pair: precise._replace(start=rough.start)})[pair]

    def standing(self, pair: Pair, held_out: dict[Pair, float]) -> tuple[int, float]:
        """Lower is better. Any held-out deviances take the place of the criterion."""
        group, value = self._rank(self.fits[pair])
        if held_out and group == 1:
            return (1, held_out[pair]) if np.isfinite(held_out[pair]) else (_FAILED, 0.0)
        return group, value

    def winner(self, held_out: dict[Pair, float]) -> Pair | None:
        """The pair that stays best when solved precisely, if any can win."""
        rank = partial(self.standing, held_out=held_out)
        polished: set[Pair] = set()
        while rank(best := min(self.fits, key=rank))[0] < _FAILED:
            if best in polished:
                return best
            self.fits[best] = self._polished(best, self.fits[best])
            polished.add(best)
        return None

    def unfinished(self, held_out: dict[Pair, float]) -> Status | None:
        """How the best pair failed, if it was far better than all that could win."""
        criterion, sound, failed = self.paths.criterion, np.inf, []
        for pair, fit in self.fits.items():
            if fit.status is Status.EXACT:
                return None
            if fit.status.usable and np.isfinite(held_out.get(pair, 0)):
                sound = min(sound, criterion(fit))
            elif fit.status.usable or fit.status.was_cut_short:
                failed.append(fit)
        best = min(failed, key=criterion, default=None)
        if best is None or not criterion.far_better(criterion(best), sound):
            return None
        # A penalised fit is valued without the surcharge, which may be all of its lead.
        surcharge = criterion.surcharge(Iterate.resume(self.paths.problem, best))
        value = criterion(best._replace(surcharge=surcharge))
        return best.status if criterion.far_better(value, sound) else None

    def nearest_sound(self, first: Pair) -> Pair:
        """The nearest pair at or above the grid's first whose fit is sound."""
        for pair, rough in sorted(self.visited.items()):
            above = pair[MEAN] >= first[MEAN] and pair[DISPERSION] >= first[DISPERSION]
            if (
                above
                and rough.status.can_go_on
                and (fit := self._polished(pair, rough)).status.usable
            ):
                self.fits[pair] = fit
                return pair
        return first
