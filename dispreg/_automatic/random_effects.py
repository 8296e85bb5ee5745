"""The automatic model's random effects: its categories of many levels, and the user's groups."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dispreg._automatic.columns import UsableColumns, equal_share
from dispreg._automatic.groups import RowGroups
from dispreg._automatic.trials import Trial
from dispreg._data.table import Table
from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.joint import MEAN
from dispreg._terms.levels import weights_by_code
from dispreg._terms.random import FittedRandomEffect
from dispreg._terms.shrunk import LevelCounts
from dispreg._terms.training_levels import for_new_rows
from dispreg._typing import Indices
from dispreg.terms import Covariates

# The largest category has at most this many effects. Each has a row of cross-products with the
# other terms, which the saved model keeps.
_MOST_LEADING_LEVELS = 50_000
# The other categories share this many effects. Where they are crossed with the largest, every step
# of the fit inverts a dense matrix of that size.
_MOST_CROSSED_LEVELS = 2000
# A category's random effect is fitted only if its levels differ by this z-score. A weaker one would
# be shrunk almost to nothing, and would triple the time.
_LEAST_Z = 2.0
# Random effects are crowded if they take over this share of the rows' degrees of freedom. A long
# tail then cannot be told from a level's effect, and each level's likelihood may have two maxima.
# On 4,650 colleges in 8,000 rows, one Box-Cox t fit took 28 times as long as the lognormal's.
_CROWDED_SHARE = 0.1


def _are_same_partition(first: Indices, second: Indices) -> bool:
    n_pairs = np.unique(first + 1j * second).size
    return n_pairs == np.unique(first).size == np.unique(second).size


def random_effects(
    columns: UsableColumns, groups: RowGroups | None, table: Table
) -> list[FittedRandomEffect]:
    """Return a random intercept for each large category, and for ``groups`` unless X has them."""
    large = sorted(columns.large_categories().items(), key=lambda item: -item[1].n_levels)
    distinct: dict[int, LevelCounts] = {}
    for position, counts in large:
        codes = table.factorised(position)[1]
        # A code and a name of the same thing need one effect between them.
        if not any(_are_same_partition(codes, table.factorised(kept)[1]) for kept in distinct):
            distinct[position] = counts
    effects = []
    if groups is not None:
        summaries = columns.summaries.items()
        categories = [p for p, summary in summaries if isinstance(summary, LevelCounts)]
        codes = groups.of(table)
        if not any(_are_same_partition(codes, table.factorised(p)[1]) for p in categories):
            effects.append(groups.term(table))
    # The groups stay whole, so the categories are all crossed with them if they are very many.
    n_groups = sum(len(effect.factor.levels) for effect in effects)
    crossed = list(distinct.values())
    if crossed and n_groups <= _MOST_CROSSED_LEVELS:
        effects.append(crossed.pop(0).random_effect(_MOST_LEADING_LEVELS))
    cap = equal_share([counts.n_levels for counts in crossed], _MOST_CROSSED_LEVELS)
    return effects + [counts.random_effect(cap) for counts in crossed]


class SupportedEffects(NamedTuple):
    """The random effects to fit, and whether they would take many of the degrees of freedom."""

    terms: list[FittedRandomEffect]
    are_crowded: bool


def _agreement_within_levels(codes: Indices, trial: Trial) -> tuple[float, float]:
    """Test whether the mean's scores agree within levels, in a fit without their random effect.

    The results are the z-score of the sum of the products of two scores of one level, and the
    degrees of freedom that effects with the scores' intraclass correlation would take. Rows with
    the code -1 are left out.
    """
    weights = trial.sample.likelihood.weights
    evaluation = trial.iterate.evaluation
    scores = evaluation.terms.score[MEAN] / np.sqrt(weights * evaluation.row_information[MEAN])
    scores /= np.sqrt(np.average(scores**2, weights=weights)) or 1
    n_levels = codes.max() + 1
    counts, sums, squares, fourth_powers = (
        weights_by_code(codes, weights * scores**power, n_levels) for power in (0, 1, 2, 4)
    )
    products = np.sum(sums**2 - squares)
    variance = 2 * np.sum(squares**2 - fourth_powers)
    if not variance > 0:
        return 0.0, 0.0
    correlation = np.clip(products / np.sum(counts * (counts - 1)), 0, 1 - 1e-9)
    edf = np.sum(counts * correlation / (1 + (counts - 1) * correlation))
    return float(products / np.sqrt(variance)), float(edf)


def supported_effects(effects: Sequence[FittedRandomEffect], trial: Trial) -> SupportedEffects:
    """Keep the random effect of each category whose levels differ, and that of the user's groups.

    The groups' effect is kept whatever its test says, because the trial's curves may have absorbed
    the differences between the groups.
    """
    table = trial.sample.table
    term_by_columns = {term.term.columns: term for term in trial.sample.encodings[MEAN].terms}
    terms = []
    total_edf = 0.0
    for effect in effects:
        codes = effect.factor.codes(Covariates(table))
        stand_in = term_by_columns.get(effect.columns)
        if stand_in is not None and (is_unlisted := stand_in.unseen_rows(table)) is not None:
            # The commonest levels have effects already, so their scores cannot agree.
            codes = np.where(is_unlisted, codes, -1)
        z, edf = _agreement_within_levels(codes, trial)
        is_of_groups = effect.columns[0] >= table.n_inputs
        if z > _LEAST_Z or is_of_groups:
            terms.append(effect)
            total_edf += edf
    return SupportedEffects(terms, total_edf > _CROWDED_SHARE * trial.sample.problem.n)


def without_training_levels(model: FittedModel) -> FittedModel:
    encodings = list(model.encodings)
    effects = {index: for_new_rows(term) for index, term in encodings[MEAN].effects.items()}
    encodings[MEAN] = replace(encodings[MEAN], effects=effects)
    return replace(model, encodings=encodings)
