"""The automatic model's random effects: its categories of many levels, and the user's groups."""

from dataclasses import replace

import numpy as np

from dispreg._automatic.columns import UsableColumns, equal_share
from dispreg._automatic.groups import RowGroups
from dispreg._data.table import Table
from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.joint import MEAN
from dispreg._terms.random import FittedRandomEffect
from dispreg._terms.shrunk import LevelCounts
from dispreg._terms.training_levels import for_new_rows
from dispreg._typing import Indices

# The largest category has at most this many effects. Each has a row of cross-products with the
# other terms, which the saved model keeps.
_MOST_LEADING_LEVELS = 50_000
# The other categories share this many effects. Where they are crossed with the largest, every step
# of the fit inverts a dense matrix of that size.
_MOST_CROSSED_LEVELS = 2000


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


def without_training_levels(model: FittedModel) -> FittedModel:
    encodings = list(model.encodings)
    effects = {index: for_new_rows(term) for index, term in encodings[MEAN].effects.items()}
    encodings[MEAN] = replace(encodings[MEAN], effects=effects)
    return replace(model, encodings=encodings)
