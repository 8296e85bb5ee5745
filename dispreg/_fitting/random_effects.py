"""Adding random effects to a sample's rows, and selecting among them."""

from collections.abc import Mapping

import numpy as np

from dispreg._data.table import Table
from dispreg._fitting.effect_checks import check_identified, check_sizes
from dispreg._linalg.effects import FEW_LEVELS, EffectsDesign
from dispreg._linalg.joint import MEAN, SHAPE
from dispreg._linalg.matrix import DesignMatrix
from dispreg._objective.likelihood import Likelihood
from dispreg._objective.mixed import Effects, MixedRows, with_effects
from dispreg._objective.rows import Rows
from dispreg._selection.solution import Solution
from dispreg._smoothing.variances import refit_to, without_effect
from dispreg._solver.problem import Limits, Status
from dispreg._terms.encoding import PartEncoding
from dispreg._typing import Floats, Indices


def _unpenalised_columns(encoding: PartEncoding) -> Indices:
    """The positions of a part's columns that have no smoothing penalty."""
    is_unpenalised = np.ones(encoding.term_of.size, dtype=bool)
    for term, span in zip(encoding.terms, encoding.spans, strict=True):
        is_unpenalised[span] = ~term.roughness.any(axis=0)
    return np.flatnonzero(is_unpenalised)


def _starting_information(rows: Rows, part: int) -> Floats:
    """Each row's information on a part under the constant model, or its weight if that fails."""
    if rows.layout.intercepts[MEAN]:
        rows = rows.take(np.flatnonzero(rows.layout.is_intercept))
    start = rows.at(rows.constant_start())
    return rows.likelihood.case_weights if start is None else start.row_information[part]


def _check_levels_vary(design: EffectsDesign, labels: list[str], likelihood: Likelihood) -> None:
    """Refuse a random intercept if the y of each level are all at one end of a bounded range.

    With one 0/1 row in each level, only the link's shape tells the variance from the size of the
    coefficients. With several equal rows, the likelihood rises for ever with the variance.
    """
    y_range = likelihood.family.response_range
    is_low = likelihood.y == y_range.low
    is_high = likelihood.y == y_range.high
    if not (is_low.any() and is_high.any() and (is_low | is_high).all()):
        return
    for band, label in zip(design.bands, labels, strict=True):
        has_both_ends = np.intersect1d(band.start[is_low], band.start[is_high]).size > 0
        if (band.values == 1).all() and not has_both_ends:
            raise ValueError(
                f"The variance of the term {label} has no estimate, because none of its levels "
                f"has both a y of {y_range.low:g} and a y of {y_range.high:g}. Leave the term out. "
                "If a level's rows repeat one outcome, keep one row of each level."
            )


def _check_estimable(design: EffectsDesign, encoding: PartEncoding, part: int, rows: Rows) -> None:
    labels = encoding.effect_labels
    check_sizes(design, labels, part, rows)
    if part == MEAN:
        _check_levels_vary(design, labels, rows.likelihood)
    fixed = rows.designs[part].take(_unpenalised_columns(encoding))
    check_identified(design, labels, fixed, rows)


def with_random_effects(
    rows: Rows, encodings: list[PartEncoding], table: Table, has_prior: bool = False
) -> Rows:
    """The rows with every part's random effects added.

    Each variance starts at the value for which a level's prior is as informative as one row.
    """
    effects = []
    for part, encoding in enumerate(encodings):
        if not encoding.effects:
            continue
        design = encoding.effects_design(table)
        if not has_prior:
            _check_estimable(design, encoding, part, rows)
        labels = encoding.effect_labels
        information = _starting_information(rows, part)
        precision = np.array([information @ band.values[:, 0] ** 2 for band in design.bands])
        start = np.zeros(design.term_of.size)
        effects.append(Effects(part, design, labels, precision, start, encoding.effect_rotations))
    return with_effects(rows, effects)


def _groups_a_column(rows: Rows, part: int, label: str) -> bool:
    """Whether a random effect has few levels, and a candidate column is constant within each.

    Such a column has only as many independent values as there are levels.
    """
    assert isinstance(rows, MixedRows)
    effects = next(effects for effects in rows.effects if effects.part == part)
    band = effects.design.bands[list(effects.labels).index(label)]
    if band.size >= FEW_LEVELS:
        return False
    design = rows.designs[part]
    weights = rows.likelihood.case_weights
    levels = DesignMatrix(design.columns.take(np.arange(0)), False, (band,))
    level_squares = np.maximum(levels.cross(levels, weights).diagonal(), 1e-300)
    between = design.cross(levels, weights) ** 2 @ (1 / level_squares)
    total = design.cross(design, weights).diagonal()
    is_constant = (total > 0) & (between > (1 - 1e-8) * total)
    return bool(is_constant[rows.layout.intercepts[part] :].any())


def idle_effects(
    solution: Solution, factors: Mapping[tuple[int, str], float], limits: Limits
) -> list[tuple[int, str]]:
    """The parts and labels of the random effects that backward elimination drops, weakest first.

    An effect is dropped if its likelihood-ratio statistic is below its cost in the criterion. But
    few levels cannot show that a variance is zero. So an effect stays if, without it, a column that
    is constant within its levels would be tested as if every row were independent.
    """
    costs = {
        key: solution.effect_costs[min(key[0], SHAPE)]
        * factors[key]
        * solution.problem.rows.count_variances(key)
        for key in solution.problem.rows.effect_keys
    }
    for key, cost in costs.items():
        if cost and _groups_a_column(solution.problem.rows, *key):
            costs[key] = 0.0
    if not any(costs.values()) or solution.failure or solution.fit.status is not Status.CONVERGED:
        return []
    # The refits are only compared, so a hundredth of a standard error is accurate enough.
    limits = limits.no_tighter_than(0.01 / np.sqrt(solution.problem.n))
    current = refit_to(limits, solution.iterate, 0)
    dropped: list[tuple[int, str]] = []
    while True:
        refits = {key: without_effect(current, *key, limits) for key in costs if costs[key]}
        net_gains = {
            key: 2 * current.problem.n * (current.fit.objective - refit.fit.objective) - costs[key]
            for key, refit in refits.items()
            if refit.status is Status.CONVERGED
        }
        if min(net_gains.values(), default=0) >= 0:
            return dropped
        weakest = min(net_gains, key=net_gains.__getitem__)
        dropped.append(weakest)
        current = refits[weakest]
        del costs[weakest]
