"""One fit of a family with given terms, and its loss on rows left out one at a time."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dispreg._caching import cached_property
from dispreg._data.observations import Observations
from dispreg._fitting.reading import make_sample
from dispreg._fitting.sample import Sample
from dispreg._fitting.selection import Selection
from dispreg._fitting.spec import ModelSpec
from dispreg._linalg.joint import SHAPE
from dispreg._objective.rows import Evaluation
from dispreg._selection.solution import Solution
from dispreg._smoothing.pooled import Start, fit_pooled, log_variances, part_covariances
from dispreg._smoothing.smoother import Smoother
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Status
from dispreg._terms.shrunk import Given
from dispreg._typing import Floats
from dispreg._workers import Workers
from dispreg.families import Family
from dispreg.terms import FittedTerm

_LIMITS, _MOST_ROUNDS = Limits(max_iter=200, tol=1e-7), 25
# The CRPS is twice the average quantile loss, here at these levels.
_LEVELS = (np.arange(10)[:, None] + 0.5) / 10
# One step would carry a row of leverage near 1 without bound.
_MOST_LEVERAGE = 0.95

# By part and term, what a fit found for the term's columns.
Estimates = dict[tuple[int, int], Start]


@dataclass(frozen=True)
class Plan:
    """A family and each part's terms. ``bare_model`` has the offset and the weights."""

    family: Family
    terms: dict[str, list[FittedTerm]]
    bare_model: ModelSpec

    def sample(self, data: Observations) -> Sample:
        candidates = {name: list(map(Given, terms)) for name, terms in self.terms.items()}
        return make_sample(self.bare_model.with_family(self.family, candidates), data)


class Losses(NamedTuple):
    """Each row's CRPS and log-likelihood, under a fit without that row."""

    crps: Floats
    log_likelihood: Floats


def _keys(sample: Sample) -> list[tuple[int, int]]:
    return [
        (part, term) for part, each in enumerate(sample.encodings) for term in each.term_of.tolist()
    ]


def _start(sample: Sample, known: Estimates) -> Start:
    start = Start(np.zeros(sample.problem.size), np.full(sample.problem.size, np.nan))
    keys = _keys(sample)
    for key, found in known.items():
        if keys.count(key) == found.coef.size:
            own = slice(keys.index(key), keys.index(key) + found.coef.size)
            start.coef[own], start.log_variance[own] = found
    return start


@dataclass(frozen=True)
class Trial:
    sample: Sample
    iterate: Iterate

    @classmethod
    def of(
        cls, sample: Sample, known: Estimates | None = None, most_rounds: int = _MOST_ROUNDS
    ) -> "Trial":
        """``known`` are those of a fit of the same family, on all or the first of these terms."""
        is_product = np.array([term >= sample.table.n_columns for _, term in _keys(sample)])
        start = _start(sample, known) if known else None
        return cls(sample, fit_pooled(sample.problem, is_product, _LIMITS, start, most_rounds))

    @property
    def is_sound(self) -> bool:
        return self.iterate.status is Status.CONVERGED

    def solution(self) -> Solution:
        return Solution(self.iterate.problem, self.iterate.fit, forced=np.arange(0))

    @cached_property
    def _places(self) -> dict[tuple[int, int], list[int]]:
        """Where each term stands in the fit."""
        keys, places = _keys(self.sample), dict[tuple[int, int], list[int]]()
        for place, column in enumerate(self.iterate.columns):
            places.setdefault(keys[column], []).append(place)
        return places

    def estimates(self) -> Estimates:
        variances = log_variances(self.iterate.problem)[self.iterate.columns]
        return {
            key: Start(self.iterate.coef[own], variances[own]) for key, own in self._places.items()
        }

    def column_strengths(self) -> dict[int, float]:
        """The squared size of each column's own terms, in information units."""
        squares = self.iterate.whitening.whiten(self.iterate.coef) ** 2
        found = dict.fromkeys(range(self.sample.table.n_columns), 0.0)
        for (_, term), own in self._places.items():
            if term in found:
                found[term] += float(squares[own].sum())
        return found

    def unadjusted(self) -> Evaluation:
        """The rows at this fit, without REML's adjustment."""
        found = self.sample.problem.rows.take(self.iterate.columns).at(self.iterate.coef)
        assert found is not None
        return found

    def losses(self) -> Losses | None:
        """By one scoring step in each part that has terms. None if the fit cannot be judged."""
        evaluation, likelihood = self.unadjusted(), self.sample.likelihood
        if (covariances := part_covariances(self.iterate)) is None:
            return None
        predictors, y = evaluation.predictors(), likelihood.y
        for part, design in enumerate(evaluation.rows.designs):
            if design.size > 1 or (design.size and part < SHAPE):
                # The weights count repeats of a row, of which one is left out.
                variance = design.row_products(covariances[part], design) / likelihood.weights
                leverage = np.minimum(variance * evaluation.row_information[part], _MOST_LEVERAGE)
                predictors[part] = predictors[part] - variance * evaluation.terms.score[part] / (
                    1 - leverage
                )
        family, mu, phi, _ = likelihood.parameters(*predictors)
        law = family.row_distribution(
            likelihood.response.mu_range.clip_inside(mu), phi, likelihood.var_weights
        )
        errors = y - law.ppf(_LEVELS)
        crps = 2 * np.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).mean(axis=0)
        return Losses(crps, law.log_likelihood(y, None)) if np.isfinite(crps).all() else None


class PooledShrinkage(Selection):
    """The automatic model keeps every term, and shrinks each by an estimated amount."""

    fits_subsets: ClassVar[bool] = False
    # The strengths have a prior of their own, which already keeps them from the extremes.
    adds_smoothing_error: ClassVar[bool] = False
    # The strengths were chosen under the expected information, or the family's guess at it.
    accepts_approximate_information: ClassVar[bool] = True

    def solve(self, sample: Sample, smoother: Smoother, workers: Workers) -> Solution:
        return Trial.of(sample).solution()
