"""Rows that belong together, where predictions are wanted for new groups.

The groups get a random intercept, so that no curve is fitted to what only tells them apart. They
are no column of X. So the table gets a computed column of zeros, which in the saved model matches
no group. Every new row then belongs to an unseen group, and is averaged over its unknown effect.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dispreg._data.computed import ComputedColumn, computed_columns, learn_columns
from dispreg._data.observations import Observations, read_groups
from dispreg._data.table import Table
from dispreg._inference.fitted_model import FittedModel
from dispreg._terms.random import FittedRandomEffect
from dispreg._terms.training_levels import TrainingLevels
from dispreg._typing import Indices

# This is the name of the groups in the summary and in the fitted attributes.
_LABEL = "groups"
# This column stands for the groups. It is 0 in every row, and the groups are numbered from 1.
_COLUMN = ComputedColumn(_LABEL, ("number", 0.0), is_category=True)


@dataclass(frozen=True)
class RowGroups:
    """This has the group of each row of the user's X, numbered from 0."""

    by_source_row: Indices

    @classmethod
    def read(cls, groups: Any, data: Observations) -> "RowGroups":
        codes = np.zeros(len(data.all_y), dtype=np.intp)
        codes[slice(None) if data.table.rows is None else data.table.rows] = read_groups(
            groups, data
        )
        return cls(codes)

    def of(self, table: Table) -> Indices:
        return self.by_source_row if table.rows is None else self.by_source_row[table.rows]

    def term(self, table: Table) -> FittedRandomEffect:
        """Return the random intercept, for a table whose last column stands for the groups."""
        columns = (table.n_columns - 1,)
        levels = list(range(1, self.by_source_row.max() + 2))
        factor = TrainingLevels(_LABEL, columns, levels, 0, False, -1, read_codes=self.of)
        return FittedRandomEffect(f"re({_LABEL})", columns, factor, _LABEL)


def was_fitted_with_groups(model: FittedModel) -> bool:
    return _COLUMN in model.computed


def share_their_y(data: Observations, codes: Indices) -> bool:
    """Whether y is constant within every group, as where rows are copies of one another."""
    first_rows = np.unique(codes, return_index=True)[1]
    y = data.y[None] if data.bounds is None else data.bounds
    return bool((y == y[:, first_rows[codes]]).all())


def counting_each_group_once(data: Observations, codes: Indices) -> Observations:
    """Divide each row's weight by the number of rows in its group."""
    return data._replace(weights=data.weights / np.bincount(codes)[codes])


def with_group_column(data: Observations) -> Observations:
    computed = [*computed_columns(data.table), _COLUMN]
    return data._replace(
        table=learn_columns(data.table.without_computed(), computed, data.weights, ())
    )
