"""What the estimators share: the steps of a fit, and the methods that describe one."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from dispreg import families, penalties
from dispreg._checks import (
    OPEN_UNIT,
    POSITIVE,
    check_flag,
    check_integer,
    check_number,
    check_option,
    check_verbose,
    resolve,
)
from dispreg._data.observations import Observations, read_vector
from dispreg._data.table import Table
from dispreg._estimators.constraints import with_constraints
from dispreg._estimators.diagnosis import Solve, diagnose, warn_of_failures, without_runaway
from dispreg._estimators.mistakes import index_note
from dispreg._estimators.prediction import Predictor
from dispreg._estimators.random_effects import idle_effects
from dispreg._estimators.reading import read_sample
from dispreg._estimators.sample import Sample
from dispreg._estimators.solution import fitted_model, importances, with_reml
from dispreg._inference.comparison import (
    NestedTestResult,
    check_nested,
    drop_terms,
    for_dispersion_tests,
    likelihood_ratio,
    refitted,
)
from dispreg._inference.curves import Curve, spline_curve
from dispreg._inference.fitted_model import COV_TYPES, Estimates, FittedModel, covariance
from dispreg._inference.summary import Summary, summarise, term_table
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._parallel import fitting_context
from dispreg._persistence.versioned import Versioned
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Problem
from dispreg._typing import Floats, Indices
from dispreg._workers import Workers
from dispreg.exceptions import _warn
from dispreg.terms._basis import FittedSpline

_NAMED_PARAMETERS: dict[str, tuple[type, Any]] = {
    "family": (families.Family, families._NAMED),
    "penalty": (penalties.Penalty, penalties._NAMED),
}


class DispersionRegressor(Predictor, Versioned):
    family: Any
    cov_type: str
    weight_type: str
    missing: str
    max_iter: int
    tol: float
    verbose: int

    def _limits(self) -> Limits:
        """Check the shared parameters that need no data."""
        check_option("cov_type", self.cov_type, COV_TYPES)
        check_verbose(self.verbose)
        return Limits(
            check_integer("max_iter", self.max_iter, 1), check_number("tol", self.tol, POSITIVE)
        )

    def _solve(self, sample: Sample, limits: Limits, **metadata: Any) -> Solution:
        raise NotImplementedError

    def _workers(self) -> Workers:
        return Workers()

    @property
    def _selects(self) -> bool:
        """Whether fits are made on subsets of the columns."""
        return True

    def _role_columns(self, table: Table) -> set[int]:
        """Columns of X that this estimator's own parameters claim."""
        return set()

    def _chooses_among_aliases(self) -> list[bool]:
        """For each lambda, whether a fit can be offered columns that are combinations of others."""
        return [True, True, True]

    def _read_sample(self, X: Any, y: Any, sample_weight: Any) -> Sample:
        return read_sample(self, X, y, sample_weight)

    def _covariance_kind(self, sample: Sample) -> str:
        if self.weight_type == "sampling":
            return "sandwich"
        is_unknown = self.cov_type == "expected" and not sample.likelihood.gives_information
        return "observed" if is_unknown else self.cov_type

    def _covariance(
        self, iterate: Iterate, kind: str, penalty_form: Floats | None
    ) -> Floats | None:
        return covariance(iterate, kind, penalty_form)

    def _sound(self, sample: Sample, solve: Solve) -> tuple[Sample, Solution]:
        """The solution, or that of a simpler model if it is not sound, with its sample."""
        return without_runaway(sample, solve(sample), solve)

    def _find(self, X: Any, y: Any, sample_weight: Any, **metadata: Any) -> tuple[Sample, Solution]:
        limits = self._limits()
        reml = check_flag("reml", getattr(self, "reml", False))

        def fit(sample: Sample) -> tuple[Sample, Solution]:
            solve = partial(self._solve, limits=limits, **metadata)
            sample, solution = self._sound(sample, solve)
            while idle := idle_effects(solution, sample.effect_factors, limits):
                sample, solution = self._sound(sample.without_effects(idle), solve)
            return sample, with_reml(solution, limits) if reml else solution

        return with_constraints(self._read_sample(X, y, sample_weight), fit)

    def _fit(self, X: Any, y: Any, sample_weight: Any, **metadata: Any) -> Self:
        with self._workers().engaged():
            sample, solution = self._find(X, y, sample_weight, **metadata)
            iterate, kind = solution.iterate, self._covariance_kind(sample)
            penalty_form = (
                solution.shrinkage(iterate).quadratic_form() if solution.shrinkage else None
            )
            matrix = self._covariance(iterate, kind, penalty_form)
            notes = diagnose(sample, solution, has_covariance=matrix is not None)
            model, criteria = fitted_model(
                sample, solution, matrix, kind, notes, type(self).__name__
            )
            estimates = model.estimates()
            attributes = self._own_attributes(sample, solution, model)
            feature_importances = importances(model, iterate)

        # A warning may be raised as an error, so only after them is the estimator changed.
        for note in filter(
            None, [index_note(sample.table, y=y, sample_weight=sample_weight), *notes]
        ):
            _warn(note)
        validate_data(self, sample.table.source, skip_check_array=True)
        self._keep(model, estimates)
        self.log_likelihood_, self.aic_, self.bic_ = criteria
        self.feature_importances_ = feature_importances
        self.converged_ = not any(isinstance(note, ConvergenceWarning) for note in notes)
        self.n_iter_ = max(solution.fit.n_iter, 1)
        self.__dict__.update(attributes)
        return self

    def _own_attributes(
        self, sample: Sample, solution: Solution, model: FittedModel
    ) -> dict[str, Any]:
        return solution.attributes

    def _keep(self, model: FittedModel, estimates: list[Estimates]) -> None:
        self._model = model
        value, std_error = estimates[MEAN]
        self.intercept_, self.coef_ = float(value[0]), value[1:]
        self.intercept_se_, self.coef_se_ = float(std_error[0]), std_error[1:]
        self.coef_names_ = model.coef_names(MEAN)
        self.mean_support_ = model.support(MEAN)
        self.mean_edf_ = model.feature_edf(MEAN)
        self.mean_smoothing_ = model.spline_smoothing(MEAN)

        value, std_error = estimates[DISPERSION]
        self.dispersion_intercept_, self.dispersion_coef_ = float(value[0]), value[1:]
        self.dispersion_intercept_se_, self.dispersion_coef_se_ = float(std_error[0]), std_error[1:]
        self.dispersion_coef_names_ = model.coef_names(DISPERSION)
        self.dispersion_support_ = model.support(DISPERSION)
        self.dispersion_edf_ = model.feature_edf(DISPERSION)
        self.dispersion_smoothing_ = model.spline_smoothing(DISPERSION)

    def _rows_fitted(self, data: Observations) -> Indices:
        """The rows of a sample that this estimator would not set aside."""
        return np.arange(data.y.size)

    def _as_fitted(self, problem: Problem, table: Table) -> Problem:
        """The problem under the scores that this estimator fits by."""
        return problem

    def _check_comparable(self, reduced: "DispersionRegressor") -> None:
        if type(reduced)._test is not type(self)._test:
            raise ValueError("A robust model can only be tested against another robust one.")
        if reduced._model.weight_type != self._model.weight_type:
            raise ValueError("Both models must have the same weight_type.")

    def _test(self, reduced: Iterate, full: Iterate) -> NestedTestResult:
        return likelihood_ratio(reduced, full)

    def _test_against(
        self, reduced: "DispersionRegressor", theirs: Observations, ours: Observations
    ) -> NestedTestResult:
        """``theirs`` and ``ours`` are one sample, as it reaches each of the two estimators."""
        self._check_comparable(reduced)
        rows = self._rows_fitted(ours)
        theirs, ours = theirs.take_rows(rows), ours.take_rows(rows)
        small = self._as_fitted(reduced._model.problem(theirs), ours.table)
        large = self._as_fitted(self._model.problem(ours), ours.table)
        if small.layout.part_size(DISPERSION) != large.layout.part_size(DISPERSION):
            small, large = (
                for_dispersion_tests(small) or small,
                for_dispersion_tests(large) or large,
            )
        with fitting_context():
            check_nested(small, large)
            fits = [
                refitted(model._model, problem, model._limits())
                for model, problem in ((reduced, small), (self, large))
            ]
            result = self._test(*fits)
        warn_of_failures([fit.status for fit in fits])
        return result

    def drop_terms(self, X: Any, y: Any, sample_weight: Any = None) -> dict[str, Any]:
        """Measure what is lost by dropping each term of each part, one at a time.

        The model's columns are refitted by maximum likelihood, with and without the term. Beside
        an interaction, a main effect is tested at the mean of the interaction's other numbers.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.

        Returns
        -------
        dict of ndarray
            ``part``, ``term``, ``bic_change`` (positive if the term earns its place), and the
            likelihood ratio's ``statistic``, ``df`` and ``p_value``.
        """
        data = self._observations(X, y, sample_weight)
        data = data.take_rows(self._rows_fitted(data))
        problem = self._as_fitted(self._model.problem(data), data.table)
        with fitting_context():
            table, statuses = drop_terms(self._model, problem, self._limits(), self._test)
        warn_of_failures(statuses)
        return table

    def _by_shape(self, value: Callable[[FittedModel, int], Any]) -> dict[str, Any]:
        check_is_fitted(self)
        names = self._model.response.part_names[SHAPE:]
        return {name: value(self._model, part) for part, name in enumerate(names, SHAPE)}

    @property
    def shape_intercept_(self) -> dict[str, float]:
        return self._by_shape(lambda model, part: float(model.estimates()[part].value[0]))

    @property
    def shape_coef_(self) -> dict[str, Floats]:
        return self._by_shape(lambda model, part: model.estimates()[part].value[1:])

    @property
    def shape_intercept_se_(self) -> dict[str, float]:
        return self._by_shape(lambda model, part: float(model.estimates()[part].std_error[0]))

    @property
    def shape_coef_se_(self) -> dict[str, Floats]:
        return self._by_shape(lambda model, part: model.estimates()[part].std_error[1:])

    @property
    def shape_coef_names_(self) -> dict[str, np.ndarray]:
        return self._by_shape(FittedModel.coef_names)

    @property
    def shape_support_(self) -> dict[str, np.ndarray]:
        return self._by_shape(FittedModel.support)

    @property
    def covariance_(self) -> Floats:
        """The covariance of each part's intercept and coefficients: mean, dispersion, shapes."""
        check_is_fitted(self)
        return self._model.full_covariance()

    @property
    def terms_(self) -> dict[str, Any]:
        """Arrays with an entry for each candidate term, ready for ``pandas.DataFrame``.

        They are ``part``, ``label``, ``kept``, ``edf`` and ``smoothing``. The last is the geometric
        mean of the term's ``strengths``, of which it has one for each penalty, or 0 without any.
        """
        check_is_fitted(self)
        return term_table(self._model)

    @property
    def random_effect_sd_(self) -> dict[str, dict[str | int, float]]:
        """The standard deviation of each random effect, by part and then by its column as given.

        A slope's key is "column:slope". An effect that selection dropped has none.
        """
        return {
            part: {key: each["sd"] for key, each in own.items()}
            for part, own in self.random_effects_.items()
        }

    @property
    def random_effects_(self) -> dict[str, dict[str | int, dict[str, Any]]]:
        """By the same keys: ``sd``, and the arrays ``level``, ``effect`` and ``std_error``."""
        check_is_fitted(self)
        return {
            name: self._model.effect_tables(k)
            for k, name in enumerate(self._model.response.part_names)
        }

    def spline_curve(
        self, column: str | int, part: str = "mean", x: Any = None, coverage: float = 0.95
    ) -> Curve:
        """Evaluate a spline term on its part's link scale, with confidence bands.

        The bands allow for the error in the intercept too, so that they do not pinch to nothing
        where the curve crosses zero.

        Parameters
        ----------
        column : str or int
            The column of X that has the spline.
        part : str, default="mean"
            "mean", "dispersion", or the name of a shape parameter.
        x : array-like of shape (n_points,), default=None
            Where to evaluate it. None gives 200 points across its bounds.
        coverage : float, default=0.95
            The confidence level.

        Returns
        -------
        Curve
            A named tuple of ``x``, ``value``, ``std_error``, ``pointwise`` and ``simultaneous``.
        """
        check_is_fitted(self)
        model, index = self._model, self._model.part_index(part)
        terms = model.encodings[index].terms
        splines = [each for each in terms if isinstance(each.term, FittedSpline)]
        for each in splines:
            if column in (model.labels[each.index], each.index, each.index - len(model.labels)):
                points = None if x is None else read_vector("x", np.ravel(x), np.size(x))
                level = check_number("coverage", coverage, OPEN_UNIT)
                return spline_curve(model, index, each, points, level)
        kept = [model.labels[each.index] for each in splines]
        raise ValueError(
            f"The {part} has no spline on column {column!r}; it has them on {kept}. For a spline "
            "by another column, use predict_terms or plotting.TermsDisplay."
        )

    def summary(self, coverage: float = 0.95) -> Summary:
        """Tabulate the coefficients of every part, with Wald tests and intervals.

        Parameters
        ----------
        coverage : float, default=0.95
            The confidence level of the intervals.

        Returns
        -------
        Summary
            Prints as text, shows as HTML in a notebook, and has a ``to_frame`` method.
        """
        check_is_fitted(self)
        return summarise(self._model, check_number("coverage", coverage, OPEN_UNIT))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, such as ``penalty__a``, even of a family or penalty given by name.

        Parameters
        ----------
        **params : dict
            The new values.

        Returns
        -------
        self
            This estimator.
        """
        for name, (kind, named) in _NAMED_PARAMETERS.items():
            value = params.get(name, getattr(self, name, None))
            if isinstance(value, str) and any(key.startswith(f"{name}__") for key in params):
                params[name] = resolve(name, value, kind, named)
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        family = self.family
        if isinstance(family, str) and family in families._NAMED:
            family = families._NAMED[family]()
        allowed = getattr(family, "response_range", None)
        tags.target_tags.positive_only = allowed is not None and allowed.low >= 0
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "indicator"
        return tags
