"""The outlier-resistant estimator."""

from dataclasses import replace
from typing import Any

import numpy as np

from dispreg import families
from dispreg._checks import OPEN_UNIT, POSITIVE, Range, check_number, check_option, listed
from dispreg._data.observations import Observations
from dispreg._data.table import Table, find_column
from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.diagnosis import Solve, without_runaway
from dispreg._estimators.docstrings import with_shared_docs
from dispreg._estimators.penalised import PenalisedRegressor
from dispreg._estimators.reading import make_sample
from dispreg._estimators.robust_fallback import identified
from dispreg._estimators.sample import Sample
from dispreg._inference.comparison import NestedTestResult, likelihood_ratio
from dispreg._inference.covariance import Sandwich, sandwich
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.robust import quasi_deviance_test, robust_sandwich
from dispreg._linalg.joint import MEAN
from dispreg._objective.far_values import find_fences, start_weights, within_fences
from dispreg._objective.leverage import METHODS, Leverage, fit_leverage
from dispreg._objective.likelihood import Likelihood
from dispreg._objective.robust import RobustLikelihood
from dispreg._objective.robust_moments import Psi, constant_for, standardised_score, typical_form
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Problem
from dispreg._typing import Floats, Indices, Mask, PerRow
from dispreg.families import Family
from dispreg.penalties import Penalty

_LARGEST_CONSTANT = 1e100


def _check_family(likelihood: Likelihood) -> None:
    family = likelihood.response.family
    if typical_form(family) is None or not likelihood.gives_information:
        supported = [name for name, kind in families.BY_NAME.items() if typical_form(kind())]
        names = ", ".join(map(repr, supported))
        raise ValueError(f"family must be one of {names} for a robust fit; got {family!r}.")


def _read_constant(value: Any) -> float:
    if value == np.inf:
        return _LARGEST_CONSTANT
    return min(check_number("tuning_constant", value, POSITIVE, "a pair or "), _LARGEST_CONSTANT)


@with_shared_docs
class RobustDERegressor(PenalisedRegressor):
    """Regression for the mean and the dispersion of y that resists outliers.

    This is a Mallows-type M-estimator: each row's scores are weighted down by the size of its
    Pearson residual, and corrected to have mean zero under the model. For standard errors that
    resist a wrong variance, rather than outliers, see ``cov_type`` in the other estimators.

    Parameters
    ----------
    family : str or Family, default="normal"
        One of "normal", "gamma", "inverse_gaussian", "lognormal", "poisson", "binomial",
        "double_poisson" and "double_binomial", or an instance.
    psi : {"tukey", "huber"}, default="tukey"
        Tukey's weights reach zero; Huber's only bound a row's influence.
    efficiency : float, default=0.9
        Sets the smallest tuning constant at which both parts are this efficient for normal data.
    tuning_constant : float or pair of float, default=None
        The constant itself, or one for each part. It overrides ``efficiency``.
    leverage_weights : None, "mcd", "mcd_hard", str or int, default=None
        Weights against outlying covariates: falling with the robust distance, zero beyond its
        cutoff, or taken from a column of X.
    penalty : str, Penalty or None, default=None
        A penalty that selects or shrinks, as in ``JointMeanDispersionRegressor``.
    {tuning}
    {smoothing}
    {model}
    shape_features : None
        A robust fit has no shape parameters, and refuses any other value.
    censored : False
        A robust fit needs each row's residual, and refuses True.
    {factors}
    cov_type : {"sandwich", "expected", "observed", "cluster"}, default="sandwich"
        The first two are the paper's sandwich of expectations under the model. "observed" fills
        it with the observed products of the scores, and "cluster" with those of the ``groups``.
    {iteration}
    {n_jobs}
    random_state : int, RandomState or None, default=0
        Seeds the minimum covariance determinant.

    Attributes
    ----------
    {attributes}
    {tuned}
    tuning_constant_ : pair of float
        The constants of the mean and of the dispersion.
    efficiency_ : float
        The trace of maximum likelihood's covariance over that of ``covariance_``, at the fit.

    References
    ----------
    Ponnet, Segaert, Van Aelst and Verdonck (2023). Robust inference and modeling of mean and
    dispersion for generalized linear models. Journal of the American Statistical Association.

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import RobustDERegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, (500, 1))
    >>> y = rng.poisson(np.exp(3 + X[:, 0]))
    >>> y[:3] *= 10
    >>> model = RobustDERegressor("double_poisson").fit(X, y)
    >>> model.coef_.round(1), model.robustness_weights(X, y)[:3]
    (array([1.]), array([0., 0., 0.]))
    """

    lambda_shape, shape_penalty_factor = "auto", None
    _takes_dask = False
    _psi: Psi
    _leverage: Leverage

    def __init__(
        self,
        family: str | Family = "normal",
        *,
        psi: str = "tukey",
        efficiency: float = 0.9,
        tuning_constant: float | tuple[float, float] | None = None,
        leverage_weights: str | int | None = None,
        penalty: str | Penalty | None = None,
        lambda_mean: Any = "auto",
        lambda_dispersion: Any = "auto",
        criterion: str = "ebic",
        ebic_gamma: str | float = "auto",
        cv: Any = None,
        refit: bool = True,
        smoothing: str = "reml",
        mean_link: str = "auto",
        dispersion_link: str = "log",
        mean_features: Any = None,
        dispersion_features: Any = None,
        shape_features: dict[str, Any] | None = None,
        categorical_features: Any = None,
        unseen_level: str = "error",
        missing: str = "error",
        fit_intercept: bool = True,
        fixed_dispersion: float | None = None,
        offset: str | int | None = None,
        var_weights: str | float | None = None,
        weight_type: str = "frequency",
        censored: bool = False,
        mean_penalty_factor: dict[Any, float] | None = None,
        dispersion_penalty_factor: dict[Any, float] | None = None,
        cov_type: str = "sandwich",
        max_iter: int = 200,
        tol: float = 1e-7,
        verbose: int = 0,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.psi = psi
        self.efficiency = efficiency
        self.tuning_constant = tuning_constant
        self.leverage_weights = leverage_weights
        self.penalty = penalty
        self.lambda_mean = lambda_mean
        self.lambda_dispersion = lambda_dispersion
        self.criterion = criterion
        self.ebic_gamma = ebic_gamma
        self.cv = cv
        self.refit = refit
        self.smoothing = smoothing
        self.mean_link = mean_link
        self.dispersion_link = dispersion_link
        self.mean_features = mean_features
        self.dispersion_features = dispersion_features
        self.shape_features = shape_features
        self.categorical_features = categorical_features
        self.unseen_level = unseen_level
        self.missing = missing
        self.fit_intercept = fit_intercept
        self.fixed_dispersion = fixed_dispersion
        self.offset = offset
        self.var_weights = var_weights
        self.weight_type = weight_type
        self.censored = censored
        self.mean_penalty_factor = mean_penalty_factor
        self.dispersion_penalty_factor = dispersion_penalty_factor
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _read_psi(self) -> Psi:
        redescends = check_option("psi", self.psi, ("tukey", "huber")) == "tukey"
        efficiency = check_number("efficiency", self.efficiency, Range(0.3, 0.9999, closed=True))
        given: Any = self.tuning_constant
        if given is None:
            given = constant_for(redescends, efficiency)
        is_pair = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
        mean, dispersion = map(_read_constant, given if is_pair else [given] * 2)
        return Psi(redescends, (mean, dispersion))

    def _role_columns(self, table: Table) -> set[int]:
        source = self.leverage_weights
        if source is None or (isinstance(source, str) and source in METHODS):
            return set()
        return {
            find_column("leverage_weights (None, 'mcd', 'mcd_hard' or a column)", source, table)
        }

    def _read_sample(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        for name in ("shape_features", "censored"):
            if getattr(self, name):
                raise ValueError(
                    f"RobustDERegressor cannot fit {name}={getattr(self, name)!r}. Use "
                    "JointMeanDispersionRegressor: its 'student_t' and 'box_cox_t' resist outliers."
                )
        sample = super()._read_sample(X, y, sample_weight)
        data = sample.data
        fences = find_fences(data.table, sample.covariates, data.weights)
        inside = within_fences(data.table, fences)
        # Where most rows hold some far value, those values are no accidents.
        if inside.all() or data.weights @ inside <= data.weights.sum() / 2:
            return sample
        rest = make_sample(self, data.take_rows(np.flatnonzero(inside)))
        # Nor are they if they make up a whole level, which the model must go on knowing.
        return replace(rest, fences=fences) if _levels(rest) == _levels(sample) else sample

    def _rows_fitted(self, data: Observations) -> Indices:
        return np.flatnonzero(within_fences(data.table, self._leverage.fences or {}))

    def _sound(self, sample: Sample, solve: Solve) -> tuple[Sample, Solution]:
        return without_runaway(*identified(sample, solve), solve)

    def _read_leverage(self, sample: Sample) -> Leverage:
        if self.leverage_weights is None:
            return Leverage(None)
        if columns := self._role_columns(sample.table):
            return Leverage(columns.pop())
        parts = [each.numeric for each in sample.encodings]
        weights = sample.likelihood.weights
        method = str(self.leverage_weights)
        return fit_leverage(method, sample.table, parts, weights, self.random_state)

    def _solve(self, sample: Sample, limits: Limits, **metadata: Any) -> Solution:
        _check_family(sample.likelihood)
        psi, leverage = self._read_psi(), replace(self._read_leverage(sample), fences=sample.fences)
        if metadata.pop("monotone", False):
            psi = psi.monotone()
        start = start_weights(sample.table, sample.encodings[MEAN].numeric, sample.data.weights)
        problem = _robustified(sample.problem, psi, leverage.weights(sample.table), start)
        solution = super()._solve(replace(sample, problem=problem), limits, **metadata)
        name = "Tukey" if psi.redescends else "Huber"
        facts = ["{} weights, with constants {:.4g} and {:.4g}".format(name, *psi.constants)]
        if sample.fences:
            names = listed(list(map(sample.table.describe, sample.fences)))
            facts.append(f"Rows with a far value in {names} were given no weight")
        own = {"tuning_constant_": psi.constants, "_psi": psi, "_leverage": leverage}
        return replace(
            solution, facts=[*facts, *solution.facts], attributes=solution.attributes | own
        )

    def _covariance_kind(self, problem: Problem) -> str:
        if self.cov_type == "cluster":
            return "cluster"
        # The robust scores are scaled to vary as their information says, so Laplace's errors hold
        # unless the rows have sampling weights.
        if problem.rows.effect_keys:
            needs_scores = self.weight_type == "sampling" or self.cov_type == "observed"
            return "sandwich" if needs_scores else "expected"
        return "observed sandwich" if self.cov_type == "observed" else "sandwich"

    def _sandwich(
        self, iterate: Iterate, kind: str, penalty_form: Floats | None, clusters: Indices | None
    ) -> Sandwich | None:
        build = sandwich if iterate.problem.rows.effect_keys else robust_sandwich
        return build(iterate, kind, penalty_form, clusters)

    def _own_attributes(
        self, sample: Sample, solution: Solution, model: FittedModel, covariance: Floats | None
    ) -> dict[str, Any]:
        plain = replace(
            solution.problem, rows=replace(solution.problem.rows, likelihood=sample.likelihood)
        )
        best = sandwich(Iterate.resume(plain, solution.fit.sorted()), "expected")
        efficiency = 0.0
        if best is not None and covariance is not None and covariance.size:
            traces = [model.user_covariance(m).trace() for m in (best.covariance(), covariance)]
            efficiency = traces[0] / traces[1]
        return solution.attributes | {"efficiency_": float(efficiency)}

    def _as_fitted(self, problem: Problem, table: Table) -> Problem:
        return _robustified(problem, self._psi, self._leverage.weights(table))

    def _check_comparable(self, reduced: DispersionRegressor) -> None:
        super()._check_comparable(reduced)
        assert isinstance(reduced, RobustDERegressor)
        # One of the two may have fallen back on Huber's weights. The full model's serve both.
        if reduced._psi.monotone() != self._psi.monotone():
            raise ValueError("Both models must have the same psi and tuning constants.")
        if reduced._leverage.source != self._leverage.source:
            raise ValueError("Both models must have the same leverage_weights.")

    def _test(self, reduced: Iterate, full: Iterate) -> NestedTestResult:
        test = likelihood_ratio if full.problem.rows.effect_keys else quasi_deviance_test
        return test(reduced, full)

    def robustness_weights(self, X: Any, y: Any, part: str = "mean") -> Floats:
        """Give the weight that each row's residual earns it: 1 for a close fit, 0 for none.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        y : array-like of shape (n_samples,)
            The response.
        part : {"mean", "dispersion"}, default="mean"
            Whose weight function to use.

        Returns
        -------
        ndarray of shape (n_samples,)
            The weights, apart from ``covariate_weights``.
        """
        prediction, y = self._predict_against(X, y)
        index = self._model.part_index(part)
        with np.errstate(all="ignore"):
            family = prediction.family.for_robust_scores()
            terms = family.likelihood_terms(y, prediction.mu, prediction.phi)
            return self._psi.weights(standardised_score(terms))[index]

    def covariate_weights(self, X: Any) -> Floats:
        """Give each row's weight under ``leverage_weights``.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The weights. A row with a far value, such as a wrong entry, gets 0 under any setting;
            with ``leverage_weights=None`` the others get 1.
        """
        table = self._read(X)
        return self._leverage.weights(table)

    def outliers(self, X: Any, y: Any, level: float = 0.001) -> Mask:
        """Flag each y that lies far out in its predicted distribution.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        y : array-like of shape (n_samples,)
            The response.
        level : float, default=0.001
            The share of sound rows to flag, at most, half of it in each tail.

        Returns
        -------
        ndarray of bool of shape (n_samples,)
            True for the outliers.
        """
        prediction, y = self._predict_against(X, y)
        law = prediction.distribution
        tail = np.minimum(law.cdf(y), law.sf(y) + law.pmf(y))
        return tail < check_number("level", level, OPEN_UNIT) / 2


def _levels(sample: Sample) -> list[list[str]]:
    names = [each for encoding in sample.encodings for each in encoding.names.values()]
    return [each.coefficients for each in names if not each.is_smooth]


def _robustified(problem: Problem, psi: Psi, leverage: Floats, start: PerRow = 1.0) -> Problem:
    if not leverage.any():
        raise ValueError("leverage_weights is zero in every row.")
    likelihood = RobustLikelihood.around(problem.rows.likelihood, psi, leverage, start)
    return replace(problem, rows=replace(problem.rows, likelihood=likelihood))
