"""One fit of a family with given terms, and its loss on rows left out singly or by group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from dispreg._automatic.held_out import without_each_group, without_each_row
from dispreg._caching import cached_property
from dispreg._data.censoring import within_range
from dispreg._data.observations import Observations
from dispreg._fitting.reading import make_sample
from dispreg._fitting.sample import Sample
from dispreg._fitting.selection import Selection
from dispreg._fitting.spec import ModelSpec
from dispreg._objective.mixed import Effects, with_effects
from dispreg._objective.rows import Evaluation
from dispreg._selection.criteria import Criterion
from dispreg._selection.solution import Solution
from dispreg._smoothing.pooled import (
    Start,
    effects_at,
    fit_pooled,
    log_variances,
    part_covariances,
    solve_at_variances,
)
from dispreg._smoothing.smoother import Smoother
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Status
from dispreg._terms.random import FittedRandomEffect
from dispreg._terms.shrunk import Given
from dispreg._typing import Floats, Indices
from dispreg._workers import Workers
from dispreg.families import Family
from dispreg.terms import FittedTerm

# Any trial may become the final model, and the user cannot set its limits. So its tolerance is
# that of a final fit, and it may take far more steps than Newton's method ordinarily needs.
_LIMITS = Limits(max_iter=200, tol=1e-7)
# The model that is returned is solved to this many standard errors.
_FINAL_ACCURACY = 0.02
# The prior variances of the terms are updated at most this many times. That bounds the time spent
# on variances which drift towards zero, where they no longer change the fit.
_MOST_ROUNDS = 25
# The CRPS is twice the quantile loss averaged over all levels. Ten evenly spaced levels keep the
# quantiles cheap, and every family is scored on the same ones.
_QUANTILE_LEVELS = (np.arange(10)[:, None] + 0.5) / 10

# A term is identified by the index of its part, and by its own index in that part.
TermKey = tuple[int, int]


class TermStarts(NamedTuple):
    """Each term's coefficients and log prior variances, and any random effects, to start from."""

    by_term: dict[TermKey, Start]
    effects: Sequence[Effects]


@dataclass(frozen=True)
class TrialSpec:
    """A family and each part's terms. ``bare_model`` has the offset and the weights."""

    family: Family
    terms: dict[str, list[FittedTerm]]
    bare_model: ModelSpec

    def with_effects(self, effects: Sequence[FittedRandomEffect]) -> "TrialSpec":
        """The same model with random effects in the mean, in place of their columns' terms."""
        replaced = {effect.columns for effect in effects}
        others = [term for term in self.terms["mean"] if term.columns not in replaced]
        return replace(self, terms=self.terms | {"mean": [*others, *effects]})

    def sample(self, data: Observations) -> Sample:
        candidates = {name: list(map(Given, terms)) for name, terms in self.terms.items()}
        data = within_range(data, self.family.response_range)
        return make_sample(self.bare_model.with_family(self.family, candidates), data)


class Losses(NamedTuple):
    """Each row's CRPS and log-likelihood, under a fit without it. A censored y has no CRPS."""

    crps: Floats
    log_likelihood: Floats


def _term_keys(sample: Sample) -> list[TermKey]:
    """The part and the term of each of the sample's coefficients."""
    return [
        (part, term)
        for part, encoding in enumerate(sample.encodings)
        for term in encoding.term_of.tolist()
    ]


def _assemble_start(sample: Sample, term_starts: TermStarts) -> Start:
    """A start for a whole fit. Terms that are new, or have changed in size, start at zero."""
    size = sample.problem.size
    start = Start(np.zeros(size), np.full(size, np.nan), term_starts.effects)
    keys = _term_keys(sample)
    for key, term_start in term_starts.by_term.items():
        if keys.count(key) == term_start.coef.size:
            first = keys.index(key)
            span = slice(first, first + term_start.coef.size)
            start.coef[span] = term_start.coef
            start.log_variance[span] = term_start.log_variance
        else:
            start = start._replace(lacks_terms=True)
    return start


@dataclass(frozen=True)
class Trial:
    """A sample and its fit, in which every term is shrunk by an estimated amount."""

    sample: Sample
    iterate: Iterate

    @classmethod
    def fit(
        cls, sample: Sample, term_starts: TermStarts | None = None, most_rounds: int = _MOST_ROUNDS
    ) -> "Trial":
        """``term_starts`` come from the same family, fitted with all or the first of the terms."""
        is_product = np.array([term >= sample.table.n_columns for _, term in _term_keys(sample)])
        start = _assemble_start(sample, term_starts) if term_starts else None
        return cls(sample, fit_pooled(sample.problem, is_product, _LIMITS, start, most_rounds))

    def finished(self) -> "Trial":
        """The same fit, solved as precisely as a final model needs, unless it has failed."""
        if not self.has_converged:
            return self
        return Trial(self.sample, solve_at_variances(self.iterate, _LIMITS, _FINAL_ACCURACY))

    @property
    def has_converged(self) -> bool:
        return self.iterate.status is Status.CONVERGED

    def solution(self) -> Solution:
        return Solution(self.iterate.problem, self.iterate.fit, forced=np.arange(0))

    @cached_property
    def _positions_by_term(self) -> dict[TermKey, list[int]]:
        """The positions of each term's coefficients among those that were fitted."""
        keys = _term_keys(self.sample)
        positions: dict[TermKey, list[int]] = {}
        for position, column in enumerate(self.iterate.columns):
            positions.setdefault(keys[column], []).append(position)
        return positions

    def term_starts(self) -> TermStarts:
        log_variance = log_variances(self.iterate.problem)[self.iterate.columns]
        by_term = {
            key: Start(self.iterate.coef[positions], log_variance[positions])
            for key, positions in self._positions_by_term.items()
        }
        return TermStarts(by_term, effects_at(self.iterate))

    def term_edf(self) -> dict[TermKey, float]:
        """Each term's effective degrees of freedom."""
        edf = self.iterate.remember("edf", Iterate.edf)
        return {key: float(edf[places].sum()) for key, places in self._positions_by_term.items()}

    def column_strengths(self) -> dict[int, float]:
        """The squared size of each column's main effects in all parts, in information units."""
        squares = self.iterate.whitening.whiten(self.iterate.coef) ** 2
        strengths = dict.fromkeys(range(self.sample.table.n_columns), 0.0)
        for (_, term), positions in self._positions_by_term.items():
            if term in strengths:
                strengths[term] += float(squares[positions].sum())
        return strengths

    def unadjusted_evaluation(self) -> Evaluation:
        """The likelihood and its derivatives at this fit, without REML's adjustment."""
        rows = with_effects(self.sample.problem.rows, effects_at(self.iterate))
        evaluation = rows.take(self.iterate.columns).at(self.iterate.coef)
        assert evaluation is not None
        return evaluation

    def held_out_predictors(self) -> list[Floats] | None:
        """Each row's predictors under a fit without it, or None if the information is singular."""
        covariances = part_covariances(self.iterate)
        if covariances is None:
            return None
        return without_each_row(self.unadjusted_evaluation(), covariances)

    def losses(self, groups: Indices | None) -> Losses | None:
        """The losses of rows left out singly or with their groups, or None if they are unusable."""
        if groups is None:
            predictors = self.held_out_predictors()
        else:
            predictors = without_each_group(self.unadjusted_evaluation(), self.iterate, groups)
        if predictors is None:
            return None
        likelihood = self.sample.likelihood
        family, mu, phi, _ = likelihood.parameters(*predictors)
        mu = likelihood.response.mu_range.clip_inside(mu)
        distribution = family.row_distribution(mu, phi, likelihood.var_weights)
        bounds = self.sample.data.bounds
        log_likelihood = distribution.log_likelihood(likelihood.y, bounds)
        if bounds is not None:
            return Losses(np.full(mu.size, np.nan), log_likelihood)
        errors = likelihood.y - distribution.ppf(_QUANTILE_LEVELS)
        quantile_losses = np.maximum(_QUANTILE_LEVELS * errors, (_QUANTILE_LEVELS - 1) * errors)
        crps = 2 * quantile_losses.mean(axis=0)
        if not np.isfinite(crps).all():
            return None
        return Losses(crps, log_likelihood)


class Model(NamedTuple):
    """A family with its terms, and their fit."""

    spec: TrialSpec
    trial: Trial

    @classmethod
    def fit(cls, spec: TrialSpec, rows: Observations, term_starts: TermStarts | None) -> "Model":
        return cls(spec, Trial.fit(spec.sample(rows), term_starts))

    def refitted(self, spec: TrialSpec, most_rounds: int = _MOST_ROUNDS) -> "Model":
        """Fit other terms of the same family to the same rows, starting from this fit."""
        sample = spec.sample(self.trial.sample.data)
        return Model(spec, Trial.fit(sample, self.trial.term_starts(), most_rounds))

    @property
    def aic(self) -> float:
        criterion = Criterion(self.trial.sample.problem, 2.0, np.arange(0), guarded=False)
        return criterion.value(self.trial.iterate)


class PooledShrinkage(Selection):
    """The automatic model keeps every term, and shrinks each by an estimated amount."""

    fits_subsets: ClassVar[bool] = False
    # The covariance does not allow for the error of the smoothing parameters, because their own
    # prior already keeps them from extreme values.
    adds_smoothing_error: ClassVar[bool] = False
    # The smoothing parameters were chosen under the expected information, or under the family's
    # approximation to it, so the covariance may use the same.
    accepts_approximate_information: ClassVar[bool] = True
    has_prior_on_variances: ClassVar[bool] = True

    def solve(self, sample: Sample, smoother: Smoother, workers: Workers) -> Solution:
        return Trial.fit(sample).finished().solution()
