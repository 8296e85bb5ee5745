"""Cross-validation: the held-out log-likelihood of pairs of lambdas in each split."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.grid import Grid, LambdaPath, Pair
from dispreg._selection.paths import Paths, Starts, StopRule
from dispreg._selection.search import GridFits
from dispreg._selection.subsets import has_ample_rows
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Fit, Status
from dispreg._typing import Floats, Indices
from dispreg._workers import Workers

# A split holds the training rows, the test rows, and the total weight of the test rows.
Split = tuple[Indices, Indices, float]
# The plane of two automatic lambdas is first searched at every second value of each.
_COARSE_STRIDE = 2


@dataclass
class _Record:
    """A record has all that one split has found so far. It holds no rows, so it is cheap to send.

    ``fits`` has the penalised fit at each pair. ``refits`` has the unpenalised fit of each set of
    columns, and its score. A score is the held-out log-likelihood per row, or NaN after a failure.
    """

    starts: Starts | None = None
    fits: dict[Pair, Fit] = field(default_factory=dict)
    scores: dict[Pair, float] = field(default_factory=dict)
    refits: dict[bytes, tuple[Fit, float]] = field(default_factory=dict)


def _may_hide_the_mean(whole_sample: Paths) -> bool:
    """Return whether the folds need a stepwise search, which is a third of their work.

    Paths miss the mean's columns where rows are few, or where the dispersion varies so much that
    the criterion carries a surcharge.
    """
    stepwise_fit = whole_sample.stepwise_fit
    if stepwise_fit is None:
        return False
    return stepwise_fit.surcharge > 0 or not has_ample_rows(whole_sample.problem)


class _Fold:
    """A fold solves pairs on a split's training rows, and adds their scores to its record."""

    def __init__(self, whole_sample: Paths, split: Split, record: _Record) -> None:
        train, test, _ = split
        problem = whole_sample.problem
        settings = whole_sample.settings
        if not _may_hide_the_mean(whole_sample):
            settings = replace(settings, searches_stepwise=False)
        paths = Paths.prepare(problem.take_rows(train), settings, record.starts)
        self.paths = replace(paths, surface=whole_sample.surface)
        self.record = record
        self.record.starts = paths.starts
        self._held_out = problem.rows.take_rows(test)
        self._known_scores: dict[tuple[bytes, bytes], float] = {}

    def _score(self, fit: Fit) -> float:
        if not fit.status.usable:
            return np.nan
        key = fit.columns.tobytes(), fit.coef.tobytes()
        if key not in self._known_scores:
            rows = self._held_out
            evaluation = rows.take(fit.columns).at(fit.coef)
            objective = -np.inf if evaluation is None else evaluation.objective
            self._known_scores[key] = rows.log_likelihood(objective) / rows.n
        return self._known_scores[key]

    def _final_fit(self, fit: Fit, iterate: Iterate | None = None) -> tuple[Fit, float]:
        """Return the model that a penalised fit leads to, after any refit, and its score."""
        if not (self.paths.refits and fit.status is Status.CONVERGED):
            return fit, self._score(fit)
        if fit.support not in self.record.refits:
            refitted = self.paths.refit(iterate or fit, precise=False)
            self.record.refits[fit.support] = refitted, self._score(refitted)
        return self.record.refits[fit.support]

    def _deviance(self, score: float) -> float:
        return np.inf if np.isnan(score) else -2 * self._held_out.n * score

    def _keep(self, pair: Pair, fit: Fit) -> None:
        self.record.fits[pair] = fit
        self.record.scores[pair] = self._final_fit(fit)[1]

    def _stop_rule(self, origin: Pair | None) -> StopRule:
        """Return the rule that ends a line once its held-out deviance is clearly rising."""
        best = np.inf if origin is None else self._deviance(self.record.scores[origin])
        # One fold's deviance is noisy, so no single pair is poor enough to end the line.
        return StopRule(poor=self.paths.criterion.cost, very_poor=np.inf, best=best)

    def _descend(self, origin: Pair | None, pairs: list[Pair]) -> None:
        """Score falling pairs, each solved from the last. No origin stands for the null fit."""

        def scorer(paths: Paths, iterate: Iterate, fit: Fit) -> tuple[float, float]:
            deviance = self._deviance(self._final_fit(fit, iterate)[1])
            return deviance, deviance

        start = self.paths.null_fit if origin is None else self.record.fits[origin]
        path = LambdaPath(pairs, optional=True)
        for pair, fit in self.paths.walk(start, path, scorer, self._stop_rule(origin)).items():
            if pair not in self.record.fits:
                self._keep(pair, fit)

    def _solve_from_diagonal(self, pair: Pair) -> Fit:
        """Solve a pair from the last sound fit on the diagonal above it."""
        start = self.paths.null_fit
        for (first, second), fit in sorted(self.record.fits.items(), reverse=True):
            if first == second >= max(pair) and fit.status.can_go_on:
                start = fit
        return self.paths.solve(start, pair)

    def _ascend(self, origin: Pair, pairs: list[Pair]) -> None:
        """Score rising pairs, each solved from the diagonal, as a fit at that pair alone would be.

        From a smaller lambda, a concave penalty would keep columns that no path admits.
        """
        rule = self._stop_rule(origin)
        for pair in pairs:
            if pair not in self.record.fits:
                self._keep(pair, self._solve_from_diagonal(pair))
            deviance = self._deviance(self.record.scores[pair])
            rule.record_score(deviance, deviance)
            if rule.is_met:
                return

    def score_whole_grid(self, grid: Grid) -> None:
        def scorer(paths: Paths, iterate: Iterate, fit: Fit) -> tuple[float, float]:
            deviance = self._deviance(self._score(fit))
            return deviance, deviance

        fits = GridFits(self.paths, grid, Workers()).run(scorer).fits
        self.record.scores = {pair: self._score(fit) for pair, fit in fits.items()}

    def score_starts(self, diagonal: list[Pair], likely_pairs: list[Pair]) -> None:
        """Score the diagonal, and some likely pairs, which start from any stepwise fit."""
        paths = self.paths
        self._descend(None, diagonal)
        for pair in likely_pairs:
            rival = self.record.fits.get(pair)
            if paths.stepwise_fit is not None:
                fit = paths.solve(paths.stepwise_fit, pair)
            else:
                fit = rival or self._solve_from_diagonal(pair)
            if rival is None or paths.beats(self._final_fit(fit)[0], self._final_fit(rival)[0]):
                self._keep(pair, fit)

    def score_lines(self, origin: Pair, lines: list[list[Pair]]) -> None:
        for line in filter(None, lines):
            if line[0] < origin:
                self._descend(origin, line)
            else:
                self._ascend(origin, line)


def _work_on_split(
    whole_sample: Paths, split: Split, record: _Record, task: Callable[..., None], *arguments: Any
) -> _Record:
    fold = _Fold(whole_sample, split, record)
    if fold.paths.null_fit.status.usable:
        task(fold, *arguments)
    return fold.record


class CrossValidation:
    """This class scores pairs of lambdas in rounds. In each round, every split is one job."""

    def __init__(self, whole_sample: Paths, splits: Sequence[Split], workers: Workers) -> None:
        self._whole_sample = whole_sample
        self._splits = splits
        self._workers = workers
        self._records = [_Record() for _ in splits]

    def _run_round(self, task: Callable[..., None], *arguments: Any) -> None:
        jobs = [
            (split, record, task, *arguments)
            for split, record in zip(self._splits, self._records, strict=True)
        ]
        self._records = self._workers.map(
            "folds", _work_on_split, self._whole_sample, jobs, long=True
        )

    @property
    def scores(self) -> dict[Pair, Floats]:
        """Return each split's score, for every pair that all the splits reached."""
        shared = set.intersection(*(set(record.scores) for record in self._records))
        return {
            pair: np.array([record.scores[pair] for record in self._records])
            for pair in sorted(shared, reverse=True)
        }

    def deviance(self, split_scores: Floats) -> float:
        """Return the held-out deviance that these scores give a sample of the whole size."""
        sizes = [size for _, _, size in self._splits]
        return -2 * self._whole_sample.problem.n * float(np.average(split_scores, weights=sizes))

    def best_pair(self) -> Pair | None:
        """Return the largest pair with the least held-out deviance, or None if all failed."""
        deviances = {pair: self.deviance(scores) for pair, scores in self.scores.items()}
        finite = {pair: deviance for pair, deviance in deviances.items() if np.isfinite(deviance)}
        return min(finite, key=finite.__getitem__, default=None)

    def search(self, grid: Grid) -> None:
        """Score every pair of the grid, or only the promising ones if both axes are automatic.

        The mean's lambda hardly changes which of the dispersion's is best, and the reverse. So the
        best pair of a coarse diagonal is improved along one axis and then along the other, and then
        by single steps until it beats its four neighbours.
        """
        if not all(grid.automatic):
            self._run_round(_Fold.score_whole_grid, grid)
            return
        diagonal = grid.diagonal().pairs[::_COARSE_STRIDE]
        self._run_round(_Fold.score_starts, diagonal, grid.rising_from(self._whole_sample.centre))
        for axis in (DISPERSION, MEAN):
            if (best := self.best_pair()) is None:
                return
            lines = [grid.line_from(best, axis, sign * _COARSE_STRIDE) for sign in (-1, 1)]
            self._run_round(_Fold.score_lines, best, lines)
        while (best := self.best_pair()) is not None:
            scores = self.scores
            lines = [
                [pair for pair in grid.line_from(best, axis, step)[:1] if pair not in scores]
                for axis, step in product((MEAN, DISPERSION), (-1, 1))
            ]
            if not any(lines):
                return
            self._run_round(_Fold.score_lines, best, lines)
