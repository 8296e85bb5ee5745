"""The order of the choices: the columns that matter, the family, products, and a varying shape."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dispreg._automatic.candidates import Candidate, choose
from dispreg._automatic.columns import Columns
from dispreg._automatic.interactions import promising_products
from dispreg._automatic.trials import Estimates, Losses, Plan, Trial
from dispreg._data.observations import Observations
from dispreg._fitting.spec import ModelSpec
from dispreg._linalg.joint import DISPERSION
from dispreg._selection.criteria import Criterion
from dispreg._typing import Floats
from dispreg._workers import Workers, with_progress
from dispreg.families import Family
from dispreg.terms import FittedTerm

# The families are compared on at most so many rows and columns, and products sought on so many.
_FAMILY_ROWS, _FAMILY_COLUMNS = 3000, 15
_PRODUCT_ROWS, _PRODUCT_COLUMNS = 15_000, 25
# The knots and the levels of a column: in the dispersion, and in a product.
_DISPERSION_SIZES, _PRODUCT_SIZES = (4, 30), (7, 12)
# Rounds of screening, and the products that each may add to a part.
_ROUNDS, _PRODUCTS_PER_ROUND = 2, 8
# Skewness and tails may vary with so many columns, on so many rows.
_SHAPE_COLUMNS, _ROWS_FOR_VARYING_SHAPE = 10, 1000
# An interaction that is left out looks like a wider family: counts with a strong one got a zero-
# inflated family in 5 of 5 samples. So the families are compared again if the products gain this
# much log-likelihood a row, each with the first few of them.
_STRONG_PRODUCTS, _PRODUCTS_COMPARED = 0.05, 2


class Outcome(NamedTuple):
    """What is kept of a family's trial. It has no losses if it failed."""

    losses: Losses | None
    estimates: Estimates


class Choice(NamedTuple):
    """The last trial, on all the rows; its family; and a table of how each family did."""

    trial: Trial
    winner: Candidate
    scores: dict[str, Any]
    # Whether no family converged, so that the trial has a constant dispersion in their place.
    is_stand_in: bool = False


class Grown(NamedTuple):
    """A plan with products, its trial, and the log-likelihood a row that they gain, by AIC."""

    plan: Plan
    trial: Trial
    gain: float


def _aic(trial: Trial) -> float:
    return Criterion(trial.sample.problem, 2.0, np.arange(0), guarded=False).value(trial.iterate)


def _strong_products(grown: Grown) -> list[FittedTerm]:
    products = [term for term in grown.plan.terms["mean"] if len(term.columns) > 1]
    return products[:_PRODUCTS_COMPARED] if grown.gain > _STRONG_PRODUCTS else []


def _judge(data: Observations, plan: Plan) -> Outcome:
    trial = Trial.of(plan.sample(data))
    return Outcome(trial.losses() if trial.is_sound else None, trial.estimates())


def _with_varying_shape(plan: Plan, trial: Trial, columns: Columns) -> tuple[Plan, Trial]:
    """With terms in the constant shape parameters, if rows are plenty and AIC gains much by it."""
    constant = [each.name for each in plan.family.shape_parameters if each.name not in plan.terms]
    if not constant or trial.sample.problem.n < _ROWS_FOR_VARYING_SHAPE or not trial.is_sound:
        return plan, trial
    terms = columns.strongest(trial.column_strengths(), _SHAPE_COLUMNS).terms(*_DISPERSION_SIZES)
    larger = replace(plan, terms=plan.terms | {name: [*terms] for name in constant})
    other = Trial.of(larger.sample(trial.sample.data), trial.estimates())
    is_better = other.is_sound and Criterion.far_better(_aic(other), _aic(trial))
    return (larger, other) if is_better else (plan, trial)


def _score_table(
    options: list[Candidate], outcomes: list[Outcome], best: int, weights: Floats
) -> dict[str, Any]:
    crps, log_likelihood = np.transpose(
        [[np.nan] * 2 if o.losses is None else np.average(o.losses, 1, weights) for o in outcomes]
    )
    return {
        "family": np.array([each.label for each in options], dtype=object),
        "crps": crps,
        "log_likelihood": log_likelihood,
        "chosen": np.arange(len(options)) == best,
    }


@dataclass(frozen=True)
class Search:
    """``data`` has its missing numbers filled, and its weights counted as rows."""

    data: Observations
    columns: Columns
    bare_model: ModelSpec
    seeks_products: bool
    rng: Any
    workers: Workers

    def _some_rows(self, most: int) -> Observations:
        """Evenly spaced in the order of y. Its least, middle and largest values are among them."""
        y = self.data.y
        if y.size <= most:
            return self.data
        order = np.lexsort((self.rng.random(y.size), y))
        spaced = order[((np.arange(most) + 0.5) * y.size / most).astype(int)]
        firsts = np.unique(y, return_index=True)[1]
        return self.data.take_rows(np.union1d(spaced, firsts[[0, firsts.size // 2, -1]]))

    def _plan(self, family: Family, of_mean: Columns, of_others: Columns) -> Plan:
        """Chances of a zero vary as freely as the mean. Other shape parameters start constant."""
        terms: dict[str, list[FittedTerm]] = {
            "mean": [*of_mean.full_terms()],
            "dispersion": [*of_others.terms(*_DISPERSION_SIZES)],
        }
        terms |= {each.name: [*of_others.full_terms()] for each in family.chance_parameters}
        return Plan(family, terms, self.bare_model)

    def _ranked(self, family: Family, data: Observations) -> tuple[Columns, Columns]:
        """The columns for the comparison of families, and for products and the other parts."""
        columns = self.columns
        if len(columns) <= _FAMILY_COLUMNS:
            return columns, columns
        plan = self._plan(family, columns, Columns({}) if columns.are_many else columns)
        strengths = Trial.of(plan.sample(data)).column_strengths()
        return columns.strongest(strengths, _FAMILY_COLUMNS), columns.strongest(
            strengths, _PRODUCT_COLUMNS
        )

    def _with_products(self, plan: Plan, trial: Trial, columns: Columns) -> Plan | None:
        """None if no further product earns a place."""
        table, evaluation = trial.sample.table, trial.unadjusted()
        terms, margins = dict(plan.terms), columns.terms(*_PRODUCT_SIZES)
        for part, name in enumerate(trial.sample.likelihood.response.part_names):
            if part != DISPERSION and name in terms:
                present = {term.columns for term in terms[name]}
                found = promising_products(evaluation, part, margins, table, present)
                terms[name] = [*terms[name], *found[:_PRODUCTS_PER_ROUND]]
        is_larger = any(len(terms[name]) > len(plan.terms[name]) for name in terms)
        return replace(plan, terms=terms) if is_larger else None

    def _grown(self, plan: Plan, known: Estimates | None, columns: Columns) -> Grown:
        """With the products that earn their place, on some of the rows."""
        data = self._some_rows(_PRODUCT_ROWS)
        trial = first = Trial.of(plan.sample(data), known)
        n_rounds = _ROUNDS * self.seeks_products
        for _ in with_progress(range(n_rounds), "interactions", n_rounds, self.workers.verbose):
            if trial.is_sound and (larger := self._with_products(plan, trial, columns)):
                other = Trial.of(larger.sample(data), trial.estimates())
                if other.is_sound:
                    plan, trial = larger, other
        gain = 0.0 if trial is first else _aic(first) - _aic(trial)
        return Grown(plan, trial, gain / (2 * trial.sample.problem.n))

    def _finished(self, grown: Grown, columns: Columns) -> Trial:
        plan, trial = _with_varying_shape(grown.plan, grown.trial, columns)
        if self.data.y.size > _PRODUCT_ROWS:  # the variances hardly change with more rows
            trial = Trial.of(plan.sample(self.data), trial.estimates(), most_rounds=2)
        return trial

    def _compared(
        self, options: list[Candidate], data: Observations, columns: Columns, products: list[Any]
    ) -> list[Outcome]:
        plans = [self._plan(each.family, columns, columns) for each in options]
        jobs = [(replace(p, terms=p.terms | {"mean": p.terms["mean"] + products}),) for p in plans]
        return self.workers.map("families", _judge, data, jobs, long=True)

    def run(self, options: list[Candidate]) -> Choice:
        few = self._some_rows(_FAMILY_ROWS)
        leading, wider = self._ranked(options[0].family, few)
        outcomes = self._compared(options, few, leading, [])
        known = [each.estimates if leading is self.columns else None for each in outcomes]
        grown: dict[int, Grown] = {}
        failed: set[int] = set()
        while sound := {
            k: o.losses for k, o in enumerate(outcomes) if o.losses and k not in failed
        }:
            rivals = [options[k] for k in sound]
            best = list(sound)[choose(rivals, list(sound.values()), few.weights)]
            if best not in grown:
                plan = self._plan(options[best].family, self.columns, wider)
                grown[best] = self._grown(plan, known[best], wider)
                is_simplest = options[best].n_constants == min(r.n_constants for r in rivals)
                is_open = len(grown) == 1 and not is_simplest
                if is_open and (products := _strong_products(grown[best])):
                    outcomes = self._compared(options, few, leading, products)
                    continue
            if (trial := self._finished(grown[best], wider)).is_sound:
                scores = _score_table(options, outcomes, best, few.weights)
                return Choice(trial, options[best], scores)
            failed.add(best)
        # Nothing converged, as when y has no noise: the simplest family, at a constant dispersion.
        best = min(
            range(len(options)),
            key=lambda k: (-options[k].measure, options[k].family.links[0] != "identity"),
        )
        trial = Trial.of(
            self._plan(options[best].family, self.columns, Columns({})).sample(self.data)
        )
        scores = _score_table(options, outcomes, best, few.weights)
        return Choice(trial, options[best], scores, is_stand_in=True)
