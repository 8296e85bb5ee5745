"""The ways to choose a model's terms. A fit is given one of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from dispreg import penalties
from dispreg._checks import (
    NON_NEGATIVE,
    POSITIVE,
    Range,
    check_flag,
    check_integer,
    check_number,
    check_option,
    is_auto,
    is_integer,
    is_number,
    resolve,
)
from dispreg._data.observations import Observations
from dispreg._fitting.combinations import Feature, Features
from dispreg._fitting.iterators import rereadable
from dispreg._fitting.sample import Fold, Sample
from dispreg._linalg.joint import MEAN, SHAPE
from dispreg._objective.summed import SummedRows
from dispreg._selection.criteria import INFORMATION_CRITERIA, Criterion
from dispreg._selection.folds import Split
from dispreg._selection.paths import Settings
from dispreg._selection.search import SUBSET
from dispreg._selection.smooth_ic import SmoothSearch
from dispreg._selection.solution import Solution, lambdas_text, tuning_results
from dispreg._selection.tuning import select
from dispreg._smoothing.smoother import Smoother
from dispreg._solver.problem import Fit
from dispreg._typing import Floats
from dispreg._workers import Workers
from dispreg.penalties import Penalty

# Without a value of cv there are as many folds as in scikit-learn.
_DEFAULT_FOLDS = 5
# The square of an epsilon is squared again in the criterion, and must stay within float64.
_LEAST_EPSILON = 1e-50
_LARGEST_EPSILON = 1e50


class Selection(ABC):
    # Whether fits are made on subsets of the columns, so that they are best stored by column.
    fits_subsets: ClassVar[bool] = True
    # Whether the covariance allows for the estimation of each term's smoothing.
    adds_smoothing_error: ClassVar[bool] = True
    # Whether the covariance may use a family's approximation to its expected information.
    accepts_approximate_information: ClassVar[bool] = False
    # Whether the variances of random effects have a prior. They can then always be estimated, and
    # serve only to shrink, so they are neither checked nor tested.
    has_prior_on_variances: ClassVar[bool] = False
    # The default covariance inverts this kind of information.
    default_information: ClassVar[str] = "expected"

    @property
    def features(self) -> Features:
        return {}

    def chooses_among_aliases(self) -> list[bool]:
        """For the mean, the dispersion and the shape: whether collinear columns are candidates."""
        return [self.fits_subsets] * 3

    def draw_folds(self, data: Observations, groups: Any) -> list[Fold]:
        """The splits of any cross-validation. They are drawn once, and serve every attempt."""
        return []

    def allowing_for(self, tail_factors: Mapping[int, float]) -> "Selection":
        """The selection for a y whose tail is not the family's, or itself if that is no matter."""
        return self

    @abstractmethod
    def solve(self, sample: Sample, smoother: Smoother, workers: Workers) -> Solution: ...


@dataclass(frozen=True)
class NoSelection(Selection):
    """Every column is kept. The criterion is only reported, as a search of one point."""

    criterion: str
    ebic_gamma: float | None
    fits_subsets: ClassVar[bool] = False

    def solve(self, sample: Sample, smoother: Smoother, workers: Workers) -> Solution:
        problem = sample.problem
        columns = np.arange(problem.size)
        iterate = smoother.fit(problem, columns)
        fit = iterate.fit._replace(edf=float(iterate.edf().sum()))
        criterion = Criterion.build(problem, fit.columns, self.criterion, self.ebic_gamma)
        attributes = tuning_results(problem, [(0.0, 0.0, 0.0)], [fit], [criterion(fit)], 0)
        return Solution(iterate.problem, fit, columns, attributes=attributes, ended=iterate)


@dataclass(frozen=True)
class PenalisedSelection(Selection):
    """``lambdas`` has each lambda's values in falling order, or None for an automatic grid.

    With ``cross_validates``, the information ``criterion`` only compares two starts in one sample.
    ``tail_factors`` is None if the user named the criterion.
    """

    penalty: Penalty
    lambdas: list[list[float] | None]
    criterion: str
    ebic_gamma: float | None
    refit: bool
    cross_validates: bool
    cv: Any
    tail_factors: Mapping[int, float] | None

    @property
    def features(self) -> Features:
        return {Feature.CROSS_VALIDATION: "criterion='cv'"} if self.cross_validates else {}

    def chooses_among_aliases(self) -> list[bool]:
        return [values != [0] for values in self.lambdas]

    def allowing_for(self, tail_factors: Mapping[int, float]) -> Selection:
        has_choice = any(values is None or len(values) > 1 for values in self.lambdas[:SHAPE])
        if self.tail_factors is None or not has_choice:
            return self
        return replace(self, tail_factors=tail_factors)

    def draw_folds(self, data: Observations, groups: Any) -> list[Fold]:
        if not self.cross_validates:
            return []
        cv = self.cv
        if cv is None or is_integer(cv):
            n_folds = _DEFAULT_FOLDS if cv is None else check_integer("cv", cv, 2)
            cv = n_folds if groups is None else GroupKFold(n_folds)
        return list(check_cv(cv).split(data.table.source, data.all_y, groups))

    def solve(self, sample: Sample, smoother: Smoother, workers: Workers) -> Solution:
        problem = sample.problem
        splits = _splits_of_kept_rows(sample) if self.cross_validates else None
        settings = Settings(
            self.penalty,
            sample.factors,
            self.criterion,
            self.ebic_gamma,
            self.refit,
            smoother.limits,
            self.tail_factors,
        )
        if isinstance(problem.rows, SummedRows):
            # A search on the sums from Dask is too short to be worth sharing out.
            workers = Workers(verbose=workers.verbose)
        else:
            family = sample.likelihood.response.family
            workers = workers.for_sample(problem.rows.n_cells, family, self.penalty)
        solution = select(smoother.prepare(problem), settings, self.lambdas, splits, workers)
        return replace(
            smoother.finish(solution),
            selected=self.penalty.selects and solution.forced.size < problem.size,
            facts=self._facts(solution),
        )

    def _facts(self, solution: Solution) -> list[str]:
        results = solution.attributes["tuning_results_"]
        penalty = f"Penalty {self.penalty!r}"
        if results["chosen"].size > 1:
            penalty += ", tuned by " + ("CV" if self.cross_validates else self.criterion.upper())
        estimates = "shrunken estimates" if solution.shrinkage else "refitted without it"
        facts = [f"{penalty}; {estimates}", lambdas_text(results)]
        if solution.fit.start == SUBSET:
            facts.append(
                "No lambdas gave columns nearly as good as the stepwise search's, so those are kept"
            )
        return facts


def _splits_of_kept_rows(sample: Sample) -> list[Split]:
    """The folds as positions among the sample's rows, which lack any row that has no weight."""
    table = sample.table
    position_of = np.full(sample.data.all_y.size, -1)
    position_of[slice(None) if table.rows is None else table.rows] = np.arange(table.n_rows)
    weights = sample.likelihood.weights
    splits = []
    for fold in sample.folds:
        train, test = (kept[kept >= 0] for kept in (position_of[rows] for rows in fold))
        if weights[train].sum() <= 1:
            raise ValueError("cv leaves a training fold with no more than 1 sample.")
        if test.size:
            splits.append((train, test, float(weights[test].sum())))
    if not splits:
        raise ValueError("cv gives no split with a test row of positive weight.")
    return splits


def _check_lambdas(name: str, value: Any) -> list[float] | None:
    """The distinct values in falling order, or None for "auto"."""
    if is_auto(value):
        return None
    value = rereadable(name, value)
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    alternatives = "'auto', a non-empty sequence of numbers or "
    numbers = {check_number(name, item, NON_NEGATIVE, alternatives) for item in values or [value]}
    return sorted(numbers, reverse=True)


def check_penalised_selection(
    *,
    penalty: Any,
    lambda_mean: Any,
    lambda_dispersion: Any,
    lambda_shape: Any,
    criterion: Any,
    ebic_gamma: Any,
    cv: Any,
    refit: Any,
) -> Selection:
    """The selection that these parameters of an estimator ask for."""
    lambdas = [
        _check_lambdas("lambda_mean", lambda_mean),
        _check_lambdas("lambda_dispersion", lambda_dispersion),
        _check_lambdas("lambda_shape", lambda_shape),
    ]
    check_option("criterion", criterion, ("auto", *INFORMATION_CRITERIA, "cv"))
    cross_validates = criterion == "cv"
    tail_factors: dict[int, float] | None = {} if criterion == "auto" else None
    criterion = criterion if criterion in INFORMATION_CRITERIA else "ebic"
    gamma = None
    if not is_auto(ebic_gamma):
        gamma = check_number("ebic_gamma", ebic_gamma, NON_NEGATIVE, "'auto' or ")
    refit = check_flag("refit", refit)
    if penalty is None:
        return NoSelection(criterion, gamma)
    penalty = resolve("penalty", penalty, Penalty, penalties.BY_NAME)
    penalty.check_parameters()
    cv = rereadable("cv", cv) if cross_validates else None
    return PenalisedSelection(
        penalty, lambdas, criterion, gamma, refit, cross_validates, cv, tail_factors
    )


@dataclass(frozen=True)
class SmoothSelection(Selection):
    """The smooth information criterion. A ``cost`` per coefficient overrides the criterion's."""

    criterion: str
    cost: float | None
    epsilons: Floats
    refine: bool
    tail_factors: Mapping[int, float] | None
    default_information: ClassVar[str] = "observed"

    def allowing_for(self, tail_factors: Mapping[int, float]) -> Selection:
        return self if self.tail_factors is None else replace(self, tail_factors=tail_factors)

    def solve(self, sample: Sample, smoother: Smoother, workers: Workers) -> Solution:
        search = SmoothSearch(
            self.criterion,
            self.cost,
            sample.factors,
            self.epsilons,
            self.refine,
            smoother.limits,
            workers.verbose,
            self.tail_factors,
        )
        solution, path = search.run(smoother.prepare(sample.problem))
        table = {"epsilon": self.epsilons[: len(path)]} | _path_table(sample, solution.fit, path)
        return replace(smoother.finish(solution), attributes={"path_": table})


def _path_table(sample: Sample, last: Fit, path: list[Fit]) -> dict[str, Floats]:
    """The coefficients along the path of epsilons, in the units of X."""
    columns = np.sort((path[0] if path else last).columns)
    coef = np.reshape([fit.sorted().coef for fit in path], (len(path), columns.size)).T
    part_of = sample.problem.layout.part_of[columns]
    encodings = sample.encodings_of(columns)
    response = sample.likelihood.response
    table: dict[str, Floats] = {}
    for part, name in enumerate(response.part_names):
        values = encodings[part].expanded(coef[part_of == part]).T
        prefix = "" if part == MEAN else f"{name}_"
        table[f"{prefix}intercept"] = values[:, 0]
        table[f"{prefix}coef"] = values[:, 1:]
    table["dispersion_intercept"] += response.dispersion_offset
    return table


def check_smooth_selection(
    *, criterion: Any, epsilon_start: Any, epsilon_end: Any, n_steps: Any, refine: Any
) -> Selection:
    """The selection that these parameters of ``SmoothICRegressor`` ask for."""
    name = "bic"
    cost = None
    tail_factors: dict[int, float] | None = None
    if is_auto(criterion):
        tail_factors = {}
    elif is_number(criterion):
        cost = check_number("criterion", criterion, POSITIVE)
    else:
        name = check_option("criterion", criterion, ("auto", *INFORMATION_CRITERIA), "a cost or ")
    start = check_number("epsilon_start", epsilon_start, Range(0, _LARGEST_EPSILON))
    end = check_number("epsilon_end", epsilon_end, Range(_LEAST_EPSILON, start, closed=True))
    epsilons = np.geomspace(start, end, check_integer("n_steps", n_steps, 2))
    return SmoothSelection(name, cost, epsilons, check_flag("refine", refine), tail_factors)
