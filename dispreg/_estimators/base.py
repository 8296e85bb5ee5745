"""What the estimators share: the steps of a fit, and the methods that describe one."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from dispreg import families, penalties
from dispreg._checks import (
    POSITIVE,
    check_flag,
    check_integer,
    check_number,
    check_option,
    check_verbose,
    resolve,
)
from dispreg._data.observations import Observations, read_groups
from dispreg._data.partitions import is_dask
from dispreg._data.table import Table
from dispreg._estimators.advice import errors_without_foreign_advice, without_foreign_advice
from dispreg._estimators.constraints import with_constraints
from dispreg._estimators.diagnosis import (
    Solve,
    diagnose,
    one_cluster_note,
    rests_on_the_barrier,
    undetermined_note,
    warn_of_failures,
    without_runaway,
)
from dispreg._estimators.distributed.reading import read_partitions
from dispreg._estimators.distributed.solving import in_few_passes
from dispreg._estimators.mistakes import index_note
from dispreg._estimators.random_effects import idle_effects
from dispreg._estimators.reading import read_sample
from dispreg._estimators.reporting import Reporter
from dispreg._estimators.sample import Sample
from dispreg._estimators.solution import Inference, fitted_model, importances, with_reml
from dispreg._inference.comparison import (
    NestedTestResult,
    check_nested,
    drop_terms,
    for_dispersion_tests,
    likelihood_ratio,
    refit_model,
)
from dispreg._inference.covariance import COV_TYPES, Sandwich, sandwich, smoothing_error
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.term_tests import PValues, term_p_values, with_own_variances
from dispreg._linalg.joint import DISPERSION
from dispreg._objective.summed import SummedRows
from dispreg._parallel import fitting_context
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Problem, Status
from dispreg._typing import Floats, Indices
from dispreg._warn import warn_caller
from dispreg._workers import Workers
from dispreg.exceptions import ModelWarning

_NAMED_PARAMETERS: dict[str, tuple[type, Any]] = {
    "family": (families.Family, families.BY_NAME),
    "penalty": (penalties.Penalty, penalties.BY_NAME),
}


def read_clusters(cov_type: str, groups: Any, data: Observations) -> tuple[Indices | None, float]:
    """Each row's cluster if the covariance needs it, and that covariance's degrees of freedom."""
    if cov_type != "cluster":
        return None, np.inf
    if groups is None:
        raise ValueError("cov_type='cluster' needs each row's cluster, given as groups.")
    clusters = read_groups(groups, data)
    return clusters, float(clusters.max())


class DispersionRegressor(Reporter):
    family: Any
    cov_type: str
    weight_type: str
    missing: str
    max_iter: int
    tol: float
    verbose: int
    smoothing: str
    _integrates_smoothing = _takes_dask = True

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

    def _covariance_kind(self, problem: Problem) -> str:
        if self.weight_type == "sampling" and self.cov_type != "cluster":
            return "sandwich"
        is_unknown = self.cov_type == "expected" and not problem.rows.likelihood.gives_information
        return "observed" if is_unknown else self.cov_type

    def _sandwich(
        self, iterate: Iterate, kind: str, penalty_form: Floats | None, clusters: Indices | None
    ) -> Sandwich | None:
        return sandwich(iterate, kind, penalty_form, clusters)

    def _sound(self, sample: Sample, solve: Solve) -> tuple[Sample, Solution]:
        """The solution, or that of a simpler model if it is not sound, with its sample."""
        return without_runaway(sample, solve(sample), solve)

    def _solved(self, sample: Sample, groups: Any) -> tuple[Sample, Solution]:
        limits = self._limits()
        reml = check_flag("reml", getattr(self, "reml", False))

        def fit(sample: Sample) -> tuple[Sample, Solution]:
            solve = partial(self._solve, limits=limits, groups=groups)
            if isinstance(sample.problem.rows, SummedRows):
                solve = partial(in_few_passes, solve, self.smoothing, limits)
            used, solution = self._sound(sample, solve)
            # The fit starts again from the requested model, so any fallback is found and told anew.
            while idle := idle_effects(solution, sample.effect_factors, limits):
                sample = sample.without_effects(idle)
                used, solution = self._sound(sample, solve)
            return used, with_reml(solution, limits) if reml else solution

        return with_constraints(sample, fit)

    def _find(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> tuple[Sample, Solution]:
        self._limits()
        read = (
            partial(read_partitions, self) if self._takes_dask and is_dask(X) else self._read_sample
        )
        sample = read(X, y, sample_weight)
        read_clusters(self.cov_type, groups, sample.data)  # a fault shows before the work
        return self._solved(sample, groups)

    def _inferred(self, sample: Sample, solution: Solution, groups: Any) -> Inference:
        iterate, shrinkage = solution.iterate, solution.shrinkage
        kind = self._covariance_kind(sample.problem)
        clusters, df = read_clusters(kind, groups, sample.data)
        penalty_form = shrinkage(iterate).quadratic_form() if shrinkage else None
        found = self._sandwich(iterate, kind, penalty_form, clusters)
        given = matrix = found.covariance() if found else None
        added = smoothing_error(iterate) if self._integrates_smoothing else None
        if given is not None and added is not None:
            matrix = given + added
        encodings = sample.encodings_of(iterate.columns)
        p_values = term_p_values(
            iterate, encodings, found, df, None if shrinkage else self._limits()
        )
        notes = []
        is_sound = iterate.status is Status.CONVERGED
        if found and found.undetermined and is_sound and not rests_on_the_barrier(iterate):
            notes.append(undetermined_note(sample, iterate, found.undetermined))
        if found and found.of_one_cluster:
            notes.append(one_cluster_note(sample, iterate, found.of_one_cluster))
        return Inference(matrix, given, kind, df, p_values, tuple(notes))

    def _replayable(self) -> Self:
        """A shallow copy with a list for each iterator, since a fit may read one many times."""
        replayable = object.__new__(type(self))
        replayable.__dict__ = dict(vars(self))
        for name, value in self.get_params(deep=False).items():
            if isinstance(value, Iterator):
                if not (items := list(value)):
                    raise ValueError(
                        f"{name} is an iterator with nothing left in it. An earlier fit may have "
                        "used it up, so pass a list."
                    )
                setattr(replayable, name, items)
        return replayable

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Self:
        parameters = self.get_params(deep=False)
        with self._workers().engaged(), errors_without_foreign_advice(parameters):
            sample, solution = self._replayable()._find(X, y, sample_weight, groups)
            inference = self._inferred(sample, solution, groups)
            notes = diagnose(sample, solution, has_covariance=inference.covariance is not None)
            notes = [
                type(note)(without_foreign_advice(str(note), parameters))
                for note in (*inference.notes, *notes)
            ]
            model, criteria = fitted_model(sample, solution, inference, notes, type(self).__name__)
            estimates = model.estimates()
            attributes = self._own_attributes(sample, solution, model, inference.given_smoothing)
            feature_importances = importances(model, solution.iterate)

        # A warning may be raised as an error, so only after them is the estimator changed.
        on_index = index_note(sample.table, y=y, sample_weight=sample_weight, groups=groups)
        for note in filter(None, [on_index, *notes]):
            warn_caller(note)
        validate_data(self, sample.table.source, skip_check_array=True)
        self._keep(model, estimates)
        self.log_likelihood_, self.aic_, self.bic_ = criteria
        self.feature_importances_ = feature_importances
        self.converged_ = not any(isinstance(note, ConvergenceWarning) for note in notes)
        self.n_iter_ = max(solution.fit.n_iter, 1)
        self.__dict__.update(attributes)
        return self

    def _own_attributes(
        self, sample: Sample, solution: Solution, model: FittedModel, covariance: Floats | None
    ) -> dict[str, Any]:
        return solution.attributes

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
        if self._model.cov_type == "cluster":
            message = "nested_test takes the rows as independent. drop_terms allows for clusters."
            warn_caller(ModelWarning(message))
        rows = self._rows_fitted(ours)
        theirs, ours = theirs.take_rows(rows), ours.take_rows(rows)
        small = self._as_fitted(reduced._model.problem(theirs), ours.table)
        large = self._as_fitted(self._model.problem(ours), ours.table)
        if small.layout.part_size(DISPERSION) != large.layout.part_size(DISPERSION):
            small = for_dispersion_tests(small) or small
            large = for_dispersion_tests(large) or large
        with fitting_context():
            check_nested(small, large)
            fits = [
                refit_model(model._model, problem, model._limits())
                for model, problem in ((reduced, small), (self, large))
            ]
            result = self._test(*fits)
        warn_of_failures([fit.status for fit in fits])
        return result

    def drop_terms(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> dict[str, Any]:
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
        groups : array-like of shape (n_samples,), default=None
            Each row's cluster, for ``cov_type="cluster"``.

        Returns
        -------
        dict of ndarray
            ``part``, ``term``, ``bic_change`` (positive if the term earns its place), the
            likelihood ratio's ``statistic`` and ``df``, and a ``p_value``. That is the likelihood
            ratio's for a single coefficient. For a smooth, categorical or random term, and for
            any under clusters, it is by the test that ``summary`` shows.
        """
        data = self._observations(X, y, sample_weight)
        if on_index := index_note(data.table, groups=groups):
            warn_caller(on_index)
        data = data.take_rows(self._rows_fitted(data))
        model, limits = self._model, self._limits()
        problem = self._as_fitted(model.problem(data), data.table)
        clusters, df = read_clusters(model.cov_type, groups, data)

        def p_values(full: Iterate) -> PValues:
            full = with_own_variances(full, limits)
            found = self._sandwich(full, model.cov_type, None, clusters)
            return term_p_values(full, model.encodings, found, df, limits)

        with fitting_context():
            table, statuses = drop_terms(model, problem, limits, self._test, p_values)
        warn_of_failures(statuses)
        return table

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
        if isinstance(family, str) and family in families.BY_NAME:
            family = families.BY_NAME[family]()
        allowed = getattr(family, "response_range", None)
        tags.target_tags.positive_only = allowed is not None and allowed.low >= 0
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "indicator"
        return tags
