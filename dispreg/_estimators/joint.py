"""The penalised likelihood estimator."""

from typing import Any, Self

import numpy as np

from dispreg import penalties
from dispreg._checks import check_flag, resolve
from dispreg._estimators.base import DispersionRegressor, Solution
from dispreg._estimators.diagnosis import setback_message
from dispreg._estimators.docstrings import with_shared_docs
from dispreg._estimators.lambdas import read_criterion, read_lambdas, read_splits, read_workers
from dispreg._estimators.sample import Sample
from dispreg._solver.newton import Limits
from dispreg._solver.problem import Problem
from dispreg._tuning.paths import Settings
from dispreg._tuning.search import Selection, select, without_penalty
from dispreg._tuning.smoothing import Smoother
from dispreg.families import Family
from dispreg.penalties import Penalty


@with_shared_docs
class JointMeanDispersionRegressor(DispersionRegressor):
    """Regression for the mean and the dispersion of y, choosing the columns of each.

    The model is ``g(mu) = b0 + x'b + offset`` and ``h(phi) = c0 + z'c``. It maximises the
    log-likelihood per row less ``sum_j P(s_j * |coefficient_j|)`` over both parts, where
    ``s_j**2`` is column j's information per row at the solution. A lambda is therefore a z-score
    divided by ``sqrt(n)``, whatever the units of X and y.

    Parameters
    ----------
    {family}
    penalty : str, Penalty or None, default="scad"
        One of "scad", "lasso", "adaptive_lasso", "elastic_net", "ridge", "mcp" and "hard", or an
        instance. None gives maximum likelihood on every column.
    lambda_mean, lambda_dispersion : "auto", float or sequence of float, default="auto"
        Each part's penalty strength. A number fixes it, and a sequence is the grid to search.
    criterion : {"ebic", "bic", "aic", "cv"}, default="ebic"
        What chooses the lambdas. "cv" is the held-out log-likelihood.
    ebic_gamma : "auto" or float, default="auto"
        EBIC charges ``log(n) + 2 * ebic_gamma * log(P)`` per coefficient, for P candidates in
        both parts. "auto" is ``max(0, 1 - log(n) / (2 * log(P)))``.
    cv : int, splitter or iterable of splits, default=None
        The splits for ``criterion="cv"``. An integer gives that many unshuffled folds, which keep
        ``groups`` whole; None gives 5.
    refit : bool, default=True
        Refit the chosen columns without the penalty. Ridge drops no column and is not refitted.
    {reml}
    {smoothing}
    {model}
    mean_penalty_factor, dispersion_penalty_factor : dict, default=None
        Multipliers of lambda by column; 1 where not given. 0 keeps a column in, unpenalised.
    cov_type : {"expected", "observed", "sandwich"}, default="expected"
        The information behind the standard errors.
    {iteration}
    n_jobs : int, default=None
        The number of joblib workers for tuning. The result does not depend on it.

    Attributes
    ----------
    {attributes}
    lambda_mean_, lambda_dispersion_ : float
        The chosen lambdas.
    tuning_results_ : dict of ndarray
        One entry for each pair of lambdas tried, ready for ``pandas.DataFrame``.

    References
    ----------
    Antoniadis, Gijbels, Lambert-Lacroix and Poggi (2016). Joint estimation and variable selection
    for mean and dispersion in proper dispersion models. Electronic Journal of Statistics 10.

    Wu, Zhang and Xu (2012). Variable selection for joint mean and dispersion models of the
    lognormal distribution. Hacettepe Journal of Mathematics and Statistics 41.

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import JointMeanDispersionRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 5))
    >>> y = rng.normal(2 * X[:, 0], np.exp(X[:, 1] / 2))
    >>> model = JointMeanDispersionRegressor().fit(X, y)
    >>> np.flatnonzero(model.mean_support_), np.flatnonzero(model.dispersion_support_)
    (array([0]), array([1]))
    """

    def __init__(
        self,
        family: str | Family = "normal",
        *,
        penalty: str | Penalty | None = "scad",
        lambda_mean: Any = "auto",
        lambda_dispersion: Any = "auto",
        criterion: str = "ebic",
        ebic_gamma: str | float = "auto",
        cv: Any = None,
        refit: bool = True,
        reml: bool = False,
        smoothing: str = "reml",
        mean_link: str = "auto",
        dispersion_link: str = "log",
        mean_features: Any = None,
        dispersion_features: Any = None,
        fit_intercept: bool = True,
        fixed_dispersion: float | None = None,
        offset: str | int | None = None,
        var_weights: str | float | None = None,
        mean_penalty_factor: dict[Any, float] | None = None,
        dispersion_penalty_factor: dict[Any, float] | None = None,
        cov_type: str = "expected",
        max_iter: int = 200,
        tol: float = 1e-7,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.family = family
        self.penalty = penalty
        self.lambda_mean = lambda_mean
        self.lambda_dispersion = lambda_dispersion
        self.criterion = criterion
        self.ebic_gamma = ebic_gamma
        self.cv = cv
        self.refit = refit
        self.reml = reml
        self.smoothing = smoothing
        self.mean_link = mean_link
        self.dispersion_link = dispersion_link
        self.mean_features = mean_features
        self.dispersion_features = dispersion_features
        self.fit_intercept = fit_intercept
        self.fixed_dispersion = fixed_dispersion
        self.offset = offset
        self.var_weights = var_weights
        self.mean_penalty_factor = mean_penalty_factor
        self.dispersion_penalty_factor = dispersion_penalty_factor
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.verbose = verbose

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

    def _solve(self, sample: Sample, limits: Limits, **metadata: Any) -> Solution:
        problem = sample.problem
        criterion = read_criterion(self.criterion, self.ebic_gamma)
        given = [read_lambdas(n, getattr(self, n)) for n in ("lambda_mean", "lambda_dispersion")]
        refit = check_flag("refit", self.refit)
        workers = read_workers(self.n_jobs, self.verbose)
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
        selection = select(problem, settings, given, splits, workers)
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


def _solution(problem: Problem, selection: Selection, forced: np.ndarray) -> Solution:
    return Solution(
        problem,
        selection.fit,
        forced,
        shrinkage=selection.shrinkage,
        failure=selection.setback and setback_message(selection.setback, selection.lambdas),
        paths=list(zip(("lambda_mean", "lambda_dispersion"), selection.paths, strict=False)),
        attributes={
            "lambda_mean_": selection.lambdas[0],
            "lambda_dispersion_": selection.lambdas[1],
            "tuning_results_": selection.results,
        },
    )
