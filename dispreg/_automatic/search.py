"""The order of the choices: the columns that matter, the family, products, and a varying shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dispreg._automatic.candidates import Candidate, choose_family
from dispreg._automatic.columns import UsableColumns
from dispreg._automatic.extensions import with_finer_terms, with_more_products, with_varying_shape
from dispreg._automatic.groups import RowGroups
from dispreg._automatic.random_effects import SupportedEffects, supported_effects
from dispreg._automatic.trials import Losses, Model, TermStarts, Trial, TrialSpec
from dispreg._data.observations import Observations
from dispreg._fitting.spec import ModelSpec
from dispreg._solver.problem import Status
from dispreg._terms.random import FittedRandomEffect
from dispreg._typing import Floats, Indices
from dispreg._workers import Workers, with_progress
from dispreg.families import Family
from dispreg.terms import FittedTerm

# The families are compared on about this many rows at most, because each needs a fit of its own and
# a few thousand rows show the shape of a distribution.
_FAMILY_ROWS = 3000
# The families are compared on at most this many of the strongest columns, which keeps their fits
# quick. Weaker columns hardly change the distribution of the residuals.
_FAMILY_COLUMNS = 15
# On a subsample the families are compared with curves of at most this many knots, which halves the
# time of the comparison.
_FAMILY_KNOTS = 8
# Products are sought on about this many rows at most, which bounds the time of the refits. An
# interaction too weak to show in so many rows adds little to a prediction.
_PRODUCT_ROWS = 15_000
# At most this many of the strongest columns enter products and the parts other than the mean. That
# leaves 300 pairs to test.
_PRODUCT_COLUMNS = 25
# Products are sought this many times, since fitting the strongest can reveal weaker ones.
_PRODUCT_ROUNDS = 2
# The families are compared again if products gain more than this log-likelihood for each row. An
# omitted interaction looks like a wider family: counts with a strong one got a zero-inflated
# family in 5 of 5 samples.
_STRONG_PRODUCT_GAIN = 0.05
# The second comparison of families includes only this many of the strongest products, because
# every family must be refitted with them.
_PRODUCTS_COMPARED = 2
# A fit to all the rows updates the prior variances of a subsample's fit this many times. They
# hardly change with more rows.
_ROUNDS_ON_ALL_ROWS = 2


class FamilyResult(NamedTuple):
    """What the comparison keeps of one family's fit. ``losses`` is None if the fit failed."""

    losses: Losses | None
    term_starts: TermStarts


class ProductFit(NamedTuple):
    """A model with its products. ``gain`` is half the fall in AIC that they bring, for each row."""

    model: Model
    gain: float

    def strong_products(self) -> list[FittedTerm]:
        """The mean's first products, if they gain enough to put the choice of family in doubt."""
        products = [term for term in self.model.spec.terms["mean"] if len(term.columns) > 1]
        return products[:_PRODUCTS_COMPARED] if self.gain > _STRONG_PRODUCT_GAIN else []


class Choice(NamedTuple):
    """The final fit on all the rows, its family, and a table of every family's scores."""

    trial: Trial
    winner: Candidate
    scores: dict[str, Any]
    # The dispersion is held constant if no family converges while it has terms.
    has_constant_dispersion: bool = False
    # If no family converges even then, the fit of one of them is returned as a stand-in.
    is_stand_in: bool = False


@dataclass(frozen=True)
class Search:
    """The search for a family and terms. In ``data``, missing numbers have been filled."""

    data: Observations
    columns: UsableColumns
    bare_model: ModelSpec
    seeks_products: bool
    rng: Any
    workers: Workers
    groups: RowGroups | None
    # These random effects may join the mean once the families have been compared.
    effects: Sequence[FittedRandomEffect]
    has_constant_dispersion: bool = False

    def run(self, candidates: list[Candidate]) -> Choice:
        """Choose a model, and hold its dispersion constant if no family converges otherwise."""
        choice = self._choose(candidates)
        # A y without noise has no distribution to choose, and the stand-in predicts it exactly.
        if not choice.is_stand_in or choice.trial.iterate.status is Status.EXACT:
            return choice
        # The dispersion of every family can collapse on a few rows that the mean fits exactly, such
        # as copies of one row that have a level to themselves.
        return replace(self, has_constant_dispersion=True)._choose(candidates)

    def _choose(self, candidates: list[Candidate]) -> Choice:
        """Compare the families, add products to the best, and fit it to all the rows."""
        rows = self._subsample(_FAMILY_ROWS)
        family_columns, product_columns = self._rank_columns(candidates[0].family, rows)
        if rows is not self.data:
            family_columns = replace(family_columns, most_knots=_FAMILY_KNOTS)
        results = self._compare_families(candidates, rows, family_columns, products=[])
        # A fit from the comparison can start a later fit only if it had the same terms.
        had_all_columns = family_columns is self.columns
        starts = [result.term_starts if had_all_columns else None for result in results]

        @cache
        def additive_fit(index: int) -> Model:
            spec = self._main_effects(candidates[index].family, self.columns, product_columns)
            return Model.fit(spec, self._subsample(_PRODUCT_ROWS), starts[index])

        effects = SupportedEffects([], are_crowded=False)
        leader = next(_best_first(candidates, results, rows.weights, effects), None)
        if leader is not None:
            effects = supported_effects(self.effects, additive_fit(leader).trial)
            leader = next(_best_first(candidates, results, rows.weights, effects))

        @cache
        def product_fit(index: int) -> ProductFit:
            return self._fit_products(additive_fit(index), effects.terms, product_columns)

        # A family with extra parameters may lead only because an interaction was omitted. So if
        # the leader has strong products, the families are compared again with those products.
        if leader is not None:
            products = product_fit(leader).strong_products()
            if products and _has_simpler_rival(candidates[leader], candidates, results):
                results = self._compare_families(candidates, rows, family_columns, products)

        # The best family whose final fit converges is the winner.
        for index in _best_first(candidates, results, rows.weights, effects):
            trial = self._fit_final_model(product_fit(index).model, product_columns, effects)
            if trial.has_converged:
                scores = _score_table(candidates, results, index, rows.weights)
                return Choice(trial, candidates[index], scores, self.has_constant_dispersion)

        # No family converged, as when y has no noise, so a constant dispersion has to serve.
        index = _stand_in_family(candidates)
        spec = self._main_effects(candidates[index].family, self.columns, UsableColumns({}))
        trial = Trial.fit(spec.sample(self.data)).finished()
        scores = _score_table(candidates, results, index, rows.weights)
        return Choice(
            trial, candidates[index], scores, has_constant_dispersion=True, is_stand_in=True
        )

    def _subsample(self, most_rows: int) -> Observations:
        """Rows evenly spaced in the order of y, with its least, middle and largest values added."""
        y = self.data.y
        if y.size <= most_rows:
            return self.data
        order = np.lexsort((self.rng.random(y.size), y))
        ranks = ((np.arange(most_rows) + 0.5) * y.size / most_rows).astype(int)
        row_of_value = np.unique(y, return_index=True)[1]
        required_rows = row_of_value[[0, row_of_value.size // 2, -1]]
        return self.data.take_rows(np.union1d(order[ranks], required_rows))

    def _main_effects(
        self, family: Family, mean_columns: UsableColumns, other_part_columns: UsableColumns
    ) -> TrialSpec:
        """A model without products.

        The probability of a point mass, such as a zero, gets terms as flexible as the mean's. The
        other shape parameters are constant.
        """
        terms: dict[str, list[FittedTerm]] = {
            "mean": [*mean_columns.largest_terms()],
            "dispersion": [],
        }
        if not self.has_constant_dispersion:
            terms["dispersion"] += other_part_columns.coarse_terms()
        for parameter in family.chance_parameters:
            terms[parameter.name] = [*other_part_columns.largest_terms()]
        return TrialSpec(family, terms, self.bare_model)

    def _rank_columns(
        self, family: Family, rows: Observations
    ) -> tuple[UsableColumns, UsableColumns]:
        """The columns for comparing families, and a larger set for products and other parts."""
        columns = self.columns
        if len(columns) <= _FAMILY_COLUMNS:
            return columns, columns
        other_part_columns = UsableColumns({}) if columns.are_many else columns
        spec = self._main_effects(family, columns, other_part_columns)
        strengths = Trial.fit(spec.sample(rows)).column_strengths()
        family_columns = columns.strongest(strengths, _FAMILY_COLUMNS)
        product_columns = columns.strongest(strengths, _PRODUCT_COLUMNS)
        return family_columns, product_columns

    def _compare_families(
        self,
        candidates: list[Candidate],
        rows: Observations,
        columns: UsableColumns,
        products: list[FittedTerm],
    ) -> list[FamilyResult]:
        """Fit and score every family, with these products added to its mean."""
        jobs = []
        for candidate in candidates:
            spec = self._main_effects(candidate.family, columns, columns)
            terms = spec.terms | {"mean": spec.terms["mean"] + products}
            jobs.append((replace(spec, terms=terms),))
        groups = self.groups and self.groups.of(rows.table)
        return self.workers.map("families", _score_family, (rows, groups), jobs, long=True)

    def _fit_products(
        self, additive: Model, effects: Sequence[FittedRandomEffect], columns: UsableColumns
    ) -> ProductFit:
        """Add any random effects to the main effects, and then the products that help."""
        if effects and additive.trial.has_converged:
            additive = additive.refitted(additive.spec.with_effects(effects))
        model = additive
        n_rounds = _PRODUCT_ROUNDS if self.seeks_products else 0
        for _ in with_progress(range(n_rounds), "interactions", n_rounds, self.workers.verbose):
            if (larger_spec := with_more_products(model, columns)) is not None:
                larger = model.refitted(larger_spec)
                model = larger if larger.trial.has_converged else model
        aic_fall = 0.0 if model is additive else additive.aic - model.aic
        return ProductFit(model, aic_fall / (2 * model.trial.sample.problem.n))

    def _fit_final_model(
        self, model: Model, columns: UsableColumns, effects: SupportedEffects
    ) -> Trial:
        """Let the shape vary and refine the terms if that helps, and refit to all the rows."""
        model = with_varying_shape(model, columns)
        # Crowded random effects leave too few degrees of freedom for fine terms as well.
        if not effects.are_crowded:
            model = with_finer_terms(model, self.columns)
        trial = model.trial
        if self.data.y.size > _PRODUCT_ROWS:
            sample = model.spec.sample(self.data)
            trial = Trial.fit(sample, trial.term_starts(), _ROUNDS_ON_ALL_ROWS)
        return trial.finished()


def _score_family(shared: tuple[Observations, Indices | None], spec: TrialSpec) -> FamilyResult:
    rows, groups = shared
    trial = Trial.fit(spec.sample(rows))
    losses = trial.losses(groups) if trial.has_converged else None
    return FamilyResult(losses, trial.term_starts())


def _best_first(
    candidates: list[Candidate],
    results: list[FamilyResult],
    weights: Floats,
    effects: SupportedEffects,
) -> Iterator[int]:
    """The indices of the families that have losses, each being the best of those that remain.

    Beside crowded random effects, the families with a flexible tail come last.
    """
    remaining = {
        index: result.losses for index, result in enumerate(results) if result.losses is not None
    }
    while remaining:
        indices = list(remaining)
        if effects.are_crowded:
            indices = [i for i in indices if not candidates[i].has_flexible_tail] or indices
        rivals = [candidates[index] for index in indices]
        best = indices[choose_family(rivals, [remaining[index] for index in indices], weights)]
        yield best
        del remaining[best]


def _has_simpler_rival(
    leader: Candidate, candidates: list[Candidate], results: list[FamilyResult]
) -> bool:
    """Whether some family with fewer parameters than the leader was fitted successfully."""
    return any(
        result.losses is not None and candidate.n_extra_parameters < leader.n_extra_parameters
        for candidate, result in zip(candidates, results, strict=True)
    )


def _stand_in_family(candidates: list[Candidate]) -> int:
    """The index of the first of the most continuous families, preferring an identity link."""
    preferences = [
        (-candidate.measure, candidate.family.links[0] != "identity") for candidate in candidates
    ]
    return preferences.index(min(preferences))


def _score_table(
    candidates: list[Candidate], results: list[FamilyResult], winner: int, weights: Floats
) -> dict[str, Any]:
    """Each family's average leave-one-out losses, which are NaN if its fit failed."""
    averages = np.full((len(results), 2), np.nan)
    for index, result in enumerate(results):
        if result.losses is not None:
            averages[index] = np.average(result.losses, axis=1, weights=weights)
    crps, log_likelihood = averages.T
    return {
        "family": np.array([candidate.label for candidate in candidates], dtype=object),
        "crps": crps,
        "log_likelihood": log_likelihood,
        "chosen": np.arange(len(candidates)) == winner,
    }
