"""What the estimators share: storing a fit, predicting from it and describing it."""

import warnings
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from dispreg import families, penalties
from dispreg._blas import fitting_context
from dispreg._checks import (
    OPEN_UNIT,
    POSITIVE,
    check_flag,
    check_integer,
    check_number,
    check_option,
    resolve,
)
from dispreg._design.joint import DISPERSION, MEAN, PART_NAMES
from dispreg._design.table import Table
from dispreg._design.vectors import read_vector, read_weights
from dispreg._estimators.diagnosis import alias_message, failure_message, warn_of_failures
from dispreg._estimators.lambdas import read_workers
from dispreg._estimators.persistence import Versioned
from dispreg._estimators.prediction import Predictor
from dispreg._estimators.sample import Sample, read_sample
from dispreg._inference.comparison import (
    NestedTestResult,
    check_nested,
    drop_terms,
    likelihood_ratio,
    refitted,
)
from dispreg._inference.covariance import COV_TYPES, covariance
from dispreg._inference.curves import Curve, spline_curve
from dispreg._inference.model import FittedModel
from dispreg._inference.report import FitReport, Trace
from dispreg._inference.summary import Summary
from dispreg._solver.endings import boundary_note
from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Limits
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem, Smoothing
from dispreg._solver.restricted import fit_restricted
from dispreg._solver.steps import PenalisedStep
from dispreg._tuning.criteria import coefficient_cost
from dispreg._tuning.results import CoefficientPath
from dispreg._typing import Floats, Indices

_NAMED_PARAMETERS: dict[str, tuple[type, Any]] = {
    "family": (families.Family, families._NAMED),
    "penalty": (penalties.Penalty, penalties._NAMED),
}


@dataclass
class Solution:
    """What an estimator's own method hands to the shared base."""

    problem: Problem
    fit: Fit
    # The columns that no penalty or criterion could drop.
    forced: Indices
    selected: bool = False
    shrinkage: PenalisedStep | None = None
    facts: list[str] = field(default_factory=list)
    failure: str | None = None
    notes: list[str] = field(default_factory=list)
    # Each part's path, by the name of the parameter that it follows.
    paths: list[tuple[str, CoefficientPath]] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)

    def plain_objective(self, sample: Sample) -> float:
        """The ordinary likelihood's, whatever the fit was made by."""
        if self.problem.likelihood is sample.problem.likelihood:
            return self.fit.objective
        with fitting_context():
            return sample.problem.resume(self.fit).plain_objective


class DispersionRegressor(Predictor, Versioned):
    family: Any
    cov_type: str
    max_iter: int
    tol: float
    verbose: int
    _report: FitReport

    def _limits(self) -> Limits:
        """Check the shared parameters that need no data."""
        check_option("cov_type", self.cov_type, COV_TYPES)
        if not isinstance(self.verbose, bool):
            check_integer("verbose", self.verbose, 0)
        return Limits(
            check_integer("max_iter", self.max_iter, 1), check_number("tol", self.tol, POSITIVE)
        )

    def _solve(self, sample: Sample, limits: Limits, **metadata: Any) -> Solution:
        raise NotImplementedError

    @property
    def _selects(self) -> bool:
        """Whether fits are made on subsets of the columns."""
        return True

    def _role_columns(self, table: Table) -> set[int]:
        """Columns of X that this estimator's own parameters claim."""
        return set()

    def _covariance(self, point: Point, penalty_form: Floats | None) -> Floats | None:
        return covariance(point, self.cov_type, penalty_form)

    def _fit(self, X: Any, y: Any, sample_weight: Any, **metadata: Any) -> Self:
        limits = self._limits()
        reml = check_flag("reml", getattr(self, "reml", False))
        with read_workers(getattr(self, "n_jobs", 1), self.verbose).engaged():
            sample = read_sample(self, X, y, sample_weight)
            solution = self._solve(sample, limits, **metadata)
            problem, converged = solution.problem, solution.fit.status is Status.CONVERGED
            if reml and converged and problem.designs[DISPERSION].size:
                solution.fit, problem = fit_restricted(
                    problem, solution.fit, solution.shrinkage, limits
                )
                solution.facts.append("Dispersion fitted by REML")
            model = self._fitted_model(sample, problem, solution)
        return self._store(sample, solution, model)

    def _fitted_model(self, sample: Sample, problem: Problem, solution: Solution) -> FittedModel:
        fit = solution.fit.sorted()
        point = problem.with_likelihood(exact_information=True).resume(fit)
        local = solution.shrinkage(point) if solution.shrinkage else None
        degrees = point.degrees(local.ridge() if local else None)
        roughness = strength = np.zeros(fit.coef.size)
        if problem.smoothing is not None:
            roughness, strength = (each[fit.columns] for each in problem.smoothing[:2])
        if note := boundary_note(point):
            solution.notes.append(note)
        solution.failure = failure_message(sample, point, fit.status) or solution.failure
        mean, dispersion = problem.designs.split(fit.columns)
        return FittedModel(
            response=problem.likelihood.response,
            roles=sample.roles,
            encodings=(
                sample.encodings[MEAN].take(mean),
                sample.encodings[DISPERSION].take(dispersion),
            ),
            coef=(fit.coef[: mean.size], fit.coef[mean.size :]),
            covariance=self._covariance(point, local.quadratic_form() if local else None),
            n_features=sample.table.n_columns,
            inputs=sample.inputs,
            smoothing=Smoothing(roughness, strength, np.zeros(fit.coef.size, dtype=bool), degrees),
        )

    def _store(self, sample: Sample, solution: Solution, model: FittedModel) -> Self:
        """Warn, and only then replace the fitted attributes, all at once."""
        fit, likelihood = solution.fit, sample.problem.likelihood
        failure = solution.failure
        notes = [*sample.notes, alias_message(sample, solution.forced, fit), *solution.notes]
        if model.covariance is None and not failure:
            notes.append("The information is not positive definite: standard errors are infinite.")
        for note in filter(None, notes):
            warnings.warn(note, stacklevel=4)
        if failure:
            warnings.warn(failure, ConvergenceWarning, stacklevel=4)

        labels = [sample.table.label(position) for position in range(model.n_features)]
        log_likelihood = likelihood.total(solution.plain_objective(sample))
        aic, bic = (
            -2 * log_likelihood
            + coefficient_cost(name, likelihood.n) * float(model.smoothing.degrees.sum())
            for name in ("aic", "bic")
        )
        state: dict[str, Any] = {"log_likelihood_": log_likelihood, "aic_": aic, "bic_": bic}
        parts = zip(("", "dispersion_"), model.encodings, model.estimates(), strict=True)
        for prefix, encoding, (value, std_error) in parts:
            state |= {
                f"{prefix}intercept_": float(value[0]),
                f"{prefix}intercept_se_": float(std_error[0]),
                f"{prefix}coef_": value[1:],
                f"{prefix}coef_se_": std_error[1:],
                f"{prefix}coef_names_": np.array(encoding.names(labels), dtype=object),
            }
        for part, name in enumerate(PART_NAMES):
            used = model.encodings[part].positions
            state[f"{name}_support_"] = np.isin(np.arange(model.n_features), used)
            state[f"{name}_edf_"] = model.edf(part)
            state[f"{name}_smoothing_"] = model.smoothing_strength(part)
        report = FitReport(
            title=f"{type(self).__name__}, family {likelihood.response.family!r}",
            facts=[
                f"n = {likelihood.n:.10g}, log-likelihood = {log_likelihood:.2f}, "
                f"AIC = {aic:.2f}, BIC = {bic:.2f}",
                *solution.facts,
            ],
            link_names=sample.link_names,
            labels=labels,
            candidates=(
                sample.candidates[MEAN].positions.tolist(),
                sample.candidates[DISPERSION].positions.tolist(),
            ),
            cov_type=self.cov_type,
            selected=solution.selected,
            notes=list(filter(None, [failure, *notes])),
            traces=[
                Trace(name, values, chosen, [labels[sample.position(c)] for c in columns], coef)
                for name, (values, chosen, columns, coef) in solution.paths
            ],
        )
        validate_data(self, sample.table.source, skip_check_array=True)
        self.__dict__.update(state, **solution.attributes, _model=model, _report=report)
        self.converged_, self.n_iter_ = not failure, max(fit.n_iter, 1)
        return self

    def _problem(self, X: Any, y: Any, sample_weight: Any) -> tuple[Problem, Table, Indices]:
        """The fitted columns on some data under the plain likelihood, and the rows with weight."""
        table = self._read(X)
        weights = read_weights(sample_weight, table.n_rows)
        problem = self._model.problem(table, self._read_response(y, table), weights)
        return problem, table, np.flatnonzero(weights)

    def _as_fitted(self, problem: Problem, table: Table, rows: Indices) -> Problem:
        """The problem under the scores that this estimator fits by."""
        return problem

    def _check_comparable(self, reduced: "DispersionRegressor") -> None:
        if type(reduced)._test is not type(self)._test:
            raise ValueError("A robust model can only be tested against another robust one.")

    def _test(self, reduced: Point, full: Point) -> NestedTestResult:
        return likelihood_ratio(reduced, full)

    def _test_against(
        self, reduced: "DispersionRegressor", small: Problem, X: Any, y: Any, sample_weight: Any
    ) -> NestedTestResult:
        self._check_comparable(reduced)
        large, table, rows = self._problem(X, y, sample_weight)
        with fitting_context():
            check_nested(small, large)
            fits = [
                refitted(model._model, self._as_fitted(problem, table, rows), model._limits())
                for model, problem in ((reduced, small), (self, large))
            ]
            result = self._test(fits[0].point, fits[1].point)
        warn_of_failures([fit.status for fit in fits])
        return result

    def drop_terms(self, X: Any, y: Any, sample_weight: Any = None) -> dict[str, Any]:
        """Measure what is lost by dropping each term of each part, one at a time.

        The model's columns are refitted by maximum likelihood, with and without the term.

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
        data = self._problem(X, y, sample_weight)
        with fitting_context():
            table, statuses = drop_terms(
                self._model, self._as_fitted(*data), self._report.labels, self._limits(), self._test
            )
        warn_of_failures(statuses)
        return table

    @property
    def covariance_(self) -> Floats:
        """The covariance of ``intercept_, coef_, dispersion_intercept_, dispersion_coef_``."""
        check_is_fitted(self)
        return self._model.full_covariance()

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
        part : {"mean", "dispersion"}, default="mean"
            The part that it is in.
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
        index = PART_NAMES.index(check_option("part", part, PART_NAMES))
        labels, bases = self._report.labels, self._model.encodings[index].splines
        for basis in bases:
            if column in (labels[basis.position], basis.position, basis.position - len(labels)):
                points = None if x is None else read_vector("x", np.ravel(x), np.size(x))
                level = check_number("coverage", coverage, OPEN_UNIT)
                return spline_curve(self._model, index, basis, points, level)
        kept = [labels[basis.position] for basis in bases]
        raise ValueError(f"The {part} has no spline on column {column!r}; it has them on {kept}.")

    def summary(self, coverage: float = 0.95) -> Summary:
        """Tabulate the coefficients of both parts, with Wald tests and intervals.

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
        return self._report.summary(self._model, check_number("coverage", coverage, OPEN_UNIT))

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
        family = families._NAMED.get(self.family) if isinstance(self.family, str) else self.family
        allowed = getattr(family, "response_range", None)
        tags.target_tags.positive_only = allowed is not None and allowed.low >= 0
        tags.input_tags.sparse = True
        return tags
