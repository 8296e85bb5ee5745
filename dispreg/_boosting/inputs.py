"""The choice of the columns and levels that the trees may split."""

import numpy as np

from dispreg._data.table import Table
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.trees import MOST_TREE_LEVELS, TreeInputs
from dispreg._terms.levels import Levels, factors_in, weights_by_code
from dispreg._typing import Floats
from dispreg.terms import Covariates

# The trees tell a level from the others only if it has this many rows, which is the size of their
# smallest leaf. Rarer levels keep their shrunken effects in the additive model.
_LEAST_LEVEL_ROWS = 10


def _common_levels(factor: Levels, table: Table, weights: Floats) -> Levels:
    """Return a factor with the commonest of these levels, the commonest first."""
    codes = factor.codes(Covariates(table))
    mass = weights_by_code(codes, weights, len(factor.levels)).round(9)
    commonest = np.argsort(-mass, kind="stable")[:MOST_TREE_LEVELS]
    levels = [factor.levels[code] for code in commonest if mass[code] >= _LEAST_LEVEL_ROWS]
    return Levels(factor.label, factor.columns, levels, 0, unseen_is_reference=True, commonest=-1)


def choose_inputs(model: FittedModel, table: Table, weights: Floats) -> TreeInputs:
    """Give the trees the columns that the additive model reads, and no level that it lacks.

    No input is computed from y. Trees can recover a row's own y from a level's fitted effect or
    from the additive predictor, and that predictor did not lower the CRPS on most real tables.
    """
    numbers = sorted({int(column) for encoding in model.encodings for column in encoding.numeric})
    terms = [encoded.term for encoding in model.encodings for encoded in encoding.terms]
    terms += [term for encoding in model.encodings for term in encoding.effects.values()]
    factors = [factor for term in terms for factor in factors_in(term)]
    factors.sort(key=lambda factor: (factor.columns, len(factor.levels)))
    largest_by_column = {factor.columns: factor for factor in factors}
    common = [_common_levels(factor, table, weights) for factor in largest_by_column.values()]
    with_levels = [factor for factor in common if factor.levels]
    return TreeInputs(numbers, table.with_missing(numbers), with_levels)
