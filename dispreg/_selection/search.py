"""The choice of (lambda_mean, lambda_dispersion)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.grid import Grid, Pair
from dispreg._selection.paths import Paths, PathScorer, Settings
from dispreg._selection.solution import Solution, paths_through, tuning_results, unfinished_message
from dispreg._selection.subsets import has_ample_rows
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Fit, Problem, Status
from dispreg._typing import Floats, Indices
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

# The training and the test rows, and the total weight of the second.
Split = tuple[Indices, Indices, float]


@dataclass
class _GridFits:
    """A grid's ``fits`` on one sample; ``visited`` also has the pairs passed on the way to them."""

    paths: Paths
    grid: Grid
    workers: Workers
    fits: dict[Pair, Fit] = field(default_factory=dict)
    visited: dict[Pair, Fit] = field(default_factory=dict)
    _refits: dict[bytes, Fit] = field(default_factory=dict)

    def run(self, scorer: PathScorer = Paths.score_by_criterion) -> "_GridFits":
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
        # The rest of the plane triples the work, and changed 7 of 155 fits, each slightly.
        if has_goal and self._is_matched(2 * margin):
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

    def _is_matched(self, slack: float = 0.0) -> bool:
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
        elif not self._is_matched():  # only the winner matters, and it lies near that fit
            pairs = self.grid.around(paths.centre)
            solve(pairs[:_FIRST_RESTARTS])
            if not (paths.refits and self._is_matched()):
                solve(pairs[_FIRST_RESTARTS:])

    def _polished(self, pair: Pair, rough: Fit) -> Fit:
        """A fit solved to the user's tolerance."""
        precise = self.paths.solve(rough.penalised or rough, pair, precise=True)
        return self._refitted({pair: precise._replace(start=rough.start)})[pair]

    def winner(self, held_out: dict[Pair, float]) -> Pair | None:
        """The pair that stays best when solved precisely, if any can win."""

        def rank(pair: Pair) -> tuple[int, float]:
            group, value = self._rank(self.fits[pair])
            if held_out and group == 1:
                return (1, held_out[pair]) if np.isfinite(held_out[pair]) else (_FAILED, 0.0)
            return group, value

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


def _score_split(whole: Paths, grid: Grid, train: Indices, test: Indices) -> dict[Pair, float]:
    """Each pair's held-out log-likelihood per row, or NaN for a fit that failed."""
    held_out = whole.problem.rows.take_rows(test)

    def log_likelihood(fit: Fit) -> float:
        evaluation = held_out.take(fit.columns).at(fit.coef)
        return -np.inf if evaluation is None else held_out.log_likelihood(evaluation.objective)

    def scorer(paths: Paths, iterate: Iterate, fit: Fit) -> tuple[float, float]:
        deviance = -2 * log_likelihood(fit)
        return deviance, deviance

    paths = Paths.prepare(whole.problem.take_rows(train), whole.settings)
    if not paths.null_fit.status.usable:
        return {}
    fits = _GridFits(paths, grid, Workers()).run(scorer).fits
    return {
        p: log_likelihood(f) / held_out.n if f.status.usable else np.nan for p, f in fits.items()
    }


def _held_out_scores(
    paths: Paths, grid: Grid, splits: Sequence[Split], workers: Workers
) -> dict[Pair, Floats]:
    """Each split's score for every pair that all splits reached."""
    jobs = [(grid, train, test) for train, test, _ in splits]
    scores = workers.map("folds", _score_split, paths, jobs, long=True)
    shared = [pair for pair in scores[0] if all(pair in each for each in scores)]
    return {pair: np.array([each[pair] for each in scores]) for pair in shared}


def _make_grid(paths: Paths, given: Sequence[list[float] | None]) -> Grid:
    sequence = paths.lambda_sequence()
    axes = [
        values or sequence[: None if paths.penalises(axis) else 1].tolist()
        for axis, values in enumerate(given)
    ]
    automatic = [values is None and len(axis) > 1 for values, axis in zip(given, axes, strict=True)]
    return Grid(sequence, (axes[MEAN], axes[DISPERSION]), (automatic[MEAN], automatic[DISPERSION]))


def select(
    problem: Problem,
    settings: Settings,
    given: Sequence[list[float] | None],
    splits: Sequence[Split] | None,
    workers: Workers,
) -> Solution:
    """Search the grid. ``given`` has each axis's lambdas, falling, or None for automatic ones."""
    paths = Paths.prepare(problem, settings)
    grid = _make_grid(paths, given)
    if grid.is_single:
        paths = replace(paths, capped=False)

    def shown(pair: Pair) -> Pair:
        """An automatic lambda with nothing to act on is reported as 0."""
        acts = [bool(given[axis]) or paths.penalises(axis) for axis in (MEAN, DISPERSION)]
        return pair[MEAN] * acts[MEAN], pair[DISPERSION] * acts[DISPERSION]

    best = first = (grid.axes[MEAN][0], grid.axes[DISPERSION][0])
    fits = {first: paths.null_fit._replace(edf=paths.null_fit.coef.size)}
    scores: dict[Pair, Floats] = {}
    held_out: dict[Pair, float] = {}
    failure = None
    if paths.null_fit.status is Status.CONVERGED:
        if splits is not None:
            grid = replace(grid, centre=paths.centre)
            scores = _held_out_scores(paths, grid, splits, workers)
            scores = scores or {first: np.full(len(splits), np.nan)}
            sizes = np.array([size for _, _, size in splits])
            held_out = {p: -2 * problem.n * np.average(s, weights=sizes) for p, s in scores.items()}
            grid = replace(grid, only=set(scores))
        found = _GridFits(paths, grid, workers).run()
        fits = found.fits
        ranking = {} if grid.is_single else held_out  # a single pair's folds only report on it
        if winner := found.winner(ranking):
            best, failure = winner, unfinished_message(found.unfinished(ranking))
        else:
            first = next(iter(fits))
            status, best = fits[first].status, found.nearest_sound(first)
            # Where no other pair was taken, the fit's own status tells all.
            if best != first or (fits[first].status.usable and not grid.is_single):
                failure = (
                    "The fit did not converge at any of the lambdas tried. At the largest, {} The "
                    "model returned is the nearest sound one, at lambda_mean={:.4g} and "
                    "lambda_dispersion={:.4g}."
                ).format(status.cause, *shown(best))
    values = [held_out.get(p, np.nan) if scores else paths.criterion(f) for p, f in fits.items()]
    table = None
    if splits and scores:
        table = np.array([scores.get(pair, np.full(len(splits), np.nan)) for pair in fits])
    # A single lambda stands for a z-score of lambda sqrt(n), whose square is a deviance.
    costs = [
        settings.penalty._selects
        * (problem.n * own[0] ** 2 if own and len(own) == 1 else paths.criterion.cost)
        for own in given
    ]
    lambdas, chosen = list(map(shown, fits)), list(fits).index(best)
    return Solution(
        problem,
        fits[best],
        forced=np.flatnonzero(settings.factors == 0),
        shrinkage=None if fits[best].penalised else paths.step(best),
        effect_costs=costs,
        failure=failure,
        paths=paths_through(problem, fits, best),
        attributes=tuning_results(problem, lambdas, list(fits.values()), values, chosen, table),
    )
