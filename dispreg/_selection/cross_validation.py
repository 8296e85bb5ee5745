"""Scoring a grid by its held-out log-likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispreg._selection.exploration import Exploration
from dispreg._selection.grid import Grid, Pair
from dispreg._selection.paths import Paths, ScoredFit
from dispreg._solver.fit import Fit
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._typing import Floats, Indices
from dispreg._workers import Workers


class Split(NamedTuple):
    train: Indices
    test: Indices


@dataclass(frozen=True)
class _HeldOut:
    problem: Problem

    def log_likelihood(self, columns: Indices, coef: Floats) -> float:
        point = self.problem.block(columns).at(coef)
        return -np.inf if point is None else self.problem.likelihood.total(point.plain_objective)

    def score(self, fit: Fit) -> float:
        """The log-likelihood per row, or NaN for a fit that failed."""
        if not fit.status.usable:
            return np.nan
        return self.log_likelihood(fit.columns, fit.coef) / self.problem.likelihood.n

    def scorer(self, paths: Paths, point: Point, scored: ScoredFit) -> tuple[float, float]:
        deviance = -2 * self.log_likelihood(point.block.columns, point.coef)
        return deviance, deviance


def _score_split(whole: Paths, grid: Grid, split: Split) -> dict[Pair, float]:
    held_out = _HeldOut(whole.problem.take_rows(split.test))
    paths = Paths.prepare(whole.problem.take_rows(split.train), whole.settings)
    if not paths.null_fit.status.usable:
        return {}
    trials = Exploration(paths, grid, Workers()).run(held_out.scorer).trials
    return {pair: held_out.score(trial.reported.fit) for pair, trial in trials.items()}


def held_out_scores(
    paths: Paths, grid: Grid, splits: Sequence[Split], workers: Workers
) -> dict[Pair, Floats]:
    """Each split's score for every pair that all splits reached."""
    scores = workers.map(
        "folds", _score_split, paths, [(grid, split) for split in splits], long=True
    )
    shared = [pair for pair in scores[0] if all(pair in each for each in scores)]
    return {pair: np.array([each[pair] for each in scores]) for pair in shared}
