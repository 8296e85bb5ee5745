"""What the estimators with a penalty and its lambdas share."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from dispreg import penalties
from dispreg._checks import (
    NON_NEGATIVE,
    check_flag,
    check_integer,
    check_number,
    check_option,
    is_auto,
    is_integer,
    resolve,
)
from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.sample import Sample
from dispreg._objective.summed import SummedRows
from dispreg._selection.criteria import INFORMATION_CRITERIA, Criterion
from dispreg._selection.paths import Settings
from dispreg._selection.search import SUBSET
from dispreg._selection.solution import Solution, lambdas_text, tuning_results
from dispreg._selection.tuning import Split, select
from dispreg._smoothing.smoother import Smoother
from dispreg._solver.problem import Limits
from dispreg._workers import Workers
from dispreg.penalties import Penalty

_BY_SUBSET = "No lambdas gave columns nearly as good as the stepwise search's, so those are kept"


def _read_lambdas(name: str, value: Any) -> list[float] | None:
    """The distinct values, falling, or None for "auto"."""
    if is_auto(value):
        return None
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    alternatives = "'auto', a non-empty sequence of numbers or "
    numbers = {check_number(name, each, NON_NEGATIVE, alternatives) for each in values or [value]}
    return sorted(numbers, reverse=True)


def _read_splits(cv: Any, sample: Sample, groups: Any) -> list[Split]:
    """The splitter's splits of the user's rows, as positions among the rows with weight."""
    if cv is None or is_integer(cv):
        cv = 5 if cv is None else check_integer("cv", cv, 2)
        cv = cv if groups is None else GroupKFold(cv)
    position, rows = np.full(sample.data.all_y.size, -1), sample.table.rows
    position[slice(None) if rows is None else rows] = np.arange(sample.table.n_rows)
    weights, splits = sample.likelihood.weights, []
    for split in check_cv(cv).split(sample.table.source, sample.data.all_y, groups):
        train, test = (kept[kept >= 0] for kept in (position[each] for each in split))
        if weights[train].sum() <= 1:
            raise ValueError("cv leaves a training fold with no more than 1 sample.")
        if test.size:
            splits.append((train, test, float(weights[test].sum())))
    if not splits:
        raise ValueError("cv gives no split with a test row of positive weight.")
    return splits


class PenalisedRegressor(DispersionRegressor):
    penalty: str | Penalty | None
    lambda_mean: Any
    lambda_dispersion: Any
    lambda_shape: Any
    criterion: str
    ebic_gamma: str | float
    cv: Any
    refit: bool
    smoothing: str
    n_jobs: int | None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the lambdas and the columns, and estimate every part.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates, and any ``offset`` and ``var_weights`` columns.
        y : array-like of shape (n_samples,)
            The response. With ``censored=True`` it has two columns, lower and upper.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        groups : array-like of shape (n_samples,), default=None
            Each row's group, for ``cov_type="cluster"`` and the splitter of ``criterion="cv"``.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, groups)

    def _workers(self) -> Workers:
        return Workers.checked(self.n_jobs, self.verbose)

    @property
    def _selects(self) -> bool:
        return self.penalty is not None

    def _chooses_among_aliases(self) -> list[bool]:
        return [self._selects and given != [0] for given in self._given_lambdas()]

    def _given_lambdas(self) -> list[list[float] | None]:
        return [
            _read_lambdas("lambda_mean", self.lambda_mean),
            _read_lambdas("lambda_dispersion", self.lambda_dispersion),
            _read_lambdas("lambda_shape", self.lambda_shape),
        ]

    def _read_criterion(self) -> tuple[str, float | None]:
        """The information criterion. Under "cv" it only compares two starts within one sample."""
        name = check_option("criterion", self.criterion, (*INFORMATION_CRITERIA, "cv"))
        gamma = None
        if not is_auto(self.ebic_gamma):
            gamma = check_number("ebic_gamma", self.ebic_gamma, NON_NEGATIVE, "'auto' or ")
        return "ebic" if name == "cv" else name, gamma

    def _solve(self, sample: Sample, limits: Limits, **metadata: Any) -> Solution:
        problem, everything = sample.problem, np.arange(sample.problem.size)
        name, gamma = self._read_criterion()
        refit = check_flag("refit", self.refit)
        smoother = Smoother(self.smoothing, limits)
        if self.penalty is None:  # recorded as a search of one point
            found = smoother.fit(problem, everything)
            fit = found.fit._replace(edf=float(found.edf().sum()))
            value = Criterion.build(problem, fit.columns, name, gamma)(fit)
            attributes = tuning_results(problem, [(0.0, 0.0, 0.0)], [fit], [value], 0)
            return Solution(found.problem, fit, everything, attributes=attributes, ended=found)

        penalty = resolve("penalty", self.penalty, Penalty, penalties.BY_NAME)
        penalty.check_parameters()
        splits = _read_splits(self.cv, sample, **metadata) if self.criterion == "cv" else None
        settings = Settings(penalty, sample.factors, name, gamma, refit, limits)
        workers = self._workers().for_sample(
            problem.rows.n_cells, sample.likelihood.response.family, penalty
        )
        if isinstance(problem.rows, SummedRows):  # a search on sums is too short to share out
            workers = Workers(verbose=workers.verbose)
        solution = select(
            smoother.prepare(problem), settings, self._given_lambdas(), splits, workers
        )

        results = solution.attributes["tuning_results_"]
        is_tuned = results["chosen"].size > 1
        tuned = f", tuned by {self.criterion.upper()}" if is_tuned else ""
        ending = "shrunken estimates" if solution.shrinkage else "refitted without it"
        return replace(
            smoother.finish(solution),
            selected=penalty.selects and solution.forced.size < problem.size,
            facts=[
                f"Penalty {penalty!r}{tuned}; {ending}",
                lambdas_text(results),
                *[_BY_SUBSET] * (solution.fit.start == SUBSET),
            ],
        )
