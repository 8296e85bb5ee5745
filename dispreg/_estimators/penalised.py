"""What the estimators with a penalty and two lambdas share."""

from typing import Any, Self

import numpy as np

from dispreg import penalties
from dispreg._checks import check_flag, is_integer, resolve
from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.diagnosis import retreat_message, unfinished_message
from dispreg._estimators.lambdas import read_criterion, read_lambdas, read_splits
from dispreg._estimators.sample import Sample
from dispreg._estimators.solution import Solution
from dispreg._selection.paths import Settings
from dispreg._selection.search import Selection, select, without_penalty
from dispreg._smoothing.smoother import Smoother
from dispreg._solver.newton import Limits
from dispreg._solver.problem import Problem
from dispreg._typing import Indices
from dispreg._workers import Workers
from dispreg.penalties import Penalty


class PenalisedRegressor(DispersionRegressor):
    penalty: str | Penalty | None
    criterion: str
    ebic_gamma: str | float
    cv: Any
    refit: bool
    smoothing: str
    n_jobs: int | None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the lambdas and the columns, and estimate both parts.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates, and any ``offset`` and ``var_weights`` columns.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        groups : array-like of shape (n_samples,), default=None
            Group labels for the splitter of ``criterion="cv"``.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, groups=groups)

    def _workers(self) -> Workers:
        if self.n_jobs is not None and (not is_integer(self.n_jobs) or self.n_jobs == 0):
            raise ValueError(
                f"n_jobs must be None or an integer other than 0; got {self.n_jobs!r}."
            )
        return Workers(self.n_jobs, bool(self.verbose))

    @property
    def _selects(self) -> bool:
        return self.penalty is not None

    def _chooses_among_aliases(self) -> tuple[bool, bool]:
        mean, dispersion = (self._selects and given != [0] for given in self._given_lambdas())
        return mean, dispersion

    def _given_lambdas(self) -> list[list[float] | None]:
        return [read_lambdas(n, getattr(self, n)) for n in ("lambda_mean", "lambda_dispersion")]

    def _solve(self, sample: Sample, limits: Limits, **metadata: Any) -> Solution:
        problem = sample.problem
        criterion = read_criterion(self.criterion, self.ebic_gamma)
        refit = check_flag("refit", self.refit)
        smoother = Smoother(self.smoothing, limits)
        if self.penalty is None:
            outcome = smoother.fit(problem, np.arange(problem.size))
            selection = without_penalty(outcome, criterion)
            return _solution(outcome.point.block.problem, selection, np.arange(problem.size))

        penalty = resolve("penalty", self.penalty, Penalty, penalties._NAMED)
        penalty._check_parameters()
        splits = read_splits(self.cv, sample, **metadata) if self.criterion == "cv" else None
        problem = smoother.prepare(problem)
        settings = Settings(penalty, sample.factors, criterion, refit, limits)
        selection = select(problem, settings, self._given_lambdas(), splits, self._workers())
        solution = _solution(problem, selection, np.flatnonzero(sample.factors == 0))
        if selection.shrinkage is None:
            solution.problem, solution.fit = smoother.finish(problem, selection.fit)
        solution.selected = penalty._selects and solution.forced.size < problem.size
        solution.facts = self._describe(penalty, selection)
        return solution

    def _describe(self, penalty: Penalty, selection: Selection) -> list[str]:
        tuned = f", tuned by {self.criterion.upper()}" * (selection.results["chosen"].size > 1)
        ending = "shrunken estimates" if selection.shrinkage else "refitted without it"
        return [
            f"Penalty {penalty!r}{tuned}; {ending}",
            "lambda_mean = {:.4g}, lambda_dispersion = {:.4g}".format(*selection.lambdas),
        ]


def _solution(problem: Problem, selection: Selection, forced: Indices) -> Solution:
    failure = selection.unfinished and unfinished_message(selection.unfinished)
    return Solution(
        problem,
        selection.fit,
        forced,
        shrinkage=selection.shrinkage,
        failure=retreat_message(selection.failure_everywhere, selection.lambdas)
        if selection.failure_everywhere
        else failure,
        paths=list(zip(("lambda_mean", "lambda_dispersion"), selection.paths, strict=False)),
        attributes={
            "lambda_mean_": selection.lambdas[0],
            "lambda_dispersion_": selection.lambdas[1],
            "tuning_results_": selection.results,
        },
    )
