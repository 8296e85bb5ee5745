"""Finding the pairs of columns whose product would improve a fit, without fitting any."""

from collections.abc import Collection, Sequence

import numpy as np

from dispreg._automatic.columns import Margin
from dispreg._data.table import Table
from dispreg._objective.rows import Evaluation
from dispreg._terms.shrunk import FittedProduct, prior_basis
from dispreg._terms.term import band_of
from dispreg._typing import Floats

# A column stands in the screen for so many of its prior's leading functions.
_FUNCTIONS = 3
# A product's prior variance is tried at these multiples of what the sample can just resolve.
_SIGNALS = (3, 10, 30, 100, 300)
# Twice the log Bayes factor must pass this times the log of the number of pairs. At a quarter of
# it, twice as many products entered on real tables, and predicted worse.
_BAR = 1.25


def _functions(margin: Margin, table: Table, information: Floats) -> Floats:
    """Rows of centred, uncorrelated functions of a column, whose variances add up to at most 1."""
    band = band_of(margin, table)
    band = band.mixed(prior_basis(margin, band.totals(information)))
    variances, directions = np.linalg.eigh(band.cross(band, information / information.sum()))
    return band.mixed(directions[:, -_FUNCTIONS:] / np.sqrt(variances.sum() or 1)).dense


def _evidence(
    functions: Sequence[Floats], score: Floats, information: Floats, weights: Floats
) -> Floats:
    """For each pair of columns, twice the log Bayes factor of their product, from its scores."""
    stacked = np.vstack(functions)
    owner = np.repeat(np.eye(len(functions)), list(map(len, functions)), axis=0)
    scores = stacked * score @ stacked.T
    # Half of each variance is empirical, so that a few outlying rows make no interaction.
    variances = stacked**2 * (information + score**2 / weights) / 2 @ (stacked**2).T
    found = []
    for prior in np.divide(_SIGNALS, information.sum()):
        each = scores**2 * prior / (1 + prior * variances) - np.log1p(prior * variances)
        found.append(owner.T @ each @ owner)
    return np.max(found, axis=0)


def promising_products(
    evaluation: Evaluation,
    part: int,
    margins: Sequence[Margin],
    table: Table,
    present: Collection[tuple[int, ...]],
) -> list[FittedProduct]:
    """Those that earn a place in a part, best first, beside the pairs that are ``present``."""
    if len(margins) < 2:
        return []
    n, weights = evaluation.rows.n, evaluation.rows.likelihood.weights
    score, information = n * evaluation.terms.score[part], n * evaluation.row_information[part]
    functions = [_functions(margin, table, information) for margin in margins]
    first, second = np.triu_indices(len(margins), 1)
    evidence = _evidence(functions, score, information, weights)[first, second]
    order = np.argsort(-evidence.round(6), kind="stable")
    found = []
    for pair in order[evidence[order] > _BAR * np.log(evidence.size + 1)]:
        pair_of = [margins[first[pair]], margins[second[pair]]]
        columns = tuple(margin.columns[0] for margin in pair_of)
        if columns not in present:
            found.append(FittedProduct(":".join(map(table.label, columns)), columns, pair_of))
    return found
