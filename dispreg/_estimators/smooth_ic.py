"""The smooth information criterion estimator."""

from typing import Any, Self

import numpy as np

from dispreg._checks import (
    POSITIVE,
    Range,
    check_flag,
    check_integer,
    check_number,
    check_option,
    is_number,
)
from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.diagnosis import unfinished_message
from dispreg._estimators.docstrings import with_shared_docs
from dispreg._estimators.sample import Sample
from dispreg._estimators.solution import PREFIXES, Solution
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.criteria import INFORMATION_CRITERIA, CriterionChoice
from dispreg._selection.results import coefficient_path
from dispreg._selection.smooth_ic import SmoothSearch, SmoothSelection
from dispreg._smoothing.smoother import Smoother
from dispreg._solver.newton import Limits
from dispreg._typing import Floats
from dispreg.families import Family


@with_shared_docs
class SmoothICRegressor(DispersionRegressor):
    """Regression for the mean and the dispersion of y, selected by a criterion with no grid.

    The count of coefficients in BIC is replaced by the smooth ``sum(t**2 / (t**2 + epsilon**2))``,
    whose maximum is followed as epsilon shrinks. ``t`` is a coefficient in information units, so
    the choice does not depend on the units of X or y.

    Parameters
    ----------
    {family}
    criterion : {"bic", "aic", "ebic"} or float, default="bic"
        The criterion, or what one coefficient adds to -2 times the log-likelihood.
    epsilon_start : float, default=10
        The first epsilon.
    epsilon_end : float, default=1e-5
        The last epsilon. A coefficient that ends below it is dropped.
    n_steps : int, default=100
        The number of epsilons, which fall geometrically.
    refine : bool, default=True
        Go on with add, drop and swap moves on the exact criterion.
    {reml}
    {smoothing}
    {model}
    mean_penalty_factor, dispersion_penalty_factor : dict, default=None
        Multipliers of the cost by column; 1 where not given. 0 keeps a column in.
    cov_type : {"observed", "expected", "sandwich"}, default="observed"
        The information behind the standard errors. The paper's sandwich of the penalised and the
        plain information tends to "observed" as epsilon goes to zero.
    {iteration}

    Attributes
    ----------
    {attributes}
    path_ : dict of ndarray
        ``epsilon``, and ``intercept``, ``coef``, ``dispersion_intercept`` and ``dispersion_coef``
        with a row for each epsilon, in the units of X.

    References
    ----------
    O'Neill and Burke. Variable selection using a smooth information criterion for multi-parameter
    regression models.

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import SmoothICRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 5))
    >>> y = rng.normal(2 * X[:, 0], np.exp(X[:, 1] / 2))
    >>> model = SmoothICRegressor().fit(X, y)
    >>> np.flatnonzero(model.mean_support_), np.flatnonzero(model.dispersion_support_)
    (array([0]), array([1]))
    """

    def __init__(
        self,
        family: str | Family = "normal",
        *,
        criterion: str | float = "bic",
        epsilon_start: float = 10,
        epsilon_end: float = 1e-5,
        n_steps: int = 100,
        refine: bool = True,
        reml: bool = False,
        smoothing: str = "reml",
        mean_link: str = "auto",
        dispersion_link: str = "log",
        mean_features: Any = None,
        dispersion_features: Any = None,
        categorical_features: Any = None,
        unseen_level: str = "error",
        fit_intercept: bool = True,
        fixed_dispersion: float | None = None,
        offset: str | int | None = None,
        var_weights: str | float | None = None,
        weight_type: str = "frequency",
        mean_penalty_factor: dict[Any, float] | None = None,
        dispersion_penalty_factor: dict[Any, float] | None = None,
        cov_type: str = "observed",
        max_iter: int = 200,
        tol: float = 1e-7,
        verbose: int = 0,
    ) -> None:
        self.family = family
        self.criterion = criterion
        self.epsilon_start = epsilon_start
        self.epsilon_end = epsilon_end
        self.n_steps = n_steps
        self.refine = refine
        self.reml = reml
        self.smoothing = smoothing
        self.mean_link = mean_link
        self.dispersion_link = dispersion_link
        self.mean_features = mean_features
        self.dispersion_features = dispersion_features
        self.categorical_features = categorical_features
        self.unseen_level = unseen_level
        self.fit_intercept = fit_intercept
        self.fixed_dispersion = fixed_dispersion
        self.offset = offset
        self.var_weights = var_weights
        self.weight_type = weight_type
        self.mean_penalty_factor = mean_penalty_factor
        self.dispersion_penalty_factor = dispersion_penalty_factor
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the columns, and estimate both parts.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates, and any ``offset`` and ``var_weights`` columns.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight)

    def _search(self, factors: Floats, limits: Limits) -> SmoothSearch:
        name, cost = "bic", None
        if is_number(self.criterion):
            cost = check_number("criterion", self.criterion, POSITIVE)
        else:
            name = check_option("criterion", self.criterion, INFORMATION_CRITERIA, "a cost or ")
        start = check_number("epsilon_start", self.epsilon_start, Range(0, 1e50))
        end = check_number("epsilon_end", self.epsilon_end, Range(1e-50, start, closed=True))
        epsilons = np.geomspace(start, end, check_integer("n_steps", self.n_steps, 2))
        refine, verbose = check_flag("refine", self.refine), bool(self.verbose)
        return SmoothSearch(CriterionChoice(name), cost, factors, epsilons, refine, limits, verbose)

    def _solve(self, sample: Sample, limits: Limits, **metadata: Any) -> Solution:
        search = self._search(sample.factors, limits)
        smoother = Smoother(self.smoothing, limits)
        problem = smoother.prepare(sample.problem)
        selection = search.run(problem)
        epsilons = search.epsilons[: len(selection.path)]
        forced = np.flatnonzero(sample.factors == 0)
        fact = f"Selected by a smooth criterion, at a cost of {selection.cost:.3g} per coefficient"
        screening = ["The candidates were screened first, for want of rows"] * selection.screened
        paths = (
            coefficient_path(problem, part, epsilons.tolist(), selection.path, self.epsilon_end)
            for part in (MEAN, DISPERSION)
        )
        return Solution(
            *smoother.finish(problem, selection.fit),
            forced,
            selected=forced.size < problem.size,
            facts=[fact, *screening],
            failure=selection.unfinished and unfinished_message(selection.unfinished),
            paths=[("epsilon", path) for path in paths],
            attributes={"path_": {"epsilon": epsilons, **_in_user_units(sample, selection)}},
        )


def _in_user_units(sample: Sample, selection: SmoothSelection) -> dict[str, Floats]:
    columns = (selection.path[0] if selection.path else selection.fit).columns
    order = np.argsort(columns)
    table = np.reshape(
        [fit.coef[order] for fit in selection.path], (len(selection.path), order.size)
    )
    encodings = sample.encodings_of(columns[order])
    result: dict[str, Floats] = {}
    for part, coef in enumerate(np.hsplit(table, [encodings[MEAN].source_columns.size])):
        values, prefix = encodings[part].spread_out(coef, sample.table.n_columns), PREFIXES[part]
        shift = part * sample.problem.likelihood.response.dispersion_offset
        result |= {f"{prefix}intercept": values[:, 0] + shift, f"{prefix}coef": values[:, 1:]}
    return result
