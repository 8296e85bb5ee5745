"""Boosted trees after the fit. They are plain arrays, which predict without LightGBM."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dispreg._data.table import Table
from dispreg._kernels.trees import sum_leaves
from dispreg._terms.levels import Levels
from dispreg._typing import Floats
from dispreg.terms import Covariates

# A category has at most this many levels in the trees, so that a set of levels fits in 32 bytes.
MOST_TREE_LEVELS = 255
LEVEL_SET_BYTES = 32


@dataclass(frozen=True)
class TreeInputs:
    """The columns that the trees read: first the ``numbers``, and then the categories.

    A missing number reads as NaN if its column is among the ``gaps``, and otherwise as the column's
    training mean. A category reads as the place of its level among its factor's levels, or as NaN
    for a level that is not among them.
    """

    numbers: list[int]
    gaps: list[int]
    factors: list[Levels]

    @property
    def positions(self) -> list[int]:
        """Return the column of the table behind each input."""
        return [*self.numbers, *(factor.columns[0] for factor in self.factors)]

    @property
    def columns(self) -> set[int]:
        """Return the columns that new rows must have."""
        return {*self.numbers, *(factor.columns[0] for factor in self.factors if factor.levels)}

    def without_levels_of(self, columns: Collection[int]) -> "TreeInputs":
        """Return inputs that take every level of these columns as unseen, and do not read them."""
        factors = [
            replace(factor, levels=[]) if factor.columns[0] in columns else factor
            for factor in self.factors
        ]
        return replace(self, factors=factors)

    def read(self, table: Table) -> Floats:
        """Return a matrix with a row for each row of the table, and a column for each input."""
        inputs = np.full((table.n_rows, len(self.numbers) + len(self.factors)), np.nan)
        inputs[:, : len(self.numbers)] = table.numbers(self.numbers).T
        for position in self.gaps:
            inputs[table.missing_rows(position), self.numbers.index(position)] = np.nan
        covariates = Covariates(table)
        for place, factor in enumerate(self.factors, len(self.numbers)):
            if factor.levels:
                codes = factor.codes(covariates)
                inputs[:, place] = np.where(codes < 0, np.nan, codes)
        return inputs


class Trees(NamedTuple):
    """A sum of decision trees. Their splits stand end to end, and so do their ``leaves``.

    ``starts`` has each tree's first split, which is its root. A split reads the input ``feature``.
    A number goes left if it is at most the ``threshold``. For a category the threshold is a row of
    ``level_sets``, whose bits mark the levels that go left. ``children`` has the left and the right
    child, numbered within the tree: split k is k, and leaf k is -1 - k.
    """

    starts: np.ndarray
    feature: np.ndarray
    threshold: Floats
    missing_goes_left: np.ndarray
    children: np.ndarray
    leaves: Floats
    level_sets: np.ndarray

    def predict(self, inputs: Floats, n_numbers: int) -> Floats:
        return sum_leaves(inputs, *self, n_numbers)


class Correction(NamedTuple):
    """Boosting adds ``level + slope * additive + trees`` to a part's additive predictor."""

    level: float
    slope: float
    trees: Trees | None

    @property
    def label(self) -> str:
        return "recalibration" if self.trees is None else "boosted trees"


@dataclass(frozen=True)
class BoostedParts:
    """What boosting adds to an additive model, by part."""

    inputs: TreeInputs
    corrections: dict[int, Correction]
    # The dispersion describes held-out residuals, so it already holds the error of a typical row's
    # mean. This is the variance of that error over the variance of y.
    included_error_ratio: float

    def trees_of(self, part: int) -> Trees | None:
        return self.corrections[part].trees if part in self.corrections else None

    def split_columns(self, part: int) -> list[int]:
        """Return the columns that a part's trees split."""
        trees = self.trees_of(part)
        if trees is None:
            return []
        positions = self.inputs.positions
        return [positions[feature] for feature in np.unique(trees.feature)]

    def needed_columns(self, part: int) -> set[int]:
        return set() if self.trees_of(part) is None else self.inputs.columns

    def change(self, part: int, additive: Floats, table: Table) -> Floats:
        """Return what is added to a part's ``additive`` predictor, which has no offset."""
        correction = self.corrections[part]
        change = correction.level + correction.slope * additive
        if correction.trees is not None:
            change += correction.trees.predict(self.inputs.read(table), len(self.inputs.numbers))
        return change
