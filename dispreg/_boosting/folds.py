"""The folds of the boosting, which are the same for weighted rows as for repeated ones."""

from typing import Any, NamedTuple

import numpy as np

from dispreg._objective.likelihood import Likelihood
from dispreg._typing import Floats, Indices

# Each booster learns from three quarters of the rows, and each further fold costs a booster's time.
N_FOLDS = 4


class Folds(NamedTuple):
    """The rows that are boosted, by their places in the sample, with their weights and folds.

    ``unit`` numbers the groups, or else the rows. Different units are taken as independent, and
    each stands for a number of independent ``repetitions``.
    """

    rows: Indices
    weights: Floats
    fold: Indices
    unit: Indices
    repetitions: Floats

    def held_out(self, by_fold: Any) -> Floats:
        """Take each row's values from the array of its own fold. Rows are on the last axis."""
        return np.ascontiguousarray(np.choose(self.fold, by_fold))


def _rank_rows(columns: list[np.ndarray]) -> Indices:
    """Number the distinct rows of some columns in sorted order. Missing values count as equal."""
    ranks = np.zeros(columns[0].size, np.intp)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        ranks = np.unique(ranks * values.size + codes, return_inverse=True)[1]
    return ranks


def make_folds(
    inputs: Floats, likelihood: Likelihood, groups: Indices | None, rng: np.random.Generator
) -> Folds:
    """Merge equal rows, and deal them to the folds at random. A group stays in one fold.

    The copies of a row stay in one fold too, or trees that had learnt the row by heart would seem
    to predict it. But if the same X also occurs with another y, as in a table of counts by cell,
    its repetitions are evidently separate observations, and each is dealt on its own.
    """
    roles = np.broadcast_arrays(likelihood.offset, likelihood.var_weights, likelihood.y)[:2]
    cell = _rank_rows([*inputs.T, *roles])
    keys: list[np.ndarray] = [cell, likelihood.y, *getattr(likelihood, "bounds", ())]
    if groups is not None:
        keys.append(groups)
    _, rows, merged = np.unique(_rank_rows(keys), return_index=True, return_inverse=True)
    weights = np.bincount(merged, likelihood.weights).astype(float)
    if groups is not None:
        unit = np.unique(groups[rows], return_inverse=True)[1]
        fold_of_group = rng.permutation(unit.max() + 1) % N_FOLDS
        return Folds(rows, weights, fold_of_group[unit], unit, np.ones(fold_of_group.size))

    shares = np.eye(N_FOLDS)[rng.permutation(rows.size) % N_FOLDS]
    repetitions = np.bincount(merged) if likelihood.is_sampled else weights.round().astype(np.int64)
    is_dealt_singly = (np.bincount(cell[rows])[cell[rows]] > 1) & (repetitions > 1)
    counts = rng.multinomial(repetitions[is_dealt_singly], np.full(N_FOLDS, 1 / N_FOLDS))
    shares[is_dealt_singly] = counts / repetitions[is_dealt_singly, None]
    place, fold = np.nonzero(shares)
    share = shares[place, fold]
    n_dealt = np.where(is_dealt_singly[place], repetitions[place] * share, 1)
    return Folds(rows[place], weights[place] * share, fold, np.arange(place.size), n_dealt)
