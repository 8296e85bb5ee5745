"""The fits on a grid of pairs of lambdas, and the best of them."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.grid import Grid, Pair, SidePath
from dispreg._selection.paths import Paths, PathScorer, Standing, StopRule, Tier
from dispreg._selection.subsets import has_ample_rows
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Fit, Origin, Status
from dispreg._workers import Workers

# A second start from the stepwise fit is tried first at this many of the nearest pairs of lambdas.
# One of them usually matches that fit, and trying all 16 costs a tenth more.
_FIRST_RESTARTS = 4
# In a grid that the user gave, this many pairs are solved to the user's tolerance, and as many are
# solved again from the stepwise fit. That is all of a 5 by 5 grid. Doing both at every pair of a 20
# by 20 grid took two thirds of its time, and the winner was the same model.
_CAREFUL_PAIRS = 25
# Where rows are ample, a path is skipped if it holds a lambda above this multiple of the lambda
# that keeps noise columns out. Such a lambda can only drop or shrink real effects.
_FAR_ABOVE_NOISE = 4.0
# A noise column's z-score seldom exceeds this, so the lambda that keeps noise out is taken to be at
# least this over sqrt(n).
_NOISE_Z = 3.0
# The stepwise model replaces the best penalised one only if it leads by the cost of this many
# coefficients. A smaller lead may come from overfitting by the stepwise search.
_FAR_BEHIND = 10
# A fit has this ``start`` if the stepwise search chose its columns, and no penalty did.
SUBSET = Origin.SUBSET


@dataclass
class GridFits:
    """This class fits every pair of a grid to one sample, and finds the best.

    ``fits`` has the result at each of the grid's pairs, after any refit. ``visited`` has the
    penalised fit at every pair on the paths, including pairs that are not in the grid.
    """

    paths: Paths
    grid: Grid
    workers: Workers
    fits: dict[Pair, Fit] = field(default_factory=dict)
    visited: dict[Pair, Fit] = field(default_factory=dict)
    # Each set of columns has its unpenalised fit here. Only the sets in ``_precise_supports`` were
    # fitted to the user's tolerance.
    _refits: dict[bytes, Fit] = field(default_factory=dict)
    _precise_supports: set[bytes] = field(default_factory=set)

    def run(self, scorer: PathScorer = Paths.score_by_criterion) -> "GridFits":
        """Solve the diagonal, the side paths worth their work, and the second start."""
        paths = self.paths
        margin = paths.criterion.cost
        rule = StopRule(poor=margin, very_poor=3 * margin)
        diagonal = paths.walk(paths.null_fit, self.grid.diagonal(), scorer, rule)
        self._record(diagonal)

        # A side path starts from the last sound fit at or above its point on the diagonal.
        starts = {}
        last_sound = paths.null_fit
        for (lambda_, _), fit in diagonal.items():
            if fit.status.can_go_on:
                last_sound = fit
            starts[lambda_] = last_sound

        side_paths = self.grid.side_paths(min(starts, default=np.inf))
        if self._aims_at_stepwise_fit:
            self._restart()
            if self._adopt_stepwise_fit():
                side_paths = []
        jobs = [
            (starts.get(departure, last_sound), path, scorer, rule)
            for departure, path in self._worth_walking(side_paths, margin)
        ]
        fits_by_path = self.workers.map("paths", Paths.walk, paths, jobs)
        self._record({pair: fit for fits in fits_by_path for pair, fit in fits.items()})
        if not any(self.grid.automatic):
            self._solve_best_pairs_precisely()
        if not self._aims_at_stepwise_fit:
            self._restart()
            self._adopt_stepwise_fit()
        self.fits = dict(sorted(self.fits.items(), reverse=True))
        return self

    @property
    def _aims_at_stepwise_fit(self) -> bool:
        """Return whether the search may be cut short once it matches the stepwise fit.

        Refitted pairs are judged by the same criterion that the stepwise search minimised.
        """
        return self.paths.refits and all(self.grid.automatic) and not self.grid.centre

    def _worth_walking(self, side_paths: list[SidePath], margin: float) -> list[SidePath]:
        """Return the side paths on which the winner may lie."""
        paths = self.paths
        grid = self.grid
        if self._aims_at_stepwise_fit and self.matches_stepwise_fit(2 * margin):
            # Only the paths that leave the diagonal at the best pair are solved. The rest of the
            # grid triples the work, and changed 7 of 155 fits, each slightly.
            best = min(self.fits, key=lambda pair: self.paths.standing(self.fits[pair]))
            return [side for side in side_paths if best[0] == best[1] == side.departure]
        if paths.stepwise_fit and grid.only is None and has_ample_rows(paths.problem):
            noise_lambda = _NOISE_Z / np.sqrt(paths.problem.n)
            ceiling = _FAR_ABOVE_NOISE * np.maximum(grid.centre or paths.centre, noise_lambda)
            return [side for side in side_paths if not grid.holds_above(side.path, ceiling)]
        return side_paths

    def _record(self, path_fits: dict[Pair, Fit]) -> None:
        """Store the fits of some paths, and refit those at the grid's own pairs."""
        self.visited |= path_fits
        self._keep_better({pair: fit for pair, fit in path_fits.items() if pair in self.grid})

    def _keep_better(self, fits: dict[Pair, Fit], precise: bool = False) -> None:
        for pair, fit in self._refit(fits, precise).items():
            if pair not in self.fits or self.paths.beats(fit, self.fits[pair]):
                self.fits[pair] = fit

    def _solve_pairs(self, label: str, starts: dict[Pair, Fit], precise: bool) -> dict[Pair, Fit]:
        jobs = [(start, pair, precise) for pair, start in starts.items()]
        fits = self.workers.map(label, Paths.solve, self.paths, jobs)
        return dict(zip(starts, fits, strict=True))

    def _solve_best_pairs_precisely(self) -> None:
        ranked = sorted(self.fits, key=lambda pair: self.paths.standing(self.fits[pair]))
        rough_fits = {pair: self.visited[pair] for pair in ranked[:_CAREFUL_PAIRS]}
        starts = {pair: fit for pair, fit in rough_fits.items() if fit.status.can_go_on}
        fits = self._solve_pairs("given pairs", starts, precise=True)
        self.fits |= self._refit(fits, precise=True)

    def _refit(self, fits: dict[Pair, Fit], precise: bool) -> dict[Pair, Fit]:
        """Refit without the penalty, once per set of columns, so that equal sets tie exactly."""
        if not self.paths.refits:
            return fits
        converged = {pair: fit for pair, fit in fits.items() if fit.status is Status.CONVERGED}
        jobs = {}
        for fit in converged.values():
            earlier = self._refits.get(fit.support)
            if earlier is None:
                jobs[fit.support] = fit, precise
            elif precise and fit.support not in self._precise_supports:
                jobs[fit.support] = earlier if earlier.status is Status.CONVERGED else fit, precise
        refits = self.workers.map("refits", Paths.refit, self.paths, list(jobs.values()))
        self._refits.update(zip(jobs, refits, strict=True))
        if precise:
            self._precise_supports.update(jobs)
            for pair, fit in self.fits.items():
                if fit.penalised and fit.start is not SUBSET and fit.penalised.support in jobs:
                    self.fits[pair] = self._refit_of(fit.penalised)
        return fits | {pair: self._refit_of(fit) for pair, fit in converged.items()}

    def _refit_of(self, penalised: Fit) -> Fit:
        return self._refits[penalised.support]._replace(penalised=penalised, start=penalised.start)

    def matches_stepwise_fit(self, slack: float = 0.0) -> bool:
        """Return whether some pair's criterion is within ``slack`` of the stepwise fit's."""
        goal = self.paths.stepwise_fit
        if goal is None:
            return False
        goal = goal._replace(surcharge=goal.surcharge + slack)
        return not all(self.paths.beats(goal, fit) for fit in self.fits.values())

    def _restart(self) -> None:
        """Solve again from the stepwise fit, at pairs where the paths found nothing as good.

        Without this second start, Antoniadis et al.'s normal designs have 3.9 wrong choices instead
        of 0.6.
        """
        paths = self.paths
        start = self.paths.stepwise_fit
        if start is None:
            return
        if self.paths.beats(start, self._refits.get(start.support, start)):
            # A path's refit of the same columns stopped at a lower local maximum, so it is
            # discarded.
            del self._refits[start.support]
            self._precise_supports.discard(start.support)
        is_given = not any(self.grid.automatic)

        def solve(pairs: list[Pair]) -> None:
            fits = self._solve_pairs("second start", dict.fromkeys(pairs, start), is_given)
            fits = {pair: fit._replace(start=Origin.STEPWISE) for pair, fit in fits.items()}
            self._keep_better(fits, is_given)

        def is_poor(pair: Pair) -> bool:
            return pair not in self.fits or self.paths.beats(start, self.fits[pair])

        if is_given:
            nearest = self.grid.by_distance(self.grid.centre or paths.centre)[:_CAREFUL_PAIRS]
            solve(list(filter(is_poor, nearest)))
        elif self.grid.centre:
            # Under cross-validation a pair can win only if it is good in every fold.
            solve(list(filter(is_poor, self.grid.around(self.grid.centre))))
        elif not self.matches_stepwise_fit():
            # Only the winning pair matters, and it lies near the stepwise fit's lambdas.
            pairs = self.grid.around(paths.centre)
            solve(pairs[:_FIRST_RESTARTS])
            if not (paths.refits and self.matches_stepwise_fit()):
                solve(self._still_promising(pairs[_FIRST_RESTARTS:], pairs[:_FIRST_RESTARTS]))

    def _still_promising(self, pairs: list[Pair], solved: list[Pair]) -> list[Pair]:
        """Return those ``pairs`` that may still reproduce the stepwise fit.

        If a ``solved`` pair gave one part the stepwise fit's columns, that part's lambda is right,
        and only the pairs that share it remain.
        """
        goal = self.paths.stepwise_fit
        if goal is None or not self._aims_at_stepwise_fit:
            return pairs
        part_of = self.paths.problem.layout.part_of
        for part in (MEAN, DISPERSION):
            for pair in solved:
                differing = np.setxor1d(self.fits[pair].columns, goal.columns)
                if part not in part_of[differing]:
                    pairs = [later for later in pairs if later[part] == pair[part]]
                    break
        return pairs

    def _adopt_stepwise_fit(self) -> bool:
        """Put the stepwise fit at its nearest pair if all pairs are far worse, and say if so.

        A penalty admits the columns with the largest scores first, and a few outlying rows can give
        those scores to useless columns. On the Ames house prices the best pair's criterion was then
        worse by 600, and its held-out CRPS by a quarter. It also admits a category of many modest
        effects only after some noise columns, so any lead suffices for a fit with such a category.
        """
        paths = self.paths
        goal = self.paths.stepwise_fit
        if not (goal and paths.refits and self.grid.is_free):
            return False
        has_many_levels = (paths.criterion.category_shares[goal.columns] < 1).any()
        if self.matches_stepwise_fit(0 if has_many_levels else _FAR_BEHIND * paths.criterion.cost):
            return False
        fit = paths.refit(goal)
        if fit.status is not Status.CONVERGED:
            return False
        pair = self.grid.around(paths.centre)[0]
        penalised = self.fits[pair].penalised or self.fits[pair]
        self.fits[pair] = fit._replace(penalised=penalised, start=Origin.SUBSET)
        return True

    def _solve_precisely(self, pair: Pair, rough: Fit) -> Fit:
        """Solve a path's rough fit again, to the user's tolerance."""
        if rough.start is Origin.SUBSET:
            return rough
        precise = self.paths.solve(rough.penalised or rough, pair, precise=True)
        return self._refit({pair: precise._replace(start=rough.start)}, precise=True)[pair]

    def standing(self, pair: Pair, held_out: dict[Pair, float]) -> Standing:
        """Rank a pair by its held-out deviance if there is one, or else by the criterion."""
        standing = self.paths.standing(self.fits[pair])
        if not held_out or standing.tier is not Tier.CONVERGED:
            return standing
        if np.isfinite(held_out[pair]):
            return Standing(Tier.CONVERGED, held_out[pair])
        return Standing(Tier.FAILED, 0.0)

    def winner(self, held_out: dict[Pair, float]) -> Pair | None:
        """Return the pair that stays best when solved precisely, or None if all failed."""
        rank = partial(self.standing, held_out=held_out)
        precise_pairs: set[Pair] = set()
        while True:
            best = min(self.fits, key=rank)
            if rank(best).tier is Tier.FAILED:
                return None
            if best in precise_pairs:
                return best
            self.fits[best] = self._solve_precisely(best, self.fits[best])
            precise_pairs.add(best)

    def unfinished_status(self, held_out: dict[Pair, float]) -> Status | None:
        """Return the status of a failed fit that was far better than every usable one, if any."""
        criterion = self.paths.criterion
        best_usable_value = np.inf
        failed_fits = []
        for pair, fit in self.fits.items():
            if fit.status is Status.EXACT:
                return None
            if fit.status.usable and np.isfinite(held_out.get(pair, 0)):
                best_usable_value = min(best_usable_value, criterion(fit))
            elif fit.status.usable or fit.status.was_cut_short:
                failed_fits.append(fit)
        best_failed = min(failed_fits, key=criterion, default=None)
        if best_failed is None:
            return None
        if not criterion.far_better(criterion(best_failed), best_usable_value):
            return None
        # A penalised fit's criterion has no surcharge yet, and the surcharge may cancel its whole
        # lead.
        surcharge = criterion.surcharge(Iterate.resume(self.paths.problem, best_failed))
        value = criterion(best_failed._replace(surcharge=surcharge))
        return best_failed.status if criterion.far_better(value, best_usable_value) else None

    def nearest_usable_pair(self, first: Pair) -> Pair:
        """Return the nearest pair at or above ``first`` with a usable fit, or else ``first``."""
        for pair, rough in sorted(self.visited.items()):
            is_above = pair[MEAN] >= first[MEAN] and pair[DISPERSION] >= first[DISPERSION]
            if not (is_above and rough.status.can_go_on):
                continue
            fit = self._solve_precisely(pair, rough)
            if fit.status.usable:
                self.fits[pair] = fit
                return pair
        return first
