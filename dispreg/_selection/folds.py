"""Cross-validation: the held-out log-likelihood of pairs of lambdas in each split."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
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


class _Fold:
    """A fold solves pairs on a split's training rows, and adds their scores to its record."""

    def __init__(self, whole_sample: Paths, split: Split, record: _Record) -> None:
        train, test, _ = split
        problem = whole_sample.problem
        settings = whole_sample.settings
        # The stepwise search is a third of a fold's work, and helps only where rows are few.
        if has_ample_rows(problem):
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

    def _walk(self, start: Fit, path: LambdaPath, start_score: float = np.nan) -> None:
        """Solve and score a path's pairs, until their held-out deviance is clearly rising."""

        def scorer(paths: Paths, iterate: Iterate, fit: Fit) -> tuple[float, float]:
            deviance = self._deviance(self._final_fit(fit, iterate)[1])
            return deviance, deviance

        # One fold's held-out deviance is noisy, so no single pair is poor enough to end the path.
        rule = StopRule(self.paths.criterion.cost, np.inf, self._deviance(start_score))
        for pair, fit in self.paths.walk(start, path, scorer, rule).items():
            if pair not in self.record.fits:
                self.record.fits[pair] = fit
                self.record.scores[pair] = self._final_fit(fit)[1]

    def score_whole_grid(self, grid: Grid) -> None:
        def scorer(paths: Paths, iterate: Iterate, fit: Fit) -> tuple[float, float]:
            deviance = self._deviance(self._score(fit))
            return deviance, deviance

        fits = GridFits(self.paths, grid, Workers()).run(scorer).fits
        self.record.scores = {pair: self._score(fit) for pair, fit in fits.items()}

    def score_starts(self, diagonal: LambdaPath, second_starts: list[Pair]) -> None:
        """Score the diagonal from the null fit, and some pairs from the stepwise fit."""
        paths = self.paths
        record = self.record
        self._walk(paths.null_fit, diagonal)
        if paths.stepwise_fit is None:
            return
        for pair in second_starts:
            fit = paths.solve(paths.stepwise_fit, pair)
            final_fit, score = self._final_fit(fit)
            rival = record.fits.get(pair)
            if rival is None or paths.beats(final_fit, self._final_fit(rival)[0]):
                record.fits[pair] = fit
                record.scores[pair] = score

    def score_paths_from(self, origin: Pair, lambda_paths: list[LambdaPath]) -> None:
        for path in lambda_paths:
            self._walk(self.record.fits[origin], path, self.record.scores[origin])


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
        second_starts = grid.rising_from(self._whole_sample.centre)
        self._run_round(_Fold.score_starts, LambdaPath(diagonal, optional=True), second_starts)
        for axis in (DISPERSION, MEAN):
            if (best := self.best_pair()) is None:
                return
            lines = grid.lines_from(best, axis, _COARSE_STRIDE)
            self._run_round(_Fold.score_paths_from, best, lines)
        while (best := self.best_pair()) is not None:
            lines = grid.lines_from(best, MEAN) + grid.lines_from(best, DISPERSION)
            untried = [line.pairs[0] for line in lines if line.pairs[0] not in self.scores]
            if not untried:
                return
            steps = [LambdaPath([pair], optional=True) for pair in untried]
            self._run_round(_Fold.score_paths_from, best, steps)
