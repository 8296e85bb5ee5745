"""Score tests that find the pairs of columns whose product would improve a fit."""

from collections.abc import Collection, Sequence

import numpy as np

from dispreg._automatic.columns import Margin
from dispreg._data.table import Table
from dispreg._objective.rows import Evaluation
from dispreg._terms.shrunk import FittedProduct, prior_basis
from dispreg._terms.term import band_of
from dispreg._typing import Floats

# The test of a product represents each column by this many principal components of its prior. The
# cost grows as the square of this number, and later components have little prior variance.
_N_COMPONENTS = 3
# The parts of a date get this many, which cover all the contrasts of weekdays and three harmonics
# of a cycle. With three, a rush hour on working days alone was missed, which doubled the error.
_N_DATE_COMPONENTS = 6
# A product's prior variance is tried at these multiples of 1 / (total information), which is about
# the smallest variance that the sample can detect. They cover weak to strong interactions.
_PRIOR_VARIANCE_MULTIPLES = (3, 10, 30, 100, 300)
# A product enters if twice its log Bayes factor exceeds this multiple of log(number of pairs). At
# a quarter of this value, twice as many products entered on real tables, and predicted worse.
_THRESHOLD_MULTIPLE = 1.25


def _principal_components(margin: Margin, table: Table, information: Floats) -> Floats:
    """Centred, uncorrelated functions of a column, one to a row, of total variance at most 1."""
    band = band_of(margin, table)
    band = band.mixed(prior_basis(margin, band.totals(information)))
    variances, directions = np.linalg.eigh(band.cross(band, information / information.sum()))
    count = _N_DATE_COMPONENTS if margin.columns[0] >= table.n_inputs else _N_COMPONENTS
    return band.mixed(directions[:, -count:] / np.sqrt(variances.sum() or 1)).dense


def _pairwise_evidence(
    components: Sequence[Floats], score: Floats, information: Floats, weights: Floats
) -> Floats:
    """For each pair of columns, twice the log Bayes factor of their product, from its scores."""
    stacked = np.vstack(components)
    membership = np.repeat(np.eye(len(components)), list(map(len, components)), axis=0)
    pair_scores = stacked * score @ stacked.T
    # The variance of a score is the average of its model-based and its empirical estimate, so that
    # a few outlying rows cannot pass for an interaction.
    variances = stacked**2 * (information + score**2 / weights) / 2 @ (stacked**2).T
    evidence_by_prior = []
    for prior in np.divide(_PRIOR_VARIANCE_MULTIPLES, information.sum()):
        # A coefficient with the score s, the information v and the prior N(0, t) has
        # 2 log(Bayes factor) = s^2 t / (1 + t v) - log(1 + t v).
        evidence = pair_scores**2 * prior / (1 + prior * variances) - np.log1p(prior * variances)
        evidence_by_prior.append(membership.T @ evidence @ membership)
    return np.max(evidence_by_prior, axis=0)


def promising_products(
    evaluation: Evaluation,
    part: int,
    margins: Sequence[Margin],
    table: Table,
    present_pairs: Collection[tuple[int, ...]],
) -> list[FittedProduct]:
    """The products with enough evidence to enter a part that lacks them, strongest first."""
    if len(margins) < 2:
        return []
    rows = evaluation.rows
    score = rows.n * evaluation.terms.score[part]
    information = rows.n * evaluation.row_information[part]
    components = [_principal_components(margin, table, information) for margin in margins]
    evidence_matrix = _pairwise_evidence(components, score, information, rows.likelihood.weights)
    first, second = np.triu_indices(len(margins), 1)
    evidence = evidence_matrix[first, second]
    order = np.argsort(-evidence.round(6), kind="stable")
    threshold = _THRESHOLD_MULTIPLE * np.log(evidence.size + 1)
    products = []
    for pair in order[evidence[order] > threshold]:
        pair_margins = [margins[first[pair]], margins[second[pair]]]
        columns = tuple(margin.columns[0] for margin in pair_margins)
        if columns not in present_pairs:
            label = ":".join(map(table.label, columns))
            products.append(FittedProduct(label, columns, pair_margins))
    return products
