"""The equations that a fit solves: the likelihood's scores, or robust ones. A fit is given one."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from dispreg._checks import POSITIVE, Range, check_number, check_option, listed
from dispreg._data.observations import Observations
from dispreg._data.table import Table, find_column
from dispreg._fitting.combinations import Feature, Features
from dispreg._fitting.sample import Sample
from dispreg._inference import covariance
from dispreg._inference.comparison import NestedTestResult, likelihood_ratio
from dispreg._inference.corrections import ErrorRule
from dispreg._inference.covariance import Sandwich
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.robust import quasi_deviance_test, robust_sandwich
from dispreg._linalg.joint import MEAN
from dispreg._objective.far_values import Fences, find_fences, start_weights, within_fences
from dispreg._objective.leverage import METHODS, Leverage, fit_leverage
from dispreg._objective.robust import RobustLikelihood
from dispreg._objective.robust_moments import constant_for, typical_form
from dispreg._objective.robust_psi import PSI_KINDS, Psi
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Problem
from dispreg._typing import Floats, Indices, PerRow
from dispreg.families import Family

# An infinite tuning constant is held at this, so that its square is still finite.
_LARGEST_CONSTANT = 1e100
_ONLY_ROBUST_PAIRS = "A robust model can only be tested against another robust one."


@dataclass(frozen=True)
class LikelihoodScores:
    """Maximum likelihood. The methods stand in the order in which a fit calls them."""

    def features(self, family: Family) -> Features:
        return {}

    def claimed_columns(self, table: Table) -> set[int]:
        """The columns of X that the scores read, and that are therefore no candidates."""
        return set()

    def find_fences(self, sample: Sample) -> Fences:
        """The limits on X beyond which rows are to be set aside."""
        return {}

    def fitted_to(self, sample: Sample) -> "LikelihoodScores":
        """The scores once they have learnt what they need from the sample's X."""
        return self

    def problem_to_solve(self, sample: Sample) -> Problem:
        return sample.problem

    def facts(self, table: Table) -> list[str]:
        """Lines for the head of the summary."""
        return []

    def covariance_kind(self, cov_type: str, problem: Problem, accepts_approximation: bool) -> str:
        """The covariance that is computed when the user asks for ``cov_type``."""
        likelihood = problem.rows.likelihood
        if likelihood.is_sampled and cov_type != "cluster":
            return "sandwich"
        if cov_type == "expected" and not (accepts_approximation or likelihood.gives_information):
            return "observed"
        return cov_type

    def sandwich(
        self, iterate: Iterate, kind: str, penalty_form: Floats | None, clusters: Indices | None
    ) -> Sandwich | None:
        return covariance.sandwich(iterate, kind, penalty_form, clusters)

    def attributes(
        self, sample: Sample, solution: Solution, model: FittedModel, matrix: Floats | None
    ) -> dict[str, Any]:
        """The estimator's attributes that belong to these scores. ``matrix`` is the covariance."""
        return {}

    def rows_to_refit(self, data: Observations) -> Indices:
        """The rows that the refits behind a test use."""
        return np.arange(data.y.size)

    def problem_to_refit(self, problem: Problem, table: Table) -> Problem:
        return problem

    def check_comparable(self, reduced: "Scores") -> None:
        if isinstance(reduced, RobustScores):
            raise ValueError(_ONLY_ROBUST_PAIRS)

    def test(self, reduced: Iterate, full: Iterate, rule: ErrorRule) -> NestedTestResult:
        return likelihood_ratio(reduced, full, rule.tail_factors(full).of_statistics)


@dataclass(frozen=True)
class RobustScores:
    """The scores of Ponnet and others (2023), with the methods of ``LikelihoodScores``.

    ``leverage_weights`` is the estimator's parameter, and ``leverage`` its fit to a sample.
    ``requested_psi`` is the estimator's ``psi``, which a fit may have replaced by Huber's weights.
    """

    psi: Psi
    requested_psi: str
    leverage_weights: Any = None
    random_state: Any = None
    leverage: Leverage = field(default=Leverage(None))

    def features(self, family: Family) -> Features:
        features = {Feature.ROBUST: "RobustDERegressor"}
        if not has_robust_scores(family):
            features[Feature.FAMILY_WITHOUT_ROBUST_SCORES] = repr(family)
        return features

    def claimed_columns(self, table: Table) -> set[int]:
        source = self.leverage_weights
        if source is None or (isinstance(source, str) and source in METHODS):
            return set()
        parameter = "leverage_weights (None, 'mcd', 'mcd_hard' or a column)"
        return {find_column(parameter, source, table)}

    def find_fences(self, sample: Sample) -> Fences:
        return find_fences(sample.table, sample.covariates, sample.data.weights)

    def fitted_to(self, sample: Sample) -> "RobustScores":
        if self.leverage_weights is None:
            leverage = Leverage(None)
        elif columns := self.claimed_columns(sample.table):
            leverage = Leverage(columns.pop())
        else:
            leverage = fit_leverage(
                str(self.leverage_weights),
                sample.table,
                [encoding.numeric for encoding in sample.encodings],
                sample.likelihood.weights,
                self.random_state,
            )
        return replace(self, leverage=replace(leverage, fences=sample.fences))

    def problem_to_solve(self, sample: Sample) -> Problem:
        start = start_weights(sample.table, sample.encodings[MEAN].numeric, sample.data.weights)
        return self.problem_to_refit(sample.problem, sample.table, start)

    def facts(self, table: Table) -> list[str]:
        title = self.psi.kind.title
        facts = ["{} weights, with constants {:.4g} and {:.4g}".format(title, *self.psi.constants)]
        if self.leverage.fences:
            columns = listed([table.describe(position) for position in self.leverage.fences])
            facts.append(f"Rows with a far value in {columns} were given no weight")
        return facts

    def covariance_kind(self, cov_type: str, problem: Problem, accepts_approximation: bool) -> str:
        if cov_type == "cluster":
            return "cluster"
        if not problem.rows.effect_keys:
            return "observed sandwich" if cov_type == "observed" else "sandwich"
        # The robust scores are scaled to vary as their information says. So beside random effects
        # the information gives the errors, unless the rows have sampling weights.
        needs_scores = problem.rows.likelihood.is_sampled or cov_type == "observed"
        return "sandwich" if needs_scores else "expected"

    def sandwich(
        self, iterate: Iterate, kind: str, penalty_form: Floats | None, clusters: Indices | None
    ) -> Sandwich | None:
        build = covariance.sandwich if iterate.problem.rows.effect_keys else robust_sandwich
        return build(iterate, kind, penalty_form, clusters)

    def attributes(
        self, sample: Sample, solution: Solution, model: FittedModel, matrix: Floats | None
    ) -> dict[str, Any]:
        plain = Iterate.resume(under_the_likelihood(sample, solution), solution.fit.sorted())
        efficient = covariance.sandwich(plain, "expected")
        efficiency = 0.0
        if efficient is not None and matrix is not None and matrix.size:
            least_trace = model.user_covariance(efficient.covariance()).trace()
            efficiency = float(least_trace / model.user_covariance(matrix).trace())
        return {
            "tuning_constant_": self.psi.constants,
            "efficiency_": efficiency,
            "_psi": self.psi,
            "_leverage": self.leverage,
        }

    def rows_to_refit(self, data: Observations) -> Indices:
        return np.flatnonzero(within_fences(data.table, self.leverage.fences or {}))

    def problem_to_refit(self, problem: Problem, table: Table, start: PerRow = 1.0) -> Problem:
        """``start`` are further weights against far covariates, for the starting values alone."""
        weights = self.leverage.weights(table)
        if not weights.any():
            raise ValueError("leverage_weights is zero in every row.")
        likelihood = RobustLikelihood.around(problem.rows.likelihood, self.psi, weights, start)
        return replace(problem, rows=replace(problem.rows, likelihood=likelihood))

    def check_comparable(self, reduced: "Scores") -> None:
        if not isinstance(reduced, RobustScores):
            raise ValueError(_ONLY_ROBUST_PAIRS)
        # One of the two fits may have fallen back on Huber's weights. The full model's serve both.
        differ_by_fallback = (
            reduced.requested_psi == self.requested_psi
            and reduced.psi.monotone() == self.psi.monotone()
        )
        if reduced.psi != self.psi and not differ_by_fallback:
            raise ValueError("Both models must have the same psi and tuning constants.")
        if reduced.leverage.source != self.leverage.source:
            raise ValueError("Both models must have the same leverage_weights.")

    def test(self, reduced: Iterate, full: Iterate, rule: ErrorRule) -> NestedTestResult:
        if full.problem.rows.effect_keys:
            return likelihood_ratio(reduced, full, {})
        return quasi_deviance_test(reduced, full)


Scores: TypeAlias = LikelihoodScores | RobustScores


def under_the_likelihood(sample: Sample, solution: Solution) -> Problem:
    """The problem that was solved, with the sample's likelihood in place of any robust scores."""
    rows = replace(solution.problem.rows, likelihood=sample.likelihood)
    return replace(solution.problem, rows=rows)


def has_robust_scores(family: Family) -> bool:
    """Whether the family says how its scores are distributed, and gives their exact variance."""
    if typical_form(family) is None or not family.knows_information:
        return False
    middle = np.full(1, 0.5)
    return family.likelihood_terms(middle, middle, np.ones(1)).expected is not None


def _check_tuning_constant(value: Any) -> float:
    if value == np.inf:
        return _LARGEST_CONSTANT
    return min(check_number("tuning_constant", value, POSITIVE, "a pair or "), _LARGEST_CONSTANT)


def check_robust_scores(
    *, psi: Any, efficiency: Any, tuning_constant: Any, leverage_weights: Any, random_state: Any
) -> RobustScores:
    """The scores that these parameters of ``RobustDERegressor`` ask for."""
    name = check_option("psi", psi, tuple(PSI_KINDS))
    efficiency = check_number("efficiency", efficiency, Range(0.3, 0.9999, closed=True))
    if tuning_constant is None:
        tuning_constant = constant_for(name, efficiency)
    is_pair = isinstance(tuning_constant, tuple | list | np.ndarray) and len(tuning_constant) == 2
    pair = tuning_constant if is_pair else (tuning_constant, tuning_constant)
    constants = _check_tuning_constant(pair[0]), _check_tuning_constant(pair[1])
    return RobustScores(Psi(name, constants), name, leverage_weights, random_state)
